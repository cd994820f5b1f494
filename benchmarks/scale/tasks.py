"""The projected cost of each task: its counted operations and bytes, at assumed rates.

The node is the paper's, four A100s and 64 cores. No rate here has been measured on a GPU.
"""

from dataclasses import dataclass
from functools import cached_property

from dask.task_spec import Task
from scale.host import orbital_count

from qsgw_dask.workflow.pairs import Place
from qsgw_dask.workflow.planning.blocks import Blocks
from qsgw_dask.workflow.planning.costs import Sizes, pair_operations, point_operations
from qsgw_dask.workflow.planning.footprint import Footprint
from qsgw_dask.workflow.problem import Problem

TF32 = 0.4 * 156e12  # operations a second; 156e12 is the peak
FP64 = 0.25 * 19.5e12  # with eigensolvers and inversions
HOST = 16 * 20e9  # BLAS on a GPU's share of the cores
COPY = 5e9  # bytes a second between host and device
NETWORK = 1e9  # from one worker to another
STORE = 1e9  # for one worker
WHOLE_STORE = 20e9  # for all together


@dataclass(frozen=True)
class Cost:
    """`loaded` bytes are read only by a worker whose last task did not have the same `slot`."""

    seconds: float = 0.0
    result: float = 0.0
    read: float = 0.0
    written: float = 0.0
    slot: object = None
    loaded: float = 0.0


@dataclass(frozen=True)
class TaskModel:
    problem: Problem
    sizes: Sizes
    blocks: Blocks
    host: dict[str, float]

    def cost(self, name: str, task: Task, inputs: list[float]) -> Cost:
        """`inputs` are the sizes of the results that the task takes."""
        if places := [each for each in task.args if isinstance(each, Place)]:
            return self._on_pairs(name, places[0], task)
        if name == "sum":
            return Cost(sum(inputs) / COPY, max(inputs))
        if name in ("Hilbert", "W", "ε"):
            return self._on_frequencies(name, task)
        return self._on_points(name, task)

    def _on_pairs(self, name: str, place: Place, task: Task) -> Cost:
        sizes, transfer, count = self.sizes, self.problem.transfers[place.q], len(place.members)
        pair, item = (
            pair_operations(self.problem, sizes, transfer),
            4 if transfer.conjugation else 8,
        )
        functions, host = 16 * sizes.products * sizes.modes, self.host.get(name, 0.0)
        if name == "strength":
            return Cost(count * pair.strength / TF32, item * sizes.products**2)
        if name == "Z+ImΠ":
            rows = len(range(sizes.modes)[task.args[-2]])
            result = item * (1 if transfer.offset else sizes.bins) * rows * sizes.modes
            seconds = count * (pair.spectrum / TF32 + host)
            return Cost(seconds, result, slot=(name, place.q), loaded=functions)
        loaded = functions + 16 * sizes.products**2 + 8 * sizes.frequencies * sizes.modes**2
        seconds, result = count * (pair.sigma / TF32 + host), 32 * count * sizes.quasiparticles**2
        return Cost(seconds, result, slot=(name, place.q, task.args[-1].start), loaded=loaded)

    def _on_frequencies(self, name: str, task: Task) -> Cost:
        modes, place, block = self.sizes.modes, task.args[1], task.args[2]
        if name == "Hilbert":
            size = 8 * place.frequencies * (block.stop - block.start) * modes
            return Cost(size / COPY, written=size)
        size = 8 * (block.stop - block.start) * modes**2
        seconds = (block.stop - block.start) * 8 * modes**3 / FP64 + 2 * size / COPY
        return Cost(seconds, read=size, written=size * (name == "W"))

    def _on_points(self, name: str, task: Task) -> Cost:
        problem, sizes, host = self.problem, self.sizes, self.host
        point, footprint = point_operations(problem, sizes), self._footprint
        bands, low, products = sizes.bands, sizes.quasiparticles, sizes.products
        orbitals, upload = orbital_count(problem, sizes), footprint.basis / COPY
        to_k = host["ΔVxc at k"] + (8 * orbitals * low * (orbitals + 3 * low) + 15 * low**3) / HOST
        correction, sigma = 16 * orbitals**2, 32 * problem.irreducible * low**2
        fields, functions = 16 * len(problem.cell.grid.step), 16 * products * sizes.modes
        # The density's tasks take whole batches of k, which are counted as full.
        batch = self.blocks.kpoints
        if name == "basis":
            count = batch if task.args[1].ndim == 2 else 1
            return Cost(count * point.basis / HOST, count * footprint.basis)
        if name == "states":
            on_mesh = task.args[-1]
            size = footprint.states if on_mesh else footprint.basis
            operations = point.states + on_mesh * point.masked
            return Cost(to_k + operations / FP64 + 2 * upload + 2 * size / COPY, size)
        if name == "ΔVxc" and task.func.__name__ == "_corrections":
            return Cost(batch * to_k, batch * 8 * bands**2)
        if name == "ΔVxc" and task.func.__name__ == "_update":
            size = problem.irreducible * correction
            return Cost(host["mix ΔVxc"] + size / NETWORK + 2 * size / STORE, written=2 * size)
        known = {
            "solve": Cost(
                batch * (point.solve / FP64 + 2 * upload), batch * 8 * bands * 1.5 * sizes.occupied
            ),
            "occupy": Cost(
                batch * (point.occupy / FP64 + upload), 32 * len(problem.cell.grid.length_g)
            ),
            "density": Cost(host["density"] + host["mix density"]),
            "potential": Cost(host["potential"], fields),
            "Vxc": Cost(host["potential"], fields),
            "Fourier": Cost(host["Fourier"], 16 * len(problem.mesh) * orbitals**2),
            "norms": Cost(8 * low * orbitals**2 / HOST, correction),
            "coulomb": Cost(point.coulomb / HOST, written=16 * products**2),
            "modes": Cost(point.modes / HOST, read=16 * products**2, written=functions),
            "little_group": Cost(12 * products * sizes.modes**2 / HOST, read=functions),
            "Σ(q)": Cost(sigma / COPY, sigma, written=sigma),
            "static_Σ": Cost(point.solve * low / bands / HOST * 2, 2 * correction),
            "change": Cost(to_k + 20 * bands**3 / HOST),
        }
        return known.get(name, Cost(host.get(name, 0.0)))

    @cached_property
    def _footprint(self) -> Footprint:
        return Footprint(self.problem, self.sizes)

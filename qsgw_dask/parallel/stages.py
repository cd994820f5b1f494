"""The stages of the cycle, and what the workers keep from one to the next."""

from dataclasses import asdict, replace
from functools import cached_property
from itertools import compress

import numpy as np
from dask.delayed import Delayed

from qsgw_dask.crystal.mesh import Mesh
from qsgw_dask.dft.cell import Cell
from qsgw_dask.dft.density import core_density, starting_density
from qsgw_dask.dft.field import field_from_vector
from qsgw_dask.dft.model import Model, make_model
from qsgw_dask.io.store.arrays import StoredArray
from qsgw_dask.io.store.restore import has_reference, read_reference, save_reference
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.methods.problem import Problem
from qsgw_dask.parallel.graphs import states as states_graph
from qsgw_dask.parallel.graphs.context import Context
from qsgw_dask.parallel.graphs.density import DensityLoop, Ground
from qsgw_dask.parallel.graphs.modes import Modes, mode_shape, modes_graph
from qsgw_dask.parallel.graphs.pairs import Step
from qsgw_dask.parallel.graphs.screening import screening_graph
from qsgw_dask.parallel.graphs.selfenergy import Update, change_graph, selfenergy_graph
from qsgw_dask.parallel.graphs.states import Bands
from qsgw_dask.parallel.graphs.stored_w import w_name
from qsgw_dask.parallel.graphs.tensor_trial import LARGEST_ERROR, trial_graph
from qsgw_dask.parallel.planning.blocks import Blocks
from qsgw_dask.parallel.planning.costs import estimate_sizes
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.parallel.tasks import DEVICE, HOST, constant, task
from qsgw_dask.products.spheres import make_product_basis
from qsgw_dask.response.offset_gamma import dielectric_tensor, head_weight
from qsgw_dask.selfenergy.exchange import core_exchange_matrices
from qsgw_dask.selfenergy.interpolation import Correction, orbital_norms, to_lattice
from qsgw_dask.selfenergy.static import Heads
from qsgw_dask.units import HARTREE

_ROUGH_DENSITY = 3e-3
_ROUGH_SMEARING = 0.01


class Stages:
    """Creating one fixes the radial functions: from the store, or by a rough LDA run."""

    def __init__(self, runner: Runner, problem: Problem, blocks: Blocks, store: RunStore) -> None:
        self.runner, self.problem, self.blocks, self.store = runner, problem, blocks, store
        self._tensor = (problem.settings.device, problem.settings.precision) == ("gpu", "mixed")
        with runner.stage("basis"):
            if problem.settings.device == "gpu":
                runner.allow(blocks.resident)
            [self._problem] = runner.persist([constant("problem", problem)])
            cell = task("cell", getattr, self._problem, "cell")
            self._cell, self._core = runner.persist([cell, task("core", core_density, cell)])
            if not has_reference(store):
                self._find_reference()
            self.reference, fermi = read_reference(store, problem.cell)
            self.model = self._model(self.reference, fermi)

    def density(self, guess: np.ndarray, correction: Delayed | None) -> Ground:
        with self.runner.stage("density"):
            return self._loop.converge(guess, correction)

    def states(self, density: np.ndarray, correction: Delayed | None) -> Bands:
        with self.runner.stage("states"):
            return states_graph.solve_states(
                self.runner, self.problem, self.model, self.bases, density, correction
            )

    def product_bases(self, start: Bands) -> list[Modes]:
        """The bases of v and W, which the states of the LDA start fix for the whole run."""
        with self.runner.stage("coulomb"):
            transfers = range(len(self.problem.transfers))
            names = ["coulomb"] if self.problem.settings.exact else ["coulomb", "modes"]
            done = set.intersection(*(self._finished(name, transfers) for name in names))
            if len(done) < len(transfers):
                # An interrupted step holds W in functions that may not come out the same again.
                self.store.prune_arrays()
            chains = self.runner.persist(modes_graph(self._step(start, 0), done))
            shapes = [task("wait", mode_shape, self._context, *each) for each in enumerate(chains)]
            counts = self.runner.compute(shapes)
        return [
            Modes(shape[0], shape[1], chain) for shape, chain in zip(counts, chains, strict=True)
        ]

    def screening(
        self, step: Step, modes_q: list[Modes], offset_frequencies: int = 1
    ) -> np.ndarray:
        """Store W, and return ε[offset point, with and without local fields, frequency]."""
        with self.runner.stage("screening"):
            number, transfers = step.iteration, range(len(modes_q))
            frequencies = step.bands.levels.frequencies
            name = w_name(self.problem, frequencies)
            done = self._finished(f"{name}/{number}", transfers, len(frequencies))
            done |= self._finished(f"epsilon/{number}", transfers, offset_frequencies)
            # The blocks may have other sizes now, so a Π that was begun is of no use.
            for name in ("pi", *(["z"] if "z" in self.problem.settings.keep else [])):
                self.store.remove(f"arrays/{name}/{number}")
                self.store.group(f"arrays/{name}/{number}")
            dielectric, written, partials = screening_graph(step, modes_q, offset_frequencies, done)
            return np.array(self.runner.compute(dielectric + written, partials)[: len(dielectric)])

    def heads(self, dielectric_o: np.ndarray) -> Heads:
        """From ε at the offset points, at one frequency on the imaginary axis."""
        crystal, shape = self.problem.cell.crystal, self.problem.mesh.shape
        tensor_xx = dielectric_tensor(self.problem.offsets, dielectric_o.real)
        return Heads(head_weight(crystal, shape, np.eye(3)), head_weight(crystal, shape, tensor_xx))

    def self_energy(self, step: Step, dielectric_oxw: np.ndarray, density: np.ndarray) -> Update:
        with self.runner.stage("self_energy"):
            heads = self.heads(dielectric_oxw[:, 0, 0])
            done = self._finished(f"sigma/{step.iteration}", range(self.problem.irreducible))
            graph, partials = selfenergy_graph(
                step, self.bases, heads, self._core_exchange, density, done
            )
            [update] = self.runner.compute([graph], partials)
            self.runner.release()
        return update

    def change(self, step: Step, difference: Correction) -> float:
        with self.runner.stage("change"):
            graph = change_graph(step, self.bases, difference)
            return float(max(self.runner.compute(graph)))

    def on_lattice(self, correction: Correction, mesh: Mesh | None = None) -> Delayed:
        """ΔVxc ready for any k; `mesh` is where it was computed, if not on this problem's."""
        given = constant("mesh", mesh or self.problem.mesh), constant("ΔVxc", correction)
        own = self.bases[: self.problem.irreducible] if mesh is None else []
        norms_k = [task("norms", orbital_norms, self.model, each, on=DEVICE) for each in own]
        return self.runner.persist([task("Fourier", to_lattice, self.model, *given, norms_k)])[0]

    def step(self, bands: Bands, iteration: int) -> Step:
        """Comes after `product_bases`. Once a trial has failed, no later step takes TF32."""
        if self._tensor:
            with self.runner.stage("trial"):
                error = np.max(self.runner.compute(trial_graph(self._step(bands, iteration))))
            self._tensor = bool(error <= LARGEST_ERROR)
            found = float(error) if np.isfinite(error) else None
            self.store.update(tensor_trial=found, tensor_cores=self._tensor)
            if not self._tensor:
                self.runner.notice(
                    f"TF32 moves a state by {1000 * HARTREE * error:.1f} meV in a trial, so this"
                    " run goes on in full single precision, which is slower"
                )
        return replace(self._step(bands, iteration), tensor=self._tensor)

    def record_sizes(self, step: Step, modes_q: list[Modes]) -> None:
        """Put the true sizes of a GW step in the store, in place of the planner's estimates."""
        levels, count = step.bands.levels, self.problem.irreducible
        work_q = [len(each.reduced.irreducible_k) for each in self.problem.transfers]
        sizes = replace(
            estimate_sizes(self.problem),
            quasiparticles=round(levels.quasiparticles_k @ self.problem.mesh.weights_k),
            bands=round(levels.bands_k[:count] @ self.problem.mesh.weights_k),
            products=round(np.average([each.products for each in modes_q], weights=work_q)),
            modes=round(np.average([each.count for each in modes_q], weights=work_q)),
            bins=len(levels.frequencies.nodes_j) - 2,
            frequencies=len(levels.frequencies),
        )
        self.store.update(sizes=asdict(sizes))

    @cached_property
    def bases(self) -> list[Delayed]:
        problem = self.problem
        # Plain LDA has no use for the offset points.
        count = problem.irreducible if problem.settings.iterations == 0 else len(problem.kpoints_kx)
        return self.runner.persist(states_graph.basis_graph(problem, self.model, range(count)))

    @cached_property
    def _loop(self) -> DensityLoop:
        return self._density_loop(self.model, self.problem.density_mesh)

    @cached_property
    def _context(self) -> Delayed:
        products = task("products", make_product_basis, self.model)
        blocks, folder = constant("blocks", self.blocks), self.store.path / "arrays"
        return self.runner.persist(
            [task("context", Context, self._problem, products, blocks, folder)]
        )[0]

    @cached_property
    def _core_exchange(self) -> Delayed:
        return self.runner.persist([task("Σcore", core_exchange_matrices, self.model)])[0]

    @cached_property
    def _host_problem(self) -> Delayed:
        """The other copy gathers large tables, which would travel with it to each CPU worker."""
        if self.problem.settings.device == "cpu":
            return self._problem
        return self.runner.persist([constant("problem", self.problem, HOST)])[0]

    def _step(self, bands: Bands, iteration: int) -> Step:
        return Step(self.problem, self.blocks, self._context, self._host_problem, bands, iteration)

    def _finished(self, name: str, transfers: range, length: int | None = None) -> set[int]:
        """The transfers whose array an earlier command has completed; the others lose theirs."""
        folder = self.store.group(f"arrays/{name}")
        begun = [q for q in transfers if (folder / str(q)).exists()]
        checks = [task("verify", StoredArray(folder / str(q)).is_whole, length) for q in begun]
        done = set(compress(begun, self.runner.compute(checks))) if begun else set()
        for q in set(begun) - done:
            self.store.remove(f"arrays/{name}/{q}")
        return done

    def _find_reference(self) -> None:
        [atoms] = self.runner.compute([task("atoms", _starting_vector, self._cell)])
        loop = self._density_loop(self._model(atoms, None), self.problem.coarse_mesh)
        ground = loop.converge(atoms, None, _ROUGH_DENSITY, _ROUGH_SMEARING)
        save_reference(self.store, self.problem.cell, ground.density, ground.filling.fermi)

    def _model(self, density: np.ndarray, fermi: float | None) -> Delayed:
        return self.runner.persist([task("model", model_of, self._cell, density, fermi)])[0]

    def _density_loop(self, model: Delayed, mesh: Mesh) -> DensityLoop:
        cell, most = self.problem.cell, self.blocks.kpoints
        batch = -(-most * len(mesh.irreducible_k) // len(self.problem.density_mesh.irreducible_k))
        arithmetic = self.problem.dtype, self.problem.settings.device
        return DensityLoop(self.runner, cell, model, self._core, mesh, batch, *arithmetic)


def model_of(cell: Cell, density: np.ndarray, fermi: float | None) -> Model:
    return make_model(cell, field_from_vector(cell, density), fermi)


def _starting_vector(cell: Cell) -> np.ndarray:
    return starting_density(cell).vector()

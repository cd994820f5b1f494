"""Block sizes that fit the workers' memory and make tasks of a useful length."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qsgw_dask.errors import InputError
from qsgw_dask.products.interstitial import GATHER_SIZE
from qsgw_dask.workflow.costs import Sizes, estimate_sizes, operation_counts
from qsgw_dask.workflow.problem import Problem

RESULT_SHARE = 0.25
_INTERPRETER_BYTES = 550e6
_TASK_FLOPS = 6e10
_LARGEST_Z = 2**24
_TABLE_NODES = 15  # that a contour has more than W has frequencies
_MODE_MARGIN = 1.25
_IMBALANCE = 1.5
# Below these sizes a block saves little, and its task repeats too much work.
_LEAST = {"frequencies": 1, "bands": 16, "modes": 64, "contour": 8}


@dataclass(frozen=True)
class Blocks:
    """How many of each a task takes at once."""

    kpoints: int  # k-points of the one-particle problem
    spectra: int  # k-points at one q, for Π
    pairs: int  # k-points at one q, for Σ
    bands: int  # intermediate states in one block of Z
    mixed: int  # bands n of such a block that are held in the mixed basis
    modes: int  # rows μ of Im Π that a task sums
    frequencies: int  # matrices of Π or W in one chunk and one inversion task
    contour: int  # matrices of the contour that a Σc task holds


def plan_blocks(problem: Problem, workers: int, memory: float) -> Blocks:
    """The largest useful blocks for `memory` bytes a worker; a job that cannot fit is refused."""
    sizes = estimate_sizes(problem)
    pairs = sum(len(each.reduced.irreducible_k) for each in problem.transfers)
    points = len(problem.density_mesh.irreducible_k)
    counts = operation_counts(problem, sizes)

    def between(wanted: float, most: float) -> int:
        return int(max(1, min(wanted, most)))

    blocks = Blocks(
        kpoints=between(
            _TASK_FLOPS / 8 * points / counts["density_step"], math.ceil(points / workers)
        ),
        pairs=between(_TASK_FLOPS * pairs / counts["self_energy"], pairs / (4 * workers)),
        bands=between(3 * _LARGEST_Z / (sizes.quasiparticles * sizes.modes), 2 * sizes.bands),
        spectra=between(pairs / (4 * workers), pairs),
        mixed=between(2**23 / (sizes.products * sizes.bands), 2 * sizes.quasiparticles),
        modes=2 * sizes.products,
        frequencies=between(_TASK_FLOPS / (16 * sizes.modes**3) + 1, 2 * sizes.frequencies),
        contour=2 * (sizes.frequencies + _TABLE_NODES),
    )
    room = memory - _resident_memory(problem, sizes, workers)
    smallest = replace(
        blocks, **{name: min(least, getattr(blocks, name)) for name, least in _LEAST.items()}
    )
    if (least := peak_memory(problem, sizes, smallest, workers)) > memory:
        raise InputError(
            f"this job needs {least / 1e9:.2f} GB for each of {workers} workers and has"
            f" {memory / 1e9:.2f} GB; raise --memory, or use --accuracy fast or a coarser mesh"
        )

    def excess(trial: Blocks) -> float:
        return sum(max(0, each - room) for each in _task_memory(problem, sizes, trial))

    while excess(blocks):
        halved = [
            replace(blocks, **{name: max(least, getattr(blocks, name) // 2)})
            for name, least in _LEAST.items()
            if getattr(blocks, name) > least
        ]
        blocks = min(halved, key=excess)
    return blocks


def peak_memory(problem: Problem, sizes: Sizes, blocks: Blocks, workers: int) -> float:
    """An upper estimate of a worker's bytes."""
    return _resident_memory(problem, sizes, workers) + max(_task_memory(problem, sizes, blocks))


def _resident_memory(problem: Problem, sizes: Sizes, workers: int) -> float:
    """The interpreter, and what stays between tasks. Any worker may hold all states of the mesh."""
    spins, bands = problem.cell.spins, sizes.bands
    waves = 16 * bands * (sizes.plane_waves + sizes.sphere_functions + bands)
    basis = waves + 16 * bands**2
    masked = 16 * sizes.quasiparticles * (sizes.masked_waves + sizes.sphere_functions)
    density = len(problem.density_mesh.irreducible_k) * (basis + 24 * spins * bands**2)
    shifted = len(problem.kpoints_kx) - problem.irreducible
    own = density + len(problem.kpoints_kx) * basis + shifted * spins * waves
    chains = 16 * 3 * len(problem.transfers) * sizes.modes**2
    shared = problem.irreducible * spins * (waves + masked) + 200 * len(problem.cell.grid.step)
    return _INTERPRETER_BYTES + shared + min(1, _IMBALANCE / workers) * (own + chains)


def _task_memory(problem: Problem, sizes: Sizes, blocks: Blocks) -> list[float]:
    """Bytes of the largest task of each kind, with its temporaries."""
    item, atoms = np.dtype(problem.dtype).itemsize, len(problem.cell.species_a)
    basis = 56 * sizes.plane_waves * max(sizes.plane_waves, sizes.masked_waves / 8)
    if problem.settings.iterations == 0:
        return [basis]
    modes = min(sizes.products, _MODE_MARGIN * sizes.modes)
    bands, frequencies = min(blocks.bands, sizes.bands), min(blocks.frequencies, sizes.frequencies)
    z = item * (sizes.quasiparticles * bands * (2 * sizes.products + 4 * modes) + 2 * GATHER_SIZE)
    z += 3 * 16 * sizes.products**2
    contour = min(blocks.contour, sizes.frequencies + _TABLE_NODES)
    return [
        basis,
        16 * (9 * sizes.products**2 + 4 * 81 * atoms * (2048 + sizes.products)),
        # Partial sums wait for their turn in the reduction.
        z + 7 * item * sizes.bins * min(blocks.modes, modes) * modes,
        (48 + 4 * item) * frequencies * modes**2,
        z + item * (contour + 4 * min(contour + 14, sizes.frequencies)) * modes**2,
    ]


def batches(count: int, size: int) -> list[range]:
    """Split 0 … count − 1 into the fewest runs of at most `size`, as even as possible."""
    parts = max(1, math.ceil(count / size))
    return [range(count * part // parts, count * (part + 1) // parts) for part in range(parts)]

"""Measure, at full size, what neither a GPU nor a parallel BLAS takes over."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from qsgw_dask.hamiltonian.density import core_density, starting_density, valence_density
from qsgw_dask.hamiltonian.model import Operator, make_model, potential_change
from qsgw_dask.hamiltonian.residuals import kerker, residual_metric
from qsgw_dask.products.spheres import make_product_basis
from qsgw_dask.screening.polarisation import amplitudes
from qsgw_dask.screening.tetrahedron import transition_weights
from qsgw_dask.selfenergy.correlation import Contour, pair_weights
from qsgw_dask.selfenergy.exchange import core_exchange_matrices
from qsgw_dask.selfenergy.interpolation import Correction, to_lattice
from qsgw_dask.spheres.mixing import Anderson
from qsgw_dask.workflow.planning.costs import Sizes
from qsgw_dask.workflow.problem import Problem
from qsgw_dask.workflow.states_graph import make_levels
from qsgw_dask.workflow.transitions import distinct_tetrahedra


def made_up_energies(problem: Problem, sizes: Sizes) -> np.ndarray:
    """Levels with a gap, and with about the range of the true ones."""
    window, empty = problem.cell.cutoffs.window, sizes.quasiparticles - sizes.occupied
    return np.concatenate(
        [
            np.linspace(-1.1, 0, sizes.occupied),
            np.linspace(0.02, window, empty),
            np.geomspace(window + 0.01, 12, sizes.bands - sizes.quasiparticles),
        ]
    )


def orbital_count(problem: Problem, sizes: Sizes) -> int:
    cell = problem.cell
    return sizes.bands - int(np.ceil(cell.crystal.volume * cell.apw_cutoff**3 / (6 * np.pi**2)))


def made_up_correction(problem: Problem, sizes: Sizes) -> Correction:
    count = orbital_count(problem, sizes)
    return Correction(np.zeros(1), np.ones((1, problem.irreducible, count, count), complex))


def host_seconds(problem: Problem, sizes: Sizes) -> dict[str, float]:
    """By the name of the task that does it; the mixers run in the client."""
    cell, seconds = problem.cell, {}

    def timed(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments)
        seconds[name] = time.perf_counter() - start
        return result

    core, density = timed("core", core_density, cell), timed("atoms", starting_density, cell)
    model = timed("model", make_model, cell, density)
    timed("products", make_product_basis, model)
    timed("Σcore", core_exchange_matrices, model)
    for _ in range(2):
        # The first call also makes tables that a worker keeps.
        change = timed("potential", potential_change, model, density.vector(), problem.dtype)
    matrix = Operator(change.spheres, core.planes_sg)
    timed("density", valence_density, model, matrix)
    correction = made_up_correction(problem, sizes)
    lattice = timed(
        "Fourier", to_lattice, model, problem.mesh, correction, list(correction.matrix_skcc[0])
    )
    timed("ΔVxc at k", lattice.orbital_matrices, np.full(3, 0.1))

    def mixer(vector: np.ndarray, depth: int) -> Anderson:
        return Anderson(1.0, depth, (vector,) * depth, tuple(vector * i for i in range(depth)))

    timed("mix ΔVxc", mixer(correction.vector(), 5).propose)
    timed("mix density", mixer(density.vector(), 5).propose, residual_metric(cell), kerker(cell))

    energy_n, low = made_up_energies(problem, sizes), sizes.quasiparticles
    random = np.random.default_rng(0)
    # Neighbouring points differ by about an eV.
    summaries = [(energy_n[None] * random.uniform(0.98, 1.02), low) for _ in problem.kpoints_kx]
    levels = make_levels(problem, summaries)
    followed_kn, own_n = levels.energy_skn[0, :, :low] - levels.divide, energy_n - levels.divide
    lower_tc, upper_tc, weights_t = distinct_tetrahedra(problem, problem.transfers[4], 1)
    corners, filled = (followed_kn[lower_tc], followed_kn[upper_tc]), sizes.occupied
    model_z = np.empty(0, np.float32)

    def spectrum_weights(top: int) -> None:
        bands = own_n[:filled], own_n[filled:top], filled
        weight_ntj = transition_weights(*corners, *bands, weights_t, levels.frequencies.nodes_j)
        amplitudes(weight_ntj).in_blocks([slice(0, top)], weight_ntj.shape[2], model_z)

    def sigma_weights() -> None:
        contour = Contour(levels.frequencies, tabulated=True)
        weights = pair_weights(contour, energy_n[:low], energy_n, 1.0 * (own_n < 0))
        weights.within(slice(0, len(contour))).in_blocks(
            [slice(0, sizes.bands)], len(contour), model_z
        )

    spectrum_weights(filled + 2)
    timed("Z+ImΠ", spectrum_weights, sizes.bands)
    timed("Σx+Σc", sigma_weights)
    return seconds

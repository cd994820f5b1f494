"""The sizes of a GW step, estimated before any of it is computed."""

import math
from dataclasses import astuple

import numpy as np

from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.dft.augmentation import augment
from qsgw_dask.dft.cell import Cell
from qsgw_dask.dft.sizes import Sizes, Workload
from qsgw_dask.methods.problem import Problem, QPoint
from qsgw_dask.products.interstitial import choose_route
from qsgw_dask.products.spheres import product_sphere
from qsgw_dask.response.frequencies import FrequencyRule, imaginary_axis, make_frequencies

_SAMPLES = 40
_ANY_K = np.array([0.25, 0.25, 0.0])


def estimate_sizes(problem: Problem, rule: FrequencyRule = make_frequencies) -> Sizes:
    """From the volume, the cut-offs and the free atoms, before any crystal potential is known."""
    cell, cutoffs = problem.cell, problem.cell.cutoffs
    counts = {}
    for species in set(cell.species_a):
        potential_r = species.atom.potential_r[: len(species.mesh)]
        sphere = augment(cell, species, potential_r, max(s.state.energy for s in species.valence))
        products = product_sphere(species, sphere, cutoffs)
        parts = sphere.centred, sphere.channels, products.pair_channels, products.channels
        counts[species] = [len(each) for each in parts] + [
            len(sphere.centred) - len(sphere.orbitals)
        ]
    totals = np.sum([counts[s] for s in cell.species_a], 0)
    orbitals, functions, pairs, sphere_products, high = totals.tolist()

    def waves(cutoff: float) -> int:
        return math.ceil(cell.crystal.volume * cutoff**3 / (6 * np.pi**2))

    levels = [(s.state.energy, s.electrons) for each in cell.species_a for s in each.valence]
    localised = localised_bands(cell)
    occupied, products = math.ceil(cell.electrons / 2), sphere_products + waves(cell.product_cutoff)
    fermi_energy = (6 * np.pi**2 * (occupied - localised) / cell.crystal.volume) ** (2 / 3) / 2
    depth = max(levels)[0] - min(levels)[0]
    # A fit to the counts of real runs, good to about a third.
    modes = 6.7 * (occupied * len(cell.species_a)) ** 0.5 / cutoffs.mode_tolerance ** (1 / 3)
    bands = orbitals + waves(cell.apw_cutoff)
    modes *= (bands / (bands - high)) ** 0.5
    top = cutoffs.windows[-1]
    frequencies = rule(cutoffs, imaginary_axis(cutoffs)[-1], max(top + 0.1, depth + 0.2))
    low = min(bands, round(localised) + waves(np.sqrt(2 * (top + fermi_energy))))
    return Sizes(
        occupied=cell.doubling * occupied,
        quasiparticles=cell.doubling * low,
        bands=cell.doubling * bands,
        plane_waves=waves(cell.plane_cutoff),
        masked_waves=waves(cell.plane_cutoff + cell.product_cutoff),
        sphere_functions=functions,
        pair_functions=pairs // len(cell.species_a),
        sphere_products=sphere_products,
        products=products,
        modes=min(products, round(modes)) if problem.numerics.screening_modes else products,
        bins=cell.spin.signs * (len(frequencies.nodes_j) - 2),
        frequencies=cell.spin.signs * len(frequencies),
    )


def localised_bands(cell: Cell) -> float:
    """Those of the semicore and the other deep valence shells."""
    shells = (shell for each in cell.species_a for shell in each.valence)
    return sum(each.electrons for each in shells if each.state.energy < -0.6) / 2


def workload(problem: Problem, sizes: Sizes, qpoint: QPoint, device: str = "cpu") -> Workload:
    cell, turn, item = problem.cell, qpoint.conjugation, np.dtype(problem.numerics.dtype).itemsize
    waves = points_within(cell.crystal.reciprocal, cell.plane_cutoff, _ANY_K)
    products = points_within(cell.crystal.reciprocal, cell.product_cutoff, qpoint.vector)
    route = choose_route(waves, products, None if turn is None else turn.action_k)
    z_item, term = (item, 8) if turn is None else (item // 2, 2)
    given = cell, device, item, z_item, term, problem.numerics.tabulated, route
    return Workload(*(astuple(sizes) + given))


def sampled_points(qpoint: QPoint, sizes: Sizes, doubling: int = 1) -> list[int]:
    """The inequivalent k whose transitions choose the screening modes: those with the largest
    stars, until they have many times more transitions than the mixed basis has functions."""
    star_k = np.bincount(qpoint.reduced.parent_j)
    # Steps of the golden ratio spread the points of equal stars over the zone.
    order = np.lexsort((np.arange(len(star_k)) * 0.618034 % 1, -star_k))
    transitions = sizes.occupied * (sizes.bands - sizes.occupied) // doubling**2
    wanted = _SAMPLES * sizes.products / transitions
    return sorted(order[: np.searchsorted(np.cumsum(star_k[order]), wanted) + 1].tolist())

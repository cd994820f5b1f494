"""The sizes of a calculation, and the arithmetic that each stage takes."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.dft.augmentation import augment
from qsgw_dask.methods.problem import Problem, Transfer
from qsgw_dask.products.interstitial import Route, choose_route
from qsgw_dask.products.spheres import product_sphere
from qsgw_dask.response.frequencies import make_frequencies

_HIGHEST_BAND = 12.0
_SAMPLES = 40
_MULTIPOLES = 81  # of an atom, in the Coulomb matrix
_ANY_K = np.array([0.25, 0.25, 0.0])


@dataclass(frozen=True)
class Sizes:
    """Means over the k or q of the mesh."""

    occupied: int
    quasiparticles: int  # states with a self-energy
    bands: int
    plane_waves: int  # of a state
    masked_waves: int  # of θψ
    sphere_functions: int  # of a state
    pair_functions: int  # of a state in one sphere, inside Z
    sphere_products: int
    products: int  # the mixed basis
    modes: int  # that Π and W are held in
    bins: int  # of Im Π
    frequencies: int  # of W, on both axes


@lru_cache(maxsize=1)
def estimate_sizes(problem: Problem) -> Sizes:
    """From the volume, the cut-offs and the free atoms, before any crystal potential is known."""
    cell, cutoffs = problem.cell, problem.cell.cutoffs
    counts = {}
    for species in set(cell.species_a):
        potential_r = species.atom.potential_r[: len(species.mesh)]
        sphere = augment(cell, species, potential_r, max(s.state.energy for s in species.valence))
        products = product_sphere(species, sphere, cutoffs)
        parts = sphere.orbitals, sphere.channels, products.pair_channels, products.channels
        counts[species] = [len(each) for each in parts]
    orbitals, functions, pairs, sphere_products = np.sum(
        [counts[s] for s in cell.species_a], 0
    ).tolist()

    def waves(cutoff: float) -> int:
        return math.ceil(cell.crystal.volume * cutoff**3 / (6 * np.pi**2))

    levels = [(s.state.energy, s.electrons) for each in cell.species_a for s in each.valence]
    localised = sum(electrons for energy, electrons in levels if energy < -0.6) / 2
    occupied, products = math.ceil(cell.electrons / 2), sphere_products + waves(cell.product_cutoff)
    fermi_energy = (6 * np.pi**2 * (occupied - localised) / cell.crystal.volume) ** (2 / 3) / 2
    depth = max(levels)[0] - min(levels)[0]
    # A fit to the counts of real runs, good to about a third.
    modes = 6.7 * (occupied * len(cell.species_a)) ** 0.5 / cutoffs.mode_tolerance ** (1 / 3)
    frequencies = make_frequencies(cutoffs, _HIGHEST_BAND, max(cutoffs.window + 0.1, depth + 0.2))
    return Sizes(
        occupied=occupied,
        quasiparticles=round(localised) + waves(np.sqrt(2 * (cutoffs.window + fermi_energy))),
        bands=orbitals + waves(cell.apw_cutoff),
        plane_waves=waves(cell.plane_cutoff),
        masked_waves=waves(cell.plane_cutoff + cell.product_cutoff),
        sphere_functions=functions,
        pair_functions=pairs // len(cell.species_a),
        sphere_products=sphere_products,
        products=products,
        modes=products if problem.settings.exact else min(products, round(modes)),
        bins=len(frequencies.nodes_j) - 2,
        frequencies=len(frequencies),
    )


def sampled_points(transfer: Transfer, sizes: Sizes) -> list[int]:
    """The inequivalent k whose transitions choose the screening modes: those with the largest
    stars, until they have many times more transitions than the mixed basis has functions."""
    star_k = np.bincount(transfer.reduced.parent_j)
    # Steps of the golden ratio spread the points of equal stars over the zone.
    order = np.lexsort((np.arange(len(star_k)) * 0.618034 % 1, -star_k))
    wanted = _SAMPLES * sizes.products / (sizes.occupied * (sizes.bands - sizes.occupied))
    return sorted(order[: np.searchsorted(np.cumsum(star_k[order]), wanted) + 1].tolist())


class PairOperations(NamedTuple):
    """Real floating-point operations in the matrix products for one pair (k, q)."""

    strength: float
    spectrum: float
    sigma: float
    exchange: float  # the part of `sigma` that never takes TF32


def pair_operations(problem: Problem, sizes: Sizes, transfer: Transfer) -> PairOperations:
    """A transition is counted in two bins of Im Π, which is the least it can be in, and a
    Hermitian product as half a general one."""
    bands, modes, products = sizes.bands, sizes.modes, sizes.products
    low, occupied, width = sizes.quasiparticles, sizes.occupied, sizes.pair_functions
    each = 8 if transfer.conjugation is None else 2
    half_z = sizes.sphere_products * width**2 / 2
    z = max(each, 4) * sizes.sphere_products * width + route_of(problem, transfer).operations
    transitions, bins = occupied * (bands - occupied), 1 if transfer.offset else 2
    matrices = problem.cell.cutoffs.imaginary_points if problem.settings.exact else 2
    correlation = z + each * modes * (products + matrices * modes + low)
    exchange = each * products * (products + low / 2)
    return PairOperations(
        occupied * half_z + transitions * (z + each / 2 * products**2),
        occupied * half_z + transitions * (z + each * modes * (products + bins * modes / 2)),
        low * (half_z + bands * correlation + occupied * exchange),
        low * (half_z + occupied * (z + exchange)),
    )


def route_of(problem: Problem, transfer: Transfer) -> Route:
    """How the interstitial part of Z is summed, for a typical k."""
    cell, turn = problem.cell, transfer.conjugation
    waves, products = (
        points_within(cell.crystal.reciprocal, cutoff, point)
        for cutoff, point in ((cell.plane_cutoff, _ANY_K), (cell.product_cutoff, transfer.qpoint))
    )
    return choose_route(waves, products, None if turn is None else turn.action_k)


class PointOperations(NamedTuple):
    """The same for one k and spin of the one-particle problem, or one q."""

    basis: float
    solve: float
    occupy: float
    states: float
    masked: float
    coulomb: float
    modes: float
    inversion: float  # at one frequency


def point_operations(problem: Problem, sizes: Sizes) -> PointOperations:
    """An eigensolver counts as 15 n³ multiplications and additions, which is its time."""
    bands, planes, products = sizes.bands, sizes.plane_waves, sizes.products
    rows, atoms = planes + sizes.sphere_functions, len(problem.cell.species_a)
    each = 8 if problem.conjugation is None else 2
    solver, multipoles = 15 * each / 2, _MULTIPOLES * atoms
    solve = 8 * bands * (planes**2 + rows * bands) + solver * bands**3
    between = 4 * len(problem.cell.grid.length_g) * multipoles**2
    return PointOperations(
        basis=8 * bands * (planes**2 + 4 * rows * bands) + 2.5 * solver * bands**3,
        solve=solve,
        occupy=8 * sizes.occupied * (planes**2 + rows * bands),
        states=solve + 8 * rows * bands**2,
        masked=8 * sizes.quasiparticles * sizes.masked_waves * planes,
        coulomb=between + 8 * multipoles * products**2 + (solver + 3 * each) * products**3,
        modes=(solver + 4 * each) * products**3,
        inversion=8 * sizes.modes**3,
    )


def operation_counts(problem: Problem, sizes: Sizes) -> dict[str, float]:
    """Of each stage, once. `bases`, `coulomb` and `inversions` are in double precision,
    and `exchange` is a part of `self_energy`."""
    spins, point = problem.cell.spins, point_operations(problem, sizes)
    counts = dict.fromkeys(("modes", "screening", "self_energy", "exchange"), 0.0)
    for transfer in problem.transfers:
        pair = pair_operations(problem, sizes, transfer)
        pairs = spins * len(transfer.reduced.irreducible_k)
        counts["screening"] += pairs * pair.spectrum
        counts["self_energy"] += pairs * pair.sigma * (not transfer.offset)
        counts["exchange"] += pairs * pair.exchange * (not transfer.offset)
        if not problem.settings.exact:
            counts["modes"] += spins * len(sampled_points(transfer, sizes)) * pair.strength
    density_points, points = len(problem.density_mesh.irreducible_k), len(problem.kpoints_kx)
    per_transfer = point.coulomb + point.modes * (not problem.settings.exact)
    return counts | {
        "bases": (density_points + points) * point.basis,
        "density_step": spins * density_points * (point.solve + point.occupy),
        "states": spins * (points * point.states + problem.irreducible * point.masked),
        "coulomb": len(problem.transfers) * per_transfer,
        "inversions": problem.irreducible * sizes.frequencies * point.inversion,
    }

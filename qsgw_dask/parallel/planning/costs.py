"""The arithmetic that each stage takes."""

from typing import NamedTuple

import numpy as np

from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.methods.problem import Problem, QPoint
from qsgw_dask.methods.sizes import Sizes, sampled_points
from qsgw_dask.products.interstitial import Route, choose_route

_MULTIPOLES = 81  # of an atom, in the Coulomb matrix
_ANY_K = np.array([0.25, 0.25, 0.0])


class PairOperations(NamedTuple):
    """Real floating-point operations in the matrix products for one pair (k, q)."""

    strength: float
    spectrum: float
    sigma: float
    exchange: float  # the part of `sigma` that never takes TF32


def pair_operations(problem: Problem, sizes: Sizes, qpoint: QPoint) -> PairOperations:
    """A transition is counted in two bins of Im Π, which is the least it can be in, and a
    Hermitian product as half a general one."""
    bands, modes, products = sizes.bands, sizes.modes, sizes.products
    low, occupied, width = sizes.quasiparticles, sizes.occupied, sizes.pair_functions
    each = 8 if qpoint.conjugation is None else 2
    half_z = sizes.sphere_products * width**2 / 2
    z = max(each, 4) * sizes.sphere_products * width + route_of(problem, qpoint).operations
    transitions, bins = occupied * (bands - occupied), 1 if qpoint.offset else 2
    matrices = 2 if problem.numerics.tabulated else problem.cell.cutoffs.imaginary_points
    correlation = z + each * modes * (products + matrices * modes + low)
    exchange = each * products * (products + low / 2)
    return PairOperations(
        occupied * half_z + transitions * (z + each / 2 * products**2),
        occupied * half_z + transitions * (z + each * modes * (products + bins * modes / 2)),
        low * (half_z + bands * correlation + occupied * exchange),
        low * (half_z + occupied * (z + exchange)),
    )


def route_of(problem: Problem, qpoint: QPoint) -> Route:
    """How the interstitial part of Z is summed, for a typical k."""
    cell, turn = problem.cell, qpoint.conjugation
    waves, products = (
        points_within(cell.crystal.reciprocal, cutoff, point)
        for cutoff, point in ((cell.plane_cutoff, _ANY_K), (cell.product_cutoff, qpoint.vector))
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
    for qpoint in problem.qpoints:
        pair = pair_operations(problem, sizes, qpoint)
        pairs = spins * len(qpoint.reduced.irreducible_k)
        counts["screening"] += pairs * pair.spectrum
        counts["self_energy"] += pairs * pair.sigma * (not qpoint.offset)
        counts["exchange"] += pairs * pair.exchange * (not qpoint.offset)
        if problem.numerics.screening_modes:
            counts["modes"] += spins * len(sampled_points(qpoint, sizes)) * pair.strength
    density_points, points = problem.density_points, len(problem.kpoints_kx)
    per_qpoint = point.coulomb + point.modes * problem.numerics.screening_modes
    return counts | {
        "bases": (density_points + points) * point.basis,
        "density_step": spins * density_points * (point.solve + point.occupy),
        "states": spins * (points * point.states + problem.irreducible * point.masked),
        "coulomb": len(problem.qpoints) * per_qpoint,
        "inversions": problem.irreducible * sizes.frequencies * point.inversion,
    }

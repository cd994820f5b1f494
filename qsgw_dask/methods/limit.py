"""ΔVxc in the limit of a fine mesh and a complete basis, from cheap steps on a converged H⁰.

What a mesh lacks is long-ranged, so finer meshes need only few bands and products. What a basis
lacks is short-ranged, so larger bases need only a few q-points.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from qsgw_dask.crystal.default_meshes import within_limit
from qsgw_dask.crystal.mesh import Shape
from qsgw_dask.dft.basis import Basis, overlap_between
from qsgw_dask.dft.cell import make_cell
from qsgw_dask.dft.model import Model
from qsgw_dask.dft.multiplets import share_in_multiplets
from qsgw_dask.dft.states import States
from qsgw_dask.methods.drafts import draft_problem
from qsgw_dask.methods.problem import CycleProblem, Problem
from qsgw_dask.selfenergy.correction import Correction, OrbitalMatrices, to_orbitals, window
from qsgw_dask.settings import MOST_MESH_POINTS

Value = TypeVar("Value", Correction, np.ndarray)
# With fewer plane waves than this, the products of one q differ too much from those of the next.
_PRODUCT_K = 2.0
# For each larger basis: more high local orbitals, their last l, and the factor on the APW cut-off.
_BASES = (2, 3, 1.0), (4, 5, 1.35)
_NEAR = 0.15  # Ha
_OUTER_WINDOW = 10.0  # Ha; docs/basis-limit.md
_MOST_HIGH_ORBITALS, _LAST_PRODUCT_L = 8, 8


def finer_shapes(shape: Shape) -> list[Shape]:
    """The mesh itself, and even ones with about two and four more points along its longest axis."""
    shapes, longest = [shape], max(4, *shape)
    for more in (2, 4):
        a, b, c = (2 * math.floor(n * (1 + more / longest) / 2 + 0.5) for n in shape)
        a, b, c = map(max, shapes[-1], within_limit((a, b, c), MOST_MESH_POINTS["kmesh"]))
        shapes.append((a, b, c))
    return list(dict.fromkeys(shapes))


def with_few_products(problem: Problem) -> Problem:
    return draft_problem(problem, _PRODUCT_K)


def on_finer_meshes(problem: CycleProblem) -> list[CycleProblem]:
    """The problem itself comes first. All have its density mesh."""
    return [replace(problem, **vars(problem.on_mesh(x))) for x in finer_shapes(problem.mesh.shape)]


def in_larger_bases(problem: CycleProblem) -> list[CycleProblem]:
    """The basis itself and two larger ones, with the density on the Σ mesh. Their fields and their
    orbitals are the same."""
    own = replace(problem, density_mesh=problem.mesh)
    return [own, *(_in_larger_basis(own, *each) for each in _BASES)]


def with_outer_window(problem: Problem) -> Problem:
    cutoffs = replace(problem.cell.cutoffs, outer_window=_OUTER_WINDOW)
    return replace(problem, cell=replace(problem.cell, cutoffs=cutoffs))


def few_q(problem: Problem) -> tuple[list[int], Shape]:
    """The q-points for a larger basis, and their mesh. Γ alone would be too rough."""
    if len(few := problem.few_q) == 1:
        return list(range(problem.irreducible)), problem.mesh.shape
    a, b, c = (2 - n % 2 for n in problem.mesh.shape)
    return few, (a, b, c)


def _in_larger_basis(
    problem: CycleProblem, high: int, high_lmax: int, growth: float
) -> CycleProblem:
    """All have the same, larger products, whose effect does not follow the number of bands."""
    cell, own = problem.cell, problem.cell.cutoffs
    # The plane waves of the states bound the APWs, and the FFT box the products.
    apw = min(growth * cell.apw_cutoff, max(cell.plane_cutoff, cell.apw_cutoff))
    product = min(1.2 * cell.product_cutoff, max(cell.plane_cutoff, cell.product_cutoff))
    cutoffs = replace(
        own,
        apw_k=own.apw_k * apw / cell.apw_cutoff,
        product_k=own.product_k * product / cell.product_cutoff,
        high_orbitals=min(own.high_orbitals + high, _MOST_HIGH_ORBITALS),
        high_lmax=max(high_lmax, own.high_lmax if own.high_orbitals else 0),
        pair_lmax=min(own.lmax, own.pair_lmax + 1),
        product_lmax=min(_LAST_PRODUCT_L, own.product_lmax + 2),
        mode_tolerance=own.mode_tolerance / 2,
    )
    division = replace(
        cell.division,
        wave_cutoffs=(cell.plane_cutoff, apw, product, cell.grid.cutoff),
        recipes={x.number: replace(x.recipe, high_l=cutoffs.high_l) for x in cell.species_a},
    )
    given = cell.crystal, cutoffs, cell.functional, cell.operations, division, cell.spin
    return replace(problem, cell=make_cell(*given))


def level_shifts(
    model: Model, basis: Basis, states_s: list[States], larger: Model, larger_s: list[States]
) -> list[OrbitalMatrices]:
    """The ΔVxc that moves the levels of one k to those of a finer mesh or a larger basis.

    Each state takes the levels near its own, as far as it overlaps their states. Towards the end of
    the window the two bases have other states, and the shift becomes the mean one.
    """
    found_s = []
    for own, other in zip(states_s, larger_s, strict=True):
        count, more = len(own.masked), len(other.masked)
        overlap_mn = overlap_between(larger, other.waves[:more], model, own.waves[:count])
        step_mn = other.energy_n[:more, None] - own.energy_n[:count]
        weight_mn = np.abs(overlap_mn) ** 2 / (1 + (step_mn / _NEAR) ** 4) + 1e-12
        shift_n = np.sum(weight_mn * step_mn, axis=0) / weight_mn.sum(axis=0)
        low_n = window(model, basis)[:count] ** 2
        shift_n += (1 - low_n) * (np.average(shift_n, weights=low_n * (1 - low_n) + 1e-9) - shift_n)
        shift_nn = np.diag(share_in_multiplets(shift_n, own.energy_n[:count], 0))
        found_s.append(to_orbitals(model, basis, own.vectors_bn[:, :count], shift_nn))
    return found_s


class Series(NamedTuple):
    """The `sizes` of meshes or bases, in rising order. What each lacks falls as one over its size:
    the points of a mesh once the head of W is integrated, or the bands of a basis."""

    sizes: Sequence[float]

    def limit(self, values: Sequence[Value], other: int = -2) -> Value:
        """By a straight line through the last value and one `other`."""
        if len(values) == 1:
            return values[0]
        share = self.sizes[other] / (self.sizes[-1] - self.sizes[other])
        return values[-1] + share * (values[-1] - values[other])

    def beyond(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The length of the step from the last value to the limit."""
        return np.abs(self.limit(values) - values[-1])

    def bend(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """How far the limit moves if the line goes through the first value instead."""
        return np.abs(self.limit(values) - self.limit(values, 0))

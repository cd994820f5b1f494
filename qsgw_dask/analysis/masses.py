"""Effective masses, 1/m = d²E/dk², by finite differences."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.dft.model import Model
from qsgw_dask.dft.multiplets import DEGENERACY

TENSOR_DIRECTIONS = np.array([(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1), (0, 1, 1)])
_STEPS = 4
_SHORTEST_STEP, _LONGEST_STEP = 5e-4, 2e-3  # 1/bohr
REACH = _STEPS * _LONGEST_STEP
SPLIT_REACH = 0.012  # 1/bohr


def with_fixed_apws(model: Model, kpoint: np.ndarray, reach: float = REACH) -> Model:
    """The model whose APW cut-off lies so far between two shells that none crosses it within
    `reach` of k.

    An APW that enters the basis moves a band by as much as the whole difference quotient.
    """
    cell, reciprocal = model.cell, model.cell.crystal.reciprocal
    miller_gx = points_within(reciprocal, cell.plane_cutoff, kpoint)
    length_g = np.linalg.norm((kpoint + miller_gx) @ reciprocal, axis=1)
    middle_g, width_g = (length_g[1:] + length_g[:-1]) / 2, np.diff(length_g)
    # In a large cell no space may be wide enough; then the widest one nearby has to do.
    distance_g = np.maximum(np.abs(middle_g - cell.apw_cutoff) - width_g / 2, 0)
    shortfall_g = np.maximum(2.1 * reach - width_g, 0)
    cutoff = middle_g[np.argmin(distance_g + 50 * shortfall_g)]
    return replace(model, cell=replace(cell, apw_cutoff=float(cutoff)))


def step_length(energy_n: np.ndarray, bands: np.ndarray) -> float:
    """A step over which the bands stay parabolic: the nearer another level, the shorter."""
    distance = np.abs(energy_n[bands, None] - energy_n)
    return float(np.clip(distance[distance > DEGENERACY].min() / 20, _SHORTEST_STEP, _LONGEST_STEP))


def curvatures(energies: Callable[[float], np.ndarray], step: float) -> np.ndarray:
    """d²E/dt² of each band, as t goes to zero from above.

    Sorted bands have a kink where they meet at t = 0, but are smooth on either side of it. So
    one-sided differences give each branch of a degenerate level its own curvature.
    """
    t = np.arange(_STEPS + 1)
    energy_xn = np.array([energies(step * each) for each in t])
    return 2 * np.polynomial.polynomial.polyfit(t, energy_xn - energy_xn[0], _STEPS)[2] / step**2


def split_curvatures(
    energies: Callable[[float], np.ndarray], energy_n: np.ndarray, bands: np.ndarray
) -> np.ndarray:
    """d²E/dt² for the Kramers pairs of a fourfold level in a crystal without inversion.

    Terms linear in t mix the heavy and the light pair: E = a t² ± √(b²t⁴ + c²t²). Further out that
    is (a ± b) t² and a constant, so the fit begins there. It ends before the bands have moved a
    third of the way to the next level.
    """

    def pairs(t: float) -> np.ndarray:
        return np.repeat((energies(t) - energy_n).reshape(-1, 2).mean(axis=1), 2)

    distance = np.abs(energy_n[bands, None] - energy_n)
    room = distance[distance > DEGENERACY].min() / 3 / np.abs(pairs(SPLIT_REACH)[bands]).max()
    t = SPLIT_REACH * min(1, np.sqrt(room)) * np.linspace(0.4, 1, _STEPS + 1)
    shift_xn = np.array([pairs(each) for each in t])
    return 2 * np.polynomial.polynomial.polyfit(t**2, shift_xn, 2)[1, bands]


def principal_axes(mass_d: np.ndarray) -> np.ndarray:
    """As rows, that of the lightest mass first, from the masses along `TENSOR_DIRECTIONS`."""
    unit_dx = TENSOR_DIRECTIONS / np.linalg.norm(TENSOR_DIRECTIONS, axis=1, keepdims=True)
    outer_dx = np.einsum("di,dj->dij", unit_dx, unit_dx).reshape(6, 9)
    curvature_x, axes_xx = np.linalg.eigh((np.linalg.pinv(outer_dx) @ (1 / mass_d)).reshape(3, 3))
    return axes_xx.T[np.argsort(-np.abs(curvature_x))]


def mean_of_kramers_pairs(curvature_n: np.ndarray, energy_n: np.ndarray) -> np.ndarray:
    """Give spinor bands that meet at k their mean curvature.

    Without inversion they split linearly in k, and neither alone is parabolic.
    """
    meet_n = np.repeat(energy_n[1::2] - energy_n[::2] < DEGENERACY, 2)
    return np.where(meet_n, np.repeat(curvature_n.reshape(-1, 2).mean(axis=1), 2), curvature_n)

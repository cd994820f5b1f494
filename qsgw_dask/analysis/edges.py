"""The extremum of a band, searched off the mesh."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from qsgw_dask.crystal.mesh import Mesh

# A valley whose best sample is this far above the best of all is not searched.
_VALLEY_RANGE = 0.02
_MOST_VALLEYS = 4
# The APW set changes with k, and the bands jump by about this much where it does.
_ROUGHNESS = 4e-5
_RESOLUTION = 2e-3  # 1/bohr


def band_minimum(
    band: Callable[[np.ndarray], float],
    kpoints_kx: np.ndarray,
    energy_k: np.ndarray,
    mesh: Mesh,
    reciprocal: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The least energy and its k, from samples of the band that are at least as dense as `mesh`.

    Each valley is descended by quadratic models in a trust region. They need no gradient, which a
    band lacks where it touches another.
    """
    action_oxx = np.array([each.action_k for each in mesh.operations])
    inverse = np.linalg.inv(reciprocal)
    size = np.cbrt(abs(np.linalg.det(reciprocal)) / len(mesh)) / 3
    found = []
    for start in _valleys(kpoints_kx, energy_k, action_oxx, np.array(mesh.shape)):
        result = minimize(
            lambda vector: band(vector @ inverse),
            kpoints_kx[start] @ reciprocal,
            method="COBYQA",
            options={"initial_tr_radius": size, "final_tr_radius": min(_RESOLUTION / 2, size)},
        )
        found.append((float(result.fun), result.x @ inverse))
    energy, kpoint = min(found, key=lambda each: each[0])
    # A symmetric point that is as low within the roughness is the true minimum.
    for reach in (30 * _RESOLUTION, 10 * _RESOLUTION, 3 * _RESOLUTION):
        symmetric = _symmetrised(kpoint, action_oxx, reciprocal, reach)
        if (there := band(symmetric)) < energy + _ROUGHNESS:
            return there, symmetric
    return energy, kpoint


def _valleys(
    kpoints_kx: np.ndarray, energy_k: np.ndarray, action_oxx: np.ndarray, shape_x: np.ndarray
) -> list[int]:
    """The lowest samples that have no lower one within a step of the mesh."""
    order = np.argsort(energy_k, kind="stable")
    starts: list[int] = []
    for rank, k in enumerate(order):
        if energy_k[k] > energy_k[order[0]] + _VALLEY_RANGE or len(starts) == _MOST_VALLEYS:
            break
        offset_kox = kpoints_kx[order[:rank], None] - kpoints_kx[k] @ action_oxx
        steps_ko = (np.abs(offset_kox - np.rint(offset_kox)) * shape_x).max(axis=2)
        if not np.any(steps_ko < 1.001):
            starts.append(k)
    return starts


def _symmetrised(
    kpoint: np.ndarray, action_oxx: np.ndarray, reciprocal: np.ndarray, reach: float
) -> np.ndarray:
    """The mean of the images of k within `reach`, repeated until those form a group."""
    for _ in range(20):
        offset_ox = kpoint @ action_oxx - kpoint
        offset_ox -= np.rint(offset_ox)
        kpoint = kpoint + offset_ox[np.linalg.norm(offset_ox @ reciprocal, axis=1) < reach].mean(0)
    return kpoint

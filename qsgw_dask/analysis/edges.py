"""The extremum of a band, searched off the mesh."""

from typing import Protocol

import numpy as np
from scipy.optimize import minimize

from qsgw_dask.crystal.mesh import Mesh

# A valley whose best sample is this far above the best of all is not searched.
_VALLEY_RANGE = 0.02
_MOST_VALLEYS = 4
# The APW set changes with k, and the bands jump by about this much where it does.
_ROUGHNESS = 4e-5
_RESOLUTION = 2e-3  # 1/bohr


class Band(Protocol):
    def __call__(self, kpoint: np.ndarray) -> float: ...

    def smooth_near(self, kpoint: np.ndarray, reach: float) -> "Band":
        """Without the steps, where an APW enters, within `reach` of k."""


def band_minimum(
    band: Band,
    kpoints_kx: np.ndarray,
    energy_k: np.ndarray,
    mesh: Mesh,
    reciprocal: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The least energy and its k, from samples of the band that are at least as dense as `mesh`."""
    size = np.cbrt(abs(np.linalg.det(reciprocal)) / len(mesh)) / 3
    starts = lowest_samples(kpoints_kx, energy_k, mesh, _VALLEY_RANGE)[:_MOST_VALLEYS]
    found = [descend(band, kpoints_kx[start], size, reciprocal) for start in starts]
    return on_symmetry(band, *min(found, key=lambda each: each[0]), mesh, reciprocal)


def descend(
    band: Band, start: np.ndarray, size: float, reciprocal: np.ndarray
) -> tuple[float, np.ndarray]:
    """By quadratic models in a trust region of this first `size`, in 1/bohr. They need no gradient,
    which a band lacks where it touches another."""
    inverse = np.linalg.inv(reciprocal)
    result = minimize(
        lambda vector: band(vector @ inverse),
        start @ reciprocal,
        method="COBYQA",
        options={"initial_tr_radius": size, "final_tr_radius": min(_RESOLUTION / 2, size)},
    )
    return float(result.fun), result.x @ inverse


def on_symmetry(
    band: Band,
    energy: float,
    kpoint: np.ndarray,
    mesh: Mesh,
    reciprocal: np.ndarray,
) -> tuple[float, np.ndarray]:
    """A symmetric point that is as low within the roughness is the true minimum.

    Where a whole shell of APWs enters, the step is larger and can halt a descent short of it.
    """
    action_oxx = np.array([each.action_k for each in mesh.operations])
    for reach in (30 * _RESOLUTION, 10 * _RESOLUTION, 3 * _RESOLUTION):
        symmetric = _symmetrised(kpoint, action_oxx, reciprocal, reach)
        if (there := band(symmetric)) < energy + _ROUGHNESS:
            return there, symmetric
        distance = float(np.linalg.norm((symmetric - kpoint) @ reciprocal))
        smooth = band.smooth_near(symmetric, distance)
        if smooth(symmetric) < smooth(kpoint) + _ROUGHNESS:
            return there, symmetric
    return energy, kpoint


def lowest_samples(
    kpoints_kx: np.ndarray, energy_k: np.ndarray, mesh: Mesh, within: float
) -> list[int]:
    """Those `within` this energy of the least that have no lower one within a step of the mesh."""
    action_oxx = np.array([each.action_k for each in mesh.operations])
    order = np.argsort(energy_k, kind="stable")
    starts: list[int] = []
    for rank, k in enumerate(order):
        if energy_k[k] > energy_k[order[0]] + within:
            break
        offset_kox = kpoints_kx[order[:rank], None] - kpoints_kx[k] @ action_oxx
        steps_ko = (np.abs(offset_kox - np.rint(offset_kox)) * mesh.shape).max(axis=2)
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

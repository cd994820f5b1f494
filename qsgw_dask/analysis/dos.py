"""The density of states by linear tetrahedra."""

import numpy as np

from qsgw_dask.compiling import compiled
from qsgw_dask.crystal.mesh import Mesh
from qsgw_dask.crystal.tetrahedra import Tetrahedra


def states_in_bins(
    energy_kn: np.ndarray,
    weight_knp: np.ndarray,
    edges_e: np.ndarray,
    mesh: Mesh,
    tetrahedra: Tetrahedra,
) -> np.ndarray:
    """Σ_n ∫ dk w_p over the states with an energy in (edge e, edge e + 1], as [bin, p].

    Counting states in bins, instead of sampling their density, keeps every one of them, even of a
    flat semicore band. The weights, at the irreducible points, must be averaged over the star.
    """
    corner_khc = mesh.parent_j[tetrahedra.corners(mesh.irreducible_k)]
    share_kh = np.outer(mesh.weights_k, tetrahedra.weights_h)
    result_ep = np.zeros((len(edges_e) - 1, weight_knp.shape[2]))
    for n in np.flatnonzero(energy_kn.min(axis=0) <= edges_e[-1]):
        sorted_khc = np.sort(energy_kn[corner_khc, n], axis=2)
        result_ep += _histograms(sorted_khc, share_kh, edges_e).T @ weight_knp[:, n]
    return result_ep


@compiled
def _histograms(sorted_khc: np.ndarray, share_kh: np.ndarray, edges_e: np.ndarray) -> np.ndarray:
    """The volume of the tetrahedra around each k that falls into each bin."""
    result_ke = np.zeros((len(share_kh), len(edges_e) - 1))
    for k in range(share_kh.shape[0]):
        for h in range(share_kh.shape[1]):
            corner_c = sorted_khc[k, h]
            first = max(np.searchsorted(edges_e, corner_c[0]) - 1, 0)
            below = _volume_below(corner_c, edges_e[first])
            for e in range(first, len(edges_e) - 1):
                above = _volume_below(corner_c, edges_e[e + 1])
                result_ke[k, e] += share_kh[k, h] * (above - below)
                below = above
                if edges_e[e + 1] >= corner_c[3]:
                    break
    return result_ke


@compiled
def _volume_below(corner_c: np.ndarray, energy: float) -> float:
    e1, e2, e3, e4 = corner_c[0], corner_c[1], corner_c[2], corner_c[3]
    if energy >= e4:
        return 1.0
    if energy <= e1:
        return 0.0
    if energy <= e2:
        return (energy - e1) ** 3 / ((e2 - e1) * (e3 - e1) * (e4 - e1))
    if energy >= e3:
        return 1 - (e4 - energy) ** 3 / ((e4 - e1) * (e4 - e2) * (e4 - e3))
    x = energy - e2
    bend = (e3 - e1 + e4 - e2) / ((e3 - e2) * (e4 - e2))
    return ((e2 - e1) ** 2 + 3 * (e2 - e1) * x + 3 * x**2 - bend * x**3) / ((e3 - e1) * (e4 - e1))

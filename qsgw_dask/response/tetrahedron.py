"""Tetrahedron weights of the transitions at one k (Eqs. 16 and 17)."""

import numpy as np

from qsgw_dask.compiling import compiled
from qsgw_dask.dft.multiplets import share_in_multiplets
from qsgw_dask.dft.sizes import Workload


def transition_weights(
    lower_hcn: np.ndarray,
    upper_hcn: np.ndarray,
    lower_n: np.ndarray,
    upper_t: np.ndarray,
    first_upper: int,
    weights_h: np.ndarray,
    nodes_j: np.ndarray,
) -> np.ndarray:
    """w[n, t, j]: the share of k's microcell in which band n is full and band t at k + q is empty,
    with the transition energy weighted by the triangle on inner node j.

    All energies count from the Fermi level. `lower_n` and `upper_t` are whole multiplets at k and
    k + q, the latter from band `first_upper` on. `lower_hcn` and `upper_hcn` hold the lowest bands
    at the corners of each tetrahedron; higher ones cross too often to be followed, and are flat.
    """
    lower_nhc = _followed(lower_hcn, lower_n)
    upper_thc = _followed(upper_hcn[..., first_upper:], upper_t)
    weight_ntj = _weights(lower_nhc, upper_thc, weights_h, nodes_j)[..., 1:-1]
    return share_in_multiplets(share_in_multiplets(weight_ntj, lower_n, 0), upper_t, 1)


def weights_memory(work: Workload) -> int:
    """w[n, t, j], and three copies on the way to the means of the multiplets."""
    return 4 * 8 * work.occupied * work.bands * work.bins


def _followed(corners_hcn: np.ndarray, own_n: np.ndarray) -> np.ndarray:
    result_nhc = np.empty((len(own_n), *corners_hcn.shape[:2]))
    result_nhc[:] = own_n[:, None, None]
    result_nhc[: corners_hcn.shape[2]] = corners_hcn.transpose(2, 0, 1)[: len(own_n)]
    return result_nhc


@compiled
def _weights(
    lower_nhc: np.ndarray, upper_nhc: np.ndarray, weights_h: np.ndarray, nodes_j: np.ndarray
) -> np.ndarray:
    result_ntj = np.zeros((len(lower_nhc), len(upper_nhc), len(nodes_j)))
    # Pieces of a tetrahedron: [piece, corner, (ε_n, −ε_t)], and their volumes.
    pieces, volumes = np.empty((13, 4, 2)), np.empty(13)
    for n in range(len(lower_nhc)):
        for m in range(len(upper_nhc)):
            for h in range(len(weights_h)):
                allowed = 0
                for c in range(4):
                    pieces[0, c, 0], pieces[0, c, 1] = lower_nhc[n, h, c], -upper_nhc[m, h, c]
                    allowed += (pieces[0, c, 0] < 0) + (pieces[0, c, 1] < 0)
                volumes[0] = weights_h[h]
                first, end = 0, 1
                if allowed < 8:
                    first = end = _clip(pieces, volumes, 0, 0, 1)
                    for piece in range(1, first):
                        end = _clip(pieces, volumes, piece, 1, end)
                for piece in range(first, end):
                    _deposit(pieces[piece], volumes[piece], nodes_j, result_ntj[n, m])
    return result_ntj


# The part of a tetrahedron on one side of a plane, by the number of corners on that side, which
# come first. A vertex (a, b) is where the plane cuts the edge ab, and (a, a) is corner a.
_PART_COUNT = np.array([0, 1, 3, 3, 1])
_PARTS = np.zeros((5, 3, 4, 2), np.int64)
_PARTS[1, 0] = [(0, 0), (0, 1), (0, 2), (0, 3)]
_PARTS[2, 0] = [(0, 0), (1, 1), (0, 2), (0, 3)]
_PARTS[2, 1] = [(0, 2), (1, 1), (1, 2), (0, 3)]
_PARTS[2, 2] = [(0, 3), (1, 1), (1, 2), (1, 3)]
_PARTS[3, 0] = [(0, 0), (1, 1), (2, 2), (0, 3)]
_PARTS[3, 1] = [(0, 3), (1, 1), (2, 2), (1, 3)]
_PARTS[3, 2] = [(0, 3), (1, 3), (2, 2), (2, 3)]
_PARTS[4, 0] = [(0, 0), (1, 1), (2, 2), (3, 3)]


@compiled
def _clip(pieces: np.ndarray, volumes: np.ndarray, piece: int, column: int, end: int) -> int:
    """Append, at `end`, the tetrahedra that make up the part where `column` is negative."""
    inside = 0
    for c in range(4):
        if pieces[piece, c, column] < 0:
            for x in range(2):
                value = pieces[piece, c, x]
                pieces[piece, c, x] = pieces[piece, inside, x]
                pieces[piece, inside, x] = value
            inside += 1
    for part in range(_PART_COUNT[inside]):
        volumes[end] = volumes[piece]
        for c in range(4):
            a, b = _PARTS[inside, part, c, 0], _PARTS[inside, part, c, 1]
            share = 0.0
            if a != b:
                share = pieces[piece, a, column]
                share /= pieces[piece, a, column] - pieces[piece, b, column]
                # In the order of `_PARTS`, vertex c stands in for corner c of the whole.
                volumes[end] *= share if b == c else 1 - share
            for x in range(2):
                pieces[end, c, x] = (1 - share) * pieces[piece, a, x] + share * pieces[piece, b, x]
        end += 1
    return end


@compiled
def _deposit(corners: np.ndarray, volume: float, nodes_j: np.ndarray, result_j: np.ndarray) -> None:
    """Add a tetrahedron's density of transitions, integrated with the triangle on each node.

    That is the second difference of the density integrated twice.
    """
    a, b = -corners[0, 0] - corners[0, 1], -corners[1, 0] - corners[1, 1]
    c, d = -corners[2, 0] - corners[2, 1], -corners[3, 0] - corners[3, 1]
    a, b, c, d = min(a, b), max(a, b), min(c, d), max(c, d)
    e1, e4 = min(a, c), max(b, d)
    e2, e3 = min(max(a, c), min(b, d)), max(max(a, c), min(b, d))
    j, beyond = 0, len(nodes_j)
    while beyond - j > 1:
        middle = (j + beyond) // 2
        j, beyond = (middle, beyond) if nodes_j[middle] <= e1 else (j, middle)
    before = slope_before = 0.0
    while j + 1 < len(nodes_j) and (nodes_j[j] < e4 or before == 0.0):
        x = nodes_j[j + 1]
        if x > e3:
            twice = x - (e1 + e2 + e3 + e4) / 4
            if x < e4:
                twice += (e4 - x) ** 4 / (4 * (e4 - e1) * (e4 - e2) * (e4 - e3))
        elif x > e2:
            u, v = e2 - e1, x - e2
            bend = (e3 - e1 + e4 - e2) / ((e3 - e2) * (e4 - e2))
            twice = u**3 / 4 + v * (u * u + v * (1.5 * u + v * (1 - bend * v / 4)))
            twice /= (e3 - e1) * (e4 - e1)
        else:
            twice = (x - e1) ** 4 / (4 * (e2 - e1) * (e3 - e1) * (e4 - e1))
        slope = (twice - before) / (x - nodes_j[j])
        result_j[j] += volume * (slope - slope_before)
        before, slope_before = twice, slope
        j += 1
    result_j[j] += volume * (1 - slope_before)

"""The sum over transitions in one k-batch: Z with its tetrahedron weights, added into bins."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qsgw_dask.device.backend import Array, array_namespace
from qsgw_dask.device.resident import resident
from qsgw_dask.dft.multiplets import multiplets, whole_multiplets
from qsgw_dask.methods.problem import Problem, Transfer
from qsgw_dask.parallel.graphs.pairs import Batch, Pair
from qsgw_dask.products.matrix_elements import Projection
from qsgw_dask.products.weights import SortedWeights
from qsgw_dask.response.chi0 import Transitions, add_spectrum, amplitudes, head_factors
from qsgw_dask.response.tetrahedron import transition_weights


class SpectrumWeights(NamedTuple):
    """For the transitions from the `lowest` bands: the roots of their weights, and for the optics
    of a metal further factors on the head."""

    lowest: int
    amplitudes: SortedWeights
    heads: SortedWeights | None


def partial_spectrum(
    batch: Batch, rows: slice, kernel_jx: np.ndarray | None, keep: bool = True
) -> Array:
    """These rows of one batch's Im Π, in each bin or in positive combinations of the bins.

    On a GPU, the modes are padded with zeros.
    """
    context, place = batch.context, batch.place
    modes_im = resident(
        "transfer", (place.token, place.q), lambda: context.projector(context.modes, place.q)
    )
    xp, modes = array_namespace(modes_im), modes_im.shape[1]
    count = len(batch.levels.frequencies.nodes_j) - 2 if kernel_jx is None else kernel_jx.shape[1]
    total_xmm = xp.zeros((count, len(range(modes)[rows]), modes), dtype=modes_im.dtype)
    # On a CPU, several k at once make the products of each bin long enough for BLAS.
    room, waiting = context.blocks.bands * batch.levels.followed * (xp is np), []
    for pair, weights in batch.weighed(spectrum_weights, kernel_jx):
        if weights is None:
            continue
        for transitions in _transitions(batch, pair, weights, modes_im, keep and rows.start == 0):
            waiting.append(transitions)
            del transitions
            if sum(len(each.z_pm) for each in waiting) >= room:
                add_spectrum(total_xmm, waiting, rows.start, place.tensor)
                waiting.clear()
    add_spectrum(total_xmm, waiting, rows.start, place.tensor)
    return total_xmm


def spectrum_weights(pair: Pair, kernel_jx: np.ndarray | None) -> SpectrumWeights | None:
    """None if no band is occupied near this k."""
    problem, levels, transfer = pair.problem, pair.levels, pair.transfer
    nodes_j = levels.frequencies.nodes_j
    followed_kn = levels.energy_skn[pair.spin, :, : levels.followed] - levels.divide
    lower_tc, upper_tc, weights_t = distinct_tetrahedra(problem, transfer, pair.j)
    lower_tcn, upper_tcn = followed_kn[lower_tc], followed_kn[upper_tc]
    lower_n, upper_t = pair.lower_n - levels.divide, pair.upper_t - levels.divide
    lowest = whole_multiplets(lower_n, int(np.sum(lower_tcn.min(axis=(0, 1)) < 0)))
    edges = multiplets(upper_t)
    first = int(edges[edges <= np.count_nonzero(upper_tcn.max(axis=(0, 1)) <= 0)][-1])
    if lowest == 0:
        return None
    weight_ntj = (pair.weight * 2 / problem.cell.spins) * transition_weights(
        lower_tcn,
        upper_tcn,
        lower_n[:lowest],
        upper_t[first:],
        first,
        weights_t,
        nodes_j,
    )
    weight_ntx = weight_ntj if kernel_jx is None else weight_ntj @ kernel_jx
    weights, heads = amplitudes(weight_ntx, first), None
    layout = pair.band_blocks(lowest, first), weight_ntx.shape[2], problem.dtype
    # The optical spectrum of a metal needs this. Across a gap a constant Z converges faster.
    if transfer.offset and levels.frequencies.positive and levels.metallic and kernel_jx is None:
        q = float(np.linalg.norm(transfer.qpoint @ problem.cell.crystal.reciprocal))
        energy_x = upper_t[weights.t_x] - lower_n[weights.n_x]
        factor_x = head_factors(energy_x, nodes_j[1 + weights.c_x], q)
        heads = replace(weights, weight_x=factor_x).in_blocks(*layout)
    return SpectrumWeights(lowest, weights.in_blocks(*layout), heads)


def _transitions(
    batch: Batch, pair: Pair, weights: SpectrumWeights, modes_im: Array, keep: bool
) -> Iterator[Transitions]:
    blocks, tensor = weights.amplitudes.blocks, batch.place.tensor
    heads: list[Array | None] = [None] * len(blocks)
    if weights.heads is not None:
        heads = [each.weight_x for each in weights.heads.like(modes_im)]
    products = batch.products(pair, weights.lowest)
    for rows, block, head_x in zip(blocks, weights.amplitudes.like(modes_im), heads, strict=True):
        wanted = [Projection(modes_im, rows.stop - rows.start, tensor)]
        if tensor and pair.transfer.offset:
            # The head is of order q, and the difference of terms of order one.
            wanted.append(Projection(modes_im[:, :1], rows.stop - rows.start))
        z_ntm, *head = products.projected(wanted, rows, batch.mixed_bands(rows))
        if head:
            z_ntm[..., :1] = head[0]
        if keep:
            batch.through_store(z_ntm, "pi", pair, rows, weights.lowest)
        yield Transitions(z_ntm.reshape(-1, z_ntm.shape[2]), block, head_x)
        del z_ntm


def distinct_tetrahedra(
    problem: Problem, transfer: Transfer, j: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states at the corners, at k and at k + q, and the weights of the tetrahedra around mesh
    point j. Those that symmetry makes alike count as one."""
    corner_tc, count = problem.tetrahedra.corners(np.array([j]))[0], len(problem.kpoints_kx)
    code_tc = np.sort(problem.mesh.parent_j[corner_tc] * count + transfer.upper_j[corner_tc])
    distinct_tc, number_t = np.unique(code_tc, axis=0, return_inverse=True)
    return *np.divmod(distinct_tc, count), np.bincount(number_t, problem.tetrahedra.weights_t)

"""The sum over transitions in one k-batch: Z with its tetrahedron weights, added into bins."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qsgw_dask.backend import Array, array_namespace
from qsgw_dask.hamiltonian.multiplets import multiplets, whole_multiplets
from qsgw_dask.screening.polarisation import Transitions, add_spectrum, amplitudes, head_factors
from qsgw_dask.screening.tetrahedron import transition_weights
from qsgw_dask.workflow.pairs import Batch, Pair
from qsgw_dask.workflow.problem import Problem, Transfer
from qsgw_dask.workflow.resident import resident


def partial_spectrum(batch: Batch, rows: slice, kernel_jx: np.ndarray | None) -> Array:
    """These rows of one batch's Im Π, in each bin or in positive combinations of the bins."""
    context, place = batch.context, batch.place
    modes_im = resident(
        "transfer", (place.token, place.q), lambda: batch.functions(context.modes(place.q))
    )
    xp, modes = array_namespace(modes_im), modes_im.shape[1]
    count = len(batch.levels.frequencies.nodes_j) - 2 if kernel_jx is None else kernel_jx.shape[1]
    total_xmm = xp.zeros((count, len(range(modes)[rows]), modes), dtype=modes_im.dtype)
    # Several k at once make the products of each bin long enough for BLAS.
    room, waiting = context.blocks.bands * batch.levels.followed, []
    for pair in batch.pairs:
        for transitions in _transitions(batch, pair, modes_im, kernel_jx, keep=rows.start == 0):
            waiting.append(transitions)
            if sum(len(each.z_pm) for each in waiting) >= room:
                add_spectrum(total_xmm, waiting, rows.start)
                waiting.clear()
    add_spectrum(total_xmm, waiting, rows.start)
    return total_xmm


def _transitions(
    batch: Batch, pair: Pair, modes_im: Array, kernel_jx: np.ndarray | None, keep: bool
) -> Iterator[Transitions]:
    problem, levels = batch.context.problem, batch.levels
    transfer, nodes_j = problem.transfers[batch.place.q], levels.frequencies.nodes_j
    followed_kn = levels.energy_skn[batch.place.spin, :, : levels.followed] - levels.divide
    lower_tc, upper_tc, weights_t = distinct_tetrahedra(problem, transfer, pair.j)
    lower_tcn, upper_tcn = followed_kn[lower_tc], followed_kn[upper_tc]
    lower_n, upper_t = pair.lower.energy_n - levels.divide, pair.upper.energy_n - levels.divide
    lowest = whole_multiplets(lower_n, int(np.sum(lower_tcn.min(axis=(0, 1)) < 0)))
    edges = multiplets(upper_t)
    first = int(edges[edges <= np.count_nonzero(upper_tcn.max(axis=(0, 1)) <= 0)][-1])
    if lowest == 0:
        return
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
    weights, blocks = amplitudes(weight_ntx, first), batch.band_blocks(pair, lowest, first)
    layout = blocks, weight_ntx.shape[2], modes_im
    heads: list[Array | None] = [None] * len(blocks)
    # The optical spectrum of a metal needs this. Across a gap a constant Z converges faster.
    if transfer.offset and levels.frequencies.positive and levels.metallic and kernel_jx is None:
        q = float(np.linalg.norm(transfer.qpoint @ problem.cell.crystal.reciprocal))
        energy_x = upper_t[weights.t_x] - lower_n[weights.n_x]
        factors = replace(weights, weight_x=head_factors(energy_x, nodes_j[1 + weights.c_x], q))
        heads = [each.weight_x for each in factors.in_blocks(*layout)]

    products = batch.products(pair, lowest)
    for rows, block, head_x in zip(blocks, weights.in_blocks(*layout), heads, strict=True):
        wanted = [(modes_im, rows.stop - rows.start)]
        [z_ntm] = products.projected(wanted, rows, batch.mixed_bands(rows))
        if keep:
            z_ntm = batch.through_store(z_ntm, "pi", pair, rows)
        yield Transitions(z_ntm.reshape(-1, z_ntm.shape[2]), block, head_x)


def distinct_tetrahedra(
    problem: Problem, transfer: Transfer, j: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states at the corners, at k and at k + q, and the weights of the tetrahedra around mesh
    point j. Those that symmetry makes alike count as one."""
    corner_tc, count = problem.tetrahedra.corners(np.array([j]))[0], len(problem.kpoints_kx)
    code_tc = np.sort(problem.mesh.parent_j[corner_tc] * count + transfer.upper_j[corner_tc])
    distinct_tc, number_t = np.unique(code_tc, axis=0, return_inverse=True)
    return *np.divmod(distinct_tc, count), np.bincount(number_t, problem.tetrahedra.weights_t)

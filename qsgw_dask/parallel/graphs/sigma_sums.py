"""The sums over intermediate states in one k-batch: Z with v and the contour, into Σx and Σc."""

from dataclasses import dataclass

import numpy as np

from qsgw_dask.device.backend import Array, aligned, array_namespace, like, padded
from qsgw_dask.device.resident import resident
from qsgw_dask.parallel.graphs.context import COULOMB
from qsgw_dask.parallel.graphs.pairs import Batch, Pair
from qsgw_dask.parallel.graphs.stored_w import StoredW
from qsgw_dask.products.matrix_elements import Projection
from qsgw_dask.products.weights import SortedWeights
from qsgw_dask.selfenergy.correlation import (
    Contour,
    contour_matrices,
    correlation_block,
    pair_weights,
)
from qsgw_dask.selfenergy.exchange import exchange_block

Partial = dict[tuple[int, int], Array]


@dataclass(frozen=True, eq=False)
class Interaction:
    """One block of the contour at one q, on the device. The first block has the bare basis too."""

    modes_im: Array
    matrices_cmm: Array
    coulomb_im: Array | None


def partial_sigma(batch: Batch, contour: Contour, block: slice) -> Partial:
    """[Σx, Σc] for each (spin, irreducible k), from one block of the contour; the first has Σx.

    The term of (k, gq) is the term of (g⁻¹k, q) turned by g, so only the irreducible q need W.
    """
    place, mesh = batch.place, batch.context.problem.mesh
    key = place.token, place.q, block.start, type(contour).__name__, contour.tabulated
    interaction = resident("transfer", key, lambda: _interaction(batch, contour, block))
    result: Partial = {}
    for pair, weights in batch.weighed(sigma_weights, contour, block):
        sigma_xnn = pair_sigma(batch, pair, _count(pair), weights, interaction, block.start == 0)
        if pair.lower_turn.reverses_time:
            sigma_xnn = sigma_xnn.conj()
        sigma_xnn *= float(pair.weight * mesh.weights_k[place.q] / mesh.weights_k[pair.k])
        result[place.spin, pair.k] = result.get((place.spin, pair.k), 0) + sigma_xnn
    return result


def sigma_weights(pair: Pair, contour: Contour, block: slice) -> SortedWeights:
    count, occupation_t = _count(pair), padded(_filled(pair), pair.upper_t.shape)
    weights = pair_weights(contour, pair.lower_n[:count], pair.upper_t, occupation_t)
    layout = sigma_blocks(pair, count), block.stop - block.start, pair.problem.dtype
    return weights.within(block).in_blocks(*layout)


def sigma_blocks(pair: Pair, count: int) -> list[slice]:
    """On a GPU the occupied bands have blocks of their own, since exchange cannot bear TF32."""
    device = pair.problem.settings.device
    edge = 0 if device == "cpu" else aligned(len(_filled(pair)), device)
    return pair.band_blocks(count, 0, edge) + pair.band_blocks(count, edge)


def pair_sigma(
    batch: Batch,
    pair: Pair,
    count: int,
    weights: SortedWeights,
    interaction: Interaction,
    keep: bool,
) -> Array:
    """[Σx, Σc] between the lowest `count` bands."""
    modes_im, coulomb_im = interaction.modes_im, interaction.coulomb_im
    xp, tensor, products = (
        array_namespace(modes_im),
        batch.place.tensor,
        batch.products(pair, count),
    )
    filled_t = _filled(pair)[: 0 if coulomb_im is None else None]
    filled_t = like(padded(filled_t, (aligned(len(filled_t), batch.context.device),)), modes_im)

    sigma_xnn = xp.zeros((2, count, count), dtype=xp.complex128)
    for rows, own in zip(weights.blocks, weights.like(modes_im), strict=True):
        wanted = [Projection(modes_im, rows.stop - rows.start, tensor)]
        if rows.start < len(filled_t):
            wanted.append(Projection(coulomb_im, len(filled_t[rows])))
        z_ntm, *bare = products.projected(wanted, rows, batch.mixed_bands(rows))
        if bare:
            sigma_xnn[0] += exchange_block(bare.pop(), filled_t[rows])[:count, :count]
        if keep:
            batch.through_store(z_ntm, "sigma", pair, rows, count)
        sigma_nn = correlation_block(z_ntm, interaction.matrices_cmm, own, tensor)
        sigma_xnn[1] += sigma_nn[:count, :count]
        del z_ntm
    return sigma_xnn


def _count(pair: Pair) -> int:
    return int(pair.levels.window_ks[pair.k][pair.spin])


def _filled(pair: Pair) -> np.ndarray:
    return np.trim_zeros(pair.levels.occupation_skn[pair.spin, pair.upper_k], "b")


def _interaction(batch: Batch, contour: Contour, block: slice) -> Interaction:
    context, place = batch.context, batch.place
    modes_im = context.projector(context.modes, place.q)
    combination_cw = contour.combination_cw[block]
    needed = np.flatnonzero(combination_cw.any(axis=0))
    xp, modes = array_namespace(modes_im), modes_im.shape[1]
    part_wmm = xp.zeros((len(needed), modes, modes), dtype=modes_im.dtype)
    stored = StoredW(context, contour.frequencies, place.token, place.iteration, place.q)
    size, real = context.blocks.frequencies, batch.space.conjugation is not None
    for chunk in np.unique(needed // size).tolist():
        chunk_wmm = stored.read(slice(chunk * size, (chunk + 1) * size))
        own = slice(chunk_wmm.shape[1])
        for w in np.flatnonzero(needed // size == chunk).tolist():
            at = int(needed[w]) % size
            part_wmm[w : w + 1, own, own] = contour.part(
                stored.unpack(chunk_wmm[at : at + 1]), real
            )
    matrices_cmm = contour_matrices(part_wmm, combination_cw[:, needed])
    if xp is not np:
        # The same Hermitian matrices, with the axis of the sum contiguous.
        matrices_cmm = xp.conj(matrices_cmm, out=matrices_cmm).swapaxes(1, 2)
    coulomb_im = None if block.start else context.projector(COULOMB, place.q)
    return Interaction(modes_im, matrices_cmm, coulomb_im)

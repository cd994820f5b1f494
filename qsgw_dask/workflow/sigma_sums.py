"""The sums over intermediate states in one k-batch: Z with v and the contour, into Σx and Σc."""

from dataclasses import dataclass

import numpy as np

from qsgw_dask.backend import Array, array_namespace, like
from qsgw_dask.selfenergy.correlation import (
    Contour,
    contour_matrices,
    correlation_block,
    pair_weights,
)
from qsgw_dask.selfenergy.exchange import exchange_block
from qsgw_dask.workflow.pairs import Batch, Pair
from qsgw_dask.workflow.resident import resident

Partial = dict[tuple[int, int], Array]


@dataclass(frozen=True, eq=False)
class _Interaction:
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
    for pair in batch.pairs:
        sigma_xnn = _pair_sigma(batch, pair, contour, block, interaction)
        if pair.lower_turn.reverses_time:
            sigma_xnn = sigma_xnn.conj()
        sigma_xnn *= float(pair.weight * mesh.weights_k[place.q] / mesh.weights_k[pair.k])
        result[place.spin, pair.k] = result.get((place.spin, pair.k), 0) + sigma_xnn
    return result


def _interaction(batch: Batch, contour: Contour, block: slice) -> _Interaction:
    context, place = batch.context, batch.place
    modes_im = batch.functions(context.modes(place.q))
    combination_cw = contour.combination_cw[block]
    needed = np.flatnonzero(combination_cw.any(axis=0))
    xp, modes = array_namespace(modes_im), modes_im.shape[1]
    part_wmm = xp.empty((len(needed), modes, modes), dtype=modes_im.dtype)
    stored, size = context.array("w", place.iteration, place.q), context.blocks.frequencies
    for chunk in np.unique(needed // size).tolist():
        own = np.flatnonzero(needed // size == chunk)
        screened_wmm = stored.read(slice(chunk * size, (chunk + 1) * size))[needed[own] % size]
        part_wmm[own[0] : own[-1] + 1] = contour.part(
            context.on_device(screened_wmm), real=batch.space.conjugation is not None
        )
    coulomb_im = None if block.start else batch.functions(context.array("coulomb", place.q))
    return _Interaction(modes_im, contour_matrices(part_wmm, combination_cw[:, needed]), coulomb_im)


def _pair_sigma(
    batch: Batch, pair: Pair, contour: Contour, block: slice, interaction: _Interaction
) -> Array:
    xp, count = array_namespace(interaction.modes_im), len(pair.lower.masked)
    occupation_t = np.zeros(len(pair.upper.energy_n))
    filled_t = np.trim_zeros(batch.levels.occupation_skn[batch.place.spin, pair.upper_k], "b")
    occupation_t[: len(filled_t)] = filled_t
    weights = pair_weights(contour, pair.lower.energy_n[:count], pair.upper.energy_n, occupation_t)
    products, blocks = batch.products(pair, count), batch.band_blocks(pair, count, 0)
    layout = blocks, len(interaction.matrices_cmm), interaction.modes_im
    filled_t = like(filled_t[: 0 if interaction.coulomb_im is None else None], interaction.modes_im)

    sigma_xnn = xp.zeros((2, count, count), dtype=xp.complex128)
    for rows, own in zip(blocks, weights.within(block).in_blocks(*layout), strict=True):
        wanted = [(interaction.modes_im, rows.stop - rows.start)]
        if rows.start < len(filled_t):
            wanted.append((interaction.coulomb_im, len(filled_t[rows])))
        z_ntm, *bare = products.projected(wanted, rows, batch.mixed_bands(rows))
        if bare:
            sigma_xnn[0] += exchange_block(bare.pop(), filled_t[rows])
        if block.start == 0:
            z_ntm = batch.through_store(z_ntm, "sigma", pair, rows)
        sigma_xnn[1] += correlation_block(z_ntm, interaction.matrices_cmm, own)
        del z_ntm
    return sigma_xnn

"""Whether a crystal can bear TF32: a small GW step that is taken with it and without.

The step has one pair (k, q), with the weight of the whole mesh, and a static W. Its Z, χ0, W and Σ
go through the same products as those of the true step.
"""

from dataclasses import replace

import numpy as np

from qsgw_dask.device.backend import Array, from_upper, to_host
from qsgw_dask.methods.chi0_sum import partial_chi0
from qsgw_dask.methods.pairs import Batch, Pair
from qsgw_dask.methods.sigma_sum import pair_term, sigma_blocks
from qsgw_dask.products.weights import Weights
from qsgw_dask.response.screened import Functions, screened_interaction
from qsgw_dask.selfenergy.pair_sum import Interaction
from qsgw_dask.units import HARTREE

# The true step has erred by up to half as much again.
LARGEST_ERROR = 0.002 / HARTREE
_WATCHED = 10 / HARTREE


def tensor_error(batch: Batch, q: int, coulomb: Functions, modes: Functions) -> float:
    """The most by which TF32 moves a state near the Fermi level, from the static weights."""
    coulomb_im, modes_im = coulomb.projector(q, batch.space), modes.projector(q, batch.space)
    [(pair, weights)] = batch
    height_n = pair.lower_n[: pair.levels.followed] - pair.levels.chemical_potential
    count = max(1, int(np.searchsorted(height_n, _WATCHED)))
    rounded_n, plain_n = (
        _static_sigma(replace(batch, weights=[weights], tensor=each), coulomb_im, modes_im, count)
        for each in (True, False)
    )
    return float(np.abs(rounded_n - plain_n)[height_n[:count] > -_WATCHED].max(initial=0.0))


def _static_sigma(batch: Batch, coulomb_im: Array, modes_im: Array, count: int) -> np.ndarray:
    """Σc[n, n] = Σ_t (½ − f_t) Z* Wc(0) Z for the lowest bands."""
    [pair], upper_xmm = batch.pairs, partial_chi0(batch, modes_im, 1, slice(0, None))
    screened_xmm = screened_interaction(from_upper(upper_xmm) * (-1 / pair.weight + 0j))
    matrices_xmm = (screened_xmm.real if modes_im.dtype.kind == "f" else screened_xmm).conj()
    blocks = [each for each in sigma_blocks(pair, count) if each.start < pair.levels.followed]
    weights = _static_weights(pair, count, blocks[-1].stop).in_blocks(blocks, 1)
    interaction = Interaction(modes_im, matrices_xmm, coulomb_im)
    return to_host(pair_term(batch, pair, count, weights, interaction)[1].diagonal()).real


def _static_weights(pair: Pair, count: int, stop: int) -> Weights:
    weight_t = 0.5 - (pair.upper_t[:stop] < pair.levels.chemical_potential)
    n_x, t_x = np.indices((count, len(weight_t))).reshape(2, -1)
    return Weights(n_x, t_x, 0 * t_x, weight_t[t_x])

"""Whether a crystal can bear TF32: a small GW step that is taken with it and without.

The step has one pair (k, q), with the weight of the whole mesh, and a static W. Its Z, Π, W and Σ
go through the same products as those of the true step.
"""

from dataclasses import replace

import numpy as np
from dask.delayed import Delayed

from qsgw_dask.device.backend import from_upper, to_host
from qsgw_dask.parallel.graphs.pairs import Batch, Pair, Step
from qsgw_dask.parallel.graphs.sigma_sums import Interaction, pair_sigma, sigma_blocks
from qsgw_dask.parallel.graphs.transitions import partial_spectrum, spectrum_weights
from qsgw_dask.products.weights import Weights
from qsgw_dask.response.chi0 import screened_interaction
from qsgw_dask.units import HARTREE

# The true step has erred by up to half as much again.
LARGEST_ERROR = 0.002 / HARTREE
_WATCHED = 10 / HARTREE


def trial_graph(step: Step) -> list[Delayed]:
    """For each spin, the most by which TF32 moves a state near the Fermi level."""
    problem, nodes_j = step.problem, step.bands.levels.frequencies.nodes_j
    q = int(np.argmax(problem.mesh.weights_k))
    member = int(np.argmax(problem.transfers[q].reduced.weights_k))
    static_jx = 2 / nodes_j[1:-1, None]
    weigh = spectrum_weights, static_jx
    return step.over_batches("trial", _error, q, 1, static_jx, members=[member], weigh=weigh)


def _error(batch: Batch, static_jx: np.ndarray) -> float:
    [pair], levels = batch.pairs, batch.levels
    height_n = pair.lower_n[: levels.followed] - levels.divide
    count = max(1, int(np.searchsorted(height_n, _WATCHED)))
    rounded_n, plain_n = (
        _static_sigma(replace(batch, place=replace(batch.place, tensor=each)), static_jx, count)
        for each in (True, False)
    )
    return float(np.abs(rounded_n - plain_n)[height_n[:count] > -_WATCHED].max(initial=0.0))


def _static_sigma(batch: Batch, static_jx: np.ndarray, count: int) -> np.ndarray:
    """Σc[n, n] = Σ_t (½ − f_t) Z* Wc(0) Z for the lowest bands."""
    [pair], context, q = batch.pairs, batch.context, batch.place.q
    modes_im = context.projector(context.modes, q)
    spectrum_xmm = partial_spectrum(batch, slice(0, modes_im.shape[1]), static_jx, keep=False)
    screened_xmm = screened_interaction(from_upper(spectrum_xmm) * (-1 / pair.weight + 0j))
    matrices_xmm = (screened_xmm.real if modes_im.dtype.kind == "f" else screened_xmm).conj()
    interaction = Interaction(modes_im, matrices_xmm, context.projector("coulomb", q))
    blocks = [each for each in sigma_blocks(pair, count) if each.start < batch.levels.followed]
    weights = _static_weights(pair, count, blocks[-1].stop).in_blocks(blocks, 1)
    sigma_xnn = pair_sigma(batch, pair, count, weights, interaction, keep=False)
    return to_host(sigma_xnn[1].diagonal()).real


def _static_weights(pair: Pair, count: int, stop: int) -> Weights:
    weight_t = 0.5 - (pair.upper_t[:stop] < pair.levels.divide)
    n_x, t_x = np.indices((count, len(weight_t))).reshape(2, -1)
    return Weights(n_x, t_x, 0 * t_x, weight_t[t_x])

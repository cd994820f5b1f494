"""The sums over the transitions of a batch of k: Im χ0, and the strength that chooses its modes."""

from dataclasses import replace

import numpy as np

from qsgw_dask.batching import batches
from qsgw_dask.device.backend import Array, add_gram, array_namespace, like, padded
from qsgw_dask.dft.multiplets import DEGENERACY, multiplets, whole_multiplets
from qsgw_dask.methods.pairs import Batch, Pair
from qsgw_dask.methods.problem import Problem, QPoint
from qsgw_dask.products.matrix_elements import Projection
from qsgw_dask.response.chi0 import TransitionWeights, amplitudes, head_factors, im_chi0
from qsgw_dask.response.frequencies import Frequencies
from qsgw_dask.response.modes import mode_weights
from qsgw_dask.response.tetrahedron import transition_weights


def partial_chi0(batch: Batch, modes_im: Array, bins: int, rows: slice) -> Array:
    """These rows of Im χ0, from `chi0_weights`. On a GPU, the modes are padded with zeros."""
    first = batch.pairs[0]
    # On a CPU, several k at once make the products of each bin long enough for BLAS.
    room = first.tiles.bands * first.levels.followed * (first.tiles.device == "cpu")
    pairs = ((batch.z(pair, each.lowest), each) for pair, each in batch if each is not None)
    modes = Projection(modes_im, 0, batch.tensor, head=first.qpoint.offset)
    return im_chi0(pairs, modes, bins, rows, room)


def chi0_weights(
    pair: Pair, frequencies: Frequencies, kernel_jx: np.ndarray | None
) -> TransitionWeights | None:
    """In each bin, or in positive combinations of the bins. None if no band is occupied near k."""
    problem, levels, qpoint = pair.problem, pair.levels, pair.qpoint
    nodes_j = frequencies.nodes_j
    followed_kn = levels.energy_skn[pair.spin, :, : levels.followed] - levels.chemical_potential
    lower_hc, upper_hc, weights_h = distinct_tetrahedra(problem, qpoint, pair.j)
    lower_hcn, upper_hcn = followed_kn[lower_hc], followed_kn[upper_hc, pair.taken]
    lower_n = pair.lower_n - levels.chemical_potential
    upper_t = pair.upper_t - levels.chemical_potential
    lowest = whole_multiplets(lower_n, int(np.sum(lower_hcn.min(axis=(0, 1)) < 0)))
    edges = multiplets(upper_t)
    first = int(edges[edges <= np.count_nonzero(upper_hcn.max(axis=(0, 1)) <= 0)][-1])
    if lowest == 0:
        return None
    weight_ntj = (pair.weight * problem.cell.spin.degeneracy) * transition_weights(
        lower_hcn,
        upper_hcn,
        lower_n[:lowest],
        upper_t[first:],
        first,
        weights_h,
        nodes_j,
    )
    if levels.left_out_skn is not None:
        weight_ntj *= 1 - _left_out(pair, levels.left_out_skn[pair.spin])[:lowest, first:, None]
    # The bins of the negative frequencies follow the others.
    bins = weight_ntj.shape[2]
    start, count = bins * qpoint.reversed, bins * frequencies.signs
    if kernel_jx is not None:
        weight_ntj = weight_ntj @ kernel_jx[start : start + bins]
        start, count = 0, kernel_jx.shape[1]
    weights, heads = amplitudes(weight_ntj, first), None
    node_x, weights = nodes_j[1 + weights.c_x], replace(weights, c_x=start + weights.c_x)
    layout = pair.band_blocks(lowest, first), count, problem.numerics.dtype
    # The optical spectrum of a metal needs this. Across a gap a constant Z converges faster.
    if qpoint.offset and frequencies.positive and levels.metallic and kernel_jx is None:
        q = float(np.linalg.norm(qpoint.vector @ problem.cell.crystal.reciprocal))
        energy_x = upper_t[weights.t_x] - lower_n[weights.n_x]
        factor_x = head_factors(energy_x, node_x, q)
        heads = replace(weights, weight_x=factor_x).in_blocks(*layout)
    return TransitionWeights(lowest, weights.in_blocks(*layout), heads)


def _left_out(pair: Pair, share_kn: np.ndarray) -> np.ndarray:
    """[n, t]. A state at an offset point has the share of the one beside it."""
    upper_t = share_kn[pair.k if pair.qpoint.offset else pair.upper_k]
    return padded(np.outer(share_kn[pair.k], upper_t), (len(pair.lower_n), len(pair.upper_t)))


def distinct_tetrahedra(
    problem: Problem, qpoint: QPoint, j: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states at the corners, at k and at k + q, and the weights of the tetrahedra around mesh
    point j. Those that symmetry makes alike count as one."""
    corner_hc, count = problem.tetrahedra.corners(np.array([j]))[0], len(problem.kpoints_kx)
    code_hc = np.sort(problem.mesh.parent_j[corner_hc] * count + qpoint.upper_j[corner_hc])
    order = np.lexsort(code_hc.T[::-1])
    code_hc = code_hc[order]
    first_h = np.flatnonzero(np.append(True, (code_hc[1:] != code_hc[:-1]).any(axis=1)))
    weights_h = np.add.reduceat(problem.tetrahedra.weights_h[order], first_h)
    return *np.divmod(code_hc[first_h], count), weights_h


def partial_strength(batch: Batch, share: float) -> Array:
    """Σ w Z Z* in the mixed basis, over the transitions at the points themselves.

    It chooses the modes for the whole run, so it never takes TF32.
    """
    levels, spin = batch.pairs[0].levels, batch.pairs[0].problem.cell.spin
    # Where two bands touch, the Fermi level lies on their multiplet, which then counts as full.
    edge = levels.chemical_potential + DEGENERACY / 2
    total_ii: Array = None
    for pair in batch.pairs:
        lower_n, upper_t = pair.lower_n, pair.upper_t
        lowest, first = (int(np.searchsorted(each, edge)) for each in (lower_n, upper_t))
        if lowest == 0:
            continue
        products = batch.products(pair, lowest)
        scale = pair.weight / share * spin.degeneracy / spin.signs
        weight_nt = scale * mode_weights(np.abs(upper_t - lower_n[:lowest, None]))
        weight_nt[:, :first], model_nt = 0, products.spheres[0].charge_nt
        amplitude_nt = like(padded(np.sqrt(weight_nt), model_nt.shape), model_nt)
        if total_ii is None:
            total_ii = array_namespace(model_nt).zeros(
                (len(batch.space),) * 2, dtype=model_nt.dtype
            )
        for others in pair.band_blocks(lowest, first):
            for bands in batches(lowest, pair.tiles.mixed_bands(others)):
                rows = slice(bands.start, bands.stop)
                z_int = products.block(rows, others)
                z_int *= amplitude_nt[rows, others]
                add_gram(total_ii, z_int.reshape(len(z_int), -1).T)
    return 0.0 if total_ii is None else total_ii

"""The attraction of an electron and a hole in a slab, between pairs at the same k.

As in Σ, short waves take the place of q = 0. Each joins the charges of the two states, so an
electron far out in the vacuum is bound less than one in the layer.
"""

from collections.abc import Sequence

import numpy as np

from qsgw_dask.crystal.slab import coulomb_kernel
from qsgw_dask.device.backend import Array, like, to_host
from qsgw_dask.methods.electron_hole import static_interaction
from qsgw_dask.methods.levels import Levels
from qsgw_dask.methods.pairs import Batch
from qsgw_dask.methods.problem import Problem
from qsgw_dask.products.matrix_elements import project
from qsgw_dask.response.band_window import BandWindow, multiplet_means
from qsgw_dask.response.offset_gamma import head_function
from qsgw_dask.response.screened import Functions, ScreenedInteraction


def short_wave_attraction(
    batch: Batch, window: BandWindow, q: int, coulomb: Functions, w: ScreenedInteraction
) -> np.ndarray:
    """W[j, v, c] between |ψ_v|² exp(iq·r) and |ψ_c|² exp(iq·r).

    The first function of the Coulomb eigenbasis is exp(iq·r). It carries a state to k + q.
    """
    crystal, found = batch.pairs[0].problem.cell.crystal, []
    screened_ii = to_host(static_interaction(batch.space, q, coulomb, w)[0])
    wave_im = coulomb.projector(q, batch.space)[:, :1]
    for pair in batch.pairs:
        products = batch.products(pair, window.stop, window.reach)
        z_int = products.block(window.bands, slice(0, window.reach))
        carry_nt = to_host(project(z_int, wave_im))[..., 0]
        charge_ni = np.einsum("int,nt->ni", to_host(z_int), carry_nt.conj())
        charge_ni /= np.sum(np.abs(carry_nt) ** 2, axis=1, keepdims=True)
        hole_vi, electron_ci = np.split(charge_ni, [window.valence])
        found.append((hole_vi.conj() @ screened_ii @ electron_ci.T).real)
    [bare] = coulomb_kernel(crystal, batch.space.kpoint[None] @ crystal.reciprocal)
    return np.array(found) * bare / crystal.volume


def with_short_waves(
    matrix_xx: Array,
    problem: Problem,
    levels: Levels,
    spin: int,
    window: BandWindow,
    attraction_qjvc: Sequence[np.ndarray],
    tensor_xx: np.ndarray,
) -> Array:
    """The attraction, with the short waves in its blocks of q = 0. As in a crystal it lacks the
    head, which is that of a thin sheet with this dielectric tensor."""
    crystal, mesh = problem.cell.crystal, problem.mesh
    short_q = problem.qpoints[problem.irreducible :]
    vectors_qx = np.array([each.vector for each in short_q]) @ crystal.reciprocal
    head_q = head_function(crystal, tensor_xx, vectors_qx)
    rest_qjvc = np.array(attraction_qjvc) - head_q[:, None, None, None]
    rest_jvc = np.tensordot([each.weight for each in short_q], rest_qjvc, 1)
    # The mean over the star of k stands for that over the star of q.
    rest_kvc = np.array(
        [rest_jvc[mesh.parent_j == k].mean(axis=0) for k in range(problem.irreducible)]
    )
    energy_kn = levels.irreducible_skn[spin, :, window.bands]
    rest_kvc = multiplet_means(rest_kvc, *np.split(energy_kn, [window.valence], axis=1))

    size, matrix_xx = rest_kvc[0].size, matrix_xx.copy()
    for j, k in enumerate(mesh.parent_j):
        own = slice(j * size, (j + 1) * size)
        matrix_xx[own, own] = like(np.diag(rest_kvc[k].ravel()), matrix_xx)
    return matrix_xx

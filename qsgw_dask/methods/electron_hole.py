"""The electron-hole pairs of a window of bands at every point of a mesh, and their Z."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qsgw_dask.crystal.symmetry import Operation
from qsgw_dask.device.backend import Array, adjoint, array_namespace, like, to_host
from qsgw_dask.dft.bloch_space import BlochSpace
from qsgw_dask.dft.model import Model
from qsgw_dask.dft.sewing import sewing_matrices
from qsgw_dask.dft.states import States
from qsgw_dask.errors import InputError
from qsgw_dask.methods.levels import Levels
from qsgw_dask.methods.pairs import Batch, Pair
from qsgw_dask.methods.problem import Problem
from qsgw_dask.products.matrix_elements import PairProducts, project
from qsgw_dask.response.attraction import Vertices, make_vertices
from qsgw_dask.response.band_window import BandWindow, usual_conduction, usual_valence
from qsgw_dask.response.screened import Functions, ScreenedInteraction

# Of the holes' weight, for `make_vertices`.
_TOLERANCE = 2e-4
NO_GAP = (
    "the attraction of electron and hole needs a gap, and these bands have none; if QSGW opens"
    " one, start from a converged QSGW run"
)


class Factors(NamedTuple):
    """At one q: the factors of the attraction, and the amplitudes u[j, v, c, μ] on the host."""

    vertices: Vertices
    amplitude_jvcm: np.ndarray


def band_windows(
    problem: Problem, counts: Sequence[int] | None, levels: Levels, ruling: Levels | None = None
) -> list[BandWindow]:
    """One for each spin. Without `counts` of valence and conduction bands, the rule is applied to
    the `ruling` levels, so that a cycle keeps its window."""
    if levels.metallic:
        raise InputError(NO_GAP)
    filled_s = np.rint(levels.occupation_skn[:, 0].sum(axis=1)).astype(int).tolist()
    if not all(filled_s):
        raise InputError("the attraction of electron and hole needs full bands of both spins")
    energy_skn, most = (ruling or levels).irreducible_skn, int(levels.window_ks.min())
    top = max(energy_kn[:, n - 1].max() for energy_kn, n in zip(energy_skn, filled_s, strict=True))
    windows = []
    for energy_kn, filled in zip(energy_skn, filled_s, strict=True):
        usual = min(usual_conduction(len(problem.cell.species_a)), most - filled)
        valence, conduction = counts or (usual_valence(energy_kn[:, :filled], top), usual)
        if valence > filled or not 0 < conduction <= most - filled:
            raise InputError(
                f"there are {filled} valence bands, and {most - filled} conduction bands with a"
                f" self-energy; the attraction cannot take {valence} and {conduction}"
            )
        windows.append(BandWindow(filled - valence, filled, filled + conduction))
    return windows


def window_sewing(
    model: Model, problem: Problem, states_k: Sequence[States], window: BandWindow, device: str
) -> dict[int, np.ndarray]:
    def represent(k: int, operation: Operation) -> np.ndarray:
        matrix_nn = states_k[k].representation(model.layout, operation, device)
        return matrix_nn[window.bands, window.bands]

    return sewing_matrices(model.cell.crystal, problem.mesh, problem.conjugation, represent)


def pair_factors(
    batch: Batch, window: BandWindow, q: int, coulomb: Functions, w: ScreenedInteraction
) -> Factors:
    """The batch has every point of the mesh, and q is one too."""
    first, split = batch.pairs[0], window.valence
    kept_kn = window.kept(first.levels.irreducible_skn[first.spin])
    modes_im, parts = w.basis.projector(q, batch.space), []
    for pair in batch.pairs:
        z_int = batch.products(pair, window.stop, window.stop).block(window.bands, window.bands)
        z_int *= like(np.outer(kept_kn[pair.k], kept_kn[pair.upper_k]).astype(float), z_int)
        blocks = z_int[:, :split, :split], z_int[:, split:, split:]
        across_vcm = to_host(project(z_int[:, :split, split:], modes_im))
        parts.append((*(each.transpose(1, 2, 0).copy() for each in blocks), across_vcm))
    holes, electrons, across = zip(*parts, strict=True)

    xp = array_namespace(modes_im)
    screened_ii, count = static_interaction(batch.space, q, coulomb, w)
    tolerance = _TOLERANCE * first.problem.numerics.screening_modes
    vertices = make_vertices(xp.stack(holes), xp.stack(electrons), screened_ii, tolerance)
    return Factors(vertices, _amplitudes(first.problem, np.array(across)[..., :count]))


def static_interaction(
    space: BlochSpace, q: int, coulomb: Functions, w: ScreenedInteraction
) -> tuple[Array, int]:
    """W at zero frequency in the mixed basis, and the number of its modes."""
    [[screened_mm]] = w.storage.matrices(q, np.zeros(1, int))
    bare_im = coulomb.projector(q, space).conj()
    own_im = w.basis.projector(q, space)[:, : len(screened_mm)].conj()
    screened_mm = screened_mm.real if own_im.dtype.kind == "f" else screened_mm
    return bare_im @ adjoint(bare_im) + own_im @ screened_mm @ adjoint(own_im), len(screened_mm)


def optical_amplitudes(
    batch: Batch, window: BandWindow, q: int, modes: Functions, count: int
) -> np.ndarray:
    """`light_amplitudes` for each pair of a batch at the offset point q, in `count` modes."""
    modes_im = modes.projector(q, batch.space)[:, :count]

    def one(pair: Pair) -> np.ndarray:
        products = batch.products(pair, window.stop, window.reach)
        return light_amplitudes(pair.problem, products, window, pair.lower_n, modes_im)

    return np.array([one(pair) for pair in batch.pairs])


def light_amplitudes(
    problem: Problem,
    products: PairProducts,
    window: BandWindow,
    energy_n: np.ndarray,
    modes_im: Array,
) -> np.ndarray:
    """u[v, c, μ] in the modes of an offset point q, whose mode 0 is the head.

    The electron's states are those at k itself: each is carried to k + q by exp(iq·r).
    """
    z_int = products.block(window.bands, slice(window.filled, window.reach))
    z_ntm = to_host(project(z_int, modes_im)) * window.kept(energy_n[None]).T[..., None]
    carry_ct = z_ntm[window.valence :, :, 0].conj()
    carry_ct = carry_ct / np.maximum(np.linalg.norm(carry_ct, axis=1, keepdims=True), 1e-15)
    return _amplitudes(problem, carry_ct @ z_ntm[: window.valence])


def _amplitudes(problem: Problem, z_xm: np.ndarray) -> np.ndarray:
    return z_xm.conj() * (problem.cell.spin.degeneracy / len(problem.mesh)) ** 0.5

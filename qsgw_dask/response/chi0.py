"""Im Π as a weighted sum of pair products (Eq. 15), and W from Π (Eq. 19).

Everything is in functions scaled by √v, so that ε = 1 − Π and Wc = ε⁻¹ − 1.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qsgw_dask.device.backend import (
    Array,
    add_gram,
    array_namespace,
    checked_solvers,
    eigh,
    matmul,
    resolvents,
    take_rows,
)
from qsgw_dask.products.weights import LONGEST_RUN, BlockWeights, Weights

_NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class Transitions:
    """A block of Z with the roots of its weights. `head_x` is a further factor on Z[p, 0]."""

    z_pm: Array
    amplitudes: BlockWeights
    head_x: Array | None = None

    def weighted(self, entries: slice) -> Array:
        own = self.amplitudes
        rows_pm = take_rows(self.z_pm, own.pair_x[entries], own.weight_x[entries])
        if self.head_x is not None:
            rows_pm[:, 0] *= self.head_x[entries]
        return rows_pm


def amplitudes(weight_ntj: np.ndarray, first: int = 0) -> Weights:
    """The roots of the weights that matter; t counts from band `first`."""
    if not np.isfinite(largest := weight_ntj.max(initial=0.0)):
        raise FloatingPointError("the weights of the transitions are not finite")
    n_x, t_x, j_x = np.nonzero(_NEGLIGIBLE * largest < weight_ntj)
    return Weights(n_x, first + t_x, j_x, np.sqrt(weight_ntj[n_x, t_x, j_x]))


def add_spectrum(
    spectrum_jmm: Array, blocks: Sequence[Transitions], first: int = 0, tensor: bool = False
) -> None:
    """Add Σ_p w[p, j] Z[p, μ] Z*[p, ν] to each bin j, whose rows are the μ from `first` on.

    If the bins hold all rows, only their upper triangles are added to.
    """
    height, modes = spectrum_jmm.shape[1:]
    bins = defaultdict(list)
    for block in blocks:
        for j, entries in block.amplitudes.runs():
            bins[j].append((block, entries))
    for j, members in bins.items():
        for part_pm in _joined(block.weighted(entries) for block, entries in members):
            if height == modes:
                add_gram(spectrum_jmm[j], part_pm, tensor)
            else:
                rows_mp = part_pm[:, first : first + height].T
                spectrum_jmm[j] += matmul(rows_mp, part_pm.conj(), tensor=tensor)


def _joined(parts: Iterable[Array]) -> Iterator[Array]:
    """The same rows, with short parts joined until they are long enough for BLAS."""
    waiting: list[Array] = []
    for part in parts:
        if waiting and sum(map(len, waiting)) + len(part) > LONGEST_RUN:
            yield _concat(waiting)
            waiting = []
        waiting.append(part)
    yield _concat(waiting)


def _concat(parts: list[Array]) -> Array:
    return array_namespace(parts[0]).concat(parts) if len(parts) > 1 else parts[0]


def head_factors(transition_x: np.ndarray, node_x: np.ndarray, q: float) -> np.ndarray:
    """How the head of Z at a small q changes from a mesh point to each bin of its microcell.

    Between bands it is q·p / Δ, and p is the smoother factor. Held constant, the head would give
    a point where two bands nearly touch far too much weight. Within a band, where Δ is at most
    q times the velocity, it does not change.
    """
    floor = (2 * q) ** 2
    return np.sqrt((transition_x**2 + floor) / (node_x**2 + floor))


def screened_interaction(polarisation_wmm: Array) -> Array:
    """Wc at each frequency; the inversion is in double precision whatever the input."""
    xp = array_namespace(polarisation_wmm)
    identity = xp.eye(polarisation_wmm.shape[-1], dtype=xp.complex128)
    screened_wmm = xp.empty_like(polarisation_wmm)
    for w, inverse_mm in enumerate(resolvents(polarisation_wmm)):
        inverse_mm -= identity
        screened_wmm[w] = inverse_mm
    return screened_wmm


def packed_hermitian(screened_wmm: Array) -> Array:
    """The Hermitian part H of each matrix, in half the memory: as the real matrix Re H + Im H."""
    real_wmm, imaginary_wmm = screened_wmm.real, screened_wmm.imag
    return (real_wmm + imaginary_wmm + (real_wmm - imaginary_wmm).swapaxes(1, 2)) / 2


def unpacked_hermitian(packed_wmm: Array) -> Array:
    return (0.5 + 0.5j) * packed_wmm + (0.5 - 0.5j) * packed_wmm.swapaxes(1, 2)


def macroscopic_dielectric(polarisation_wmm: Array) -> Array:
    """ε with and without local fields, as [2, w], at a small q; function 0 is exp(iq·r)."""
    xp = array_namespace(polarisation_wmm)
    identity = xp.eye(polarisation_wmm.shape[-1], dtype=xp.complex128)
    with checked_solvers(polarisation_wmm):
        inverse_w = xp.stack(
            [xp.linalg.solve(identity - each, identity[0])[0] for each in polarisation_wmm]
        )
    return xp.stack([1 / inverse_w, 1 - xp.astype(polarisation_wmm[:, 0, 0], xp.complex128)])


def mode_weights(transition_p: np.ndarray) -> np.ndarray:
    """What a transition of this energy counts towards the choice of screening modes.

    It is −Π with 1 Ha added to every transition energy, so that the high transitions, which matter
    for Σc and little for the static ε, get their modes too.
    """
    return 2 / (transition_p + 1.0)


def screening_modes(strength_mm: Array, tolerance: float) -> Array:
    """The eigenvectors of `strength` above the tolerance, strongest first, in whole multiplets."""
    strength_m, vectors = eigh(-strength_mm)
    count = max(1, int(np.count_nonzero(-strength_m > tolerance)))
    while count < len(strength_m) and strength_m[count] / strength_m[count - 1] > 0.998:
        count += 1
    return vectors[:, :count]

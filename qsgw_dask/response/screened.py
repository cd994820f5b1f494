"""The screened interaction W from χ0 (Eq. 19).

Everything is in functions scaled by √v, so that ε = 1 − χ0 and Wc = ε⁻¹ − 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qsgw_dask.device.backend import Array, array_namespace, checked_solvers, resolvents
from qsgw_dask.dft.bloch_space import BlochSpace
from qsgw_dask.dft.sizes import DOUBLE, Cost, Workload
from qsgw_dask.response.frequencies import Frequencies
from qsgw_dask.response.offset_gamma import Head


class Functions(Protocol):
    def projector(self, q: int, space: BlochSpace) -> Array:
        """The conjugate coordinates [i, μ] of the functions at one q-point, on the device."""


class Storage(Protocol):
    def matrices(self, q: int, needed_w: np.ndarray) -> Iterator[Array]:
        """Wc[1, μ, ν] at each of these frequencies, in rising order, on the device."""


@dataclass(frozen=True, eq=False)
class ScreenedInteraction:
    """Wc on the irreducible q-points. At q = 0 it lacks the divergent `head`."""

    basis: Functions
    frequencies: Frequencies
    head: Head
    storage: Storage


def screened_interaction(chi0_wmm: Array) -> Array:
    """Wc at each frequency; the inversion is in double precision whatever the input."""
    xp = array_namespace(chi0_wmm)
    identity = xp.eye(chi0_wmm.shape[-1], dtype=xp.complex128)
    screened_wmm = xp.empty_like(chi0_wmm)
    for w, inverse_mm in enumerate(resolvents(chi0_wmm)):
        inverse_mm -= identity
        screened_wmm[w] = inverse_mm
    return screened_wmm


def screening_cost(work: Workload, count: int) -> Cost:
    """`group_average` holds six stacks of `count` matrices, and an inversion four in double."""
    return Cost(8 * count * work.modes**3, (6 * work.item * count + 4 * DOUBLE) * work.modes**2)


def packed_hermitian(screened_wmm: Array) -> Array:
    """The Hermitian part H of each matrix, in half the memory: as the real matrix Re H + Im H."""
    real_wmm, imaginary_wmm = screened_wmm.real, screened_wmm.imag
    return (real_wmm + imaginary_wmm + (real_wmm - imaginary_wmm).swapaxes(1, 2)) / 2


def unpacked_hermitian(packed_wmm: Array) -> Array:
    return (0.5 + 0.5j) * packed_wmm + (0.5 - 0.5j) * packed_wmm.swapaxes(1, 2)


def macroscopic_dielectric(chi0_wmm: Array) -> Array:
    """ε with and without local fields, as [2, w], at a small q; function 0 is exp(iq·r)."""
    xp = array_namespace(chi0_wmm)
    identity = xp.eye(chi0_wmm.shape[-1], dtype=xp.complex128)
    with checked_solvers(chi0_wmm):
        inverse_w = [xp.linalg.solve(identity - each, identity[0])[0] for each in chi0_wmm]
    return xp.stack([1 / xp.stack(inverse_w), 1 - xp.astype(chi0_wmm[:, 0, 0], xp.complex128)])

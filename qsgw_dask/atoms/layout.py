"""The order of atom-centred functions f(r) Y_lm in a coefficient vector."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy.sparse import csr_array

from qsgw_dask.atoms.harmonics import gaunt, harmonic_rotation
from qsgw_dask.crystal.symmetry import Operation
from qsgw_dask.device.backend import Array, array_namespace, like, real_matmul


@dataclass(frozen=True, eq=False)
class Channels:
    """One atom's functions u: each radial function f, of degree `degree_f`, with all its m."""

    degree_f: np.ndarray

    def __len__(self) -> int:
        return len(self.radial_u)

    @property
    def lmax(self) -> int:
        return int(self.degree_f.max())

    @cached_property
    def radial_u(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.degree_f)), 2 * self.degree_f + 1)

    @cached_property
    def harmonic_u(self) -> np.ndarray:
        return np.concatenate([np.arange(l * l, (l + 1) ** 2) for l in self.degree_f])

    def expand(self, radial_ff: np.ndarray, columns: "Channels | None" = None) -> np.ndarray:
        """The matrix of a spherical operator, from its radial integrals."""
        columns = self if columns is None else columns
        same_uu = self.harmonic_u[:, None] == columns.harmonic_u
        return radial_ff[np.ix_(self.radial_u, columns.radial_u)] * same_uu

    @cached_property
    def couplings(self) -> csr_array:
        """∫ Y_u Y_u′ Y_y dΩ, as a map from (f, f′, y) to (u, u′)."""
        gaunt_uuy = gaunt(self.lmax, self.lmax)[np.ix_(self.harmonic_u, self.harmonic_u)]
        u, v, y = np.nonzero(gaunt_uuy)
        sizes = len(self.degree_f), len(self.degree_f), gaunt_uuy.shape[2]
        column = np.ravel_multi_index((self.radial_u[u], self.radial_u[v], y), sizes)
        shape = len(self) ** 2, np.prod(sizes)
        return csr_array((gaunt_uuy[u, v, y], (u * len(self) + v, column)), shape)

    @cached_property
    def parity_u(self) -> np.ndarray:
        """A bit for each of the mirrors x → −x, y → −y and z → −z that changes the sign."""
        l_u = self.degree_f[self.radial_u]
        m_u = self.harmonic_u - l_u * (l_u + 1)
        return (m_u + (m_u < 0)) % 2 + 2 * (m_u < 0) + 4 * ((l_u + m_u) % 2)

    def rotation(self, rotation: np.ndarray) -> np.ndarray:
        return harmonic_rotation(self.lmax, rotation).take(self._position_uu) * self._same_uu

    @cached_property
    def _position_uu(self) -> np.ndarray:
        return self.harmonic_u[:, None] * (self.lmax + 1) ** 2 + self.harmonic_u

    @cached_property
    def _same_uu(self) -> np.ndarray:
        return self.radial_u[:, None] == self.radial_u


@dataclass(frozen=True, eq=False)
class Layout:
    """The channels of every atom of the cell, one atom after another."""

    atoms: tuple[Channels, ...]

    def __len__(self) -> int:
        return self.slices[-1].stop

    @cached_property
    def slices(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(accumulate(map(len, self.atoms), initial=0))]

    @cached_property
    def atom_u(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.atoms)), [len(each) for each in self.atoms])

    def rotate(
        self, values_un: Array, kpoint: np.ndarray, operation: Operation, factor: complex = 1
    ) -> Array:
        """Coefficients of Bloch sums at `kpoint` after an operation, times `factor`."""
        xp = array_namespace(values_un)
        phase_a = np.exp(-2j * np.pi * operation.shift_ax @ (kpoint @ operation.rotation_k))
        if operation.reverses_time:
            phase_a, values_un = phase_a.conj(), xp.conj(values_un)
        turn = {
            each: like(each.rotation(operation.rotation), values_un) for each in set(self.atoms)
        }
        result_un = xp.empty(values_un.shape, dtype=values_un.dtype)
        for atom, target in enumerate(operation.target_a.tolist()):
            target_un = result_un[self.slices[target]]
            real_matmul(turn[self.atoms[atom]], values_un[self.slices[atom]], out=target_un)
            target_un *= complex(factor * phase_a[atom])
        return result_un

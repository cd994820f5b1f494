"""Bloch functions in the muffin-tin division of space (Eq. 4)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qsgw_dask.atoms.layout import Layout
from qsgw_dask.crystal.symmetry import Operation
from qsgw_dask.device.backend import Array, array_namespace, like, padded


@dataclass(frozen=True, eq=False)
class Waves:
    """ψ_n = Σ_u sphere[u, n] φ_u + Σ_G plane[G, n] θ exp(i(k + G)·r) / √V."""

    kpoint: np.ndarray
    miller_gx: np.ndarray
    plane_gn: Array
    sphere_un: Array

    def __len__(self) -> int:
        return self.plane_gn.shape[1]

    def __getitem__(self, bands: slice) -> "Waves":
        return replace(self, plane_gn=self.plane_gn[:, bands], sphere_un=self.sphere_un[:, bands])

    def combine(self, vectors_nm: Array) -> "Waves":
        vectors_nm = like(vectors_nm, self.plane_gn)
        return self.apply(lambda values: values @ vectors_nm)

    def apply(self, convert: Callable[[Array], Array]) -> "Waves":
        return replace(self, plane_gn=convert(self.plane_gn), sphere_un=convert(self.sphere_un))

    def padded(self, count: int) -> "Waves":
        """With zero functions, up to this number."""
        return self.apply(lambda values: padded(values, (len(values), count)))

    def astype(self, dtype: type) -> "Waves":
        return self.apply(lambda values: values.astype(dtype, copy=False))

    def rotate(self, layout: Layout, operation: Operation, factor: complex = 1) -> "Waves":
        """`factor` times ψ(g⁻¹r), which time reversal conjugates; k is not folded back."""
        xp, turn = array_namespace(self.plane_gn), operation.action_k
        # Integer products do not go through BLAS.
        miller_gx = (self.miller_gx.astype(float) @ turn).astype(int)
        phase_g = np.exp(-2j * np.pi * ((self.kpoint @ turn + miller_gx) @ operation.translation))
        plane_gn = xp.conj(self.plane_gn) if operation.reverses_time else self.plane_gn
        return Waves(
            self.kpoint @ turn,
            miller_gx,
            plane_gn * like(factor * phase_g, plane_gn)[:, None],
            layout.rotate(self.sphere_un, self.kpoint, operation, factor),
        )

    def planes_on(self, other: "Waves") -> Array:
        """The plane-wave coefficients in the order of `other`, which is at an equivalent k.

        Every plane wave of `other` must be among these.
        """
        miller_gx = self.miller_gx + np.rint(self.kpoint - other.kpoint).astype(int)
        digits = np.array([2**40, 2**20, 1])
        order = np.argsort(miller_gx @ digits)
        found = np.searchsorted(miller_gx @ digits, other.miller_gx @ digits, sorter=order)
        return self.plane_gn.take(like(order[found], self.plane_gn), axis=0)

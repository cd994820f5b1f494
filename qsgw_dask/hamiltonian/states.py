"""Eigenstates of H⁰ at one k, in the form that the GW step takes them."""

from dataclasses import dataclass

import numpy as np

from qsgw_dask.backend import eigh, to_host
from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.crystal.symmetry import Operation
from qsgw_dask.hamiltonian.basis import Basis
from qsgw_dask.hamiltonian.gauge import fix_gauge
from qsgw_dask.hamiltonian.model import Model
from qsgw_dask.hamiltonian.multiplets import whole_multiplets
from qsgw_dask.hamiltonian.waves import Waves
from qsgw_dask.spheres.layout import Layout


@dataclass(frozen=True, eq=False)
class States:
    """All bands as `waves`, and again as `masked` for the lowest, which get a self-energy.

    The plane waves of `masked` are those of θψ, as far out as a product with the mixed basis needs.
    """

    energy_n: np.ndarray
    vectors_bn: np.ndarray
    waves: Waves
    masked: Waves

    def representation(self, layout: Layout, operation: Operation) -> np.ndarray:
        """⟨ψ_n|g ψ_m⟩ among the lowest bands, for g in the little group of k."""
        moved = self.waves[: len(self.masked)].rotate(layout, operation)
        between = self.masked.planes_on(moved).conj().T @ moved.plane_gn
        return between + self.masked.sphere_un.conj().T @ moved.sphere_un


def make_states(model: Model, basis: Basis, hamiltonian_bb: np.ndarray, lowest: int) -> States:
    cell, kpoint = model.cell, basis.waves.kpoint
    energy_n, vectors_bn = eigh(hamiltonian_bb, basis.device)
    count = whole_multiplets(energy_n, lowest) if lowest else 0
    lowest_n = energy_n[:count], vectors_bn[:, :count]
    fix_gauge(*lowest_n, basis.waves.sphere_un, np.isrealobj(vectors_bn))
    waves = basis.on_device().combine(vectors_bn)
    reach = (cell.plane_cutoff + cell.product_cutoff) * (1 + 1e-6) if lowest else 0.0
    miller_gx = points_within(cell.crystal.reciprocal, reach, kpoint)
    low = waves[:count]
    plane_gn = cell.grid.convolve(cell.grid.step, miller_gx, low.miller_gx, low.plane_gn)
    masked = Waves(kpoint, miller_gx, plane_gn, low.sphere_un.copy())
    dtype = basis.waves.plane_gn.dtype.type
    return States(
        energy_n, vectors_bn, *(each.apply(to_host).astype(dtype) for each in (waves, masked))
    )

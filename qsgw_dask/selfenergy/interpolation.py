"""ΔVxc at any k: its matrix between the orbitals is short-ranged, and is Fourier-interpolated.

The pseudo-inverse would magnify the errors of the interpolation, and on a coarse mesh pull high
states into the gap. So the identity is interpolated too. Its error is known at every k, and a
state in which that error is large fades into the constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qsgw_dask.atoms.layout import Layout
from qsgw_dask.crystal.lattice import shortest_images
from qsgw_dask.crystal.mesh import mesh_steps
from qsgw_dask.device.backend import (
    Array,
    array_namespace,
    checked_solvers,
    eigh,
    like,
    placed,
    to_device,
    to_host,
)
from qsgw_dask.dft.basis import Basis, local_hamiltonian, make_basis
from qsgw_dask.dft.model import Model, Operator
from qsgw_dask.selfenergy.correction import Correction, filtered_orbitals, turned_parts, window
from qsgw_dask.selfenergy.profile import Profile, Sample, needed_profile, useful_share

# Directions in which the filtered orbitals have less norm than this fade into the constant.
_LEAST_NORM = 0.005
# Of the interpolated identity, at half weight. What is left of any error is then at most 1.14.
_LARGEST_ERROR = 2.0


@dataclass(frozen=True, eq=False)
class LatticeCorrection:
    """The parts s between an orbital c in the home cell and d in each cell j of the supercell:
    those of ΔVxc, and last the identity. The `profile` is left out of the matrix.

    Entry x places the element `element_x` = (cell, atom, atom) at the lattice vector `shift_xx`,
    one of its nearest periodic images, with a weight that shares it among them.
    """

    constant_s: np.ndarray
    matrix_dcsj: np.ndarray
    orbitals: Layout
    element_x: np.ndarray
    shift_xx: np.ndarray
    weight_x: np.ndarray
    profile: Profile | None

    def orbital_matrices(self, kpoint: np.ndarray, device: str = "cpu") -> tuple[Array, Array]:
        """ΔVxc as [spin, c, c], and the identity."""
        (size, _, parts, cells), atoms = self.matrix_dcsj.shape, len(self.orbitals.atoms)
        phase_jaa = np.zeros((cells, atoms, atoms), complex)
        phase_x = self.weight_x * np.exp(2j * np.pi * self.shift_xx @ kpoint)
        np.add.at(phase_jaa.reshape(-1), self.element_x, phase_x)
        phase_adj = phase_jaa.transpose(1, 2, 0).take(self.orbitals.atom_u, axis=1)
        # A real matrix takes the real and the imaginary part of a phase as two columns.
        phase_adjy = to_device(phase_adj[..., None].view(self.matrix_dcsj.dtype), device)
        matrix_dcsj, xp = placed(self.matrix_dcsj, device), array_namespace(phase_adjy)
        sums_a = [
            matrix_dcsj[:, rows].reshape(size, -1, cells) @ phase_adjy[atom]
            for atom, rows in enumerate(self.orbitals.slices)
        ]
        sum_dcs = xp.concat(sums_a, axis=1).view(complex).reshape(size, size, parts)
        sum_scd = xp.ascontiguousarray(sum_dcs.T)
        return sum_scd[:-1], sum_scd[-1]


def mesh_sample(model: Model, basis: Basis) -> Sample:
    filtered_cb, dual_cb = _overlaps(model, basis)
    own = slice(filtered_cb.shape[1])
    levels = basis.energy_b[own] - model.fermi, window(model, basis)[own]
    return Sample(to_host(filtered_cb), to_host(dual_cb), *levels)


def to_lattice(
    model: Model,
    correction: Correction,
    samples_k: Sequence[Sample] = (),
    profile: Profile | None = None,
) -> LatticeCorrection:
    """Unfold to the whole mesh and transform to the Wigner-Seitz supercell.

    `samples_k` saves finding the bases of the irreducible points again. A `profile` takes the
    place of the one that the crystal needs.
    """
    crystal, orbitals, mesh = model.cell.crystal, model.correction_orbitals, correction.mesh
    samples_k = samples_k or [mesh_sample(model, make_basis(model, k)) for k in mesh.kpoints_kx]
    cells_jx = mesh_steps(mesh.shape)
    transform_jj = np.exp(-2j * np.pi * cells_jx @ mesh.points_jx.T) / len(mesh)

    def transformed(matrix_skcc: np.ndarray) -> np.ndarray:
        unfolded_jscc = [
            turned_parts(model, matrix_skcc[:, k], mesh.kpoints_kx[k], mesh.operations[number])
            for k, number in zip(mesh.parent_j, mesh.operation_j, strict=True)
        ]
        matrix_sjcc = np.tensordot(transform_jj, np.array(unfolded_jscc), 1).swapaxes(0, 1)
        # Time reversal makes the real-space matrix real, except between spinors.
        return (matrix_sjcc if len(matrix_sjcc) == 4 else matrix_sjcc.real).copy()

    offset_aax = crystal.fractions_ax[None] - crystal.fractions_ax[:, None]
    offset_px = np.tile(offset_aax.reshape(-1, 3), (len(mesh), 1))
    bond_px = (np.repeat(cells_jx, offset_aax[..., 0].size, axis=0) + offset_px) @ crystal.lattice
    images_pix, weight_pi = shortest_images(bond_px, np.diag(mesh.shape) @ crystal.lattice)
    element_x, image_x = np.nonzero(weight_pi)
    shift_xx = images_pix[element_x, image_x] @ np.linalg.inv(crystal.lattice)
    atom_c = orbitals.atom_u

    matrix_sjcc = transformed(correction.matrix_skcc)
    given = samples_k, mesh.weights_k, correction.invariant_skcc, model.cell.neutral
    if fitted := profile or needed_profile(*given):
        known_kscc = [_between(each.filtered_cb, fitted(each.height_b)) for each in samples_k]
        known_sjcc = transformed(np.stack(known_kscc, axis=1))
        length_jaa = (
            np.linalg.norm(images_pix, axis=2).min(axis=1).reshape(-1, *offset_aax.shape[:2])
        )
        share = (
            1.0
            if profile
            else useful_share(matrix_sjcc, known_sjcc, length_jaa[:, atom_c][..., atom_c])
        )
        matrix_sjcc, profile = matrix_sjcc - share * known_sjcc, fitted.scaled(share)
    identity_kcc = np.array([x.filtered_cb @ x.filtered_cb.conj().T for x in samples_k])
    parts_sjcc = np.concatenate([matrix_sjcc, transformed(identity_kcc[None])])
    return LatticeCorrection(
        correction.constant_s,
        np.ascontiguousarray(parts_sjcc.transpose(3, 2, 0, 1)),
        orbitals,
        element_x,
        np.rint(shift_xx - offset_px[element_x]),
        weight_pi[element_x, image_x],
        profile,
    )


def from_orbitals(
    model: Model,
    basis: Basis,
    constant_s: np.ndarray,
    matrix_scc: Array,
    identity_cc: Array | None = None,
    profile: Profile | None = None,
) -> Array:
    """ΔVxc as [spin, b, b], on the basis's device.

    Between the points of the mesh, give the interpolated identity too, and the `profile` that
    the matrix lacks.
    """
    filtered_cb, dual_cb = _overlaps(model, basis)
    kept_bb = dual_cb.conj().T @ filtered_cb
    xp, count, known_sbb = array_namespace(filtered_cb), filtered_cb.shape[1], 0
    if profile is not None:
        profile_sb = like(profile(basis.energy_b[:count] - model.fermi), kept_bb)
        known_sbb = _between(kept_bb, profile_sb)
    if identity_cc is not None:
        error_bb = dual_cb.conj().T @ identity_cc @ dual_cb - kept_bb @ kept_bb.conj().T
        error_x, states_bx = eigh(basis.symmetric(error_bb))
        # The fourth power leaves the curvature of the bands at the points of the mesh alone.
        weight_x = like(1 / np.sqrt(1 + (error_x / _LARGEST_ERROR) ** 4), states_bx)
        dual_cb = dual_cb @ ((states_bx * weight_x) @ states_bx.conj().T)
    within = [dual_cb.conj().T @ each @ dual_cb for each in like(matrix_scc, dual_cb)]
    within_sbb = basis.symmetric(xp.stack(within) + known_sbb)
    identity_bb = xp.eye(len(basis.energy_b), dtype=within_sbb.dtype)
    result_sbb = like(constant_s[:, None, None], identity_bb) * identity_bb
    result_sbb[:, :count, :count] += within_sbb
    return result_sbb


def interpolate(model: Model, basis: Basis, correction: LatticeCorrection) -> Array:
    """ΔVxc as [spin, b, b], on the basis's device."""
    matrices = correction.orbital_matrices(basis.waves.kpoint, basis.device)
    return from_orbitals(model, basis, correction.constant_s, *matrices, correction.profile)


def hamiltonian_matrices(
    model: Model, basis: Basis, potential: Operator, correction: LatticeCorrection | None
) -> Array:
    """The parts of H⁰ as [s, b, b], without spin-orbit coupling, on the basis's device."""
    local_sbb = local_hamiltonian(model, basis, potential)
    return local_sbb if correction is None else local_sbb + interpolate(model, basis, correction)


def _overlaps(model: Model, basis: Basis) -> tuple[Array, Array]:
    """Of the filtered orbitals with the basis functions in the window, and their pseudo-inverse."""
    filtered_cb = filtered_orbitals(model, basis)
    xp, norm_bb = array_namespace(filtered_cb), filtered_cb.conj().T @ filtered_cb
    square_bb = norm_bb @ norm_bb + _LEAST_NORM**2 * xp.eye(len(norm_bb))
    with checked_solvers(square_bb):
        return filtered_cb, filtered_cb @ xp.linalg.solve(square_bb, norm_bb)


def _between(overlap_xb: Array, diagonal_sb: Array) -> Array:
    matrices_s = [(overlap_xb * each) @ overlap_xb.conj().T for each in diagonal_sb]
    return array_namespace(overlap_xb).stack(matrices_s)

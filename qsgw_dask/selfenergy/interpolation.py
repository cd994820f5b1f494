"""ΔVxc at any k, through its matrix between the atom-centred orbitals.

Above an energy window ΔVxc is a constant. The rest, between orbitals that are filtered to the
window, is short-ranged and is Fourier-interpolated. It returns to the states of another k by a
pseudo-inverse of their overlaps with the orbitals. So the orbitals need not span the states, only
tell them apart, and what only the APWs express is kept.

The pseudo-inverse would magnify the errors of the interpolation, and on a coarse mesh pull high
states into the gap. So the identity is interpolated too. Its error is known at every k, and a
state in which that error is large fades into the constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qsgw_dask.crystal.lattice import shortest_images
from qsgw_dask.crystal.mesh import Mesh, mesh_steps
from qsgw_dask.crystal.symmetry import Operation, little_group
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

_TAPER_START = 0.4
# Directions in which the filtered orbitals have less norm than this fade into the constant.
_LEAST_NORM = 0.005
# Of the interpolated identity, at half weight. What is left of any error is then at most 1.14.
_LARGEST_ERROR = 2.0


@dataclass(frozen=True, eq=False)
class Correction:
    """ΔVxc on the irreducible points of a mesh: a constant, and the rest between orbitals.

    A Hamiltonian without one, such as that of the start, has None in its place.
    """

    mesh: Mesh
    constant_s: np.ndarray
    matrix_skcc: np.ndarray

    def __rmul__(self, factor: float) -> "Correction":
        return Correction(self.mesh, factor * self.constant_s, factor * self.matrix_skcc)

    def __sub__(self, other: "Correction | None") -> "Correction":
        return self if other is None else self.with_vector(self.vector() - other.vector())

    def vector(self) -> np.ndarray:
        return np.append(self.constant_s, self.matrix_skcc.ravel().view(float))

    def with_vector(self, vector: np.ndarray) -> "Correction":
        constant_s, rest = np.split(vector, [len(self.constant_s)])
        return Correction(self.mesh, constant_s, rest.view(complex).reshape(self.matrix_skcc.shape))


class OrbitalMatrices(NamedTuple):
    """ΔVxc and the identity at one k and spin: between orbitals, and over the window's edge."""

    difference_cc: np.ndarray
    identity_cc: np.ndarray
    edge_difference: float
    edge_identity: float


@dataclass(frozen=True, eq=False)
class LatticeCorrection:
    """ΔVxc between orbitals in the home cell and in each cell j of the supercell, and the
    identity between the same.

    Entry x places the element `element_x` = (cell, atom, atom) at the lattice vector `shift_xx`,
    one of its nearest periodic images, with a weight that shares it among them.
    """

    constant_s: np.ndarray
    matrix_sjcc: np.ndarray
    identity_jcc: np.ndarray
    atom_c: np.ndarray
    element_x: np.ndarray
    shift_xx: np.ndarray
    weight_x: np.ndarray

    def orbital_matrices(self, kpoint: np.ndarray, device: str = "cpu") -> tuple[Array, Array]:
        """ΔVxc as [spin, c, c], and the identity."""
        atoms = self.atom_c[-1] + 1
        phase_jaa = np.zeros((self.matrix_sjcc.shape[1], atoms, atoms), complex)
        phase_x = self.weight_x * np.exp(2j * np.pi * self.shift_xx @ kpoint)
        np.add.at(phase_jaa.reshape(-1), self.element_x, phase_x)
        atom_c, matrix_sjcc = placed(self.atom_c, device), placed(self.matrix_sjcc, device)
        phase_jcc = to_device(phase_jaa, device).take(atom_c, axis=1).take(atom_c, axis=2)
        matrices_s = [(each * phase_jcc).sum(axis=0) for each in matrix_sjcc]
        identity_cc = (placed(self.identity_jcc, device) * phase_jcc).sum(axis=0)
        return array_namespace(phase_jcc).stack(matrices_s), identity_cc


def window(model: Model, basis: Basis) -> np.ndarray:
    """The filter on each basis function: one at low energies, falling smoothly to zero."""
    height_b = (basis.energy_b - model.fermi) / model.cell.cutoffs.window
    taper_b = np.clip((height_b - _TAPER_START) / (1 - _TAPER_START), 0, 1)
    return (1 + np.cos(np.pi * taper_b)) / 2


def window_size(model: Model, basis: Basis) -> int:
    """The number of states that need a self-energy: the paper's n_qp."""
    return int(np.count_nonzero(window(model, basis) > 1e-3))


def to_orbitals(
    model: Model, basis: Basis, vectors_bn: np.ndarray, difference_nn: np.ndarray
) -> OrbitalMatrices:
    given = window(model, basis), vectors_bn, difference_nn
    window_b, vectors_bn, difference_nn = (to_device(each, basis.device) for each in given)
    overlap_cn = (placed(basis.overlap_cb, basis.device) * window_b) @ vectors_bn
    edge_nn = (vectors_bn.conj().T * window_b * (1 - window_b) ** 2) @ vectors_bn
    return OrbitalMatrices(
        to_host(overlap_cn @ difference_nn @ overlap_cn.conj().T),
        to_host(overlap_cn @ overlap_cn.conj().T),
        complex((edge_nn.conj() * difference_nn).sum()).real,
        complex(edge_nn.trace()).real,
    )


def make_correction(mesh: Mesh, points_ks: Sequence[Sequence[OrbitalMatrices]]) -> Correction:
    difference_skcc, identity_skcc, value_sk, weight_sk = (
        np.array([[spin[part] for spin in point] for point in points_ks]).swapaxes(0, 1)
        for part in range(len(OrbitalMatrices._fields))
    )
    constant_s = value_sk @ mesh.weights_k / np.maximum(weight_sk @ mesh.weights_k, 1e-12)
    rest_skcc = difference_skcc - constant_s[:, None, None, None] * identity_skcc
    return Correction(mesh, constant_s, rest_skcc)


def orbital_norms(model: Model, basis: Basis) -> np.ndarray:
    """The identity between the filtered orbitals."""
    filtered_cb = _filtered(model, basis)
    return to_host(filtered_cb @ filtered_cb.conj().T)


def symmetrised(model: Model, correction: Correction) -> Correction:
    """The mean over each little group. Single precision splits multiplets by some μeV, which is
    as much as a band moves over the step of an effective mass."""
    mesh, matrix_skcc = correction.mesh, np.zeros_like(correction.matrix_skcc)
    for spin, k in np.ndindex(matrix_skcc.shape[:2]):
        kpoint, matrix_cc = mesh.kpoints_kx[k], correction.matrix_skcc[spin, k]
        group = little_group(mesh.operations, kpoint)
        for operation in group:
            matrix_skcc[spin, k] += _turned(model, matrix_cc, kpoint, operation) / len(group)
    return replace(correction, matrix_skcc=matrix_skcc)


def to_lattice(
    model: Model, correction: Correction, norms_k: Sequence[np.ndarray] = ()
) -> LatticeCorrection:
    """Unfold to the whole mesh and transform to the Wigner-Seitz supercell.

    `norms_k` saves finding the `orbital_norms` of the irreducible points again.
    """
    crystal, orbitals, mesh = model.cell.crystal, model.orbitals, correction.mesh
    norms_k = norms_k or [orbital_norms(model, make_basis(model, k)) for k in mesh.kpoints_kx]
    cells_jx = mesh_steps(mesh.shape)
    transform_jj = np.exp(-2j * np.pi * cells_jx @ mesh.points_jx.T) / len(mesh)

    def transformed(matrix_kcc: Sequence[np.ndarray]) -> np.ndarray:
        unfolded_jcc = [
            _turned(model, matrix_kcc[k], mesh.kpoints_kx[k], mesh.operations[number])
            for k, number in zip(mesh.parent_j, mesh.operation_j, strict=True)
        ]
        # Time reversal makes the real-space matrix real.
        return np.tensordot(transform_jj, np.array(unfolded_jcc), 1).real.copy()

    offset_aax = crystal.fractions_ax[None] - crystal.fractions_ax[:, None]
    offset_px = np.tile(offset_aax.reshape(-1, 3), (len(mesh), 1))
    bond_px = (np.repeat(cells_jx, offset_aax[..., 0].size, axis=0) + offset_px) @ crystal.lattice
    images_pix, weight_pi = shortest_images(bond_px, np.diag(mesh.shape) @ crystal.lattice)
    element_x, image_x = np.nonzero(weight_pi)
    shift_xx = images_pix[element_x, image_x] @ np.linalg.inv(crystal.lattice)
    return LatticeCorrection(
        correction.constant_s,
        np.array([transformed(each) for each in correction.matrix_skcc]),
        transformed(norms_k),
        np.repeat(np.arange(len(orbitals.atoms)), [len(each) for each in orbitals.atoms]),
        element_x,
        np.rint(shift_xx - offset_px[element_x]),
        weight_pi[element_x, image_x],
    )


def from_orbitals(
    model: Model,
    basis: Basis,
    constant_s: np.ndarray,
    matrix_scc: Array,
    identity_cc: Array | None = None,
) -> Array:
    """ΔVxc as [spin, b, b], on the basis's device.

    Between the points of the mesh, give the interpolated identity too.
    """
    filtered_cb = _filtered(model, basis)
    xp, count = array_namespace(filtered_cb), filtered_cb.shape[1]
    norm_cc = filtered_cb @ filtered_cb.conj().T
    square_cc = norm_cc @ norm_cc + _LEAST_NORM**2 * xp.eye(len(norm_cc))
    with checked_solvers(square_cc):
        dual_cb = xp.linalg.solve(square_cc, norm_cc @ filtered_cb)
    if identity_cc is not None:
        error_bb = basis.symmetric(dual_cb.conj().T @ (identity_cc - norm_cc) @ dual_cb)
        error_x, states_bx = eigh(error_bb)
        # The fourth power leaves the curvature of the bands at the points of the mesh alone.
        weight_x = like(1 / np.sqrt(1 + (error_x / _LARGEST_ERROR) ** 4), states_bx)
        dual_cb = dual_cb @ ((states_bx * weight_x) @ states_bx.conj().T)
    within = [dual_cb.conj().T @ each @ dual_cb for each in like(matrix_scc, dual_cb)]
    within_sbb = basis.symmetric(xp.stack(within))
    identity_bb = xp.eye(len(basis.energy_b), dtype=within_sbb.dtype)
    result_sbb = like(constant_s[:, None, None], identity_bb) * identity_bb
    result_sbb[:, :count, :count] += within_sbb
    return result_sbb


def interpolate(model: Model, basis: Basis, correction: LatticeCorrection) -> Array:
    """ΔVxc as [spin, b, b], on the basis's device."""
    matrices = correction.orbital_matrices(basis.waves.kpoint, basis.device)
    return from_orbitals(model, basis, correction.constant_s, *matrices)


def hamiltonian_matrices(
    model: Model, basis: Basis, potential: Operator, correction: LatticeCorrection | None
) -> Array:
    """H⁰ as [spin, b, b], on the basis's device."""
    local_sbb = local_hamiltonian(model, basis, potential)
    return local_sbb if correction is None else local_sbb + interpolate(model, basis, correction)


def _turned(
    model: Model, matrix_cc: np.ndarray, kpoint: np.ndarray, operation: Operation
) -> np.ndarray:
    """A Hermitian matrix between the orbitals, at the image of `kpoint`."""
    half_cc = model.orbitals.rotate(matrix_cc, kpoint=kpoint, operation=operation).T
    half_cc = half_cc if operation.reverses_time else half_cc.conj()
    return model.orbitals.rotate(half_cc, kpoint=kpoint, operation=operation)


def _filtered(model: Model, basis: Basis) -> Array:
    """The overlaps of the filtered orbitals with the basis functions in the window."""
    window_b = np.trim_zeros(window(model, basis), "b")
    overlap_cb = placed(basis.overlap_cb, basis.device)
    return overlap_cb[:, : len(window_b)] * like(window_b, overlap_cb)

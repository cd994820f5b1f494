"""ΔVxc at any k, through its matrix between the atom-centred orbitals.

Above an energy window ΔVxc is a constant. The rest, between orbitals that are filtered to the
window, is short-ranged and is Fourier-interpolated. It returns to the states of another k by a
pseudo-inverse of their overlaps with the orbitals. So the orbitals need not span the states, only
tell them apart, and what only the APWs express is kept.

The pseudo-inverse would magnify the errors of the interpolation, and on a coarse mesh pull high
states into the gap. So the identity is interpolated too. Its error is known at every k, and a
state in which that error is large fades into the constant.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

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
from qsgw_dask.dft.basis import Basis, make_basis
from qsgw_dask.dft.model import Model

_TAPER_START = 0.4
# Directions in which the filtered orbitals have less norm than this fade into the constant.
_LEAST_NORM = 0.005
# Of the interpolated identity, at half weight. What is left of any error is then at most 1.14.
_LARGEST_ERROR = 2.0


@dataclass(frozen=True, eq=False)
class Correction:
    """ΔVxc on the irreducible points of the Σ mesh: a constant, and the rest between orbitals."""

    constant_s: np.ndarray
    matrix_skcc: np.ndarray

    def vector(self) -> np.ndarray:
        return np.append(self.constant_s, self.matrix_skcc.ravel().view(float))

    @classmethod
    def of(cls, vector: np.ndarray, shape_sk: tuple[int, int]) -> "Correction":
        """The inverse of `vector`, given the numbers of spins and points."""
        constant_s, rest = np.split(vector, [shape_sk[0]])
        matrix_skx = rest.view(complex).reshape(*shape_sk, -1)
        return cls(constant_s, matrix_skx.reshape(*shape_sk, math.isqrt(matrix_skx.shape[2]), -1))


@dataclass(frozen=True, eq=False)
class LatticeCorrection:
    """ΔVxc between orbitals in the home cell and in each cell j of the supercell. The
    last matrix of the axis s is that of the identity.

    Entry x places the element `element_x` = (cell, atom, atom) at the lattice vector `shift_xx`,
    one of its nearest periodic images, with a weight that shares it among them.
    """

    constant_s: np.ndarray
    matrix_sjcc: np.ndarray
    atom_c: np.ndarray
    element_x: np.ndarray
    shift_xx: np.ndarray
    weight_x: np.ndarray

    def orbital_matrices(self, kpoint: np.ndarray, device: str = "cpu") -> Array:
        atoms = self.atom_c[-1] + 1
        phase_jaa = np.zeros((self.matrix_sjcc.shape[1], atoms, atoms), complex)
        phase_x = self.weight_x * np.exp(2j * np.pi * self.shift_xx @ kpoint)
        np.add.at(phase_jaa.reshape(-1), self.element_x, phase_x)
        atom_c, matrix_sjcc = placed(self.atom_c, device), placed(self.matrix_sjcc, device)
        phase_jcc = to_device(phase_jaa, device).take(atom_c, axis=1).take(atom_c, axis=2)
        return array_namespace(phase_jcc).stack([(x * phase_jcc).sum(axis=0) for x in matrix_sjcc])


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
) -> tuple[np.ndarray, np.ndarray]:
    """One k's [ΔVxc, identity] between orbitals, and the same two averaged at the window's edge."""
    given = window(model, basis), vectors_bn, difference_nn
    window_b, vectors_bn, difference_nn = (to_device(each, basis.device) for each in given)
    overlap_cn = (placed(basis.overlap_cb, basis.device) * window_b) @ vectors_bn
    edge_nn = (vectors_bn.conj().T * window_b * (1 - window_b) ** 2) @ vectors_bn
    matrices = (each @ overlap_cn.conj().T for each in (overlap_cn @ difference_nn, overlap_cn))
    edges = (edge_nn.conj() * difference_nn).sum(), edge_nn.trace()
    return np.array([to_host(each) for each in matrices]), np.real([complex(x) for x in edges])


def make_correction(
    points: Sequence[Sequence[tuple[np.ndarray, ...]]], weights_k: np.ndarray
) -> Correction:
    """Join the results [k][spin] of `to_orbitals`."""
    matrices_skxcc, edge_skx = (
        np.array([[spin[part] for spin in point] for point in points]).swapaxes(0, 1)
        for part in range(2)
    )
    value_s, weight_s = np.einsum("skx,k->xs", edge_skx, weights_k)
    constant_s = value_s / np.maximum(weight_s, 1e-12)
    shift_skcc = constant_s[:, None, None, None] * matrices_skxcc[:, :, 1]
    return Correction(constant_s, matrices_skxcc[:, :, 0] - shift_skcc)


def orbital_norms(model: Model, basis: Basis) -> np.ndarray:
    """The identity between the filtered orbitals."""
    filtered_cb = _filtered(model, basis)
    return to_host(filtered_cb @ filtered_cb.conj().T)


def symmetrised(model: Model, mesh: Mesh, correction: Correction) -> Correction:
    """The mean over each little group. Single precision splits multiplets by some μeV, which is
    as much as a band moves over the step of an effective mass."""
    matrix_skcc = np.zeros_like(correction.matrix_skcc)
    for spin, k in np.ndindex(matrix_skcc.shape[:2]):
        kpoint, matrix_cc = mesh.kpoints_kx[k], correction.matrix_skcc[spin, k]
        group = little_group(mesh.operations, kpoint)
        for operation in group:
            matrix_skcc[spin, k] += _turned(model, matrix_cc, kpoint, operation) / len(group)
    return Correction(correction.constant_s, matrix_skcc)


def to_lattice(
    model: Model, mesh: Mesh, correction: Correction, norms_k: Sequence[np.ndarray] = ()
) -> LatticeCorrection:
    """Unfold to the whole mesh and transform to the Wigner-Seitz supercell.

    `norms_k` saves finding the `orbital_norms` of the irreducible points again.
    """
    crystal, orbitals = model.cell.crystal, model.orbitals
    norms_k = norms_k or [orbital_norms(model, make_basis(model, k)) for k in mesh.kpoints_kx]
    unfolded = []
    for parent, number in zip(mesh.parent_j, mesh.operation_j, strict=True):
        kpoint, operation = mesh.kpoints_kx[parent], mesh.operations[number]
        matrix_scc = [*correction.matrix_skcc[:, parent], norms_k[parent]]
        unfolded.append([_turned(model, each, kpoint, operation) for each in matrix_scc])
    cells_jx = mesh_steps(mesh.shape)
    transform_jj = np.exp(-2j * np.pi * cells_jx @ mesh.points_jx.T) / len(mesh)
    # Time reversal makes the real-space matrix real.
    matrix_sjcc = np.tensordot(transform_jj, np.array(unfolded), 1).real.swapaxes(0, 1).copy()

    offset_aax = crystal.fractions_ax[None] - crystal.fractions_ax[:, None]
    offset_px = np.tile(offset_aax.reshape(-1, 3), (len(mesh), 1))
    bond_px = (np.repeat(cells_jx, offset_aax[..., 0].size, axis=0) + offset_px) @ crystal.lattice
    images_pix, weight_pi = shortest_images(bond_px, np.diag(mesh.shape) @ crystal.lattice)
    element_x, image_x = np.nonzero(weight_pi)
    shift_xx = images_pix[element_x, image_x] @ np.linalg.inv(crystal.lattice)
    return LatticeCorrection(
        correction.constant_s,
        matrix_sjcc,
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


def interpolate(model: Model, basis: Basis, correction: LatticeCorrection | None) -> Array:
    """ΔVxc as [spin, b, b], on the basis's device; the start has none."""
    if correction is None:
        return to_device(np.zeros((1, 1, 1)), basis.device)
    matrix_scc = correction.orbital_matrices(basis.waves.kpoint, basis.device)
    return from_orbitals(model, basis, correction.constant_s, matrix_scc[:-1], matrix_scc[-1])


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

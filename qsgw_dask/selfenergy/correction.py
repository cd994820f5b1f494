"""ΔVxc on the Σ mesh, as a constant and a matrix between the atom-centred orbitals.

Above an energy window ΔVxc is the constant. The rest is taken between orbitals that are filtered
to the window. It returns to the states of a k by a pseudo-inverse of their overlaps with the
orbitals. So the orbitals need not span the states, only tell them apart, and what only the APWs
express is kept. One set of orbitals cannot tell apart the states of a much wider window, so each
further window has a set of its own, filtered to what lies beyond the one before.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from qsgw_dask.crystal.mesh import Mesh
from qsgw_dask.crystal.symmetry import Operation, little_group
from qsgw_dask.device.backend import Array, like, placed, to_device, to_host
from qsgw_dask.dft.basis import Basis
from qsgw_dask.dft.model import Model
from qsgw_dask.dft.spinors import invariant_parts, matrix_parts, part_products, part_turn

_TAPER_START = 0.4


@dataclass(frozen=True, eq=False)
class Correction:
    """ΔVxc on the irreducible points of a mesh: a constant, and the rest between orbitals.

    A Hamiltonian without one, such as that of the start, has None in its place. The axis s
    holds the spins, or for spinors four parts (`dft/spinors.py`).
    """

    mesh: Mesh
    constant_s: np.ndarray
    matrix_skcc: np.ndarray

    def __rmul__(self, factor: float) -> "Correction":
        return Correction(self.mesh, factor * self.constant_s, factor * self.matrix_skcc)

    def __add__(self, other: "Correction") -> "Correction":
        return self.with_vector(self.vector() + other.vector())

    def __sub__(self, other: "Correction | None") -> "Correction":
        return self if other is None else self.with_vector(self.vector() - other.vector())

    @property
    def invariant_skcc(self) -> np.ndarray:
        """The matrix without what cancels over each star of k, as far as it acts on the spin."""
        mean_ss = invariant_parts(self.mesh.operations, len(self.constant_s))
        return np.tensordot(mean_ss, self.matrix_skcc, 1)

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


def windows(model: Model, basis: Basis) -> np.ndarray:
    """Each window's filter on the basis functions: one at low energies, falling smoothly to 0."""
    height_wb = (basis.energy_b - model.fermi) / np.array(model.cell.cutoffs.windows)[:, None]
    taper_wb = np.clip((height_wb - _TAPER_START) / (1 - _TAPER_START), 0, 1)
    return (1 + np.cos(np.pi * taper_wb)) / 2


def window(model: Model, basis: Basis) -> np.ndarray:
    """The innermost. Its edge gives the constant: that of an outer one is far too high for the
    low states that fade into it."""
    return windows(model, basis)[0]


def window_size(model: Model, basis: Basis, outer: bool = True) -> int:
    """The number of states that need a self-energy: the paper's n_qp."""
    return int(np.count_nonzero(windows(model, basis)[-1 if outer else 0] > 1e-3))


def filtered_orbitals(model: Model, basis: Basis) -> Array:
    """Their overlaps [c, b] with the basis functions that any filter passes, on its device."""
    filter_wb = windows(model, basis)
    filter_wb = np.diff(filter_wb[:, filter_wb[-1] > 0], axis=0, prepend=0)
    window_c, orbital_c = (placed(each, basis.device) for each in model.correction_labels)
    overlap_cb = placed(basis.overlap_cb, basis.device)[:, : filter_wb.shape[1]]
    return overlap_cb.take(orbital_c, axis=0) * like(filter_wb, overlap_cb).take(window_c, axis=0)


def to_orbitals(
    model: Model, basis: Basis, vectors_bn: np.ndarray, difference_nn: np.ndarray
) -> OrbitalMatrices:
    given = window(model, basis), vectors_bn, difference_nn
    window_b, vectors_bn, difference_nn = (to_device(each, basis.device) for each in given)
    filtered_cb = filtered_orbitals(model, basis)
    overlap_cn = filtered_cb @ vectors_bn[: filtered_cb.shape[1]]
    edge_nn = (vectors_bn.conj().T * window_b * (1 - window_b) ** 2) @ vectors_bn
    return OrbitalMatrices(
        to_host(overlap_cn @ difference_nn @ overlap_cn.conj().T),
        to_host(overlap_cn @ overlap_cn.conj().T),
        complex((edge_nn.conj() * difference_nn).sum()).real,
        complex(edge_nn.trace()).real,
    )


def spinors_to_orbitals(
    model: Model, basis: Basis, channels: Sequence[tuple[np.ndarray, np.ndarray]]
) -> list[OrbitalMatrices]:
    """The four parts, from the vectors and the matrix of each channel."""
    window_b, filtered_cb = window(model, basis), to_host(filtered_orbitals(model, basis))
    vectors_xn, difference_nn = (
        np.hstack([x for x, _ in channels]),
        block_diag(*(x for _, x in channels)),
    )
    vectors_cbn = vectors_xn.reshape(2, len(window_b), -1)
    overlap_xn = np.concatenate(filtered_cb @ vectors_cbn[:, : filtered_cb.shape[1]])
    edge_cbn = vectors_cbn * (np.sqrt(window_b) * (1 - window_b))[:, None]
    orbitals, edges = [], []
    for matrix_nn in difference_nn, np.eye(len(difference_nn)):
        orbitals.append(matrix_parts(overlap_xn @ matrix_nn @ overlap_xn.conj().T))
        edge_cc = (edge_cbn @ matrix_nn).reshape(2, -1) @ edge_cbn.reshape(2, -1).conj().T
        edges.append(matrix_parts(edge_cc).real.ravel())
    return [OrbitalMatrices(*each) for each in zip(*orbitals, *edges, strict=True)]


def make_correction(mesh: Mesh, points_ks: Sequence[Sequence[OrbitalMatrices]]) -> Correction:
    difference_skcc, identity_skcc, value_sk, weight_sk = (
        np.array([[spin[part] for spin in point] for point in points_ks]).swapaxes(0, 1)
        for part in range(len(OrbitalMatrices._fields))
    )
    product_sss, mean_ss = (
        part_products(len(value_sk)),
        invariant_parts(mesh.operations, len(value_sk)),
    )
    value_s, weight_s = (mean_ss @ each @ mesh.weights_k for each in (value_sk, weight_sk))
    constant_s = np.linalg.solve(product_sss @ np.maximum(weight_s, 1e-12), value_s)
    rest_skcc = difference_skcc - np.tensordot(product_sss @ constant_s, identity_skcc, 1)
    return Correction(mesh, constant_s, rest_skcc)


def symmetrised(model: Model, correction: Correction) -> Correction:
    """The mean over each little group. Single precision splits multiplets by some μeV, which is
    as much as a band moves over the step of an effective mass."""
    mesh, matrix_skcc = correction.mesh, np.zeros_like(correction.matrix_skcc)
    for k, kpoint in enumerate(mesh.kpoints_kx):
        group, matrix_scc = little_group(mesh.operations, kpoint), correction.matrix_skcc[:, k]
        for operation in group:
            matrix_skcc[:, k] += turned_parts(model, matrix_scc, kpoint, operation) / len(group)
    return replace(correction, matrix_skcc=matrix_skcc)


def turned_parts(
    model: Model, matrix_scc: np.ndarray, kpoint: np.ndarray, operation: Operation
) -> np.ndarray:
    turned_scc = np.array([turned(model, each, kpoint, operation) for each in matrix_scc])
    return np.tensordot(part_turn(operation), turned_scc, 1) if len(matrix_scc) == 4 else turned_scc


def turned(
    model: Model, matrix_cc: np.ndarray, kpoint: np.ndarray, operation: Operation
) -> np.ndarray:
    """A Hermitian matrix between the orbitals, at the image of `kpoint`."""
    orbitals = model.correction_orbitals
    half_cc = orbitals.rotate(matrix_cc, kpoint=kpoint, operation=operation).T
    half_cc = half_cc if operation.reverses_time else half_cc.conj()
    return orbitals.rotate(half_cc, kpoint=kpoint, operation=operation)

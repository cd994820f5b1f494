"""The PMT basis at one k: MTOs, low APWs and local orbitals, as a contraction of LAPW."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.crystal.symmetry import Operation
from qsgw_dask.hamiltonian.augmentation import envelope_transforms
from qsgw_dask.hamiltonian.bloch_space import BlochSpace
from qsgw_dask.hamiltonian.model import Model, Operator
from qsgw_dask.hamiltonian.waves import Waves
from qsgw_dask.spheres.bessel import bessel, plane_wave_harmonics

# The set is nearly overcomplete; directions with less overlap than this are dropped.
_LEAST_OVERLAP = 1e-6


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal functions b: the eigenstates, at `energy_b`, of the model's own potential.

    `overlap_cb` holds their overlaps with the Bloch sums of the atom-centred orbitals.
    """

    waves: Waves
    energy_b: np.ndarray
    kinetic_bb: np.ndarray
    overlap_cb: np.ndarray

    def symmetric(self, matrix_sbb: np.ndarray) -> np.ndarray:
        """The matrix of an operator with the crystal's symmetry: real, if the basis makes it so."""
        return matrix_sbb.real if np.isrealobj(self.kinetic_bb) else matrix_sbb


def make_basis(model: Model, kpoint: np.ndarray, conjugation: Operation | None = None) -> Basis:
    """A `conjugation` that fixes `kpoint` leaves every function as it is, which makes H real."""
    cell = model.cell
    raw = _contracted(model, kpoint)
    vectors_gx = (kpoint + raw.miller_gx) @ cell.crystal.reciprocal
    step_gg = cell.grid.step[cell.grid.differences(raw.miller_gx, raw.miller_gx)]
    overlap = raw.sphere_un.conj().T @ raw.sphere_un + _sandwich(raw.plane_gn, step_gg)
    kinetic = _sandwich(raw.plane_gn, step_gg * (vectors_gx @ vectors_gx.T / 2))
    for sphere, rows in zip(model.augmentation_a, model.layout.slices, strict=True):
        kinetic += _sandwich(raw.sphere_un[rows], sphere.channels.expand(sphere.kinetic_ff))

    apws = len(raw) - len(model.orbitals)
    space = BlochSpace(model.orbitals, kpoint, raw.miller_gx[:apws], conjugation)
    size, directions = np.linalg.eigh(space.operator(overlap))
    kept = size > _LEAST_OVERLAP
    orthonormal = directions[:, kept] / np.sqrt(size[kept])
    potential, kinetic = (
        space.operator(each)
        for each in (operator_matrices(model, raw, model.reference)[0], kinetic)
    )
    energy_b, vectors = np.linalg.eigh(_sandwich(orthonormal, kinetic + potential))
    coordinates = orthonormal @ vectors
    change = space.coefficients(coordinates)
    overlap_cb = overlap[: len(model.orbitals)] @ change
    return Basis(raw.combine(change), energy_b, _sandwich(coordinates, kinetic), overlap_cb)


def operator_matrices(model: Model, waves: Waves, operator: Operator) -> np.ndarray:
    """⟨ψ_n|V|ψ_m⟩ as [spin, n, m]."""
    position_gg = model.cell.grid.differences(waves.miller_gx, waves.miller_gx)
    left_nx = np.concatenate([waves.sphere_un, waves.plane_gn]).conj().T
    applied_xn = np.empty(left_nx.T.shape, np.result_type(left_nx, operator.table_st))
    results = []
    for spin, table_t in enumerate(operator.table_st):
        for matrix_suu, rows in zip(operator.spheres, model.layout.slices, strict=True):
            applied_xn[rows] = matrix_suu[spin] @ waves.sphere_un[rows]
        applied_xn[len(model.layout) :] = table_t.take(position_gg) @ waves.plane_gn
        results.append(left_nx @ applied_xn)
    return np.array(results)


def _sandwich(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return vectors.conj().T @ (matrix @ vectors)


def _contracted(model: Model, kpoint: np.ndarray) -> Waves:
    """The orbitals' Bloch sums, then the APWs."""
    cell, lmax = model.cell, model.cell.cutoffs.lmax
    crystal = cell.crystal
    miller_gx = points_within(crystal.reciprocal, cell.plane_cutoff, kpoint)
    vectors_gx = (kpoint + miller_gx) @ crystal.reciprocal
    length_g = np.linalg.norm(vectors_gx, axis=1)
    harmonics_gy = plane_wave_harmonics(lmax, vectors_gx) / np.sqrt(crystal.volume)
    phase_ag = np.exp(1j * crystal.positions_ax @ vectors_gx.T)

    sites = {}
    for sphere in set(model.augmentation_a):
        channels, orbitals, radius = sphere.channels, sphere.orbitals, sphere.mesh.radius
        l = np.arange(lmax + 1)
        value_gl = bessel(np.arange(lmax + 2), length_g * radius)
        slope_gl = l / radius * value_gl[:, :-1] - length_g[:, None] * value_gl[:, 1:]
        radial_gf = (
            value_gl[:, channels.degree_f] * sphere.matching_fv[:, 0]
            + slope_gl[:, channels.degree_f] * sphere.matching_fv[:, 1]
        )
        envelope_gc = envelope_transforms(length_g, radius, cell.plane_cutoff)
        envelope_gc = envelope_gc @ sphere.envelope_ce.T * length_g[:, None] ** orbitals.degree_f
        sites[sphere] = (
            harmonics_gy[:, channels.harmonic_u] * radial_gf[:, channels.radial_u],
            harmonics_gy[:, orbitals.harmonic_u].conj() * envelope_gc[:, orbitals.radial_u],
            channels.expand(sphere.local_fc, orbitals),
        )

    matching, envelopes, local = zip(*(sites[each] for each in model.augmentation_a), strict=True)
    matching_ug = np.concatenate([m.T * p for m, p in zip(matching, phase_ag, strict=True)])
    orbital_cg = np.concatenate([e.T * p.conj() for e, p in zip(envelopes, phase_ag, strict=True)])
    apws = len(points_within(crystal.reciprocal, cell.apw_cutoff, kpoint))
    return Waves(
        kpoint,
        miller_gx,
        np.hstack([orbital_cg.T, np.eye(len(miller_gx), apws)]),
        np.hstack([matching_ug @ orbital_cg.T + block_diag(*local), matching_ug[:, :apws]]),
    )

"""The PMT basis at one k: MTOs, low APWs and local orbitals, as a contraction of LAPW."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from qsgw_dask.backend import array_namespace, like, offloaded, real_matmul, to_host
from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.crystal.symmetry import Operation
from qsgw_dask.hamiltonian.augmentation import envelope_transforms
from qsgw_dask.hamiltonian.bloch_space import BlochSpace
from qsgw_dask.hamiltonian.gauge import fix_gauge
from qsgw_dask.hamiltonian.model import Model, Operator
from qsgw_dask.hamiltonian.waves import Waves
from qsgw_dask.spheres.bessel import bessel, plane_wave_harmonics

# The set is nearly overcomplete; directions with less overlap than this are dropped.
_LEAST_OVERLAP = 1e-6


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal functions b: the eigenstates, at `energy_b`, of the model's own potential.

    `overlap_cb` holds their overlaps with the Bloch sums of the atom-centred orbitals. All
    arrays are on the host; `device` is where products with the waves are taken.
    """

    waves: Waves
    energy_b: np.ndarray
    overlap_cb: np.ndarray
    real: bool
    device: str

    def on_device(self) -> Waves:
        return self.waves.apply(lambda values: offloaded(values, self.device))

    def symmetric(self, matrix_sbb: np.ndarray) -> np.ndarray:
        """The matrix of an operator with the crystal's symmetry: real, if the basis makes it so."""
        return matrix_sbb.real if self.real else matrix_sbb


def make_basis(
    model: Model,
    kpoint: np.ndarray,
    conjugation: Operation | None = None,
    dtype: type = complex,
    device: str = "cpu",
    gauge: bool = True,
) -> Basis:
    """A `conjugation` that fixes `kpoint` leaves every function as it is, which makes H real.

    The waves are found in double precision, and kept as `dtype`. Fixing their `gauge` mixes levels
    that lie within 30 μeV, which is too much for a difference quotient.
    """
    cell, orbitals = model.cell, len(model.orbitals)
    raw = _contracted(model, kpoint)
    apws = len(raw) - orbitals
    space = BlochSpace(model.orbitals, kpoint, raw.miller_gx[:apws], conjugation)

    def between(plane_gg: np.ndarray, spheres: Iterable[np.ndarray]) -> np.ndarray:
        """An APW is a single plane wave, so only the orbitals need a product."""
        orbital_gc = raw.plane_gn[:, :orbitals]
        applied_gn = np.hstack([plane_gg @ orbital_gc, plane_gg[:, :apws]])
        pairs = zip(spheres, model.layout.slices, strict=True)
        applied_un = np.vstack([real_matmul(each, raw.sphere_un[rows]) for each, rows in pairs])
        outside = np.vstack([orbital_gc.conj().T @ applied_gn, applied_gn[:apws]])
        return outside + raw.sphere_un.conj().T @ applied_un

    vectors_gx = (kpoint + raw.miller_gx) @ cell.crystal.reciprocal
    position_gg, reference = cell.grid.differences(raw.miller_gx, raw.miller_gx), model.reference
    plane_gg = cell.grid.step.take(position_gg)
    overlap = between(plane_gg, [np.eye(len(each)) for each in model.layout.atoms])
    plane_gg *= vectors_gx @ vectors_gx.T / 2
    plane_gg += reference.table_st[0].take(position_gg)
    inside = zip(model.augmentation_a, reference.spheres, strict=True)
    hamiltonian = between(plane_gg, [a.channels.expand(a.kinetic_ff) + v[0] for a, v in inside])

    size, directions = np.linalg.eigh(space.operator(overlap))
    kept = size > _LEAST_OVERLAP
    orthonormal = directions[:, kept] / np.sqrt(size[kept])
    energy_b, vectors = np.linalg.eigh(
        orthonormal.conj().T @ space.operator(hamiltonian) @ orthonormal
    )
    change = space.coefficients(orthonormal @ vectors)
    if gauge:
        fix_gauge(energy_b, change, raw.sphere_un, conjugation is not None)
    plane_gb = raw.plane_gn[:, :orbitals] @ change[:orbitals]
    plane_gb[:apws] += change[orbitals:]
    waves = Waves(kpoint, raw.miller_gx, plane_gb, raw.sphere_un @ change).astype(dtype)
    return Basis(waves, energy_b, overlap[:orbitals] @ change, conjugation is not None, device)


def local_hamiltonian(model: Model, basis: Basis, change: Operator) -> np.ndarray:
    """H as [spin, b, b], in the model's own potential plus `change`.

    The change is small, so its matrix needs only the precision of the waves.
    """
    change_sbb = operator_matrices(model, basis.on_device(), change)
    return np.diag(basis.energy_b) + basis.symmetric(change_sbb)


def operator_matrices(model: Model, waves: Waves, operator: Operator) -> np.ndarray:
    """⟨ψ_n|V|ψ_m⟩ as [spin, n, m] on the host, wherever the waves are."""
    xp, miller_gx = array_namespace(waves.plane_gn), waves.miller_gx
    left_nx = xp.conj(xp.concat([waves.sphere_un, waves.plane_gn])).T
    results = []
    for spin, table_t in enumerate(operator.table_st):
        applied = [
            real_matmul(like(matrix_suu[spin], left_nx), waves.sphere_un[rows])
            for matrix_suu, rows in zip(operator.spheres, model.layout.slices, strict=True)
        ]
        applied.append(model.cell.grid.convolve(table_t, miller_gx, miller_gx, waves.plane_gn))
        results.append(to_host(left_nx @ xp.concat(applied)))
    return np.array(results)


def overlap_between(model: Model, waves: Waves, other: Model, other_waves: Waves) -> np.ndarray:
    """⟨ψ_n|ψ′_m⟩ at one k, for two models with the same spheres."""
    grid = max(model.cell, other.cell, key=lambda cell: cell.plane_cutoff).grid
    planes_gm = grid.convolve(
        grid.step, waves.miller_gx, other_waves.miller_gx, other_waves.plane_gn
    )
    overlap_nm = waves.plane_gn.conj().T @ planes_gm
    for atom, (own, its) in enumerate(zip(model.augmentation_a, other.augmentation_a, strict=True)):
        radial_ff = (own.radial_fr * own.mesh.weights) @ its.radial_fr.T
        left_un = waves.sphere_un[model.layout.slices[atom]]
        right_um = other_waves.sphere_un[other.layout.slices[atom]]
        overlap_nm += left_un.conj().T @ own.channels.expand(radial_ff, its.channels) @ right_um
    return overlap_nm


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

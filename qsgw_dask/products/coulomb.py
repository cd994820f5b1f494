"""The Coulomb matrix of the mixed product basis, and its eigenbasis (Eq. 7).

Each basis function is replaced, inside the spheres, by a smooth one with the same multipoles.
The smooth functions interact through a sum over plane waves, and each sphere adds the difference
between the true and the smooth energy of the field inside it.
"""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import betainc

from qsgw_dask.backend import from_upper, gram
from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.crystal.symmetry import Operation
from qsgw_dask.hamiltonian.bloch_space import BlochSpace
from qsgw_dask.products.spheres import ProductBasis, ProductSphere
from qsgw_dask.spheres.bessel import (
    bessel,
    bessel_multipoles,
    plane_wave_harmonics,
    pseudo_order,
    pseudo_transform,
)
from qsgw_dask.spheres.harmonics import degrees

_LMAX = 8
_LEAST_OVERLAP = 1e-6
_LEAST_ENERGY = 1e-7
_WAVES_AT_ONCE = 2048


def product_waves(basis: ProductBasis, qpoint: np.ndarray) -> np.ndarray:
    """Miller indices of the interstitial plane waves at q."""
    cell = basis.model.cell
    return points_within(cell.crystal.reciprocal, cell.product_cutoff, qpoint)


def product_space(
    basis: ProductBasis, qpoint: np.ndarray, conjugation: Operation | None = None
) -> BlochSpace:
    return BlochSpace(basis.layout, qpoint, product_waves(basis, qpoint), conjugation)


def coulomb_basis(basis: ProductBasis, space: BlochSpace) -> np.ndarray:
    """The functions √v_μ E_μ as coefficients [i, μ], largest v first.

    At q = 0 the constant function, whose v diverges, is left out: it is the head.
    """
    cell, spheres, miller_gx = basis.model.cell, len(basis.layout), space.miller_gx
    step_gg = cell.grid.step[cell.grid.differences(miller_gx, miller_gx)]
    overlap_ii = space.operator(block_diag(np.eye(spheres), step_gg))
    size, directions = np.linalg.eigh(overlap_ii[spheres:, spheres:])
    kept = size > _LEAST_OVERLAP
    orthonormal = block_diag(np.eye(spheres), directions[:, kept] / np.sqrt(size[kept]))
    if not space.kpoint.any():
        charges = [
            each.multipole_p[each.channels.radial_u] * (each.channels.harmonic_u == 0)
            for each in basis.spheres_a
        ]
        sphere_i = np.sqrt(4 * np.pi / cell.crystal.volume) * np.concatenate(charges)
        constant_i = space.coordinates(np.append(sphere_i, step_gg[:, 0])[:, None])[:, 0]
        constant = orthonormal.conj().T @ constant_i
        constant /= np.linalg.norm(constant)
        orthonormal = orthonormal - np.outer(orthonormal @ constant, constant.conj())
    matrix = (
        orthonormal.conj().T @ space.operator(coulomb_matrix(basis, space.kpoint)) @ orthonormal
    )
    energy_m, vectors = np.linalg.eigh(matrix)
    order = np.flatnonzero(energy_m > _LEAST_ENERGY)[::-1]
    return space.coefficients(orthonormal @ (vectors[:, order] * np.sqrt(energy_m[order])))


def coulomb_matrix(basis: ProductBasis, qpoint: np.ndarray) -> np.ndarray:
    """⟨M_i|v|M_j⟩; at q = 0 without the term G = 0."""
    cell, layout = basis.model.cell, basis.layout
    crystal = cell.crystal
    radii_a = [each.mesh.radius for each in basis.spheres_a]
    cutoff = cell.grid.cutoff
    vectors_gx = (qpoint + points_within(crystal.reciprocal, cutoff, qpoint)) @ crystal.reciprocal
    length_g = np.linalg.norm(vectors_gx, axis=1)
    kernel_g = np.where(length_g > 1e-10, 4 * np.pi / np.maximum(length_g, 1e-10) ** 2, 0.0)
    own_gx = (qpoint + product_waves(basis, qpoint)) @ crystal.reciprocal
    own_kernel_g = kernel_g[: len(own_gx)]
    l_y = degrees(_LMAX)

    def seen_from_atoms(waves_gx: np.ndarray) -> list[np.ndarray]:
        harmonics_gy = plane_wave_harmonics(_LMAX, waves_gx) / np.sqrt(crystal.volume)
        return [harmonics_gy * np.exp(1j * waves_gx @ at)[:, None] for at in crystal.positions_ax]

    def pseudo_charges(waves_gx: np.ndarray) -> np.ndarray:
        """Conjugate plane-wave coefficients of every sphere's unit multipoles."""
        length = np.linalg.norm(waves_gx, axis=1)
        transform = {
            radius: pseudo_transform(pseudo_order(_LMAX, radius, cutoff), length, radius)[:, l_y]
            for radius in set(radii_a)
        }
        pairs = zip(seen_from_atoms(waves_gx), radii_a, strict=True)
        return np.hstack([seen_gy * transform[radius] for seen_gy, radius in pairs])

    size = len(layout) + len(own_gx)
    planes = np.arange(len(layout), size)
    matrix = np.zeros((size, size), complex)
    multipoles = []
    for sphere, rows, seen_gy in zip(
        basis.spheres_a, layout.slices, seen_from_atoms(own_gx), strict=True
    ):
        involved = np.append(np.arange(rows.start, rows.stop), planes)
        multipole_iy, energy_ii = _on_site(sphere, seen_gy, np.linalg.norm(own_gx, axis=1), cutoff)
        matrix[np.ix_(involved, involved)] += energy_ii
        multipoles.append(np.zeros((size, len(l_y)), complex))
        multipoles[-1][involved] = multipole_iy

    multipole_iy = np.hstack(multipoles)
    between_yy = np.zeros((multipole_iy.shape[1],) * 2, complex)
    for start in range(0, len(kernel_g), _WAVES_AT_ONCE):
        part = slice(start, start + _WAVES_AT_ONCE)
        between_yy += gram(pseudo_charges(vectors_gx[part]) * np.sqrt(kernel_g[part, None]))
    between_yy = from_upper(between_yy)
    matrix += multipole_iy.conj() @ between_yy @ multipole_iy.T
    cross_gi = own_kernel_g[:, None] * pseudo_charges(own_gx).conj() @ multipole_iy.T
    matrix[planes] += cross_gi
    matrix[:, planes] += cross_gi.conj().T
    matrix[planes, planes] += own_kernel_g
    return matrix


def _on_site(
    sphere: ProductSphere, seen_gy: np.ndarray, length_g: np.ndarray, cutoff: float
) -> tuple[np.ndarray, np.ndarray]:
    """For one sphere's functions and all plane waves: the multipoles that are added as
    pseudo-charges, and the true less the smooth energy of the field inside the sphere."""
    radius, channels = sphere.mesh.radius, sphere.channels
    l, l_y = np.arange(_LMAX + 1), degrees(_LMAX)
    node, weight = np.polynomial.legendre.leggauss(20)
    r = radius * (node + 1) / 2
    scale_r = np.sqrt(2 * np.pi * radius * weight)
    order_l = pseudo_order(_LMAX, radius, cutoff)
    enclosed_lr = betainc(l[:, None] + 1.5, order_l[:, None] + 1, (r / radius) ** 2)
    pseudo_lr = scale_r * enclosed_lr / r ** (l[:, None] + 1)
    bessel_grl = bessel(l + 1, np.outer(length_g, r).ravel(), 1).reshape(len(length_g), len(r), -1)
    multipole_gl = bessel_multipoles(_LMAX, length_g, radius)
    field_glr = scale_r * r**2 * bessel_grl.transpose(0, 2, 1) - multipole_gl[..., None] * pseudo_lr

    own_iy = sphere.multipole_p[channels.radial_u, None] * np.eye(len(l_y))[channels.harmonic_u]
    own_iyr, plane_gyr = own_iy[..., None] * pseudo_lr[l_y], seen_gy[..., None] * field_glr[:, l_y]
    field_ix = np.concatenate([own_iyr, plane_gyr]).reshape(len(own_iy) + len(length_g), -1)
    energy_ii = -from_upper(gram(field_ix.T)).conj()
    energy_ii[: len(own_iy), : len(own_iy)] += channels.expand(sphere.energy_pp)
    return np.concatenate([own_iy, -seen_gy * multipole_gl[:, l_y]]), energy_ii

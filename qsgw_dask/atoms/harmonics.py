"""Real spherical harmonics, their products and their rotations."""

from functools import cache

import numpy as np


def degrees(lmax: int) -> np.ndarray:
    """l of each harmonic y = l² + l + m."""
    return np.repeat(np.arange(lmax + 1), 2 * np.arange(lmax + 1) + 1)


def harmonics(lmax: int, vectors_px: np.ndarray) -> np.ndarray:
    """Y[point, y] in the directions of the vectors; a zero vector counts as the z axis."""
    length_p = np.linalg.norm(vectors_px, axis=1)
    x, y, z = np.where(
        length_p > 1e-12, vectors_px.T / np.maximum(length_p, 1e-12), [[0], [0], [1]]
    )
    result_yp = np.empty(((lmax + 1) ** 2, len(length_p)))
    azimuth_p = np.ones(len(length_p), complex)
    diagonal = 1 / np.sqrt(4 * np.pi)
    for m in range(lmax + 1):
        previous, current = np.zeros_like(z), np.full_like(z, diagonal)
        for l in range(m, lmax + 1):
            if m == 0:
                result_yp[l * l + l] = current
            else:
                result_yp[l * l + l + m] = np.sqrt(2) * current * azimuth_p.real
                result_yp[l * l + l - m] = np.sqrt(2) * current * azimuth_p.imag
            up = np.sqrt((4 * (l + 1) ** 2 - 1) / ((l + 1) ** 2 - m * m))
            down = np.sqrt((l * l - m * m) / abs(4 * l * l - 1))
            previous, current = current, up * (z * current - down * previous)
        azimuth_p = azimuth_p * (x + 1j * y)
        diagonal *= np.sqrt((2 * m + 3) / (2 * m + 2))
    return np.ascontiguousarray(result_yp.T)


@cache
def angular_grid(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions and weights of a Gauss product rule that is exact up to `degree`."""
    z, weight = np.polynomial.legendre.leggauss(degree // 2 + 1)
    angle = 2 * np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1)
    ring = np.sqrt(1 - z * z)[:, None]
    points = np.stack(np.broadcast_arrays(ring * np.cos(angle), ring * np.sin(angle), z[:, None]))
    return points.reshape(3, -1).T, np.repeat(weight, degree + 1) * 2 * np.pi / (degree + 1)


@cache
def surface_gradients(lmax: int, degree: int) -> np.ndarray:
    """r ∇Y_y on `angular_grid(degree)`, as [Cartesian axis, point, y].

    From ∇²(x r^l Y) = 2 ∂(r^l Y)/∂x: the part of x̂ Y_l of degree l − 1 enters with the factor
    l + 1, and the part of degree l + 1 with the factor −l.
    """
    exact_px, weight_p = angular_grid(2 * lmax + 2)
    exact_py, l_y = harmonics(lmax + 1, exact_px), degrees(lmax)
    dipole_xyy = np.einsum("p,px,pa,pb->xab", weight_p, exact_px, exact_py, exact_py[:, : len(l_y)])
    factor_yy = np.where(degrees(lmax + 1)[:, None] < l_y, l_y + 1, -l_y)
    return harmonics(lmax + 1, angular_grid(degree)[0]) @ (factor_yy * dipole_xyy)


@cache
def gaunt(lmax_pair: int, lmax: int) -> np.ndarray:
    """∫ Y_a Y_b Y_c dΩ as [a, b, c], with a and b up to `lmax_pair` and c up to `lmax`."""
    points_px, weight_p = angular_grid(2 * lmax_pair + lmax)
    pair_py = harmonics(lmax_pair, points_px)
    product_pyy = pair_py[:, :, None] * pair_py[:, None, :]
    result = np.tensordot(product_pyy, weight_p[:, None] * harmonics(lmax, points_px), (0, 0))
    return np.where(np.abs(result) > 1e-12, result, 0.0)


def harmonic_rotation(lmax: int, rotation: np.ndarray) -> np.ndarray:
    """D with Y_y(R⁻¹r) = Σ_y' Y_y'(r) D[y', y]."""
    return _harmonic_rotation(lmax, rotation.tobytes())


@cache
def _harmonic_rotation(lmax: int, rotation: bytes) -> np.ndarray:
    points_px, weight_p = angular_grid(2 * lmax)
    turned_py = harmonics(lmax, points_px @ np.frombuffer(rotation).reshape(3, 3))
    return (weight_p[:, None] * harmonics(lmax, points_px)).T @ turned_py


@cache
def coupling_strength(lmax_pair: int, lmax: int) -> np.ndarray:
    """The squared Gaunt coefficients summed over all three m, as [l, l′, L]."""
    strength = gaunt(lmax_pair, lmax) ** 2
    for axis, top in enumerate((lmax_pair, lmax_pair, lmax)):
        strength = np.add.reduceat(strength, np.arange(top + 1) ** 2, axis)
    return strength

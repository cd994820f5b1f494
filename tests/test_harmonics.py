"""Real harmonics, Gaunt coefficients, rotations and the Bessel transforms of a sphere."""

from itertools import product
from math import factorial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.spatial.transform import Rotation
from scipy.special import sph_harm_y, spherical_jn

from qsgw_dask.atoms.bessel import (
    bessel,
    bessel_multipoles,
    plane_wave_harmonics,
    pseudo_transform,
)
from qsgw_dask.atoms.harmonics import (
    angular_grid,
    coupling_strength,
    degrees,
    gaunt,
    harmonic_rotation,
    harmonics,
)

VECTORS = np.vstack([np.random.default_rng(0).normal(size=(40, 3)), np.eye(3), -np.eye(3)])


def test_harmonics_are_the_real_forms_of_the_complex_ones():
    x, y, z = VECTORS.T
    found_py = harmonics(10, VECTORS)
    for l in range(11):
        for m in range(-l, l + 1):
            value_p = (-1) ** m * sph_harm_y(
                l, abs(m), np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
            )
            real_p = np.sqrt(2 if m else 1) * (value_p.imag if m < 0 else value_p.real)
            assert_allclose(found_py[:, l * l + l + m], real_p, atol=1e-12)


@pytest.mark.parametrize("degree", [0, 1, 6, 13, 20])
def test_angular_grid_is_exact_up_to_its_degree(degree):
    points_px, weight_p = angular_grid(degree)
    expected_y = np.sqrt(4 * np.pi) * (degrees(degree) == 0)
    assert_allclose(weight_p @ harmonics(degree, points_px), expected_y, atol=1e-12)


def test_gaunt_coefficients_expand_a_product_of_harmonics():
    pair_py = harmonics(4, VECTORS)
    found_pyy = np.einsum("abc,pc->pab", gaunt(4, 8), harmonics(8, VECTORS))
    assert_allclose(found_pyy, pair_py[:, :, None] * pair_py[:, None], atol=1e-12)


def test_coupling_strength_is_a_squared_3j_symbol():
    expected = np.zeros((5, 5, 8))
    for triple in product(*map(range, expected.shape)):
        half, odd = divmod(sum(triple), 2)
        if not odd and max(triple) <= half:
            value = factorial(half) ** 2 / factorial(2 * half + 1) / (4 * np.pi)
            for l in triple:
                value *= (2 * l + 1) * factorial(2 * half - 2 * l) / factorial(half - l) ** 2
            expected[triple] = value
    assert_allclose(coupling_strength(4, 7), expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("parity", [1, -1])
def test_rotation_matrix_turns_the_harmonics(seed, parity):
    rotation = parity * Rotation.random(rng=seed).as_matrix()
    expected_py = harmonics(8, np.linalg.solve(rotation, VECTORS.T).T)
    assert_allclose(harmonics(8, VECTORS) @ harmonic_rotation(8, rotation), expected_py, atol=1e-12)


@pytest.mark.parametrize("vector", [(0.3, -1.1, 0.7), (0.0, 0.0, 0.0)])
def test_partial_waves_add_up_to_a_plane_wave(vector):
    vector, lmax = np.array(vector), 24
    radial_py = bessel(degrees(lmax), np.linalg.norm(vector) * np.linalg.norm(VECTORS, axis=1))
    found_p = (radial_py * harmonics(lmax, VECTORS)) @ plane_wave_harmonics(lmax, vector[None])[0]
    assert_allclose(found_p, np.exp(1j * VECTORS @ vector), atol=1e-9)


@pytest.mark.parametrize("length", [0.0, 0.4, 3.0, 11.0])
def test_sphere_transforms_against_quadrature(length):
    radius, order_l = 1.9, np.array([9, 8, 5, 2, 2])

    def moment(l, order, function):
        def integrand(r):
            return r ** (l + 2) * (1 - (r / radius) ** 2) ** order * function(l, r)

        return quad(integrand, 0, radius, epsabs=1e-13)[0]

    def wave(l, r):
        return spherical_jn(l, length * r)

    multipole_l = [moment(l, 0, wave) for l in range(5)]
    pseudo_l = [moment(l, n, wave) / moment(l, n, lambda l, r: r**l) for l, n in enumerate(order_l)]
    length_g = np.array([length])
    assert_allclose(bessel_multipoles(4, length_g, radius)[0], multipole_l, atol=1e-8)
    assert_allclose(pseudo_transform(order_l, length_g, radius)[0], pseudo_l, atol=1e-8)

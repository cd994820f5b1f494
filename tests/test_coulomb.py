"""The Coulomb matrix of the product basis, and its eigenbasis."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_simpson, simpson
from scipy.interpolate import make_interp_spline
from scipy.linalg import block_diag
from scipy.special import spherical_jn

from qsgw_dask.atoms.harmonics import degrees, harmonics
from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.crystal.symmetry import little_group, with_time_reversal
from qsgw_dask.products.coulomb import coulomb_basis, coulomb_matrix, product_space, product_waves
from qsgw_dask.products.symmetry import function_chain, group_average

GENERAL = np.array([0.45, 0.4, -0.35])


def eigenbasis(products, qpoint):
    return coulomb_basis(products, product_space(products, qpoint))


def overlap_matrix(products, qpoint):
    grid, miller_gx = products.model.cell.grid, product_waves(products, qpoint)
    step_gg = grid.step[grid.differences(miller_gx, miller_gx)]
    return block_diag(np.eye(len(products.layout)), step_gg)


@pytest.mark.parametrize("qpoint", [np.zeros(3), np.array([0.01, 0, 0]), GENERAL])
def test_plane_waves_have_the_energy_four_pi_over_q_squared(sic_products, plane_wave_in, qpoint):
    reciprocal = sic_products.model.cell.crystal.reciprocal
    miller_gx = points_within(reciprocal, 1.35, qpoint)[0 if qpoint.any() else 1 :]
    length_g = np.linalg.norm((qpoint + miller_gx) @ reciprocal, axis=1)
    waves_ig = np.array([plane_wave_in(sic_products, qpoint, each) for each in miller_gx]).T
    waves_ig *= length_g / np.sqrt(4 * np.pi)
    found_gg = waves_ig.conj().T @ coulomb_matrix(sic_products, qpoint) @ waves_ig
    assert_allclose(found_gg, np.eye(len(length_g)), atol=1e-3)
    # The eigenbasis is a square root of the same interaction.
    root_mg = eigenbasis(sic_products, qpoint).conj().T @ overlap_matrix(sic_products, qpoint)
    root_mg = root_mg @ waves_ig
    assert_allclose(root_mg.conj().T @ root_mg, np.eye(len(length_g)), atol=1e-3)


def test_matrix_against_a_plain_fourier_sum(sic_products):
    """For the functions r^L Y_LM up to L = 2 and a few interstitial plane waves.

    They jump at the spheres, so the sum lacks a tail in 1 / cut-off³, which is extrapolated.
    """
    cell, crystal = sic_products.model.cell, sic_products.model.cell.crystal
    cutoff, l_y = 26.0, degrees(2)
    miller_gx = points_within(crystal.reciprocal, cutoff, GENERAL)
    vectors_gx = (GENERAL + miller_gx) @ crystal.reciprocal
    length_g = np.linalg.norm(vectors_gx, axis=1)
    own_wx = product_waves(sic_products, GENERAL)[:3]
    transfer_gwx = (miller_gx[:, None] - own_wx) @ crystal.reciprocal
    transfer_gw = np.maximum(np.linalg.norm(transfer_gwx, axis=2), 1e-9)
    step_gw = (transfer_gw < 1e-8) + 0j
    columns, rows = [], []
    for atom, sphere in enumerate(sic_products.spheres_a):
        radius, position = sphere.mesh.radius, crystal.positions_ax[atom]
        bessel_gy = spherical_jn(np.arange(1, 4), radius * length_g[:, None])[:, l_y]
        radial_gy = np.sqrt((2 * l_y + 3) * radius) * bessel_gy / length_g[:, None]
        phase_g = 4 * np.pi * np.exp(-1j * (vectors_gx @ position)) / np.sqrt(crystal.volume)
        columns.append(phase_g[:, None] * (-1j) ** l_y * harmonics(2, vectors_gx) * radial_gy)
        first_y = np.unique(sphere.channels.harmonic_u, return_index=True)[1][: len(l_y)]
        rows += list(sic_products.layout.slices[atom].start + first_y)
        form_gw = 4 * np.pi * radius**2 * spherical_jn(1, radius * transfer_gw) / transfer_gw
        step_gw -= form_gw * np.exp(-1j * (transfer_gwx @ position)) / cell.crystal.volume
    rows += list(len(sic_products.layout) + np.arange(len(own_wx)))
    scaled_gi = np.hstack([*columns, step_gw]) * (np.sqrt(4 * np.pi) / length_g[:, None])
    # A smooth step stands for the sum to infinity of terms that fall off as a power.
    outer_g = np.sin(np.pi * np.clip(2 * length_g / cutoff - 1, 0, 1)) ** 2
    x = np.linspace(0.5, 1, 1001)
    tail = 1 / (3 * np.trapezoid(np.sin(np.pi * (2 * x - 1)) ** 2 / x**4, x))
    exact_ii = (scaled_gi.conj().T * (1 + tail * outer_g)) @ scaled_gi
    assert_allclose(coulomb_matrix(sic_products, GENERAL)[np.ix_(rows, rows)], exact_ii, atol=1e-4)


def test_functions_without_a_multipole_feel_only_their_own_sphere(sic_products):
    matrix = coulomb_matrix(sic_products, GENERAL)
    assert_allclose(matrix, matrix.conj().T, atol=1e-10)
    for sphere, rows in zip(sic_products.spheres_a, sic_products.layout.slices, strict=True):
        mesh, channels = sphere.mesh, sphere.channels
        r, l_p = np.linspace(mesh.r[0], mesh.radius, 4001), channels.degree_f[:, None]
        charge_pr = make_interp_spline(mesh.r, sphere.radial_pr, k=7, axis=1)(r) * r
        inner_pr = cumulative_simpson(charge_pr * r**l_p, x=r, initial=0) / r ** (l_p + 1)
        half_pp = 4 * np.pi / (2 * l_p + 1) * simpson(inner_pr[:, None] * charge_pr, x=r)
        energy_pp = half_pp + half_pp.T
        exact_ii = np.zeros((len(channels), len(matrix)))
        exact_ii[:, rows] = channels.expand(energy_pp)
        neutral_i = sphere.multipole_p[channels.radial_u] == 0
        # The radial mesh has some ten points to a half wave of the least smooth functions.
        assert_allclose(matrix[rows][neutral_i], exact_ii[neutral_i], atol=5e-4)


def test_first_eigenfunction_near_gamma_is_the_plane_wave(sic_products, plane_wave_in):
    qpoint = np.array([0.01, -0.004, 0.007])
    length = np.linalg.norm(qpoint @ sic_products.model.cell.crystal.reciprocal)
    wave_i = overlap_matrix(sic_products, qpoint) @ plane_wave_in(sic_products, qpoint, np.zeros(3))
    share_m = np.abs(wave_i.conj() @ eigenbasis(sic_products, qpoint))
    assert_allclose(share_m * length / np.sqrt(4 * np.pi), np.eye(len(share_m))[0], atol=1e-6)


def test_eigenbasis_at_gamma_leaves_out_the_constant(sic_products, plane_wave_in):
    zero = np.zeros(3)
    constant_i = overlap_matrix(sic_products, zero) @ plane_wave_in(sic_products, zero, zero)
    assert_allclose(constant_i.conj() @ eigenbasis(sic_products, zero), 0, atol=1e-7)


def test_interaction_has_the_symmetry_of_the_little_group(sic_products):
    qpoint = np.array([0.5, 0.5, 0.0])
    group = little_group(with_time_reversal(sic_products.model.cell.operations), qpoint)
    functions_im = eigenbasis(sic_products, qpoint)
    chain = function_chain(product_space(sic_products, qpoint), functions_im, group)
    energy_mm = functions_im.conj().T @ overlap_matrix(sic_products, qpoint) @ functions_im
    assert_allclose(energy_mm, np.diag(np.sort(np.diag(energy_mm))[::-1]), atol=1e-8)
    assert_allclose(group_average(energy_mm[None], chain)[0], energy_mm, atol=1e-7)

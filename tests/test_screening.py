"""Transition weights, Im Π, the Hilbert transform and W."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import wofz

from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.crystal.tetrahedra import tetrahedra
from qsgw_dask.device.backend import from_upper
from qsgw_dask.products.weights import LONGEST_RUN
from qsgw_dask.response.chi0 import Transitions, add_im_chi0, amplitudes
from qsgw_dask.response.frequencies import hilbert_matrix, hilbert_transform, make_frequencies
from qsgw_dask.response.modes import screening_modes
from qsgw_dask.response.screened import (
    screened_interaction,
)
from qsgw_dask.response.tetrahedron import transition_weights
from qsgw_dask.settings.cutoffs import Cutoffs

# The tolerances below belong to these steps.
FREQUENCIES = make_frequencies(Cutoffs(bin_ratio=1.15, imaginary_points=12), 3.0, 1.5)
NODES = FREQUENCIES.nodes_j


def triangles(energy_p):
    """The triangle on each inner node at each energy, as [p, j]."""
    return np.array([np.interp(energy_p, NODES, unit) for unit in np.eye(len(NODES))[1:-1]]).T


def one_pair(lower_hc, upper_hc, weights_h):
    return transition_weights(
        lower_hc[..., None],
        upper_hc[..., None],
        lower_hc[0, :1],
        upper_hc[0, :1],
        0,
        weights_h,
        NODES,
    )[0, 0]


@pytest.mark.parametrize("full", [1, 2, 3, 4])
@pytest.mark.parametrize("empty", [1, 2, 3, 4])
def test_weights_against_sampling_for_every_cut_by_the_fermi_surface(full, empty):
    rng = np.random.default_rng([full, empty])
    sign_c = np.where(np.arange(4) < np.array([[full], [empty]]), 1, -0.3)
    lower_c, upper_c = rng.permuted(sign_c, axis=1) * rng.uniform(0.1, 0.6, (2, 4)) * [[-1], [1]]
    count = 200_000
    lower_p, upper_p = np.array([lower_c, upper_c]) @ rng.dirichlet(np.ones(4), count).T
    expected_j = triangles((upper_p - lower_p)[(lower_p < 0) & (upper_p > 0)]).sum(axis=0) / count
    found_j = one_pair(lower_c[None], upper_c[None], np.ones(1))
    assert expected_j.sum() > 0.01
    deviation_j = np.sqrt((expected_j + 1 / count) / count)
    assert_allclose((found_j - expected_j) / deviation_j, 0, atol=4)


@pytest.mark.parametrize("spread", [0.0, 1e-13, 1e-7])
@pytest.mark.parametrize("energy", [0.4321, NODES[15]])
def test_flat_bands_give_a_delta_function(energy, spread):
    upper_hc = energy / 2 + spread * np.array([[0.0, 1, -1, 2]])
    found_j = one_pair(np.full((1, 4), -energy / 2), upper_hc, np.ones(1))
    assert_allclose(found_j, triangles([energy])[0], atol=1e-10 + 1e3 * spread)


@pytest.mark.parametrize("pattern", [(0, 0, 0, 1), (0, 0, 1, 1), (0, 1, 1, 1), (0, 1, 1, 2)])
def test_equal_corners_keep_weight_and_mean_energy(pattern):
    upper_hc = 0.1 + 0.3 * np.array([pattern])
    found_j = one_pair(np.full((1, 4), -0.1), upper_hc, np.ones(1))
    assert_allclose([found_j.sum(), found_j @ NODES[1:-1]], [1, upper_hc.mean() + 0.1], rtol=1e-10)


def test_multiplets_share_their_weight_and_high_bands_are_flat():
    rng = np.random.default_rng(0)
    lower_hcn = np.sort(rng.uniform(-0.6, -0.2, (1, 4, 4)))
    upper_hcn = np.sort(rng.uniform(0.1, 0.5, (1, 4, 4)))
    lower_hcn[0, 0, :2], upper_t = -0.6, np.append(upper_hcn[0, 0, 2:], 1.7)
    found_ntj = transition_weights(
        lower_hcn, upper_hcn, lower_hcn[0, 0, :2], upper_t, 2, np.ones(1), NODES
    )
    for t, upper_hc in enumerate([upper_hcn[..., 2], upper_hcn[..., 3], np.full((1, 4), 1.7)]):
        mean_j = np.mean(
            [one_pair(lower_hcn[..., n], upper_hc, np.ones(1)) for n in (0, 1)], axis=0
        )
        assert_allclose(found_ntj[:, t], [mean_j, mean_j], atol=1e-12)


@pytest.mark.parametrize("length", [0.4, 1.3])
def test_electron_gas_gives_the_lindhard_function_and_the_f_sum_rule(length):
    """One spin, with k_F = 1. Linear interpolation errs by the square of the step, 0.1 k_F."""
    step = 0.06 * (1 - 2 * np.eye(3))
    division, qpoint = tetrahedra(step, (1, 1, 1)), length * np.array([0.6, 0.48, 0.64])
    points_jx = points_within(step, 1.15)
    corners_tcx = (points_jx[:, None, None] + division.steps_hcx).reshape(-1, 4, 3) @ step
    weights_h = np.tile(division.weights_h, len(points_jx)) * abs(np.linalg.det(step / (2 * np.pi)))
    lower_hc, upper_hc = (np.sum((corners_tcx + q) ** 2, axis=2) / 2 - 0.5 for q in (0, qpoint))
    spectrum_j = one_pair(lower_hc, upper_hc, weights_h)
    assert_allclose(2 * spectrum_j @ NODES[1:-1], length**2 / (6 * np.pi**2), rtol=0.01)

    points_w = FREQUENCIES.points_w + 1e-12j

    def branch(x):
        return (1 - x * x) * (np.log(x + 1) - np.log(x - 1))

    minus_w, plus_w = points_w / length - length / 2, points_w / length + length / 2
    exact_w = (-1 + (branch(minus_w) - branch(plus_w)) / (2 * length)) / (4 * np.pi**2)
    found_w = hilbert_matrix(NODES, FREQUENCIES.points_w) @ spectrum_j
    imaginary = len(FREQUENCIES.imaginary_w)
    assert_allclose(found_w[:imaginary], exact_w[:imaginary], rtol=0.01)
    # On the real axis the steps of 15 % also round the kinks of the spectrum.
    assert_allclose(found_w[imaginary:], exact_w[imaginary:], rtol=0.03)


def test_hilbert_transform_of_single_poles_on_the_imaginary_axis():
    pole_p = np.random.default_rng(1).uniform(0.05, 3.0, 50)
    points_w = 1j * FREQUENCIES.imaginary_w
    exact_wp = 2 * pole_p / (points_w[:, None] ** 2 - pole_p**2)
    found_wp = hilbert_matrix(NODES, points_w) @ triangles(pole_p).T
    # A single pole sees the error of a piecewise linear kernel, of second order in the step.
    step_p = np.diff(NODES)[np.searchsorted(NODES, pole_p) - 1]
    assert_allclose((found_wp / exact_wp - 1) / (step_p / pole_p) ** 2, 0, atol=0.25)


def test_hilbert_transform_of_many_poles_on_the_imaginary_axis():
    pole_p = np.linspace(0.01, 3, 6000)
    weight_p, points_w = np.exp(-(((pole_p - 0.9) / 0.25) ** 2)), 1j * FREQUENCIES.imaginary_w
    exact_w = 2 * pole_p / (points_w[:, None] ** 2 - pole_p**2) @ weight_p
    found_w = hilbert_matrix(NODES, points_w) @ (weight_p @ triangles(pole_p))
    assert_allclose(found_w, exact_w, rtol=1e-4)


@pytest.mark.parametrize("damping", [0.0, FREQUENCIES.damping])
def test_hilbert_transform_of_a_gaussian_band_on_the_real_axis(damping):
    centre, width = 0.7, 0.15
    pole_p = np.linspace(0, 2, 8001)
    density_p = np.exp(-(((pole_p - centre) / width) ** 2) / 2)
    spectrum_j = density_p / density_p.sum() @ triangles(pole_p)
    points_w = FREQUENCIES.real_w * (1 + 1j * damping)
    up_w, down_w = (wofz((points_w - at) / (np.sqrt(2) * width)) for at in (centre, -centre))
    exact_w = -1j * np.sqrt(np.pi / 2) / width * (up_w - down_w)
    found_w = hilbert_matrix(NODES, points_w) @ spectrum_j
    # The steps near the peak are two thirds of its width.
    error = (0.01 if damping else 0.05) * np.abs(exact_w).max()
    assert_allclose(found_w, exact_w, rtol=0, atol=error)


@pytest.mark.parametrize("dtype", [float, complex])
def test_bins_and_scatters_longer_than_one_run_are_the_direct_sums(dtype):
    rng, count = np.random.default_rng(3), 2 * LONGEST_RUN + 5
    z_pm = (rng.normal(size=(count, 3, 2)) @ ([1, 1j] if dtype is complex else [1, 0])).astype(
        dtype
    )
    weight_pj = rng.uniform(size=(count, 3)) * (rng.uniform(size=(count, 3)) < [2, 0, 0.1])
    [block] = amplitudes(weight_pj[None]).in_blocks([slice(0, count)], 3).like(z_pm)
    im_chi0_jmm, total_pm = np.zeros((3, 3, 3), dtype), np.zeros_like(z_pm)
    add_im_chi0(im_chi0_jmm, [Transitions(z_pm, block)] * 2)
    expected_jmm = 2 * np.einsum("pj,pm,pn->jmn", weight_pj, z_pm, z_pm.conj())
    assert_allclose(from_upper(im_chi0_jmm), expected_jmm, atol=1e-9)
    for _, entries in block.runs():
        block.scatter(entries, z_pm[block.pair_x[entries]], total_pm)
    assert_allclose(total_pm, np.sqrt(weight_pj).sum(axis=1)[:, None] * z_pm)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_w_from_transitions_is_that_of_the_rpa_eigenmodes(dtype):
    rng = np.random.default_rng(2)
    pole_p = rng.uniform(0.2, 2.5, 30)
    z_pm = 0.15 * rng.normal(size=(30, 5, 2)) @ [1, 1j]
    im_chi0_jmm = np.zeros((len(NODES) - 2, 5, 5), dtype)
    for rows in (slice(0, 11), slice(11, None)):
        own_pm, weights = z_pm[rows].astype(dtype), amplitudes(triangles(pole_p[rows])[None])
        [block] = weights.in_blocks([slice(0, len(own_pm))], len(im_chi0_jmm)).like(own_pm)
        add_im_chi0(im_chi0_jmm, [Transitions(own_pm, block)])
    im_chi0_jmm = from_upper(im_chi0_jmm)
    expected_jmm = np.einsum("pj,pm,pn->jmn", triangles(pole_p), z_pm, z_pm.conj())
    assert_allclose(im_chi0_jmm, expected_jmm, atol=10 * np.finfo(dtype).eps)

    points_w = 1j * FREQUENCIES.imaginary_w
    found_wmm = screened_interaction(
        hilbert_transform(im_chi0_jmm, hilbert_matrix(NODES, points_w).astype(dtype))
    )
    coupling_mp = z_pm.T * np.sqrt(2 * pole_p)
    square_s, modes_ps = np.linalg.eigh(np.diag(pole_p**2) + coupling_mp.conj().T @ coupling_mp)
    amplitude_ms, resonance_ws = coupling_mp @ modes_ps, 1 / (points_w[:, None] ** 2 - square_s)
    exact_wmm = np.einsum("ms,ws,ns->wmn", amplitude_ms, resonance_ws, amplitude_ms.conj())
    assert found_wmm.dtype == dtype
    assert_allclose(found_wmm, exact_wmm, atol=1e-3)


@pytest.mark.parametrize(("tolerance", "count"), [(5.0, 1), (0.5, 1), (0.1, 4), (1e-3, 5)])
def test_screening_modes_are_the_strongest_in_whole_multiplets(tolerance, count):
    strength_m = np.array([2.0, 0.1 + 1e-9, 0.1, 0.1 - 1e-9, 0.01, 1e-5])
    unitary = np.linalg.qr(np.random.default_rng(3).normal(size=(6, 6, 2)) @ [1, 1j])[0]
    strength_mm = (unitary * strength_m) @ unitary.conj().T
    modes = screening_modes(strength_mm, tolerance)
    assert_allclose(modes.conj().T @ strength_mm @ modes, np.diag(strength_m[:count]), atol=1e-12)

"""The product basis and Z, against quadrature in real space and against sum rules."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qsgw_dask.atoms.harmonics import angular_grid, degrees, harmonics
from qsgw_dask.products.coulomb import product_waves
from qsgw_dask.products.matrix_elements import project

KPOINT = np.array([0.11, 0.23, -0.31])
QPOINT = np.array([0.45, 0.4, -0.35])
# k + q, folded back into the zone by an umklapp.
FOLDED = (KPOINT + QPOINT + 0.5) % 1 - 0.5
ZERO = np.zeros(3)


@pytest.fixture(scope="module")
def pair(sic, sic_products, states_at, z_of):
    """Valence states at k, valence and conduction states at k + q, and their Z."""
    lower, upper = states_at(sic, KPOINT), states_at(sic, FOLDED).waves[:8]
    return lower.waves[:4], upper, z_of(sic_products, QPOINT, lower.masked[:4], upper)


def test_radial_products_are_orthonormal_and_only_the_first_has_a_multipole(sic_products):
    for sphere in sic_products.spheres_a:
        l_p, weighted_pr = sphere.channels.degree_f, sphere.radial_pr * sphere.mesh.weights
        overlap_pp = weighted_pr @ sphere.radial_pr.T * (l_p[:, None] == l_p)
        assert_allclose(overlap_pp, np.eye(len(l_p)), atol=1e-8)
        multipole_p = np.sum(weighted_pr * sphere.mesh.r ** (l_p[:, None] + 1), axis=1)
        assert_allclose(multipole_p, sphere.multipole_p, atol=1e-8)
        assert np.array_equal(np.abs(multipole_p) > 1e-8, np.diff(l_p, prepend=-1) > 0)


def test_z_of_the_constant_function_is_the_overlap(
    sic, sic_products, states_at, z_of, plane_wave_in
):
    states = states_at(sic, KPOINT)
    z_int = z_of(sic_products, ZERO, states.masked[:8], states.waves[:8])
    constant_i = plane_wave_in(sic_products, ZERO, ZERO) * np.sqrt(sic.cell.crystal.volume)
    # Z leaves out the part of the states above `pair_lmax`.
    assert_allclose(project(z_int, constant_i.conj()[:, None])[..., 0], np.eye(8), atol=1e-3)


def test_interstitial_z_against_quadrature(sic, sic_products, pair, plane_part):
    """The integral over the cell on a uniform grid, less Gauss rules in the spheres."""
    cell, crystal = sic.cell, sic.cell.crystal
    lower, upper, z_int = pair
    highest = 2 * cell.plane_cutoff + cell.product_cutoff
    size = int(highest * np.linalg.norm(crystal.lattice, axis=1).max() / (2 * np.pi)) + 1
    points = [np.array(list(product(range(size), repeat=3))) / size @ crystal.lattice]
    weights = [np.full(size**3, crystal.volume / size**3)]
    node_r, weight_r = np.polynomial.legendre.leggauss(14)
    directions_px, weight_p = angular_grid(31)
    for species, position in zip(cell.species_a, crystal.positions_ax, strict=True):
        r = species.radius * (node_r + 1) / 2
        points.append(position + (r[:, None, None] * directions_px).reshape(-1, 3))
        weights.append(-np.outer(species.radius / 2 * weight_r * r * r, weight_p).ravel())
    points_px = np.concatenate(points)
    vectors_gx = (QPOINT + product_waves(sic_products, QPOINT)) @ crystal.reciprocal
    basis_gp = np.exp(-1j * (vectors_gx @ points_px.T)) * np.concatenate(weights)
    lower_pn, upper_pt = (plane_part(crystal, each, points_px) for each in (lower, upper))
    exact_gnt = np.tensordot(basis_gp, lower_pn.conj()[:, :, None] * upper_pt[:, None], 1)
    found_gnt = z_int[len(sic_products.layout) :]
    assert_allclose(found_gnt, exact_gnt / np.sqrt(crystal.volume), atol=1e-7)


@pytest.mark.parametrize("atom", [0, 1])
def test_sphere_z_keeps_the_multipoles_and_the_field_of_a_product(
    sic, sic_products, pair, sphere_part, atom
):
    lower, upper, z_int = pair
    sphere = sic_products.spheres_a[atom]
    mesh, channels, pair_lmax = sphere.mesh, sphere.channels, sphere.pair_channels.lmax
    directions_px, weight_p = angular_grid(2 * pair_lmax + channels.lmax)
    lower_rpn, upper_rpt = (
        sphere_part(sic, each, atom, directions_px, pair_lmax) for each in (lower, upper)
    )
    project_py = weight_p[:, None] * harmonics(channels.lmax, directions_px)
    exact_ntyr = np.einsum(
        "rpn,rpt,py->ntyr", lower_rpn.conj(), upper_rpt, project_py, optimize=True
    )
    l_y = degrees(channels.lmax)
    radial_ir = sphere.radial_pr[channels.radial_u] * mesh.r
    functions_iyr = np.eye(len(l_y))[channels.harmonic_u, :, None] * radial_ir[:, None]
    own_int = z_int[sic_products.layout.slices[atom]]
    error_ntyr = np.tensordot(own_int, functions_iyr, (0, 0)) - exact_ntyr

    # Above `pair_lmax` the states give their charge and nothing else.
    rows = sic.layout.slices[atom]
    high = slice(rows.start + len(sphere.pair_channels), rows.stop)
    charge_nt = lower.sphere_un[high].conj().T @ upper.sphere_un[high]
    multipole_nty = (error_ntyr * mesh.r ** l_y[:, None]) @ mesh.weights
    assert_allclose(
        multipole_nty, charge_nt[..., None] * (l_y == 0) / np.sqrt(4 * np.pi), atol=1e-8
    )
    energy_nty = (error_ntyr.conj() * mesh.potential(error_ntyr, l_y)).real @ mesh.weights
    assert_allclose(energy_nty.sum(axis=2), 0, atol=sic.cell.cutoffs.product_tolerance)


def test_z_does_not_depend_on_the_zone_that_the_states_are_in(
    sic, sic_products, states_at, z_of, pair
):
    lower = states_at(sic, KPOINT + np.array([1, -2, 0])).masked[:4]
    z_int = z_of(sic_products, QPOINT, lower, states_at(sic, KPOINT + QPOINT).waves[:8])
    assert_allclose(np.abs(z_int), np.abs(pair[2]), atol=1e-7)


def test_single_precision_z_has_single_precision_errors(sic, sic_products, states_at, z_of, pair):
    masked = states_at(sic, KPOINT).masked[:4].astype(np.complex64)
    z_int = z_of(sic_products, QPOINT, masked, pair[1].astype(np.complex64))
    assert z_int.dtype == np.complex64
    assert_allclose(z_int, pair[2], atol=1e-6)


def test_plane_wave_elements_are_complete_and_obey_the_f_sum_rule(
    sic, sic_products, states_at, z_of, plane_wave_in
):
    """Σ_t |⟨t|exp(iq·r)|n⟩|² is 1, and weighted by ε_t − ε_n it is q²/2 for the states at Γ."""
    crystal, qpoint = sic.cell.crystal, np.array([0.2, 0.3, 0.1])
    lower, upper = states_at(sic, ZERO), states_at(sic, qpoint)
    wave_i = plane_wave_in(sic_products, qpoint, ZERO) * np.sqrt(crystal.volume)
    # The four sp bands, above any semicore shell.
    bands = slice(round(sic.cell.electrons / 2) - 4, round(sic.cell.electrons / 2))
    z_int = z_of(sic_products, qpoint, lower.masked[bands], upper.waves)
    strength_nt = np.abs(project(z_int, wave_i.conj()[:, None])[..., 0]) ** 2
    # The basis lacks the core states: a few per mille of the weight, several Hartree down.
    assert_allclose(strength_nt.sum(axis=1), 1, rtol=3e-3)
    moment = np.sum(strength_nt * (upper.energy_n - lower.energy_n[bands, None])) / 4
    assert_allclose(moment, np.sum((qpoint @ crystal.reciprocal) ** 2) / 2, rtol=0.06)

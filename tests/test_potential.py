"""Densities and potentials against sums and values in real space."""

import numpy as np
import pytest
from fields import sphere_integrals
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.special import erfc

from qsgw_dask.atoms.functionals import lda
from qsgw_dask.atoms.harmonics import angular_grid, harmonics
from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.crystal.mesh import reduce_mesh
from qsgw_dask.crystal.symmetry import with_time_reversal
from qsgw_dask.dft.basis import operator_matrices
from qsgw_dask.dft.density import (
    core_density,
    density_matrix,
    starting_density,
    valence_density,
)
from qsgw_dask.dft.electrostatics import electrostatic_potential
from qsgw_dask.dft.exchange_correlation import xc_potential
from qsgw_dask.dft.field import Y00, Field, symmetrise, zero_field
from qsgw_dask.dft.model import local_operator
from qsgw_dask.dft.residuals import kerker

DIRECTIONS, WEIGHTS = angular_grid(19)


def integral(cell, field):
    """∫ f over the cell, for each spin."""
    between_s = (field.planes_sg @ cell.grid.step[cell.grid.position_g].conj()).real
    return cell.crystal.volume * between_s + sphere_integrals(cell, field).sum(axis=0)


def distances(crystal, points_px, atom, reach):
    """From each point to the images of one atom."""
    offset_px = points_px @ np.linalg.inv(crystal.lattice) - crystal.fractions_ax[atom]
    images_pix = (offset_px - np.rint(offset_px))[:, None] + points_within(crystal.lattice, reach)
    return np.linalg.norm(images_pix @ crystal.lattice, axis=2)


def interstitial_points(cell):
    points_px = np.random.default_rng(0).random((100, 3)) @ cell.crystal.lattice
    outside_ap = [
        distances(cell.crystal, points_px, atom, 12.0).min(axis=1) > species.radius
        for atom, species in enumerate(cell.species_a)
    ]
    return points_px[np.all(outside_ap, axis=0)]


def between(cell, field, points_px):
    return np.exp(1j * (points_px @ cell.grid.vectors_gx.T)) @ field.planes_sg[0]


def on_shells(cell, function, atom, radii_r):
    """Harmonics [y, r] of a function of Cartesian points."""
    points_rpx = cell.crystal.positions_ax[atom] + radii_r[:, None, None] * DIRECTIONS
    values_rp = function(points_rpx.reshape(-1, 3)).reshape(len(radii_r), -1)
    return (WEIGHTS * harmonics(cell.cutoffs.lmax, DIRECTIONS).T) @ values_rp.T


def cosine_field(cell, mean, amplitude_c, miller_cx):
    """mean + Σ_c 2 Re(amplitude exp(iG·r)), as a field and as a function."""

    def function(points_px):
        waves_pc = np.exp(1j * (points_px @ (miller_cx @ cell.crystal.reciprocal).T))
        return mean + 2 * (waves_pc @ amplitude_c).real

    def row(miller):
        return np.all(cell.grid.miller_gx == miller, axis=1)

    planes_g = row(0) * complex(mean)
    for amplitude, miller in zip(amplitude_c, miller_cx, strict=True):
        planes_g += row(miller) * amplitude + row(-miller) * np.conj(amplitude)
    spheres = [on_shells(cell, function, a, s.mesh.r)[None] for a, s in enumerate(cell.species_a)]
    return Field(tuple(spheres), planes_g[None]), function


def ewald_potential(crystal, points_px):
    """Of the nuclei in a uniform background, up to a constant."""
    split = 0.5
    vectors_gx = points_within(crystal.reciprocal, 9 * split)[1:] @ crystal.reciprocal
    square_g = np.sum(vectors_gx**2, axis=1)
    kernel_g = 4 * np.pi / crystal.volume * np.exp(-square_g / (4 * split**2)) / square_g
    result_p = np.zeros(len(points_px))
    for atom, number in enumerate(crystal.numbers_a):
        distance_pi = distances(crystal, points_px, atom, 17.0)
        smooth_p = np.cos((points_px - crystal.positions_ax[atom]) @ vectors_gx.T) @ kernel_g
        result_p -= number * (smooth_p + np.sum(erfc(split * distance_pi) / distance_pi, axis=1))
    return result_p


def test_poisson_solver_against_ewald_and_plane_waves(sic):
    """Point nuclei in a gas of electrons that is uniform but for two waves."""
    cell, crystal = sic.cell, sic.cell.crystal
    amplitude_c, miller_cx = np.array([0.02 + 0.03j, -0.01j]), np.array([[1, 0, 0], [0, 1, 1]])
    mean = crystal.numbers_a.sum() / crystal.volume
    density, _ = cosine_field(cell, mean, amplitude_c, miller_cx)
    kernel_c = 4 * np.pi / np.sum((miller_cx @ crystal.reciprocal) ** 2, axis=1)
    _, of_waves = cosine_field(cell, 0.0, kernel_c * amplitude_c, miller_cx)
    potential = electrostatic_potential(cell, density)

    def exact(points_px):
        return ewald_potential(crystal, points_px) + of_waves(points_px)

    points_px = interstitial_points(cell)
    shift_p = between(cell, potential, points_px) - exact(points_px)
    shift = shift_p.real.mean()
    assert_allclose(shift_p, shift, rtol=0, atol=1e-4)
    shells = [-150, -40, -10, -1]
    for atom, species in enumerate(cell.species_a):
        exact_yr = on_shells(cell, lambda at: exact(at) + shift, atom, species.mesh.r[shells])
        assert_allclose(potential.spheres[atom][0][:, shells], exact_yr, rtol=1e-6, atol=1e-4)


def test_a_wave_integrates_to_nothing_over_spheres_and_interstitial(sic):
    field, _ = cosine_field(sic.cell, 0.3, np.array([0.5 - 0.8j]), np.array([[1, 1, 1]]))
    assert_allclose(integral(sic.cell, field), 0.3 * sic.cell.crystal.volume, rtol=1e-6)


def overlapping_atoms(cell, points_px):
    total_p = 0
    for atom, species in enumerate(cell.species_a):
        r = species.atom.mesh.r
        charge_r = sum(shell.electrons * shell.state.charge_r for shell in species.atom.shells)
        density = CubicSpline(r, charge_r / (4 * np.pi * r * r))
        total_p += density(distances(cell.crystal, points_px, atom, 20.0)).sum(axis=1)
    return total_p


def test_starting_density_and_its_xc_potential_against_a_sum_over_atoms(sic):
    cell = sic.cell
    density = starting_density(cell)
    potential = xc_potential(cell, density)

    def exact_density(points_px):
        return overlapping_atoms(cell, points_px)

    def exact_potential(points_px):
        return lda(exact_density(points_px)[None])[1][0]

    points_px, shells = interstitial_points(cell), [-60, -15, -1]
    for field, exact, error in ((density, exact_density, 1e-4), (potential, exact_potential, 1e-3)):
        assert_allclose(between(cell, field, points_px), exact(points_px), rtol=0, atol=error)
        for atom, species in enumerate(cell.species_a):
            exact_yr = on_shells(cell, exact, atom, species.mesh.r[shells])
            assert_allclose(field.spheres[atom][0][:, shells], exact_yr, rtol=0, atol=error / Y00)


def test_starting_and_core_densities_hold_their_electrons(sic):
    cell, total = sic.cell, sic.cell.crystal.numbers_a.sum()
    assert_allclose(integral(cell, starting_density(cell)), total, rtol=0, atol=1e-4)
    assert_allclose(integral(cell, core_density(cell)), total - cell.electrons, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["zincblende", "helix"])
def test_symmetrised_field_is_the_mean_over_moved_points(model_of, name):
    cell = model_of(name).cell
    miller_cx = np.array([[1, 0, 0], [1, 1, 0], [0, 1, 1], [2, -1, 1]])
    field, function = cosine_field(cell, 0.1, np.exp(1j * np.arange(1, 5)), miller_cx)
    field = symmetrise(cell, field)

    def exact(points_px):
        moved = [
            points_px @ each.rotation.T + each.translation @ cell.crystal.lattice
            for each in cell.operations
        ]
        return np.mean([function(each) for each in moved], axis=0)

    points_px = interstitial_points(cell)
    assert_allclose(between(cell, field, points_px), exact(points_px), atol=1e-10)
    for atom, species in enumerate(cell.species_a):
        exact_yr = on_shells(cell, exact, atom, species.mesh.r[[-30]])
        assert_allclose(field.spheres[atom][0][:, [-30]], exact_yr, atol=1e-8)


def test_density_of_irreducible_points_is_the_sum_over_the_whole_mesh(
    sic, states_at, plane_part, sphere_part
):
    cell = sic.cell
    mesh = reduce_mesh((2, 2, 2), with_time_reversal(cell.operations))
    occupied = [
        ([states_at(sic, kpoint).waves[:4]], np.full((1, 4), weight))
        for kpoint, weight in zip(mesh.kpoints_kx, mesh.weights_k, strict=True)
    ]
    density = valence_density(sic, density_matrix(sic, occupied))
    assert_allclose(integral(cell, density), 8, rtol=1e-9)

    everywhere = [states_at(sic, kpoint).waves[:4] for kpoint in mesh.points_jx]
    points_px = interstitial_points(cell)
    values_jpn = np.array([plane_part(cell.crystal, each, points_px) for each in everywhere])
    exact_p = 2 * np.sum(np.abs(values_jpn) ** 2, axis=2).mean(axis=0)
    assert_allclose(between(cell, density, points_px), exact_p, atol=1e-8)
    project_yp = WEIGHTS * harmonics(cell.cutoffs.lmax, DIRECTIONS).T
    for atom, species in enumerate(cell.species_a):
        values_jrpn = np.array([sphere_part(sic, each, atom, DIRECTIONS) for each in everywhere])
        exact_pr = 2 * np.sum(np.abs(values_jrpn) ** 2, axis=3).mean(axis=0).T / species.mesh.r**2
        assert_allclose(density.spheres[atom][0], project_yp @ exact_pr, atol=1e-7)


def test_matrix_of_a_wave_joins_the_free_states_that_differ_by_it(empty_lattice, states_at):
    cell, kpoint = empty_lattice.cell, np.array([0.11, 0.23, -0.31])
    amplitude, miller = 0.6 + 0.8j, np.array([1, 1, 1])
    field, _ = cosine_field(cell, 0.2, np.array([amplitude]), miller[None])
    waves = states_at(empty_lattice, kpoint).waves[:6]
    # Each state is one plane wave, in the order of their lengths, times a phase.
    phase_n = np.exp(1j * np.angle(np.diag(waves.plane_gn)))
    joined_nn = np.all(waves.miller_gx[:6, None] - waves.miller_gx[:6] == miller, axis=2)
    upper_nn = amplitude * joined_nn * np.outer(phase_n.conj(), phase_n)
    assert joined_nn.any()
    found_nn = operator_matrices(empty_lattice, waves, local_operator(empty_lattice, field))[0]
    assert_allclose(found_nn, 0.2 * np.eye(6) + upper_nn + upper_nn.conj().T, atol=2e-3)


def test_kerker_scales_a_long_wave_in_the_spheres_too(model_of):
    cell = model_of("wurtzite").cell
    grid, lmax = cell.grid, cell.cutoffs.lmax
    vector = grid.vectors_gx[1]
    length = np.linalg.norm(vector)
    assert length < 0.7
    planes_g = 0.5 * np.exp(0.4j * grid.vectors_gx @ vector) * np.isclose(grid.length_g, length)
    spheres = []
    for species, position in zip(cell.species_a, cell.crystal.positions_ax, strict=True):
        directions_px, weight_p = angular_grid(3 * lmax)
        points_rpx = position + species.mesh.r[:, None, None] * directions_px
        values_rp = np.cos(points_rpx @ vector + 0.4 * length**2)
        spheres.append(((values_rp * weight_p) @ harmonics(lmax, directions_px)).T[None])
    wave = Field(tuple(spheres), planes_g[None]).vector()
    found = kerker(cell)(wave)
    assert_allclose(found, length**2 * wave, atol=1e-6)
    assert_allclose(integral(cell, zero_field(cell).with_vector(found)), 0, atol=1e-5)

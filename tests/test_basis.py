"""The PMT basis and its eigenstates."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qsgw_dask.atoms.harmonics import angular_grid, harmonics
from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.crystal.symmetry import little_group, with_time_reversal
from qsgw_dask.device.backend import from_upper
from qsgw_dask.dft.basis import make_basis, operator_matrices
from qsgw_dask.dft.core import core_states
from qsgw_dask.dft.states import make_states
from qsgw_dask.units import HARTREE

GENERAL = np.array([0.11, 0.23, -0.31])


@pytest.mark.parametrize("kpoint", [(0, 0, 0), (0.5, 0.5, 0), GENERAL])
def test_empty_lattice_has_free_electron_bands(empty_lattice, states_at, kpoint):
    reciprocal, kpoint = empty_lattice.cell.crystal.reciprocal, np.array(kpoint)
    vectors_gx = (kpoint + points_within(reciprocal, np.sqrt(2), kpoint)) @ reciprocal
    exact_n = np.sum(vectors_gx**2, axis=1) / 2
    found_n = states_at(empty_lattice, kpoint).energy_n[: len(exact_n)]
    assert_allclose(found_n * HARTREE, exact_n * HARTREE, rtol=0, atol=0.005)


@pytest.mark.parametrize("kpoint", [(0, 0, 0), GENERAL])
def test_pmt_levels_lie_just_above_those_of_full_lapw(sic, states_at, kpoint):
    lapw = replace(sic, cell=replace(sic.cell, apw_cutoff=sic.cell.plane_cutoff))
    limit_n = make_basis(lapw, np.array(kpoint)).energy_b[:8]
    excess_n = (states_at(sic, kpoint).energy_n[:8] - limit_n) * HARTREE
    assert excess_n.min() > -1e-4
    assert_allclose(excess_n, 0, atol=0.02)


def test_basis_diagonalises_kinetic_energy_plus_the_potential_of_its_model(sic):
    basis = make_basis(sic, GENERAL)
    waves, grid = basis.waves, sic.cell.grid
    vectors_gx = (GENERAL + waves.miller_gx) @ sic.cell.crystal.reciprocal
    step_gg = grid.step[grid.differences(waves.miller_gx, waves.miller_gx)]
    kinetic_bb = (
        waves.plane_gn.conj().T @ (step_gg * (vectors_gx @ vectors_gx.T) / 2) @ waves.plane_gn
    )
    for sphere, rows in zip(sic.augmentation_a, sic.layout.slices, strict=True):
        kinetic_uu = sphere.channels.expand(sphere.kinetic_ff)
        kinetic_bb += waves.sphere_un[rows].conj().T @ kinetic_uu @ waves.sphere_un[rows]
    hamiltonian_bb = kinetic_bb + operator_matrices(sic, waves, sic.reference)[0]
    assert_allclose(hamiltonian_bb, np.diag(basis.energy_b), atol=1e-7)


@pytest.mark.parametrize("real", [False, True])
def test_states_do_not_depend_on_the_choices_of_the_eigensolver(sic, real, monkeypatch):
    """Γ has multiplets, and time reversal fixes it."""
    reversal = with_time_reversal(sic.cell.operations[:1])[1] if real else None

    def solve():
        basis = make_basis(sic, np.zeros(3), reversal)
        return basis, make_states(sic, basis, np.diag(basis.energy_b), 12)

    def turned_eigh(matrix, solver=np.linalg.eigh):
        random = np.random.default_rng(0).normal(size=(2, *matrix.shape))
        turn = np.linalg.qr(random[0] if real else random[0] + 1j * random[1])[0]
        # The solver reads only the lower triangle.
        values, vectors = solver(turn.conj().T @ from_upper(matrix.T).T @ turn)
        return values, turn @ vectors

    basis, states = solve()
    monkeypatch.setattr(np.linalg, "eigh", turned_eigh)
    other_basis, other = solve()
    assert_allclose(other_basis.waves.sphere_un, basis.waves.sphere_un, atol=1e-4)
    assert_allclose(other.masked.plane_gn, states.masked.plane_gn, atol=1e-6)


def test_states_are_continuous_across_the_spheres(sic, states_at, plane_part, sphere_part):
    crystal, waves = sic.cell.crystal, states_at(sic, GENERAL).waves[:8]
    directions_px, weight_p = angular_grid(31)
    project_yp = weight_p * harmonics(sic.cell.cutoffs.lmax, directions_px).T
    for atom, species in enumerate(sic.cell.species_a):
        surface_px = crystal.positions_ax[atom] + species.radius * directions_px
        inside_pn = sphere_part(sic, waves, atom, directions_px)[-1] / species.radius
        outside_pn = plane_part(crystal, waves, surface_px)
        assert_allclose(project_yp @ inside_pn, project_yp @ outside_pn, atol=1e-8)


def test_bands_are_periodic_in_k(sic, states_at):
    shifted = states_at(sic, GENERAL + np.array([1, -2, 0]))
    assert_allclose(shifted.energy_n[:20], states_at(sic, GENERAL).energy_n[:20], atol=1e-9)


@pytest.mark.parametrize("name", ["zincblende", "helix"])
def test_rotated_states_are_the_eigenstates_at_the_rotated_k(model_of, states_at, name):
    model = model_of(name)
    group, states = with_time_reversal(model.cell.operations), states_at(model, GENERAL)
    for number in np.random.default_rng(3).choice(len(group) // 2 - 1, 2, replace=False) + 1:
        for operation in (group[number], group[number + len(group) // 2]):
            moved = states.waves[:8].rotate(model.layout, operation)
            solved = states_at(model, moved.kpoint % 1)
            assert_allclose(solved.energy_n[:8], states.energy_n[:8], atol=1e-7)
            # No level is degenerate here, so the two differ by a phase.
            found = np.vstack([moved.sphere_un, moved.planes_on(solved.waves)])
            expected = np.vstack([solved.waves.sphere_un, solved.waves.plane_gn])[:, :8]
            phase_n = np.exp(1j * np.angle(np.sum(expected.conj() * found, axis=0)))
            assert_allclose(found, expected * phase_n, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "kpoint"), [("zincblende", (0.5, 0.5, 0)), ("helix", (0, 0, 0.5))]
)
def test_little_group_is_unitary_within_each_level(model_of, states_at, name, kpoint):
    model = model_of(name)
    states = states_at(model, kpoint)
    energy_nn = np.diag(states.energy_n[: len(states.masked)])
    for operation in little_group(with_time_reversal(model.cell.operations), np.array(kpoint)):
        turn_nn = states.representation(model.layout, operation)
        assert_allclose(turn_nn.conj().T @ turn_nn, np.eye(len(turn_nn)), atol=1e-7)
        assert_allclose(turn_nn @ energy_nn, energy_nn @ turn_nn, atol=1e-7)


def test_core_levels_follow_a_constant_shift_of_the_potential(sic):
    species = sic.cell.species_a[0]
    states = core_states(species, species.atom.potential_r[: len(species.mesh)] + 0.3)
    expected = [shell.state.energy + 0.3 for shell in species.core]
    assert expected
    assert_allclose([state.energy for state in states], expected, rtol=0, atol=1e-6)

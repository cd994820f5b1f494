"""The functionals at points, in free atoms and in crystals."""

from dataclasses import replace

import numpy as np
import pytest

from qsgw_dask.atoms.atom import free_atom
from qsgw_dask.atoms.functionals import lda, pbe
from qsgw_dask.atoms.harmonics import angular_grid, harmonics
from qsgw_dask.atoms.radial import radial_mesh
from qsgw_dask.crystal.structure import Crystal
from qsgw_dask.crystal.symmetry import space_group
from qsgw_dask.dft.cell import make_cell
from qsgw_dask.dft.density import starting_density
from qsgw_dask.dft.exchange_correlation import xc_potential
from qsgw_dask.dft.field import Y00, Field
from qsgw_dask.settings.cutoffs import PRESETS

FUNCTIONALS = ["lda", "pbe"]

# Computed with libxc 5.2.3: LDA_X + LDA_C_VWN, and GGA_X_PBE + GGA_C_PBE. Each entry holds the
# densities, their gradients along one axis, (zk, vrho) of the LDA and (zk, vrho, flux) of PBE,
# where the flux of spin s is 2 vsigma_ss ∇ρ_s + vsigma_ss′ ∇ρ_s′.
LIBXC = [
    ([0.002], [0.004], [-0.12142912, -0.157725152], [-0.142683567, -0.150795639, -0.0146183548]),
    ([40.0], [-900.0], [-2.63021396, -3.48149719], [-3.02186268, -3.0957422, 0.0309199084]),
    (
        [0.3, 0.1],
        [0.5, -0.2],
        [-0.633778992, -0.88493822, -0.676640909],
        [-0.647307461, -0.871138125, -0.649239952, -0.00831568161, 0.0322039874],
    ),
    (
        [0.001, 0.004],
        [0.003, 0.01],
        [-0.165934741, -0.183194767, -0.224954668],
        [-0.200199655, -0.18229084, -0.208187713, -0.00619772196, -0.0219518729],
    ),
]


@pytest.mark.parametrize(("density_s", "gradient_s", "local", "corrected"), LIBXC)
def test_points_agree_with_libxc(density_s, gradient_s, local, corrected):
    density_sp, gradient_xsp = np.array(density_s)[:, None], np.array(gradient_s)[None, :, None]
    assert np.concatenate(lda(density_sp), axis=None) == pytest.approx(local, abs=1e-8)
    assert np.concatenate(pbe(density_sp, gradient_xsp), axis=None) == pytest.approx(
        corrected, abs=2e-7
    )


def test_pbe_stays_small_where_a_density_vanishes():
    values = [-1e-3, 0.0, 2e-14, 1e-9, 1e-3]
    density_sp = np.array(np.meshgrid(values, values)).reshape(2, -1)
    for slope in (0.0, 1e-14, 1e-3, 1.0):
        for part in pbe(density_sp, np.full((1, *density_sp.shape), slope)):
            assert np.abs(part).max() < 0.5


@pytest.fixture(scope="module")
def cell():
    """Trigonal selenium, whose three atoms are turned against each other, with a moment."""
    lattice = np.array([[7.0, 0, 0], [-3.5, 3.5 * np.sqrt(3), 0], [0, 0, 9.0]])
    fractions_ax = np.array([[0.26, 0, 1 / 3], [0, 0.26, 2 / 3], [-0.26, -0.26, 0]])
    crystal = Crystal(lattice, fractions_ax, np.full(3, 34), np.full(3, 1.5))
    return make_cell(crystal, replace(PRESETS["fast"], plane_rk=5.0), "pbe", space_group(crystal))


@pytest.fixture(scope="module")
def density(cell):
    return starting_density(cell)


def energy_density(functional, density_sp, gradient_xsp):
    parts = lda(density_sp) if functional == "lda" else pbe(density_sp, gradient_xsp)
    return parts[0] * density_sp.sum(axis=0)


def sphere_energy(functional, mesh, lmax, density_syr):
    """Exc on a finer angular grid, with the angular gradient from finite differences."""
    points_px, weight_p = angular_grid(23)
    harmonics_py = harmonics(lmax, points_px)
    slope_spr = harmonics_py @ mesh.derivative(density_syr)
    gradient_xspr = []
    for step_x, radial_p in zip(1e-5 * np.eye(3), points_px.T, strict=True):
        tangent_py = harmonics(lmax, points_px + step_x) - harmonics(lmax, points_px - step_x)
        angular_spr = tangent_py / 2e-5 @ density_syr / mesh.r
        gradient_xspr.append(angular_spr + radial_p[:, None] * slope_spr)
    energy_pr = energy_density(functional, harmonics_py @ density_syr, np.array(gradient_xspr))
    return weight_p @ energy_pr @ (mesh.weights * mesh.r**2)


@pytest.mark.parametrize("functional", FUNCTIONALS)
@pytest.mark.parametrize(
    ("spin", "harmonics_y", "step"), [(0, slice(0, 1), 1e-4), (1, slice(1, None), 0.05)]
)
def test_sphere_potential_is_the_derivative_of_the_energy(
    cell, density, functional, spin, harmonics_y, step
):
    # The last atom gets its potential from the first, by a rotation.
    mesh, density_syr = cell.species_a[-1].mesh, density.spheres[-1]
    change_syr = np.zeros_like(density_syr)
    change_syr[spin, harmonics_y] = step * density_syr[spin, harmonics_y]
    # A change that reached the surface would add a boundary term.
    change_syr *= np.exp(-(((mesh.r - 1.3) / 0.2) ** 2))
    more, less = (
        sphere_energy(functional, mesh, cell.cutoffs.lmax, density_syr + sign * change_syr)
        for sign in (1, -1)
    )
    potential_syr = xc_potential(replace(cell, functional=functional), density).spheres[-1]
    expected = np.sum(potential_syr * change_syr @ (mesh.weights * mesh.r**2))
    assert (more - less) / 2 == pytest.approx(expected, rel=3e-4, abs=0)


@pytest.mark.parametrize("functional", FUNCTIONALS)
def test_plane_wave_potential_is_the_derivative_of_the_energy(cell, density, functional):
    def energy(planes_sg):
        factors_xg = [1, *(1j * cell.grid.vectors_gx.T)]
        points = np.array([[cell.grid.to_points(f * g) for g in planes_sg] for f in factors_xg])
        return energy_density(functional, points[0], points[1:]).mean()

    change_sg = np.array([[1e-5], [-3e-5]]) * density.planes_sg * cell.grid.length_g
    difference = energy(density.planes_sg + change_sg) - energy(density.planes_sg - change_sg)
    potential_sg = xc_potential(replace(cell, functional=functional), density).planes_sg
    assert difference / 2 == pytest.approx(np.vdot(potential_sg, change_sg).real, rel=1e-5)


@pytest.mark.parametrize("functional", FUNCTIONALS)
def test_equal_spins_give_the_unpolarised_potential(cell, density, functional):
    cell = replace(cell, functional=functional)
    plain = xc_potential(cell, density.combine_spins(np.ones((1, 2))))
    halves = xc_potential(cell, density.combine_spins(np.full((2, 2), 0.5)))
    expected = plain.combine_spins(np.ones((2, 1)))
    np.testing.assert_allclose(halves.vector(), expected.vector(), rtol=1e-6, atol=1e-5)


def test_sphere_has_the_free_atoms_potential_from_nucleus_to_surface(cell, density):
    atom, edge = cell.species_a[0].atom, len(cell.species_a[0].mesh)
    r = atom.mesh.r
    density_r = sum(each.electrons * each.state.charge_r for each in atom.shells) / r**2 * Y00**2
    expected_r = atom.potential_r + 34 / r - atom.mesh.potential(density_r * r**2, 0)
    sphere_syr = np.zeros_like(density.spheres[0][:1])
    sphere_syr[0, 0] = density_r[:edge] / Y00
    potential = xc_potential(cell, Field((sphere_syr,) * 3, density.planes_sg[:1]))
    np.testing.assert_allclose(Y00 * potential.spheres[0][0, 0], expected_r[:edge], rtol=2e-4)


@pytest.mark.parametrize("number", [2, 10])
def test_pbe_atom_obeys_janaks_theorem(number, monkeypatch):
    """dE/df is the level only if the potential is the derivative of the energy."""
    filling = {2: [(1, 0, 2)], 10: [(1, 0, 2), (2, 0, 2), (2, 1, 6)]}[number]

    def ion(charge):
        n, l, electrons = filling[-1]
        shells = [*filling[:-1], (n, l, electrons - charge)]
        monkeypatch.setattr("qsgw_dask.atoms.atom.configuration", lambda _: shells)
        return free_atom(number, radial_mesh(number, 2.0, 50.0), alpha=0.0, functional="pbe")

    slope = (ion(0.09).total_energy - ion(0.11).total_energy) / 0.02
    assert slope == pytest.approx(ion(0.1).shells[-1].state.energy, abs=2e-5)


def check_atom(number, radius, functional):
    atom = free_atom(number, radial_mesh(number, radius, 50.0), functional=functional)
    assert sum(shell.electrons for shell in atom.shells) == number
    for shell in atom.shells:
        assert shell.state.energy < -0.005
        mean_radius = atom.mesh.weights @ (shell.state.charge_r * atom.mesh.r)
        assert mean_radius < (2.0 if shell.l == 3 else 7.0)


@pytest.mark.parametrize("functional", FUNCTIONALS)
@pytest.mark.parametrize(("number", "radius"), [(1, 0.6), (58, 2.6), (70, 2.2), (91, 1.5)])
def test_hard_atoms_converge(number, radius, functional):
    check_atom(number, radius, functional)


@pytest.mark.slow
@pytest.mark.parametrize("functional", FUNCTIONALS)
@pytest.mark.parametrize("number", range(1, 97))
def test_every_atom_converges(number, functional):
    for radius in (0.6, 1.5, 2.6):
        check_atom(number, radius, functional)


def test_unknown_functional_is_refused():
    with pytest.raises(ValueError, match="unknown functional"):
        free_atom(1, radial_mesh(1, 1.0, 50.0), functional="b3lyp")

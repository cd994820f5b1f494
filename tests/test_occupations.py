"""Fermi levels and occupations."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, qmc

from qsgw_dask.crystal.mesh import reduce_mesh
from qsgw_dask.crystal.symmetry import space_group, with_time_reversal
from qsgw_dask.crystal.tetrahedra import tetrahedra
from qsgw_dask.dft.multiplets import share_in_multiplets, whole_multiplets
from qsgw_dask.dft.occupations import fill_gaussian, fill_tetrahedra


def free_electrons(crystal, size, symmetry=True):
    """Energies [k, n], their mesh and its tetrahedra."""
    group = with_time_reversal(space_group(crystal))
    mesh = reduce_mesh((size,) * 3, group if symmetry else group[:1])
    miller_gx = np.array(list(product(range(-2, 2), repeat=3)))
    vectors_kgx = (mesh.kpoints_kx[:, None] + miller_gx) @ crystal.reciprocal
    energy_kn = np.sort(np.sum(vectors_kgx**2, axis=2) / 2)[:, :6]
    return energy_kn, mesh, tetrahedra(crystal.reciprocal, mesh.shape)


def test_free_electrons_converge_to_the_fermi_sphere(crystals):
    """The Fermi level has an error of second order in the step; Blöchl's correction removes that
    order from the band energy."""
    crystal = crystals["zincblende"]
    fermi = np.cbrt(3 * np.pi**2 / crystal.volume) ** 2 / 2
    levels = []
    for size in (12, 24):
        energy_kn, mesh, division = free_electrons(crystal, size)
        filling = fill_tetrahedra(energy_kn[None], 1, mesh, division)
        occupation_kn = 2 * mesh.weights_k[:, None] * filling.occupation_skn[0]
        assert filling.gap == 0
        assert_allclose(occupation_kn.sum(), 1, rtol=1e-12)
        assert_allclose(np.sum(occupation_kn * energy_kn), 0.6 * fermi, rtol=30 / size**4)
        levels.append(filling.fermi)
    assert_allclose((4 * levels[1] - levels[0]) / 3, fermi, rtol=1e-3)


def test_occupations_of_a_random_band_against_sampling(crystals):
    crystal, rng = crystals["triclinic"], np.random.default_rng(0)
    mesh = reduce_mesh((3, 3, 3), space_group(crystal)[:1])
    division, band_k = tetrahedra(crystal.reciprocal, mesh.shape), rng.random(len(mesh))
    filling = fill_tetrahedra(np.stack([band_k, band_k + 5], axis=1)[None], 0.9, mesh, division)
    sorted_px, width = np.sort(qmc.Sobol(3, rng=rng).random_base2(17)), 0.01
    sample_pc = np.diff(sorted_px, prepend=0, append=1)
    for k in range(0, len(mesh), 4):
        corner_hc = band_k[division.corners(np.array([k]))[0]] - filling.fermi
        energy_tp = corner_hc @ sample_pc.T
        linear_t = (energy_tp < 0) @ sample_pc[:, 0] / len(sample_pc)
        states_t = np.mean(np.abs(energy_tp) < width / 2, axis=1) / width
        bloechl_t = states_t * np.sum(corner_hc - corner_hc[:, :1], axis=1) / 40
        expected = 4 * division.weights_h @ (linear_t + bloechl_t)
        assert_allclose(filling.occupation_skn[0, k, 0], expected, rtol=0, atol=2e-3)


@pytest.mark.parametrize("name", ["zincblende", "wurtzite"])
def test_occupations_are_the_same_without_symmetry_and_with_two_equal_spins(crystals, name):
    energy_kn, mesh, division = free_electrons(crystals[name], 6)
    reduced = fill_tetrahedra(energy_kn[None], 3, mesh, division)
    energy_jn, whole_mesh, _ = free_electrons(crystals[name], 6, symmetry=False)
    whole = fill_tetrahedra(np.array([energy_jn, energy_jn]), 3, whole_mesh, division)
    assert_allclose(whole.fermi, reduced.fermi, atol=1e-5)
    assert_allclose(
        whole.occupation_skn, reduced.occupation_skn[[0, 0]][:, mesh.parent_j], atol=1e-6
    )


def test_gaussian_filling_is_the_normal_distribution_and_counts_both_spins(crystals):
    energy_kn, mesh, _ = free_electrons(crystals["zincblende"], 6)
    energy_skn = np.array([energy_kn, energy_kn + 0.1])
    filling = fill_gaussian(energy_skn, 3, mesh, 0.02)
    assert_allclose(filling.occupation_skn, norm.sf(energy_skn, filling.fermi, 0.02), atol=1e-6)
    assert_allclose(filling.occupation_skn.sum(axis=(0, 2)) @ mesh.weights_k, 3, rtol=1e-12)


def test_magnetic_insulator_has_whole_occupations_and_an_indirect_gap(crystals):
    _, mesh, division = free_electrons(crystals["zincblende"], 2)
    slope_k = np.linspace(0, 0.1, len(mesh.irreducible_k))
    energy_skn = (
        np.array([[-1.0, -0.4, 0.6, 2.0], [-0.8, 0.2, 0.9, 2.0]])[:, None] + slope_k[:, None]
    )
    filling = fill_tetrahedra(energy_skn, 3, mesh, division)
    assert (filling.fermi, filling.gap, filling.chemical_potential) == pytest.approx(
        (-0.3, 0.5, -0.05)
    )
    assert np.array_equal(filling.occupation_skn, energy_skn < 0)


def test_a_continuous_filling_does_not_jump_when_the_edges_of_a_gap_cross(crystals):
    _, mesh, division = free_electrons(crystals["zincblende"], 2)
    energy_skn = np.tile([-0.3, 0.3, 2.0], (1, len(mesh.irreducible_k), 1))

    def upper_edge(gap, **options):
        energy_skn[0, 0, :2] = -gap / 2, gap / 2
        return fill_tetrahedra(energy_skn, 2, mesh, division, **options).occupation_skn[0, 0, 1]

    shares = [upper_edge(gap, continuous=True) for gap in np.linspace(0, 3e-3, 31)]
    assert (shares[0], shares[-1]) == pytest.approx((0.5, 0))
    assert np.abs(np.diff(shares)).max() < 0.03
    assert upper_edge(1e-4) == 0


def test_flat_degenerate_bands_share_the_electrons(crystals):
    _, mesh, division = free_electrons(crystals["zincblende"], 2)
    energy_skn = np.tile([-1.0, 0.3, 0.3, 0.3, 1.0, 2.0], (1, len(mesh.irreducible_k), 1))
    filling = fill_tetrahedra(energy_skn, 4, mesh, division)
    assert_allclose(filling.fermi, 0.3, atol=1e-5)
    assert_allclose(filling.occupation_skn - [1, 1 / 3, 1 / 3, 1 / 3, 0, 0], 0, atol=1e-12)


def test_multiplets_are_never_split():
    energy_n = np.array([0.0, 0.5, 0.5 + 1e-9, 0.5 + 2e-9, 0.7, 0.9, 0.9])
    assert [whole_multiplets(energy_n, n) for n in range(9)] == [0, 1, 4, 4, 4, 5, 7, 7, 7]
    assert_allclose(share_in_multiplets(np.arange(7.0), energy_n, 0), [0, 2, 2, 2, 4, 5.5, 5.5])

"""The heads of v and W around q = 0."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from scipy.special import erfc

from qsgw_dask.atoms.harmonics import angular_grid
from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.crystal.symmetry import keeping_mesh, space_group
from qsgw_dask.response.offset_gamma import dielectric_tensor, head_weight, offset_points

AXES = Rotation.from_rotvec([0.3, -0.7, 0.5]).as_matrix()
TENSOR = (AXES * [2.0, 3.5, 7.0]) @ AXES.T


def head_per_division(crystal, shape, tensor_xx):
    """The limit of n times the head on a mesh n times finer; the next term goes as 1 / n²."""
    coarse, fine = (n * head_weight(crystal, tuple(n * np.array(shape)), tensor_xx) for n in (1, 2))
    return (4 * fine - coarse) / 3


@pytest.mark.parametrize(
    ("name", "constant"), [("cubic", 1.760118884), ("zincblende", 1.791747230)]
)
def test_bare_head_is_the_madelung_potential_of_the_supercell(crystals, name, constant):
    """The constants are those of the Wigner crystals; the potential is constant / r_s."""
    radius = np.cbrt(3 * 4**3 * crystals[name].volume / (4 * np.pi))
    found = head_per_division(crystals[name], (4, 4, 4), np.eye(3))
    assert_allclose(found, constant / radius, rtol=1e-7)


@pytest.mark.parametrize(("name", "shape"), [("triclinic", (4, 4, 3)), ("wurtzite", (6, 6, 2))])
def test_anisotropic_head_is_the_madelung_potential_of_a_strained_supercell(crystals, name, shape):
    """The strain L^(−1/2) turns the medium into vacuum, where Ewald's sum applies."""
    values, axes = np.linalg.eigh(TENSOR)
    lattice = np.diag(shape) @ crystals[name].lattice @ (axes / np.sqrt(values))
    reciprocal, volume = 2 * np.pi * np.linalg.inv(lattice).T, abs(np.linalg.det(lattice))
    split = 2 / np.cbrt(volume)
    r = np.linalg.norm(points_within(lattice, 6 / split)[1:] @ lattice, axis=1)
    g = np.linalg.norm(points_within(reciprocal, 12 * split)[1:] @ reciprocal, axis=1)
    smooth = 4 * np.pi / volume * np.sum(np.exp(-((g / (2 * split)) ** 2)) / g**2)
    own = 2 * split / np.sqrt(np.pi) + np.pi / (volume * split**2)
    exact = (own - smooth - np.sum(erfc(split * r) / r)) / np.sqrt(values.prod())
    assert_allclose(head_per_division(crystals[name], shape, TENSOR), exact, rtol=1e-3)


def test_head_completes_the_mesh_sum_of_an_anisotropic_integral(crystals):
    """∫ d³q / (2π)³ 4π exp(−q⁴) / qᵀLq, whose numerator is not that of the auxiliary function."""
    crystal, shape = crystals["triclinic"], (8, 7, 6)
    directions_px, weight_p = angular_grid(60)
    angular = weight_p @ (1 / np.sum(directions_px @ TENSOR * directions_px, axis=1))
    r = np.linspace(0, 3, 301)
    exact = angular * np.trapezoid(np.exp(-(r**4)), r) / (2 * np.pi**2)
    step = crystal.reciprocal / np.array(shape)[:, None]
    q_px = points_within(step, 2.2)[1:] @ step
    terms_p = np.exp(-(np.sum(q_px**2, axis=1) ** 2)) / np.sum(q_px @ TENSOR * q_px, axis=1)
    on_mesh = 4 * np.pi * terms_p.sum() / (crystal.volume * np.prod(shape))
    # What remains is of the order 4π bohr² / volume of the supercell.
    assert_allclose(head_weight(crystal, shape, TENSOR), exact - on_mesh, rtol=5e-3)


@pytest.mark.parametrize("name", ["zincblende", "wurtzite", "helix", "monoclinic", "triclinic"])
@pytest.mark.parametrize("shape", [(4, 4, 4), (6, 6, 1), (1, 2, 9)])
def test_offset_points_recover_any_tensor_of_the_symmetry(crystals, name, shape):
    crystal = crystals[name]
    group = keeping_mesh(space_group(crystal), shape)
    tensor_xx = np.mean([each.rotation @ TENSOR @ each.rotation.T for each in group], axis=0)
    points = offset_points(crystal, shape, group)
    q_ox = points.qpoints_ox @ crystal.reciprocal
    constant_o = np.sum(q_ox @ tensor_xx * q_ox, axis=1) / np.sum(q_ox**2, axis=1)
    assert_allclose(dielectric_tensor(points, constant_o), tensor_xx, atol=1e-9)


def test_cubic_crystal_needs_one_point_and_never_screens_less_than_vacuum(crystals):
    points = offset_points(crystals["zincblende"], (4, 4, 4), space_group(crystals["zincblende"]))
    assert len(points.qpoints_ox) == 1
    assert_allclose(dielectric_tensor(points, np.array([0.4])), np.eye(3), atol=1e-12)

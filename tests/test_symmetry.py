"""Space groups, mesh reduction, lattice sums and group averages against brute force."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qsgw_dask.atoms.layout import Channels, Layout
from qsgw_dask.crystal.default_meshes import mesh_for_length
from qsgw_dask.crystal.lattice import points_within, reduce_basis, shortest_images
from qsgw_dask.crystal.mesh import mesh_steps, reduce_mesh
from qsgw_dask.crystal.symmetry import keeping_mesh, little_group, space_group, with_time_reversal
from qsgw_dask.products.symmetry import group_average, representation_chain

ORDERS = {"cubic": 48, "zincblende": 24, "wurtzite": 12, "helix": 6, "monoclinic": 4}
BOX = np.array(list(product(range(-9, 10), repeat=3)))


def is_integer(values):
    return np.allclose(values, np.rint(values), rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ORDERS)
def test_operations_move_atoms_and_wave_vectors_as_they_say(crystals, name):
    crystal = crystals[name]
    group = space_group(crystal)
    assert len(group) == ORDERS[name]
    assert_allclose(group[0].rotation, np.eye(3), atol=1e-12)
    for each in group:
        assert_allclose(each.rotation @ each.rotation.T, np.eye(3), atol=1e-12)
        moved_ax = crystal.positions_ax @ each.rotation.T + each.translation @ crystal.lattice
        target_ax = crystal.positions_ax[each.target_a] + each.shift_ax @ crystal.lattice
        assert_allclose(moved_ax, target_ax, atol=1e-10)
        turned = crystal.reciprocal @ each.rotation.T
        assert_allclose(each.rotation_k @ crystal.reciprocal, turned, atol=1e-12)


@pytest.mark.parametrize(("size", "count"), [(2, 3), (4, 8), (6, 16), (8, 29)])
def test_fcc_meshes_have_the_known_number_of_irreducible_points(crystals, size, count):
    group = with_time_reversal(space_group(crystals["zincblende"]))
    assert len(reduce_mesh((size,) * 3, group).irreducible_k) == count


@pytest.mark.parametrize("name", ORDERS)
@pytest.mark.parametrize("shape", [(3, 3, 3), (4, 4, 2), (2, 3, 6)])
def test_reduced_mesh_unfolds_to_the_whole_mesh(crystals, name, shape):
    whole = with_time_reversal(space_group(crystals[name]))
    group = keeping_mesh(whole, shape)
    points_jx = mesh_steps(shape) / shape
    assert group == [each for each in whole if is_integer(points_jx @ each.action_k * shape)]
    mesh = reduce_mesh(shape, group)
    for point, parent, number in zip(points_jx, mesh.parent_j, mesh.operation_j, strict=True):
        assert is_integer(mesh.kpoints_kx[parent] @ group[number].action_k - point)
    stars_k = [len(group) / len(little_group(group, kpoint)) for kpoint in mesh.kpoints_kx]
    assert_allclose(mesh.weights_k * len(mesh), stars_k)
    assert np.array_equal(mesh.index(points_jx + np.array([-2, 1, 0])), np.arange(len(mesh)))


@pytest.mark.parametrize("name", ORDERS)
def test_default_meshes_keep_the_whole_group(crystals, name):
    group = space_group(crystals[name])
    for length in (1.0, 17.0, 24.0, 46.0):
        assert keeping_mesh(group, mesh_for_length(crystals[name], length, group)) == group


@pytest.mark.parametrize("name", ["cubic", "zincblende", "wurtzite", "helix"])
@pytest.mark.parametrize(
    "kpoint", [(0, 0, 0), (0.5, 0.5, 0), (0, 0, 0.5), (1 / 3, 1 / 3, 0.5), (0.25, 0.5, 0.75)]
)
def test_coset_chain_gives_the_average_over_the_whole_group(crystals, name, kpoint):
    crystal, kpoint = crystals[name], np.array(kpoint)
    group = little_group(with_time_reversal(space_group(crystal)), kpoint)
    layout = Layout((Channels(np.arange(3)),) * len(crystal.numbers_a))

    def represent(operation):
        return layout.rotate(np.eye(len(layout), dtype=complex), kpoint, operation)

    matrix = np.random.default_rng(0).normal(size=(len(layout), len(layout), 2)) @ [1, 1j]
    total = 0
    for each in group:
        turned = represent(each).conj().T @ matrix @ represent(each)
        total += turned.T if each.reverses_time else turned
    average = group_average(matrix[None], representation_chain(group, represent))[0]
    assert_allclose(average, total / len(group), atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_lattice_searches_miss_nothing_in_skewed_cells(seed):
    rng = np.random.default_rng(seed)
    basis = np.array([[1, 0, 0], [1, 1, 0], [-1, 1, 1]]) @ (np.eye(3) + 0.2 * rng.random((3, 3)))
    centre = rng.uniform(-1, 1, 3)
    length_p = np.linalg.norm((BOX + centre) @ basis, axis=1)
    expected = BOX[np.argsort(length_p)[: np.count_nonzero(length_p < 2.5)]]
    assert np.array_equal(points_within(basis, 2.5, centre), expected)
    images_pix, weight_pi = shortest_images(centre[None] @ basis, basis)
    assert_allclose(weight_pi[0] @ images_pix[0], (expected[0] + centre) @ basis, atol=1e-12)


@pytest.mark.parametrize("centre", [(0, 0, 0), (0.5, 0, 0.5), (1 / 3, 1 / 3, 0)])
@pytest.mark.parametrize("name", ["zincblende", "wurtzite", "monoclinic"])
def test_rounding_decides_neither_the_order_of_points_nor_a_reduced_basis(crystals, name, centre):
    basis, centre = crystals[name].reciprocal, np.array(centre)
    skewed = np.array([[1, 0, 0], [1, 1, 0], [-1, 1, 1]]) @ basis
    points_gx = points_within(basis, 8.0, centre)
    assert np.diff(np.linalg.norm((points_gx + centre) @ basis, axis=1)).min() > -1e-12
    for noise in 1e-15 * np.random.default_rng(0).normal(size=(8, 4, 3)):
        fewer_gx = points_within(basis + noise[:3], 5.0, centre + noise[3] / 10)
        assert len(fewer_gx) > 100
        assert np.array_equal(fewer_gx, points_gx[: len(fewer_gx)])
        for each in (basis, skewed):
            assert np.array_equal(reduce_basis(each + noise[:3]), reduce_basis(each))


def test_corner_of_a_cube_is_shared_by_eight_images():
    images_pix, weight_pi = shortest_images(np.array([[2.5, -0.5, 1.5]]), np.eye(3))
    assert_allclose(weight_pi[weight_pi > 0], np.full(8, 1 / 8))
    assert_allclose(np.abs(images_pix[weight_pi > 0]), 0.5)

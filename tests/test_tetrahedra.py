"""The division of the zone into tetrahedra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.crystal.mesh import mesh_steps
from qsgw_dask.crystal.symmetry import space_group, with_time_reversal
from qsgw_dask.crystal.tetrahedra import tetrahedra

SHAPE = (4, 4, 4)
pytestmark = pytest.mark.parametrize(
    "name", ["cubic", "zincblende", "wurtzite", "monoclinic", "triclinic"]
)


def weights_by_corners(division, change):
    corners = (frozenset(map(tuple, each)) for each in (division.steps_hcx @ change).tolist())
    return dict(zip(corners, division.weights_h, strict=True))


def test_division_keeps_the_point_group(crystals, name):
    division = tetrahedra(crystals[name].reciprocal, SHAPE)
    expected = pytest.approx(weights_by_corners(division, np.eye(3, dtype=int)))
    for operation in with_time_reversal(space_group(crystals[name])):
        assert weights_by_corners(division, operation.action_k) == expected


def test_division_is_independent_of_the_lattice_vectors(crystals, name):
    reciprocal, rng = crystals[name].reciprocal, np.random.default_rng(1)
    expected = weights_by_corners(tetrahedra(reciprocal, SHAPE), np.eye(3, dtype=int))
    for _ in range(3):
        lower, upper = np.tril(rng.integers(-2, 3, (2, 3, 3)), -1) + np.eye(3, dtype=int)
        change = rng.permutation(lower @ upper.T)
        found = weights_by_corners(tetrahedra(change @ reciprocal, SHAPE), change)
        assert found == pytest.approx(expected)


def test_weighted_tetrahedra_cover_every_direction_once(crystals, name):
    """Each has a sixth of a microcell, and four microcells' worth surround a mesh point."""
    division = tetrahedra(crystals[name].reciprocal, SHAPE)
    edges_txx = division.steps_hcx[:, 1:]
    assert_allclose(np.abs(np.linalg.det(edges_txx)), 1)
    directions_px = np.random.default_rng(2).normal(size=(500, 3))
    inside_tp = np.all(directions_px @ np.linalg.inv(edges_txx) > 0, axis=2)
    assert_allclose(24 * division.weights_h @ inside_tp, 1)


def test_no_mesh_point_lies_inside_a_circumsphere(crystals, name):
    shape = (3, 4, 7)
    step = crystals[name].reciprocal / np.array(shape)[:, None]
    points_px = points_within(np.eye(3), 5.0) @ step
    for edges in tetrahedra(crystals[name].reciprocal, shape).steps_hcx[:, 1:] @ step:
        centre = np.linalg.solve(2 * edges, np.sum(edges**2, axis=1))
        nearest = np.linalg.norm(points_px - centre, axis=1).min()
        assert_allclose(nearest, np.linalg.norm(centre), rtol=1e-9)


def test_corners_wrap_around_the_zone(crystals, name):
    shape = (2, 3, 5)
    division, steps_jx = tetrahedra(crystals[name].reciprocal, shape), mesh_steps(shape)
    found = steps_jx[division.corners(np.arange(len(steps_jx)))]
    assert np.array_equal(found, (steps_jx[:, None, None] + division.steps_hcx) % shape)

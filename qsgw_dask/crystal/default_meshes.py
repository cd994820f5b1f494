"""The meshes that a crystal gets unless the user gives them."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from qsgw_dask.crystal.lattice import reduce_basis, reduced_steps, unskewing
from qsgw_dask.crystal.mesh import Shape
from qsgw_dask.crystal.structure import Crystal
from qsgw_dask.crystal.symmetry import Operation, keeping_mesh


def mesh_for_length(crystal: Crystal, length: float, operations: Sequence[Operation]) -> Shape:
    """The smallest mesh that keeps the symmetry and whose supercell is about `length` thick."""
    if unskewing(crystal.lattice) is not None or unskewing(crystal.reciprocal) is not None:
        return _for_skewed_vectors(crystal, length, operations)
    wanted_x = length * np.linalg.norm(crystal.reciprocal, axis=1) / (2 * np.pi)
    # An exact half goes up, whichever way it was rounded.
    size_x = np.maximum(1, np.rint(wanted_x + 1e-9)).astype(int)
    # Axes that an operation mixes need the same division.
    linked_xx = np.any([each.rotation_k != 0 for each in operations], axis=0)
    for _ in range(2):
        size_x = np.where(linked_xx | linked_xx.T, size_x, 0).max(axis=1)
    return int(size_x[0]), int(size_x[1]), int(size_x[2])


def with_special_points(shape: Shape, operations: Sequence[Operation], always: bool) -> Shape:
    """The next mesh that has the middles of the zone's faces, and the corners of a hexagon.

    Unless `always`, an axis whose points would have to be doubled is left as it is.
    """
    period_x, identity = np.full(3, 2), np.eye(3, dtype=int)
    for turn in (each.rotation_k for each in operations):
        turn = turn * round(np.linalg.det(turn))
        # In a hexagonal lattice, the mean over a threefold turn is itself a lattice vector.
        if np.trace(turn) == 0 and not np.any((identity + turn + turn @ turn) % 3):
            period_x[np.any((turn - identity) % 3, axis=0)] = 6
    size_x = -(-np.array(shape) // period_x) * period_x
    a, b, c = np.where(always | (size_x < 2 * np.array(shape)), size_x, shape).tolist()
    return a, b, c


def within_limit(shape: Shape, points: int) -> Shape:
    """Scaled down, if need be, to even numbers."""
    if (scale := (points / math.prod(shape)) ** (1 / 3)) >= 1:
        return shape
    a, b, c = (max(1, int(n * scale + 1e-9) // 2 * 2) for n in shape)
    return within_limit((a, b, c), points)


def _for_skewed_vectors(crystal: Crystal, length: float, operations: Sequence[Operation]) -> Shape:
    """Its shortest steps decide how fine a mesh is, whatever vectors it is divided along."""

    def longest_step(shape: Shape) -> float:
        return np.linalg.norm(reduced_steps(crystal.reciprocal, shape), axis=1).max()

    wanted_x = np.linalg.norm(reduce_basis(crystal.reciprocal) @ crystal.reciprocal, axis=1)
    most = max(1, round(length * wanted_x.max() / (2 * np.pi)))
    enough = 1.001 * (wanted_x / np.maximum(1, np.rint(length * wanted_x / (2 * np.pi)))).max()
    shapes = sorted(product(range(1, most + 1), repeat=3), key=math.prod)
    symmetric = (x for x in shapes if len(keeping_mesh(operations, x)) == len(operations))
    return next((x for x in symmetric if longest_step(x) <= enough), (most, most, most))  # type: ignore[arg-type,return-value]

"""Γ-centred k meshes and their symmetry reduction."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsgw_dask.crystal.symmetry import Operation

Shape = tuple[int, int, int]


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh with its irreducible points under `operations`.

    Point j is `operations[operation_j[j]]` applied to irreducible point `parent_j[j]`.
    """

    shape: Shape
    operations: Sequence[Operation]
    irreducible_k: np.ndarray
    parent_j: np.ndarray
    operation_j: np.ndarray

    def __len__(self) -> int:
        return len(self.parent_j)

    @cached_property
    def points_jx(self) -> np.ndarray:
        return mesh_steps(self.shape) / self.shape

    @property
    def kpoints_kx(self) -> np.ndarray:
        return self.points_jx[self.irreducible_k]

    @property
    def weights_k(self) -> np.ndarray:
        return np.bincount(self.parent_j) / len(self)

    def index(self, kpoints: np.ndarray) -> np.ndarray:
        """Number of the mesh point that each fractional wave vector is equivalent to."""
        return step_index(np.rint(kpoints * self.shape).astype(int), self.shape)


def mesh_steps(shape: Shape) -> np.ndarray:
    """Integer coordinates of every mesh point; the first runs fastest."""
    return np.stack(np.unravel_index(np.arange(np.prod(shape)), shape, order="F"), axis=-1)


def step_index(steps: np.ndarray, shape: Shape) -> np.ndarray:
    return np.ravel_multi_index(tuple(np.moveaxis(steps, -1, 0)), shape, mode="wrap", order="F")


def reduce_mesh(shape: Shape, operations: Sequence[Operation]) -> Mesh:
    points_jx = mesh_steps(shape) / shape
    moved_ojx = points_jx @ np.array([each.action_k for each in operations])
    image_oj = step_index(np.rint(moved_ojx * shape).astype(int), shape)
    irreducible_k, parent_j = np.unique(image_oj.min(axis=0), return_inverse=True)
    reaches_oj = image_oj[:, irreducible_k[parent_j]] == np.arange(len(points_jx))
    return Mesh(shape, operations, irreducible_k, parent_j, reaches_oj.argmax(axis=0))

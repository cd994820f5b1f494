"""Real periodic functions: harmonics in the spheres and plane waves between them."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from qsgw_dask.atoms.harmonics import harmonic_rotation
from qsgw_dask.crystal.symmetry import Operation
from qsgw_dask.dft.cell import Cell

Y00 = 1 / np.sqrt(4 * np.pi)


@dataclass(frozen=True, eq=False)
class Field:
    """One array [spin, harmonic, radius] for each atom, and plane-wave coefficients [spin, G]."""

    spheres: tuple[np.ndarray, ...]
    planes_sg: np.ndarray

    def __add__(self, other: "Field") -> "Field":
        spheres = tuple(a + b for a, b in zip(self.spheres, other.spheres, strict=True))
        return Field(spheres, self.planes_sg + other.planes_sg)

    def combine_spins(self, weight_ts: np.ndarray) -> "Field":
        spheres = tuple(np.tensordot(weight_ts, each, 1) for each in self.spheres)
        return Field(spheres, weight_ts @ self.planes_sg)

    def vector(self) -> np.ndarray:
        """All coefficients as one real vector."""
        planes = np.ascontiguousarray(self.planes_sg, complex).view(float)
        return np.concatenate([each.ravel() for each in (*self.spheres, planes)])


def field_from_vector(cell: Cell, vector: np.ndarray) -> Field:
    harmonics = (cell.cutoffs.lmax + 1) ** 2
    ends = np.cumsum([cell.spins * harmonics * len(each.mesh) for each in cell.species_a])
    *spheres, planes = np.split(vector, ends)
    return Field(
        tuple(each.reshape(cell.spins, harmonics, -1) for each in spheres),
        planes.view(complex).reshape(cell.spins, -1),
    )


def symmetrise(cell: Cell, field: Field) -> Field:
    """The average over the space group."""
    turn_aayy = _symmetry_tables(cell)[1]
    spheres = [np.zeros_like(each) for each in field.spheres]
    for (atom, target), turn_yy in turn_aayy.items():
        spheres[target] += turn_yy @ field.spheres[atom]
    return Field(tuple(spheres), symmetric_planes(cell, field.planes_sg))


def symmetric_planes(cell: Cell, planes_sg: np.ndarray) -> np.ndarray:
    stars_gt = _symmetry_tables(cell)[0]
    return planes_sg @ stars_gt.conj() @ stars_gt.T


@lru_cache(maxsize=2)
def _symmetry_tables(cell: Cell) -> tuple[csr_array, dict[tuple[int, int], np.ndarray]]:
    """The normalised symmetric sum t of each star of plane waves, and the mean of the rotations
    that take one atom to another."""
    grid, count = cell.grid, len(cell.grid.position_g)
    number = np.zeros(len(grid.step), int)
    number[grid.position_g] = np.arange(count)

    def images(miller_gx: np.ndarray, operation: Operation) -> tuple[np.ndarray, np.ndarray]:
        moved_gx = miller_gx.astype(float) @ operation.rotation_k
        return number[grid.offsets(moved_gx).astype(int) + grid.centre], moved_gx

    first_g = np.min([images(grid.miller_gx, each)[0] for each in cell.operations], axis=0)
    leader_t, star_g = np.unique(first_g, return_inverse=True)
    sum_g = np.zeros(count, complex)
    turn_aayy: dict[tuple[int, int], np.ndarray] = {}
    for operation in cell.operations:
        image_t, moved_tx = images(grid.miller_gx[leader_t], operation)
        sum_g[image_t] += np.exp(-2j * np.pi * (moved_tx @ operation.translation))
        turn_yy = harmonic_rotation(cell.cutoffs.lmax, operation.rotation) / len(cell.operations)
        for pair in enumerate(operation.target_a):
            turn_aayy[pair] = turn_aayy.get(pair, 0) + turn_yy
    norm_g = np.sqrt(np.bincount(star_g))[star_g] / len(cell.operations)
    return csr_array((sum_g * norm_g, (np.arange(count), star_g))), turn_aayy

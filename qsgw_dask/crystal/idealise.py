"""Projection of a nearly symmetric crystal onto its exact space group."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import spglib

from qsgw_dask.crystal.lattice import reduce_basis
from qsgw_dask.crystal.spglib_calls import call_spglib
from qsgw_dask.crystal.structure import Crystal
from qsgw_dask.crystal.symmetry import spglib_cell

EXACT_TOLERANCE = 1e-6  # bohr


@dataclass(frozen=True, eq=False)
class IdealCrystal:
    """A crystal with exact symmetry, both in the cell as given and in a primitive cell."""

    given: Crystal
    primitive: Crystal
    symbol: str
    number: int


def idealise(crystal: Crystal, tolerance: float) -> IdealCrystal:
    """Make exact every symmetry that holds within the tolerance (bohr).

    The primitive cell is the one that is symmetrised, because a supercell's lattice may lack
    some of the crystal's rotations. Removing noise can reveal more symmetry, hence the repeat.
    """
    found = None
    for _ in range(4):
        rough, multiple, parent_a = _fold(crystal, tolerance)
        group = _find_group(rough, tolerance)
        primitive = _symmetrise(rough, group.rotations, group.translations)
        shift_ax = primitive.fractions_ax[parent_a] - crystal.fractions_ax @ multiple
        shift_ax -= np.rint(shift_ax)
        crystal = replace(
            crystal,
            lattice=multiple @ primitive.lattice,
            fractions_ax=crystal.fractions_ax + shift_ax @ np.linalg.inv(multiple),
        )
        previous, found = found, (group.number, len(primitive.numbers_a))
        if found == previous:
            break
    primitive = _fold(crystal, EXACT_TOLERANCE)[0]
    group = _find_group(primitive, EXACT_TOLERANCE)
    return IdealCrystal(crystal, primitive, group.international, group.number)


def _find_group(crystal: Crystal, tolerance: float) -> spglib.SpglibDataset:
    return call_spglib(spglib.get_symmetry_dataset, spglib_cell(crystal), symprec=tolerance)


def _fold(crystal: Crystal, tolerance: float) -> tuple[Crystal, np.ndarray, np.ndarray]:
    """A primitive cell, the integer matrix back to the given cell, and each atom's parent in it."""
    reduced = reduce_basis(crystal.lattice) @ crystal.lattice
    fractions_ax = crystal.positions_ax @ np.linalg.inv(reduced)
    group = _find_group(replace(crystal, lattice=reduced, fractions_ax=fractions_ax), tolerance)
    short = _shortest_basis(group.primitive_lattice, crystal.lattice)
    multiple = np.rint(crystal.lattice @ np.linalg.inv(short))

    _, first_p, parent_a = np.unique(
        group.mapping_to_primitive, return_index=True, return_inverse=True
    )
    fractions_ax = crystal.fractions_ax @ multiple
    offset_ax = fractions_ax - fractions_ax[first_p][parent_a]
    offset_ax -= np.rint(offset_ax)
    fractions_px = fractions_ax[first_p]
    np.add.at(fractions_px, parent_a, offset_ax * len(first_p) / len(parent_a))
    primitive = Crystal(
        lattice=np.linalg.inv(multiple) @ crystal.lattice,
        fractions_ax=fractions_px - np.floor(fractions_px + 1e-9),
        numbers_a=crystal.numbers_a[first_p],
        moments_a=crystal.moments_a[first_p],
    )
    return primitive, multiple, parent_a


def _shortest_basis(lattice: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """Of the shortest right-handed bases of a lattice, the one that best follows the guide's axes.

    That keeps c as the third vector of a hexagonal supercell, so a mesh means what the user meant.
    """
    reduced = reduce_basis(lattice) @ lattice
    steps_vx = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])
    vectors_vx = steps_vx @ reduced
    lengths_v = np.linalg.norm(vectors_vx, axis=1)
    triples_vi = np.indices((len(steps_vx),) * 3).reshape(3, -1).T
    total_v = lengths_v[triples_vi].sum(axis=1)
    triples_vi = triples_vi[total_v < (1 + 1e-9) * np.linalg.norm(reduced, axis=1).sum()]
    cells_v = np.linalg.det(vectors_vx[triples_vi]) / abs(np.linalg.det(reduced))
    triples_vi = triples_vi[np.rint(cells_v) == 1]

    cosine_vj = (vectors_vx / lengths_v[:, None]) @ guide.T / np.linalg.norm(guide, axis=1)
    # The small unequal weights settle ties, which round-off would otherwise settle by chance.
    weight_ij = np.eye(3) + 1e-3 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])
    score_v = np.einsum("vij,ij->v", cosine_vj[triples_vi], weight_ij)
    return vectors_vx[triples_vi[score_v.argmax()]]


def _symmetrise(crystal: Crystal, rotations_g: np.ndarray, translations_g: np.ndarray) -> Crystal:
    """The group average of the metric and the positions, with no net rotation or translation."""
    lattice, fractions_ax = crystal.lattice, crystal.fractions_ax
    shift_ax = np.zeros_like(fractions_ax)
    for rotation, translation in zip(rotations_g, translations_g, strict=True):
        miss_abx = (fractions_ax @ rotation.T + translation)[:, None] - fractions_ax
        miss_abx -= np.rint(miss_abx)
        image_a = np.linalg.norm(miss_abx @ lattice, axis=2).argmin(axis=1)
        miss_ax = miss_abx[np.arange(len(image_a)), image_a]
        # spglib's translations carry the noise. Refitted to the centroid they form an exact group.
        shift_ax[image_a] += (miss_ax - miss_ax.mean(axis=0)) / len(rotations_g)

    metric = np.mean(rotations_g.transpose(0, 2, 1) @ (lattice @ lattice.T) @ rotations_g, axis=0)
    inverse = np.linalg.inv(lattice)
    squares, axes = np.linalg.eigh(inverse @ metric @ inverse.T)
    stretch = (axes * np.sqrt(squares)) @ axes.T
    return replace(crystal, lattice=lattice @ stretch, fractions_ax=fractions_ax + shift_ax)

"""Notices about a structure that can be calculated, but perhaps not as the user expects."""

import itertools

import ase
import numpy as np

from qsgw_dask.crystal.lattice import reduce_basis

# Keys of `Atoms.info`, by which a reader passes on what a file says beyond its atoms.
NOTICES = "qsgw_notices"
STATED_GROUP = "qsgw_stated_group"
UNREAD_MOMENTS = "qsgw_unread_moments"

# In Å, between planes of nuclei. Graphite has 3.4, and caesium 4.3.
_VACUUM = 6.0


def add_notice(atoms: ase.Atoms, notice: str) -> None:
    atoms.info[NOTICES] = [*atoms.info.get(NOTICES, ()), notice]


def cautions(atoms: ase.Atoms) -> list[str]:
    notices = list(atoms.info.get(NOTICES, ()))
    if (width := _widest_empty_layer(atoms)) > _VACUUM:
        notices.append(
            f"Warning: the cell has {width:.1f} Å of vacuum. It is calculated as a periodic stack"
            " whose images screen one another, so the gap depends on the width of the vacuum"
        )
    if atoms.get_initial_charges().any() or np.any(atoms.info.get("charge", 0)):
        notices.append("Warning: the structure's charges are ignored; the cell is taken as neutral")
    return notices


def _widest_empty_layer(atoms: ase.Atoms) -> float:
    """Only the lattice planes that lie furthest apart can have much room between them."""
    reciprocal = np.linalg.inv(atoms.cell.array).T
    steps_nx = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])
    normals_nx = steps_nx @ reduce_basis(reciprocal) @ reciprocal
    height_na = np.sort(normals_nx @ atoms.positions.T % 1)
    gap_n = np.diff(height_na, append=height_na[:, :1] + 1).max(axis=1)
    return float((gap_n / np.linalg.norm(normals_nx, axis=1)).max())

"""Everything that follows from the crystal and the settings alone: cell, meshes and pairs of k."""

from dataclasses import dataclass, replace

import numpy as np

from qsgw_dask.crystal.mesh import Mesh, mesh_for_length, reduce_mesh
from qsgw_dask.crystal.structure import Crystal
from qsgw_dask.crystal.symmetry import (
    Operation,
    find_conjugation,
    fixing,
    keeping_mesh,
    little_group,
    space_group,
    with_time_reversal,
)
from qsgw_dask.crystal.tetrahedra import Tetrahedra, tetrahedra
from qsgw_dask.dft.cell import Cell, Division, make_cell
from qsgw_dask.response.offset_gamma import OffsetPoints, offset_points
from qsgw_dask.settings import Settings
from qsgw_dask.settings.cutoffs import PRESETS, Cutoffs

# Thickness, in bohr, of the supercells that the default meshes stand for.
_COARSE_LENGTH = 19.0
_SIGMA_LENGTH = 24.0
_DENSITY_LENGTH = 46.0


@dataclass(frozen=True, eq=False)
class Transfer:
    """One momentum transfer q, and the k of the mesh that are inequivalent under its little group.

    States are numbered as in `Problem.kpoints_kx`. The states at point j + q are `upper_j[j]`,
    turned by the operation `turn_j[j]` of the Σ mesh. With a `conjugation`, Z is real.
    """

    qpoint: np.ndarray
    reduced: Mesh
    upper_j: np.ndarray
    turn_j: np.ndarray
    offset: bool
    conjugation: Operation | None


@dataclass(frozen=True, eq=False)
class Problem:
    """`transfers` are the irreducible q and then the offset points.

    `kpoints_kx` are the irreducible points of the Σ mesh and then those shifted by each offset.
    """

    settings: Settings
    cell: Cell
    mesh: Mesh
    density_mesh: Mesh
    coarse_mesh: Mesh
    tetrahedra: Tetrahedra
    offsets: OffsetPoints
    transfers: list[Transfer]
    kpoints_kx: np.ndarray
    conjugation: Operation | None

    @property
    def irreducible(self) -> int:
        """The number of irreducible points, k or q, of the Σ mesh."""
        return len(self.mesh.irreducible_k)

    @property
    def dtype(self) -> type:
        """The type of the large products."""
        return np.complex64 if self.settings.precision == "mixed" else np.complex128


def resolve_meshes(crystal: Crystal, settings: Settings) -> Settings:
    """Fill in the default meshes. The density mesh is a multiple of the Σ mesh."""
    operations = space_group(crystal)
    kmesh = settings.kmesh or mesh_for_length(crystal, _SIGMA_LENGTH, operations)
    least = mesh_for_length(crystal, _DENSITY_LENGTH, operations)
    a, b, c = (n * max(1, int(wanted / n + 0.7)) for n, wanted in zip(kmesh, least, strict=True))
    return replace(settings, kmesh=kmesh, density_kmesh=settings.density_kmesh or (a, b, c))


def make_problem(
    crystal: Crystal,
    settings: Settings,
    cutoffs: Cutoffs | None = None,
    division: Division | None = None,
    spatial_group: list[Operation] | None = None,
    offsets: OffsetPoints | None = None,
) -> Problem:
    """A stored run gives all that it has chosen; for a new one the rules choose."""
    assert settings.kmesh and settings.density_kmesh, "resolve_meshes comes first"
    spatial_group = spatial_group or space_group(crystal)
    group = keeping_mesh(keeping_mesh(spatial_group, settings.kmesh), settings.density_kmesh)
    # The offset points follow the true symmetry even when the sums do not use it.
    offsets = offsets or offset_points(crystal, settings.kmesh, group)
    spatial = group if settings.symmetry else group[:1]
    operations = with_time_reversal(spatial) if settings.symmetry else spatial
    mesh = reduce_mesh(settings.kmesh, operations)
    conjugation = find_conjugation(operations, mesh.points_jx)

    transfers = []
    for qpoint in mesh.kpoints_kx:
        target_j = mesh.index(mesh.points_jx + qpoint)
        reduced = reduce_mesh(mesh.shape, little_group(operations, qpoint))
        upper_j, turn_j = mesh.parent_j[target_j], mesh.operation_j[target_j]
        transfers.append(Transfer(qpoint, reduced, upper_j, turn_j, False, conjugation))
    kpoints_kx = mesh.kpoints_kx
    for qpoint in offsets.qpoints_ox:
        reduced = reduce_mesh(mesh.shape, little_group(operations, qpoint))
        upper_j, turn_j = len(kpoints_kx) + reduced.parent_j, np.zeros(len(mesh), int)
        transfers.append(
            Transfer(qpoint, reduced, upper_j, turn_j, True, fixing(conjugation, qpoint))
        )
        kpoints_kx = np.concatenate([kpoints_kx, reduced.kpoints_kx + qpoint])

    return Problem(
        settings=settings,
        cell=make_cell(
            crystal, cutoffs or PRESETS[settings.accuracy], settings.xc, spatial, division
        ),
        mesh=mesh,
        density_mesh=reduce_mesh(settings.density_kmesh, operations),
        coarse_mesh=reduce_mesh(
            mesh_for_length(crystal, _COARSE_LENGTH, spatial_group), operations
        ),
        tetrahedra=tetrahedra(crystal.reciprocal, mesh.shape),
        offsets=offsets,
        transfers=transfers,
        kpoints_kx=kpoints_kx,
        conjugation=conjugation,
    )

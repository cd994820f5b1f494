"""Everything that follows from the crystal and the settings alone: cell, meshes and q-points."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qsgw_dask.crystal.default_meshes import mesh_for_length, with_special_points, within_limit
from qsgw_dask.crystal.mesh import Mesh, Shape, reduce_mesh
from qsgw_dask.crystal.slab import in_plane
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
from qsgw_dask.response.long_waves import short_waves
from qsgw_dask.response.offset_gamma import OffsetPoints, offset_points
from qsgw_dask.settings import MOST_MESH_POINTS, Settings
from qsgw_dask.settings.cutoffs import Cutoffs
from qsgw_dask.settings.groups import Method, Numerics, Spin

# Thickness, in bohr, of the supercells that the default meshes stand for.
_COARSE_LENGTH = 19.0
_SIGMA_LENGTH = 24.0
_DENSITY_LENGTH = 46.0


@dataclass(frozen=True, eq=False)
class QPoint:
    """One q-point, and the k of the mesh that are inequivalent under its little group.

    States are numbered as in `Problem.kpoints_kx`. The states at point j + q are `upper_j[j]`,
    turned by the operation `turn_j[j]` of the Σ mesh. With a `conjugation`, Z is real.
    Its `weight` is that of its star in Σ.

    A magnet of spinors needs the point −q too, as the `opposite`. Its pairs, `reversed` in time,
    are the transitions at q with a negative frequency.
    """

    vector: np.ndarray
    reduced: Mesh
    upper_j: np.ndarray
    turn_j: np.ndarray
    offset: bool
    conjugation: Operation | None
    weight: float = 0.0
    reversed: bool = False
    opposite: "QPoint | None" = None

    @property
    def signed(self) -> list["QPoint"]:
        """For each sign of the frequency."""
        return [self] if self.opposite is None else [self, self.opposite]


@dataclass(frozen=True, eq=False)
class Problem:
    """The cell and the mesh of a GW step. `qpoints` are the irreducible q, then the offset points.
    A slab has short waves in their place, which count in Σ as the irreducible q do.

    `kpoints_kx` are the irreducible points of the mesh and then those shifted by each offset.
    `group` is the true symmetry, which the offset points follow even if the sums do not use it.
    """

    numerics: Numerics
    cell: Cell
    group: list[Operation]
    mesh: Mesh
    tetrahedra: Tetrahedra
    offsets: OffsetPoints
    qpoints: list[QPoint]
    kpoints_kx: np.ndarray
    conjugation: Operation | None

    @property
    def irreducible(self) -> int:
        """The number of irreducible points, k or q, of the Σ mesh."""
        return len(self.mesh.irreducible_k)

    @property
    def summed(self) -> list[int]:
        """The q-points of Σ."""
        return [q for q, each in enumerate(self.qpoints) if each.weight]

    @property
    def kramers(self) -> int:
        """2 if every state has a Kramers partner at its own k, and otherwise 1.

        A sum over the bands at k + q then takes one of each pair. The average over the little
        group, which has the operation that joins them, supplies the other.
        """
        return 1 if self.conjugation is None else self.cell.spin.components

    @property
    def density_points(self) -> int:
        """The irreducible k at which a density is found."""
        return 0

    def on_mesh(self, shape: Shape) -> "Problem":
        """A GW step on the same cell, with no symmetry that this problem lacks."""
        shape = in_plane(self.cell.crystal, shape)
        offsets = self.offsets if tuple(shape) == tuple(self.mesh.shape) else None
        numerics = replace(self.numerics, kmesh=shape)
        return _sampled(numerics, self.cell, keeping_mesh(self.group, shape), offsets)

    def with_symmetry(self, group: list[Operation]) -> "Problem":
        """The same step, with only this subgroup."""
        return _sampled(self.numerics, self.cell, group, None)

    @property
    def few_q(self) -> list[int]:
        """The q-points of a mesh with two points along each even axis; or Γ, if those are most."""
        doubled_qx = 2 * self.mesh.kpoints_kx
        few = np.flatnonzero(np.abs(doubled_qx - np.rint(doubled_qx)).max(axis=1) < 1e-9)
        return few.tolist() if 2 * self.mesh.weights_k[few].sum() < 1 else [0]

    def near_gamma(self) -> "Problem":
        """The part that the macroscopic dielectric function needs."""
        whole = self
        if self.cell.crystal.slab is not None:
            whole = _sampled(self.numerics, self.cell, self.group, self.offsets, optics=True)
        return replace(whole, qpoints=[each for each in whole.qpoints if each.offset])


@dataclass(frozen=True, eq=False)
class CycleProblem(Problem):
    """With the meshes of the density, and of the rough one that fixes the radial functions."""

    method: Method
    density_mesh: Mesh
    coarse_mesh: Mesh

    @property
    def density_points(self) -> int:
        return len(self.density_mesh.irreducible_k)


class Choices(NamedTuple):
    """What the rules choose for a new run. A stored run gives its own, as far as it has them."""

    cutoffs: Cutoffs | None = None
    division: Division | None = None
    spin: Spin | None = None
    group: list[Operation] | None = None
    offsets: OffsetPoints | None = None


def resolve_meshes(crystal: Crystal, numerics: Numerics, special: bool = True) -> Numerics:
    """Fill in the default meshes. Those of release 0.1.0 lacked the `special` points."""
    operations = space_group(crystal.unpolarised if crystal.moments_a.ndim == 2 else crystal)

    def chosen(name: str, shape: Shape) -> Shape:
        if special:
            shape = with_special_points(shape, operations, always=name != "kmesh")
        return within_limit(in_plane(crystal, shape), MOST_MESH_POINTS[name])

    kmesh = numerics.kmesh or chosen("kmesh", mesh_for_length(crystal, _SIGMA_LENGTH, operations))
    least = mesh_for_length(crystal, _DENSITY_LENGTH, operations)
    a, b, c = (n * max(1, int(wanted / n + 0.7)) for n, wanted in zip(kmesh, least, strict=True))
    density = numerics.density_kmesh or chosen("density_kmesh", (a, b, c))
    return replace(
        numerics, kmesh=in_plane(crystal, kmesh), density_kmesh=in_plane(crystal, density)
    )


def make_problem(
    crystal: Crystal, settings: Settings, stored: Choices | None = None
) -> CycleProblem:
    method, numerics = settings.method, resolve_meshes(crystal, settings.numerics)
    assert numerics.kmesh and numerics.density_kmesh
    cutoffs, division, spin, whole, offsets = stored or Choices()
    whole = whole or space_group(crystal)
    group = keeping_mesh(keeping_mesh(whole, numerics.kmesh), numerics.density_kmesh)
    spatial = group if numerics.symmetry else group[:1]
    chosen = cutoffs or numerics.cutoffs, method.xc, spatial, division, spin, method.spin_orbit
    cell = make_cell(crystal, *chosen, method.charge)
    if cutoffs is None and "product_lmax" not in numerics.overrides:
        cell = cell.holding_products(cell.lmax_occupied)
    problem = _sampled(numerics, cell, group, offsets)
    fine = reduce_mesh(numerics.density_kmesh, problem.mesh.operations)
    coarse_shape = in_plane(crystal, mesh_for_length(crystal, _COARSE_LENGTH, whole))
    coarse = reduce_mesh(coarse_shape, problem.mesh.operations)
    return CycleProblem(**vars(problem), method=method, density_mesh=fine, coarse_mesh=coarse)


def _sampled(
    numerics: Numerics,
    cell: Cell,
    group: list[Operation],
    offsets: OffsetPoints | None,
    optics: bool = False,
) -> Problem:
    assert numerics.kmesh
    offsets = offsets or offset_points(cell.crystal, numerics.kmesh, group)
    operations = group if cell.spin is Spin.NONCOLLINEAR else with_time_reversal(group)
    operations = operations if numerics.symmetry else group[:1]
    mesh = reduce_mesh(numerics.kmesh, operations)
    conjugation = find_conjugation(operations, mesh.points_jx, cell.spin.components)
    real, kpoints = conjugation if cell.spin.components == 1 else None, list(mesh.kpoints_kx)

    def qpoint(vector: np.ndarray, weight: float = 0.0, offset: bool = False) -> QPoint:
        reduced = reduce_mesh(mesh.shape, little_group(operations, vector))
        if not np.allclose(vector * mesh.shape, np.rint(vector * mesh.shape)):
            number_o = np.array([operations.index(each) for each in reduced.operations])
            upper_j, turn_j = len(kpoints) + reduced.parent_j, number_o[reduced.operation_j]
            kpoints.extend(reduced.kpoints_kx + vector)
        else:
            target_j = mesh.index(mesh.points_jx + vector)
            upper_j, turn_j = mesh.parent_j[target_j], mesh.operation_j[target_j]
        return QPoint(vector, reduced, upper_j, turn_j, offset, fixing(real, vector), weight)

    qpoints = list(map(qpoint, mesh.kpoints_kx, mesh.weights_k))
    if cell.crystal.slab is None or optics:
        qpoints += [qpoint(each, offset=True) for each in offsets.qpoints_ox]
    else:
        qpoints[0] = replace(qpoints[0], weight=0.0)
        qpoints += map(qpoint, *short_waves(cell.crystal, mesh.shape, offsets))
    if cell.spin.signs == 2:
        opposites = [
            replace(qpoint(-each.vector, offset=each.offset), reversed=True) for each in qpoints
        ]
        qpoints = [replace(x, opposite=y) for x, y in zip(qpoints, opposites, strict=True)]
    zone = mesh, tetrahedra(cell.crystal.reciprocal, mesh.shape), offsets
    return Problem(numerics, cell, group, *zone, qpoints, np.array(kpoints), conjugation)

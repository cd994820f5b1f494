"""The Hamiltonian of one iteration at any k, with spin-orbit coupling or another fraction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qsgw_dask.analysis.edges import Band, band_minimum
from qsgw_dask.analysis.masses import with_fixed_apws
from qsgw_dask.analysis.paths import Zone, make_zone
from qsgw_dask.crystal.mesh import Mesh, Shape, reduce_mesh
from qsgw_dask.crystal.slab import in_plane
from qsgw_dask.crystal.symmetry import Operation, keeping_mesh
from qsgw_dask.crystal.tetrahedra import tetrahedra
from qsgw_dask.device.backend import array_namespace, to_host
from qsgw_dask.dft.basis import Basis, make_basis
from qsgw_dask.dft.channels import along_axis
from qsgw_dask.dft.field import Field
from qsgw_dask.dft.model import Model, Operator
from qsgw_dask.dft.multiplets import DEGENERACY
from qsgw_dask.dft.occupations import Filling, fill_tetrahedra, host_filling
from qsgw_dask.dft.spin_orbit import (
    coupling_matrices,
    keeping_moment,
    own_coupling,
    spin_orbit_operator,
)
from qsgw_dask.dft.spinors import spinor_matrix, spinors_along
from qsgw_dask.methods.problem import CycleProblem
from qsgw_dask.selfenergy.interpolation import LatticeCorrection, hamiltonian_matrices
from qsgw_dask.settings.groups import Spin

_PATH_SAMPLES = 40


class Edge(NamedTuple):
    energy: float
    kpoint: np.ndarray
    channel: int
    band: int
    label: str = ""


@dataclass(frozen=True, eq=False)
class BandStructure:
    """Bands come in channels s: one for each spin, or a single one of spinors.

    `coupling` is a spin-orbit operator that the cycle lacked. `edge_points` are the k of the two
    edges, if they are known.
    """

    problem: CycleProblem
    iteration: int
    fraction: float
    model: Model
    potential: Field
    operator: Operator
    correction: LatticeCorrection | None
    coupling: tuple[np.ndarray, ...] | None = None
    device: str = "cpu"
    density: Field | None = None
    edge_points: Sequence[np.ndarray] = ()

    def with_spin_orbit(self) -> "BandStructure":
        if self.problem.method.spin_orbit:
            return self
        coupling = spin_orbit_operator(self.model, self.potential)
        return replace(self, coupling=coupling, edge_points=())

    def smooth_near(self, kpoint: np.ndarray, reach: float) -> "BandStructure":
        return replace(self, model=with_fixed_apws(self.model, kpoint, reach))

    @property
    def spin_orbit(self) -> bool:
        return self.coupling is not None or self.problem.method.spin_orbit

    @property
    def components(self) -> int:
        """Of a state: two for a spinor."""
        return self.model.cell.spin.components if self.coupling is None else 2

    @property
    def magnetic(self) -> bool:
        return self.model.cell.spin.parts > 1

    @cached_property
    def zone(self) -> Zone:
        return make_zone(self.model.cell.crystal)

    @cached_property
    def operations(self) -> Sequence[Operation]:
        operations = self.problem.density_mesh.operations
        along_z = self.model.cell.spin is Spin.COLLINEAR and self.coupling is not None
        return keeping_moment(operations) if along_z else operations

    def mesh(self, shape: Shape | None = None) -> Mesh:
        """A mesh, that of the density by default, reduced by the symmetry of these bands."""
        shape = in_plane(self.model.cell.crystal, shape or self.problem.density_mesh.shape)
        return reduce_mesh(shape, keeping_mesh(self.operations, shape))

    @cached_property
    def count(self) -> int:
        """The bands that are kept: about those in the window of ΔVxc, and one an electron."""
        model = self.model
        energy_b = make_basis(model, np.zeros(3), device=self.device).energy_b
        inside = np.count_nonzero(energy_b < model.fermi + model.cell.cutoffs.window)
        wanted = max(int(inside), int(model.cell.electrons)) + 4
        return self.components * min(wanted, len(model.orbitals))

    def hamiltonian(self, basis: Basis) -> np.ndarray:
        """H as [channel, b, b]."""
        model = self.model
        matrix_sbb = hamiltonian_matrices(model, basis, self.operator, self.correction)
        if self.components == 1:
            return matrix_sbb
        coupling_sbb = coupling_matrices(
            model, basis.on_device(), self.coupling or own_coupling(model)
        )
        return (spinor_matrix(matrix_sbb) + spinor_matrix(coupling_sbb))[None]

    def uncoupled(self, basis: Basis) -> np.ndarray:
        """H without the coupling, as [spin along the moment, b, b]."""
        matrix_sbb = hamiltonian_matrices(self.model, basis, self.operator, self.correction)
        return along_axis(matrix_sbb, self.magnetic * self.spin_axis)

    @property
    def spin_axis(self) -> np.ndarray:
        """The direction of the cell's moment, or z."""
        axis = self.model.cell.moment_axis
        return np.array([0.0, 0, 1]) if axis is None else axis

    def along_moment(self, vectors_xn: np.ndarray) -> np.ndarray:
        """States as [component, b, n], with the components of a spinor along `spin_axis`."""
        vectors_cbn = vectors_xn.reshape(self.components, -1, vectors_xn.shape[1])
        if self.components == 1:
            return vectors_cbn
        return np.tensordot(spinors_along(self.spin_axis).conj(), vectors_cbn, 1)

    def energies(self, kpoint: np.ndarray) -> np.ndarray:
        """[channel, band]."""
        basis = make_basis(self.model, kpoint, device=self.device, gauge=False)
        matrix_sbb = self.hamiltonian(basis)
        eigvalsh = array_namespace(matrix_sbb).linalg.eigvalsh
        return np.array([to_host(eigvalsh(each))[: self.count] for each in matrix_sbb])

    def fill(self, energy_skn: np.ndarray, mesh: Mesh) -> Filling:
        cell = self.model.cell
        # A single channel is filled with two electrons a band, and a spinor band holds one.
        electrons = self.components * cell.electrons
        division = tetrahedra(cell.crystal.reciprocal, mesh.shape)
        return fill_tetrahedra(energy_skn, electrons, mesh, division)

    @cached_property
    def filling(self) -> Filling:
        """On the density mesh."""
        return self.fill(self._mesh_skn, self.mesh())

    @cached_property
    def edges(self) -> tuple[Edge, Edge] | None:
        """The valence band maximum and the conduction band minimum; None for a metal.

        Those of a doped crystal are the edges of the gap that its carriers lie beside.
        """
        host = host_filling(self._mesh_skn, self.filling, self.components * self.model.cell.neutral)
        if host.gap == 0:
            return None
        if self.edge_points:
            return true_edges(*map(self._edge_at, (-1, 1), (host, host), self.edge_points))
        return true_edges(*(self.edge(sign, host, *self.samples_skn) for sign in (-1, 1)))

    @cached_property
    def samples_skn(self) -> tuple[np.ndarray, np.ndarray]:
        """The energies on the density mesh and on `path_kx`."""
        return self._mesh_skn, self.along(self.path_kx)

    @cached_property
    def path_kx(self) -> np.ndarray:
        """Where edges are looked for, besides the density mesh."""
        return self.zone.path(None, _PATH_SAMPLES).kpoints_kx

    @property
    def top(self) -> float:
        """The highest occupied energy: the valence band maximum or the Fermi level."""
        edges = self.edges if self.filling.gap else None
        return self.filling.fermi if edges is None else edges[0].energy

    def edge(self, sign: int, filling: Filling, *samples_skn: np.ndarray) -> Edge:
        """The top of the full bands (−1) or the bottom of the empty ones (+1), from the energies on
        the density mesh and on `path_kx`."""
        kpoints_kx = np.concatenate([self.mesh().kpoints_kx, self.path_kx])
        where = _edge_bands(sign, filling)
        sample_k = (sign * along_k(samples_skn, 1)[where[0], :, where[1]]).min(axis=0)
        band = EdgeBand(self, sign, where)
        _, kpoint = band_minimum(band, kpoints_kx, sample_k, self.mesh(), self.zone.reciprocal)
        kpoint = self.zone.representative(kpoint * self.zone.free_x, self.operations)
        return self._edge_at(sign, filling, kpoint)

    def _edge_at(self, sign: int, filling: Filling, kpoint: np.ndarray) -> Edge:
        channel_x, band_x = _edge_bands(sign, filling)
        energy_x = self.energies(kpoint)[channel_x, band_x]
        best, label = np.argmin(sign * energy_x), self.zone.locate(kpoint, self.operations)
        return Edge(float(energy_x[best]), kpoint, int(channel_x[best]), int(band_x[best]), label)

    @cached_property
    def _mesh_skn(self) -> np.ndarray:
        return self.along(self.mesh().kpoints_kx)

    def along(self, kpoints_kx: np.ndarray) -> np.ndarray:
        return along_k([self.energies(kpoint)[:, None] for kpoint in kpoints_kx], 1)


@dataclass(frozen=True, eq=False)
class EdgeBand:
    """The `Band` whose minimum is an edge: the lowest of these (channel, band), times `sign`."""

    structure: BandStructure
    sign: int
    where: tuple[np.ndarray | int, np.ndarray | int]

    def __call__(self, kpoint: np.ndarray) -> float:
        energy_sn = self.structure.energies(kpoint * self.structure.zone.free_x)
        return float(np.min(self.sign * energy_sn[self.where]))

    def smooth_near(self, kpoint: np.ndarray, reach: float) -> Band:
        return replace(self, structure=self.structure.smooth_near(kpoint, reach))


def _edge_bands(sign: int, filling: Filling) -> tuple[np.ndarray, np.ndarray]:
    """Their channels and numbers. A fully polarised insulator has no valence band in one."""
    band_s = filling.full_s - (sign < 0)
    return np.flatnonzero(band_s >= 0), band_s[band_s >= 0]


def true_edges(valence: Edge, conduction: Edge) -> tuple[Edge, Edge] | None:
    """None if the bands overlap, which the mesh has missed."""
    return (valence, conduction) if conduction.energy - valence.energy > DEGENERACY else None


def along_k(parts: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """Join arrays [..., k, band, ...]; a small basis has fewer bands at some k than at others."""
    bands = np.arange(min(each.shape[axis + 1] for each in parts))
    return np.concatenate([each.take(bands, axis + 1) for each in parts], axis)

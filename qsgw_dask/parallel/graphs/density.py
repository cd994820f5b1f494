"""The density loop at fixed ΔVxc: one graph a step, with batches of k as tasks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from qsgw_dask.crystal.mesh import Mesh
from qsgw_dask.crystal.symmetry import Operation, find_conjugation
from qsgw_dask.crystal.tetrahedra import Tetrahedra, tetrahedra
from qsgw_dask.device.backend import array_namespace, fetched, placed
from qsgw_dask.dft.basis import Basis, local_hamiltonian, make_basis, solve
from qsgw_dask.dft.cell import Cell
from qsgw_dask.dft.density import density_matrix, valence_density
from qsgw_dask.dft.field import Field
from qsgw_dask.dft.model import Model, Operator, potential_change
from qsgw_dask.dft.occupations import Filling, fill_gaussian, fill_tetrahedra
from qsgw_dask.dft.residuals import kerker, residual_metric
from qsgw_dask.errors import CalculationError
from qsgw_dask.mixing import Anderson
from qsgw_dask.parallel.planning.blocks import batches
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.parallel.tasks import DEVICE, task, tree_sum
from qsgw_dask.selfenergy.interpolation import LatticeCorrection, interpolate

_MOST_STEPS = 100
Solutions = list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Ground:
    """A self-consistent density, as a vector, and how its states are filled."""

    density: np.ndarray
    filling: Filling
    moment: float
    steps: int


class DensityLoop:
    """Keeps the basis of each k on the workers, as `dtype`, from one solution to the next."""

    def __init__(
        self,
        runner: Runner,
        cell: Cell,
        model: Delayed,
        core: Delayed,
        mesh: Mesh,
        batch: int,
        dtype: type = complex,
        device: str = "cpu",
    ) -> None:
        self.runner, self.cell, self.model, self.core, self.mesh = runner, cell, model, core, mesh
        self.batches, self.dtype = batches(len(mesh.irreducible_k), batch), dtype
        shared = find_conjugation(mesh.operations, mesh.kpoints_kx), dtype, device
        self.zone, *self.bases = runner.persist(
            [
                task("zone", _zone, model, mesh),
                *(
                    task("basis", _bases, model, mesh.kpoints_kx[k], *shared, on=DEVICE)
                    for k in self.batches
                ),
            ]
        )

    def converge(
        self,
        density: np.ndarray,
        correction: Delayed | None,
        tolerance: float = 3e-5,
        smearing: float = 0.0,
    ) -> Ground:
        """Iterate until the density changes by less than `tolerance` (rms, electrons/bohr^1.5).

        A metal is filled by tetrahedra, or by Gaussians if there is a `smearing`.
        """
        fixed = self.runner.persist(
            [
                task("ΔVxc", _corrections, self.model, each, correction, on=DEVICE)
                for each in self.bases
            ]
        )
        metric, precondition = residual_metric(self.cell), kerker(self.cell)
        mixer = Anderson(share=0.7)
        for step in range(1, _MOST_STEPS + 1):
            result, filling = self.runner.compute(self.step(density, fixed, smearing))
            mixer = mixer.record(density, result)
            residual = np.linalg.norm(mixer.residuals[-1] * metric)
            if not np.isfinite(residual):
                raise CalculationError("the density is not finite")
            if residual < tolerance:
                count_s = filling.occupation_skn.sum(axis=2) @ self.mesh.weights_k
                return Ground(density, filling, float(count_s[0] - count_s[-1]), step)
            density = mixer.propose(metric, precondition)
        raise CalculationError(
            f"the density still changes by {residual:.1e} after {_MOST_STEPS} steps"
        )

    def step(
        self, density: np.ndarray, fixed: Sequence[Delayed], smearing: float = 0.0
    ) -> list[Delayed]:
        """Density → potential → states → Fermi level → density."""
        model = self.model
        potential = task("potential", potential_change, model, density, self.dtype)
        solved = [
            task("solve", _solve, model, bases, parts, potential, on=DEVICE)
            for bases, parts in zip(self.bases, fixed, strict=True)
        ]
        filling = task("fermi_level", _fill, model, self.zone, smearing, *solved)
        matrices = [
            task(
                "occupy",
                _occupy,
                model,
                self.zone,
                bases,
                solutions,
                filling,
                rows.start,
                on=DEVICE,
            )
            for bases, solutions, rows in zip(self.bases, solved, self.batches, strict=True)
        ]
        return [task("density", _density, model, tree_sum("sum", matrices), self.core), filling]


def _zone(model: Model, mesh: Mesh) -> tuple[Mesh, Tetrahedra]:
    return mesh, tetrahedra(model.cell.crystal.reciprocal, mesh.shape)


def _bases(
    model: Model, kpoints_kx: np.ndarray, conjugation: Operation | None, dtype: type, device: str
) -> list[Basis]:
    return [make_basis(model, kpoint, conjugation, dtype, device) for kpoint in kpoints_kx]


def _corrections(
    model: Model, bases: list[Basis], correction: LatticeCorrection | None
) -> list[np.ndarray]:
    return [fetched(interpolate(model, basis, correction)) for basis in bases]


def _solve(
    model: Model, bases: list[Basis], fixed: list[np.ndarray], potential: Operator
) -> Solutions:
    """The bands that could be occupied, with room for a moment and for multiplets."""
    count = int(0.75 * model.cell.electrons) + 8
    solutions = []
    for basis, part in zip(bases, fixed, strict=True):
        hamiltonian_sbb = placed(part, basis.device) + local_hamiltonian(model, basis, potential)
        energies, vectors = zip(*map(solve, hamiltonian_sbb), strict=True)
        vectors_sbn = array_namespace(hamiltonian_sbb).stack([x[:, :count] for x in vectors])
        solutions.append((np.array(energies)[:, :count], fetched(vectors_sbn)))
    return solutions


def _fill(
    model: Model, zone: tuple[Mesh, Tetrahedra], smearing: float, *solved: Solutions
) -> Filling:
    energies = [energy_sn for batch in solved for energy_sn, _ in batch]
    count = min(each.shape[1] for each in energies)
    energy_skn = np.stack([each[:, :count] for each in energies], axis=1)
    if smearing:
        return fill_gaussian(energy_skn, model.cell.electrons, zone[0], smearing)
    return fill_tetrahedra(energy_skn, model.cell.electrons, *zone, continuous=True)


def _occupy(
    model: Model,
    zone: tuple[Mesh, Tetrahedra],
    bases: list[Basis],
    solutions: Solutions,
    filling: Filling,
    first: int,
) -> Operator:
    count = np.flatnonzero(filling.occupation_skn.any(axis=(0, 1)))[-1] + 1
    weight_skn = filling.occupation_skn[..., :count] * zone[0].weights_k[:, None]
    occupied = (
        (
            [
                basis.on_device().combine(each[:, :count])
                for each in placed(vectors_sbn, basis.device)
            ],
            weight_skn[:, k],
        )
        for k, (basis, (_, vectors_sbn)) in enumerate(zip(bases, solutions, strict=True), first)
    )
    return density_matrix(model, occupied)


def _density(model: Model, matrix: Operator, core: Field) -> np.ndarray:
    return (valence_density(model, matrix) + core).vector()

"""The self-consistent density at fixed ΔVxc: the loop, and the parts of one step."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qsgw_dask.crystal.mesh import Mesh
from qsgw_dask.crystal.tetrahedra import Tetrahedra
from qsgw_dask.device.backend import array_namespace, fetched, like, placed
from qsgw_dask.dft.basis import Basis, local_hamiltonian
from qsgw_dask.dft.cell import Cell
from qsgw_dask.dft.channels import solve_channels
from qsgw_dask.dft.density import density_matrix
from qsgw_dask.dft.field import Field
from qsgw_dask.dft.model import Model, Operator
from qsgw_dask.dft.moments import cell_moment
from qsgw_dask.dft.occupations import Filling, fill_gaussian, fill_tetrahedra
from qsgw_dask.dft.perturbation import perturbed_states
from qsgw_dask.dft.residuals import kerker, residual_metric, tolerance_share
from qsgw_dask.dft.waves import Waves
from qsgw_dask.errors import CalculationError
from qsgw_dask.mixing import Anderson

TOLERANCE = 3e-5
_MOST_STEPS = 100
# Below this residual the states may follow the potential as a perturbation. The density then errs
# by less than the square of its strength, which may be a `_SHARE` of the residual.
_SETTLED, _SHARE = 4e-2, 0.2


class Solution(NamedTuple):
    """At one k. States that were perturbed have the `strength` of the perturbation."""

    energy_sn: np.ndarray
    vectors_sbn: np.ndarray
    strength: float = 0.0


class Response(NamedTuple):
    """The density of the states in the potential of another. Spinors have orbital moments."""

    density: Field
    energy_skn: np.ndarray
    filling: Filling
    strength: float
    orbital_ax: np.ndarray | None = None


class NoFixedPoint(CalculationError):
    pass


@dataclass(frozen=True, eq=False)
class SelfConsistentDensity:
    """For the spinors of a magnet `moment` is a length, and there are orbital moments."""

    density: Field
    energy_skn: np.ndarray
    filling: Filling
    moment: float
    steps: int
    orbital_ax: np.ndarray | None = None


def self_consistent_density(
    step: Callable[[Field, bool], Response],
    cell: Cell,
    mesh: Mesh,
    density: Field,
    tolerance: float,
) -> SelfConsistentDensity:
    """Iterate until the density changes by less than `tolerance` (rms, electrons/bohr^1.5).

    `step` is told whether to solve afresh, or to perturb the states that it last solved for.
    """
    metric, precondition, mixer = residual_metric(cell), kerker(cell), Anderson(share=0.7)
    tolerance, afresh = tolerance * tolerance_share(cell), True
    for number in range(1, _MOST_STEPS + 1):
        result, energy_skn, filling, strength, orbital_ax = step(density, afresh)
        mixer = mixer.record(density.vector(), result.vector())
        residual = float(np.linalg.norm(mixer.residuals[-1] * metric))
        if not np.isfinite(residual):
            raise CalculationError("the density is not finite")
        is_rough = strength**2 > _SHARE * max(residual, tolerance)
        afresh = is_rough or residual > _SETTLED or cell.spin.components == 2
        if residual < tolerance and not is_rough:
            count_s = filling.occupation_skn.sum(axis=2) @ mesh.weights_k
            moment = count_s[0] - count_s[-1]
            if orbital_ax is not None:
                moment = np.linalg.norm(cell_moment(cell, result))
            found = density, energy_skn, filling, float(moment), number
            return SelfConsistentDensity(*found, orbital_ax)
        density = density.with_vector(mixer.propose(metric, precondition))
    raise NoFixedPoint(f"the density still changes by {residual:.1e} after {_MOST_STEPS} steps")


def solved_afresh(
    model: Model, bases: list[Basis], fixed: list[np.ndarray] | None, potential: Operator
) -> list[Solution]:
    """All bands, or of spinors the low ones. `fixed` is ΔVxc in each basis."""
    count = _low_bands(model.cell) if model.cell.spin.components == 2 else None
    solutions = []
    for k, basis in enumerate(bases):
        hamiltonian_sbb = local_hamiltonian(model, basis, potential)
        if fixed is not None:
            hamiltonian_sbb = hamiltonian_sbb + placed(fixed[k], basis.device)
        energies, vectors = zip(*solve_channels(model, basis, hamiltonian_sbb), strict=True)
        vectors_sbn = array_namespace(hamiltonian_sbb).stack([x[:, :count] for x in vectors])
        vectors_sbn = fetched(like(vectors_sbn, basis.on_device().plane_gn))
        solutions.append(Solution(np.array(energies)[:, :count], vectors_sbn))
    return solutions


def perturbed(
    model: Model, bases: list[Basis], before: list[Solution], change: Operator
) -> list[Solution]:
    """The low bands, after this `change` of the potential that `solved_afresh` had."""
    solutions = []
    for basis, (energy_sx, vectors_sbx, _) in zip(bases, before, strict=True):
        count = min(_low_bands(model.cell), energy_sx.shape[1])
        solved_s = zip(energy_sx, placed(vectors_sbx, basis.device), strict=True)
        found_s = [
            perturbed_states(model, basis, each, change, spin, count)
            for spin, each in enumerate(solved_s)
        ]
        energies, vectors, strengths = zip(*found_s, strict=True)
        vectors_sbn = fetched(array_namespace(vectors[0]).stack(vectors))
        solutions.append(Solution(np.array(energies), vectors_sbn, max(strengths)))
    return solutions


def joined_levels(model: Model, *solved: list[Solution]) -> tuple[np.ndarray, float]:
    """The low bands as [spin, k, n], and the largest strength."""
    solutions = [each for batch in solved for each in batch]
    count = min(_low_bands(model.cell), *(each.energy_sn.shape[1] for each in solutions))
    energy_skn = np.stack([each.energy_sn[:, :count] for each in solutions], axis=1)
    return energy_skn, max(each.strength for each in solutions)


def _low_bands(cell: Cell) -> int:
    """Those that could be occupied, with room for a moment and for multiplets."""
    return cell.doubling * (int(0.75 * cell.electrons) + 8)


def fill(
    model: Model, zone: tuple[Mesh, Tetrahedra], smearing: float, levels: tuple[np.ndarray, float]
) -> Filling:
    """A metal is filled by tetrahedra, or by Gaussians if there is a `smearing`."""
    energy_skn = levels[0]
    if smearing:
        return fill_gaussian(energy_skn, model.cell.to_fill, zone[0], smearing)
    return fill_tetrahedra(energy_skn, model.cell.to_fill, *zone, continuous=True)


def occupy(
    model: Model,
    zone: tuple[Mesh, Tetrahedra],
    bases: list[Basis],
    solutions: list[Solution],
    filling: Filling,
    first: int,
) -> Operator:
    """The density matrix of a batch of k, whose `first` has this number."""
    count = np.flatnonzero(filling.occupation_skn.any(axis=(0, 1)))[-1] + 1
    weight_skn = filling.occupation_skn[..., :count] * zone[0].weights_k[:, None]

    def occupied() -> Iterator[tuple[list[Waves], np.ndarray]]:
        for k, (basis, solution) in enumerate(zip(bases, solutions, strict=True), first):
            vectors_sbn = placed(solution.vectors_sbn, basis.device)[..., :count]
            yield [basis.on_device().combine(each) for each in vectors_sbn], weight_skn[:, k]

    return density_matrix(model, occupied())

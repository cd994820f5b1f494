"""The ΔVxc of another run of the same atoms, carried to this cell, mesh and basis."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from qsgw_dask.crystal.deformation import Deformation, find_deformation
from qsgw_dask.crystal.structure import Crystal
from qsgw_dask.dft.basis import Basis, make_basis, overlap_between
from qsgw_dask.dft.cell import Cell
from qsgw_dask.dft.deformed import deformed_overlap
from qsgw_dask.dft.model import Model, potential_change
from qsgw_dask.dft.spinors import DIRECTIONS, operator_map
from qsgw_dask.errors import InputError
from qsgw_dask.io.store.iterations import read_hamiltonian
from qsgw_dask.io.store.levels import check_levels, gamma_levels
from qsgw_dask.io.store.restore import stored_problem
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.methods.hamiltonian import Hamiltonian
from qsgw_dask.methods.problem import CycleProblem, Problem
from qsgw_dask.methods.qsgw import Update
from qsgw_dask.parallel.solver import Solver
from qsgw_dask.parallel.tasks import task
from qsgw_dask.selfenergy.correction import (
    Correction,
    OrbitalMatrices,
    make_correction,
    symmetrised,
    to_orbitals,
    window_size,
)
from qsgw_dask.selfenergy.interpolation import LatticeCorrection, interpolate, to_lattice
from qsgw_dask.selfenergy.static import TERMS
from qsgw_dask.units import BOHR

_LARGEST_STRAIN = 0.1
_LARGEST_MOVE = 0.3  # Å


class Source(NamedTuple):
    store: RunStore
    iteration: int
    hamiltonian: Hamiltonian
    fraction: float


def read_source(path: Path, problem: Problem, out: Path) -> Source:
    """The last iteration of the run in `path`, if `problem` can start from it."""
    if path.resolve() == out.resolve():
        raise InputError(f"warm_start and the output are both {path}; choose another output")
    store = RunStore(path)
    source = stored_problem(store)
    if what := _too_different(source.cell.crystal, problem.cell.crystal):
        raise InputError(f"cannot start from {path}: it holds a run with {what}")
    last = len(store.history) - 1
    if last < 1 or store.attributes()["settings"]["fraction"] == 0:
        raise InputError(f"cannot start from {path}: it has no ΔVxc")
    return Source(store, last, read_hamiltonian(store, source, last), source.method.fraction)


def carried(solver: Solver, source: Hamiltonian) -> tuple[Correction, np.ndarray]:
    """Its ΔVxc on the solver's mesh and in its basis, and its own levels at Γ."""
    problem = solver.job.problem
    deformation = _deformation(source.cell, problem.cell)
    with solver.runner.stage("warm_start"):
        hamiltonian = solver.inputs.send("warm_start", source)
        given = task("warm_start", _rebuilt, hamiltonian)
        points = [
            task("warm_start", _carried, given, solver.model, basis, deformation)
            for basis in solver.bases[: problem.irreducible]
        ]
        joined = task("ΔVxc", make_correction, problem.mesh, points)
        if deformation is not None or 4 in (
            x.correction_parts for x in (source.cell, problem.cell)
        ):
            # The source may have had less symmetry.
            joined = task("warm_start", symmetrised, solver.model, joined)
        levels = task("warm_start", _levels, given, hamiltonian)
        found, energy_skn = solver.runner.compute([joined, levels], points)
    return found, energy_skn


def borrowed_update(solver: Solver, problem: CycleProblem, source: Source) -> Update:
    """Scaled to this run's fraction."""
    found, energy_skn = carried(solver, source.hamiltonian)
    check_levels(source.store, source.iteration, energy_skn)
    return update_without_step(problem, problem.method.fraction / source.fraction * found)


def update_without_step(problem: Problem, correction: Correction) -> Update:
    """No single GW step stands behind it, so it has no diagonals of Σ."""
    diagonal_xskn = np.zeros((len(TERMS), problem.cell.spins, problem.irreducible, 1))
    return Update(correction, correction, diagonal_xskn)


def _too_different(old: Crystal, new: Crystal) -> str | None:
    """What the old crystal has, if that rules it out."""
    if sorted(old.numbers_a) != sorted(new.numbers_a):
        return "another structure (other atoms)"
    if not np.array_equal(old.numbers_a, new.numbers_a):
        return "another structure (the same elements in another order)"
    # All spins may be turned alike.
    old_aa, new_aa = (each.moment_vectors @ each.moment_vectors.T for each in (old, new))
    if not np.allclose(old_aa, new_aa, 0.02, 1e-4):
        return "other moments"
    if old.moments_a.ndim == new.moments_a.ndim == 1 and old.moments_a @ new.moments_a < 0:
        return "other moments"
    found = find_deformation(old, new)
    if round(found.strain, 6) > _LARGEST_STRAIN:
        return f"another structure (a strain of {found.strain:.1%}, above {_LARGEST_STRAIN:.0%})"
    if (move := BOHR * found.distance_a.max()) > _LARGEST_MOVE:
        atom = found.distance_a.round(6).argmax()
        return f"another structure (atom {atom} is {move:.2f} Å away, above {_LARGEST_MOVE} Å)"
    return None


def _deformation(old: Cell, new: Cell) -> Deformation | None:
    """None if the spheres are the same, up to the rounding of another processor."""
    old_x, new_x = (
        np.append([*x.crystal.lattice, *x.crystal.fractions_ax], [y.radius for y in x.species_a])
        for x in (old, new)
    )
    same = np.allclose(old_x, new_x, 0, 1e-7)
    return None if same else find_deformation(old.crystal, new.crystal)


def _rebuilt(source: Hamiltonian) -> tuple[Model, LatticeCorrection]:
    assert source.correction is not None
    model = source.model()
    return model, to_lattice(model, source.correction)


def _levels(given: tuple[Model, LatticeCorrection], source: Hamiltonian) -> np.ndarray:
    model, correction = given
    return gamma_levels(model, potential_change(model, source.density), correction)


def _spin_map(old: Cell, new: Cell, deformation: Deformation | None) -> np.ndarray:
    """From the parts of one ΔVxc to those of the other. The spins turn with the crystal, and then
    as far as it takes to reach the new moments."""
    old_sx, new_sx = (DIRECTIONS[each.correction_parts] for each in (old, new))
    turn_xx = np.eye(3) if deformation is None else deformation.rotation
    turn_xx = turn_xx * np.linalg.det(turn_xx)
    # Unlike a rotation, this also reaches a mirror image: time reversal leads there.
    moments_xx = new.crystal.moment_vectors.T @ old.crystal.moment_vectors
    left_xx, _, right_xx = np.linalg.svd(moments_xx + 1e-6 * turn_xx)
    return operator_map(new_sx, old_sx @ (left_xx @ right_xx).T)


def _carried(
    given: tuple[Model, LatticeCorrection],
    model: Model,
    basis: Basis,
    deformation: Deformation | None,
) -> list[OrbitalMatrices]:
    """The constant needs no basis, so only the rest goes through the overlaps of the two."""
    (source, correction), count = given, window_size(model, basis)
    waves = basis.waves[:count]
    if deformation is None:
        other = make_basis(source, waves.kpoint)
        overlap_nb = overlap_between(model, waves, source, other.waves)
    else:
        other = make_basis(source, deformation.old_kpoint(waves.kpoint))
        overlap_nb = deformed_overlap(model, waves, source, other.waves, deformation)
    constant_s = correction.constant_s[:, None, None]
    rest_sbb = interpolate(source, other, correction) - constant_s * np.eye(len(other.waves))
    difference_snn = overlap_nb @ rest_sbb @ overlap_nb.conj().T + constant_s * np.eye(count)
    lowest_bn = np.eye(len(basis.waves), count)
    difference_snn = np.tensordot(
        _spin_map(source.cell, model.cell, deformation), difference_snn, 1
    )
    return [to_orbitals(model, basis, lowest_bn, each) for each in difference_snn]

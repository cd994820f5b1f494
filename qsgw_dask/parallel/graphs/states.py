"""The states of one iteration on the Σ mesh and at the offset points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from qsgw_dask.crystal.symmetry import fixing
from qsgw_dask.dft.basis import Basis, local_hamiltonian, make_basis
from qsgw_dask.dft.model import Model, Operator, potential_change
from qsgw_dask.dft.occupations import fill_gaussian, fill_tetrahedra
from qsgw_dask.dft.states import States, make_states
from qsgw_dask.methods.problem import Problem
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.parallel.tasks import DEVICE, constant, task
from qsgw_dask.response.frequencies import Frequencies, make_frequencies
from qsgw_dask.selfenergy.interpolation import LatticeCorrection, interpolate, window_size

_SMEARING = 0.0015
_LEAST_OCCUPATION = 1e-8


@dataclass(frozen=True, eq=False)
class Levels:
    """The energies of all states, and what follows from them alone.

    `energy_skn` holds those of `all_ksn` that every k has. The lowest `window_ks` get a
    self-energy, and the lowest `followed` do at every k. `divide` is the Fermi level of the
    tetrahedra, or the middle of the gap; `occupation_skn` fills the irreducible points themselves,
    for the self-energy.
    """

    all_ksn: Sequence[np.ndarray]
    energy_skn: np.ndarray
    followed: int
    divide: float
    metallic: bool
    occupation_skn: np.ndarray
    frequencies: Frequencies
    bands_k: np.ndarray
    window_ks: np.ndarray

    @property
    def quasiparticles_k(self) -> np.ndarray:
        return self.window_ks.max(axis=1)


@dataclass(frozen=True, eq=False)
class Bands:
    """`states_k` are lists of `States`, one for each spin, and stay on the workers."""

    states_k: list[Delayed]
    levels: Levels
    shared_levels: Delayed


def basis_graph(problem: Problem, model: Delayed, points: range) -> list[Delayed]:
    arithmetic = problem.dtype, problem.settings.device
    return [
        task(
            "basis",
            make_basis,
            model,
            kpoint,
            fixing(problem.conjugation, kpoint),
            *arithmetic,
            on=DEVICE,
        )
        for kpoint in problem.kpoints_kx[points]
    ]


def solve_states(
    runner: Runner,
    problem: Problem,
    model: Delayed,
    bases: Sequence[Delayed],
    density: np.ndarray,
    correction: Delayed | None,
) -> Bands:
    potential = task("potential", potential_change, model, density, problem.dtype)
    states_k = runner.persist(
        [
            task(
                "states",
                _states,
                model,
                basis,
                potential,
                correction,
                k < problem.irreducible,
                on=DEVICE,
            )
            for k, basis in enumerate(bases)
        ]
    )
    summaries = runner.compute([task("levels", _summary, each) for each in states_k])
    levels = make_levels(problem, summaries)
    return Bands(states_k, levels, runner.persist([constant("levels", levels)])[0])


def make_levels(problem: Problem, summaries: Sequence[tuple[np.ndarray, list[int]]]) -> Levels:
    """From each point's energies [spin, n] and its numbers of states with a self-energy."""
    energies, counts = zip(*summaries, strict=True)
    bands_k = np.array([each.shape[1] for each in energies])
    window_ks = np.array(counts[: problem.irreducible])
    quasiparticles_k = window_ks.max(axis=1)
    energy_skn = np.stack([each[:, : bands_k.min()] for each in energies], axis=1)
    on_mesh_skn, electrons = energy_skn[:, : problem.irreducible], problem.cell.electrons
    filling = fill_tetrahedra(on_mesh_skn, electrons, problem.mesh, problem.tetrahedra)
    at_points = (
        filling if filling.gap else fill_gaussian(on_mesh_skn, electrons, problem.mesh, _SMEARING)
    )
    occupation_skn = at_points.occupation_skn
    occupation_skn[occupation_skn < _LEAST_OCCUPATION] = 0
    occupation_skn[occupation_skn > 1 - _LEAST_OCCUPATION] = 1

    bottom = energy_skn.min()
    top = max(energies[k][:, count - 1].max() for k, count in enumerate(quasiparticles_k))
    pole = max(
        top - on_mesh_skn[occupation_skn < 1].min(), on_mesh_skn[occupation_skn > 0].max() - bottom
    )
    transition = max(each.max() for each in energies) - bottom
    frequencies = make_frequencies(problem.cell.cutoffs, transition, pole)
    followed = int(quasiparticles_k.min())
    return Levels(
        energies,
        energy_skn,
        followed,
        filling.divide,
        filling.gap == 0,
        occupation_skn,
        frequencies,
        bands_k,
        window_ks,
    )


def _states(
    model: Model,
    basis: Basis,
    potential: Operator,
    correction: LatticeCorrection | None,
    on_mesh: bool,
) -> list[States]:
    lowest = window_size(model, basis) if on_mesh else 0
    hamiltonian_sbb = local_hamiltonian(model, basis, potential) + interpolate(
        model, basis, correction
    )
    return [make_states(model, basis, each, lowest) for each in hamiltonian_sbb]


def _summary(states_s: list[States]) -> tuple[np.ndarray, list[int]]:
    return np.array([each.energy_n for each in states_s]), [len(each.masked) for each in states_s]

"""Runs and GW steps in this process, for the benchmarks that change a part of them."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qsgw_dask.io.inputs import Source, load_input
from qsgw_dask.io.store.iterations import read_hamiltonian
from qsgw_dask.io.store.large_arrays import LargeArrays
from qsgw_dask.io.store.restore import description
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.methods.hamiltonian import Hamiltonian
from qsgw_dask.methods.problem import Problem, make_problem
from qsgw_dask.methods.qsgw import StoppingRule
from qsgw_dask.parallel.gw import GW
from qsgw_dask.parallel.planning.job import Job
from qsgw_dask.parallel.planning.planner import plan_blocks
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.parallel.solver import Solver
from qsgw_dask.runs.cycle import cycle
from qsgw_dask.selfenergy.static import TERMS

_MEMORY = 8e9


def new_run(source: Source, folder: Path, **options: Any) -> tuple[Job, RunStore]:
    """`folder` is an empty one."""
    crystal, settings, _ = load_input(source, options)
    job, store = Job.of(make_problem(crystal, settings), settings), RunStore(folder)
    store.create(description(job.problem))
    return job, store


def run_here(job: Job, store: RunStore, iterations: int) -> None:
    list(cycle(store, Runner(None), job, plan_blocks(job, 1, _MEMORY), StoppingRule(iterations)))


@dataclass(frozen=True)
class Start:
    problem: Problem
    hamiltonian: Hamiltonian

    def having(self, **numerics: Any) -> Problem:
        """For settings that leave the cell as it is."""
        changed = replace(self.problem, numerics=replace(self.problem.numerics, **numerics))
        return changed.on_mesh(changed.mesh.shape)

    def gw_step(self, problem: Problem) -> tuple[np.ndarray, dict[str, float]]:
        """Σx + Σc as [spin, k, n], zero for the states that have none, and each stage's time."""
        job, runner = Job(problem), Runner(None)
        solver = Solver(runner, job, plan_blocks(job, 1, _MEMORY), self.hamiltonian.reference)
        states = solver.states(self.hamiltonian.density, None)
        with tempfile.TemporaryDirectory() as folder:
            step = GW(solver, LargeArrays(Path(folder)), states).step(states)
            sigma = step.static_self_energy(step.screened_interaction())
        terms = (sigma.diagonal_xskn[TERMS.index(name)] for name in ("sigma_x", "sigma_c"))
        return sum(terms), runner.take_seconds()


def lda_start(source: Source, folder: Path, **options: Any) -> Start:
    job, store = new_run(source, folder, **options)
    run_here(job, store, 0)
    return Start(job.problem, read_hamiltonian(store, job.problem, 0))

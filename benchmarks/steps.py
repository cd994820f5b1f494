"""One GW step in this process, repeated from one LDA start with parts of the problem changed."""

import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qsgw_dask.io.inputs import Source, load_input
from qsgw_dask.io.store.restore import description
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.methods.problem import Problem, make_problem
from qsgw_dask.parallel.planning.planner import plan_blocks
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.parallel.stages import Stages
from qsgw_dask.runs.cycle import cycle
from qsgw_dask.selfenergy.static import TERMS


@dataclass(frozen=True)
class Start:
    problem: Problem
    store: RunStore

    def having(self, **settings: Any) -> Problem:
        """For settings that change neither the meshes nor the cell."""
        return replace(self.problem, settings=replace(self.problem.settings, **settings))

    def gw_step(self, problem: Problem) -> tuple[np.ndarray, dict[str, float]]:
        """Σx + Σc as [spin, k, n], zero for the states that have none, and each stage's time."""
        with tempfile.TemporaryDirectory() as folder:
            store = RunStore(shutil.copytree(self.store.path, Path(folder) / "step"))
            stages, density = _stages(problem, store), store.read(0, "density")
            bands = stages.states(density, None)
            modes, step = stages.product_bases(bands), stages.step(bands, 0)
            update = stages.self_energy(step, stages.screening(step, modes), density)
        terms = (update.diagonal_xskn[TERMS.index(name)] for name in ("sigma_x", "sigma_c"))
        return sum(terms), stages.runner.take_seconds()


def lda_start(source: Source, folder: Path, **options: Any) -> Start:
    """`folder` is an empty one, and `options` name both meshes."""
    crystal, settings, _ = load_input(source, options)
    problem, store = make_problem(crystal, settings), RunStore(folder)
    store.create(description(problem))
    list(cycle(_stages(problem, store), 0))
    return Start(problem, store)


def _stages(problem: Problem, store: RunStore) -> Stages:
    return Stages(Runner(None), problem, plan_blocks(problem, 1, 8e9), store)

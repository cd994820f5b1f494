"""The graphs that the stages submit, recorded with made-up results in place of running them."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef
from distributed import Client, LocalCluster
from scale.host import made_up_correction, made_up_energies

from qsgw_dask.hamiltonian.occupations import Filling
from qsgw_dask.hamiltonian.residuals import residual_metric
from qsgw_dask.selfenergy.interpolation import Correction
from qsgw_dask.store.arrays import StoredArray
from qsgw_dask.store.run_store import RunStore
from qsgw_dask.workflow.planning.blocks import Blocks
from qsgw_dask.workflow.planning.costs import Sizes
from qsgw_dask.workflow.problem import Problem
from qsgw_dask.workflow.runner import Runner
from qsgw_dask.workflow.stages import Stages


@dataclass(frozen=True)
class Graph:
    """One submission. `part` is the start, with all that runs once, or an iteration."""

    part: str
    stage: str
    tasks: dict[str, Task]
    size: int
    client_seconds: float

    @property
    def is_density_step(self) -> bool:
        return any(key.startswith("solve-") for key in self.tasks)


class _Recorder(Runner):
    def __init__(self, results: dict[str, Any]) -> None:
        super().__init__(None)
        self.results, self.graphs = results, []
        self.part, self.current, self.since = "start", "basis", time.perf_counter()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self.current, self.since = name, time.perf_counter()
        yield
        self.current = "mixing"

    def persist(self, graphs: Sequence[Delayed]) -> list[Delayed]:
        nodes = {key: node for each in graphs for key, node in each.__dask_graph__().items()}
        tasks = {key: node for key, node in nodes.items() if isinstance(node, Task)}
        size = len(cloudpickle.dumps(tasks))
        spent = time.perf_counter() - self.since
        self.graphs.append(Graph(self.part, self.current, tasks, size, spent))
        self.since = time.perf_counter()
        return [Delayed(each.key, {each.key: None}) for each in graphs]

    def compute(self, outputs: Sequence[Delayed], steps: Sequence[Delayed] = ()) -> list[Any]:
        self.persist(outputs)
        return [self.results.get(each.key.rpartition("-")[0]) for each in outputs]


def record_graphs(problem: Problem, sizes: Sizes, blocks: Blocks, folder: Path) -> list[Graph]:
    """The start and one iteration, each with a single step of its density loop."""
    density, store = np.zeros_like(residual_metric(problem.cell)), RunStore(folder)
    store.create({"reference_fermi": 0.0})
    StoredArray(store.group("reference") / "density").save(density)
    occupation_skn = np.zeros((1, len(problem.density_mesh.irreducible_k), 1))
    runner = _Recorder(
        {
            "density": density,
            "fermi_level": Filling(0.0, 0.0, occupation_skn),
            "levels": (made_up_energies(problem, sizes)[None], sizes.quasiparticles),
            "wait": (sizes.products, sizes.modes),
            "join": np.full((2, 1), 12.0),
            "change": 0.0,
        }
    )
    stages = Stages(runner, problem, blocks, store)
    stages.density(density, None)
    bands = stages.states(density, None)
    step, modes = stages.step(bands, 0), stages.product_bases(bands)
    runner.part = "iteration"
    stages.self_energy(step, stages.screening(step, modes), density)
    correction: Correction = made_up_correction(problem, sizes)
    stages.change(step, correction)
    on_lattice = stages.on_lattice(correction)
    stages.density(density, on_lattice)
    stages.states(density, on_lattice)
    return runner.graphs


def scheduler_seconds(graph: Graph) -> float:
    """Dask's time for the same graph with tasks that do nothing, on two workers of this machine."""
    empty = {
        key: Task(key, _nothing, *(TaskRef(each) for each in task.dependencies & set(graph.tasks)))
        for key, task in graph.tasks.items()
    }
    client, start = _client(), time.perf_counter()
    client.get(empty, list(empty))
    return time.perf_counter() - start


def _nothing(*_: None) -> None:
    pass


@cache
def _client() -> Client:
    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **options)
    return Client(cluster, set_as_default=False)

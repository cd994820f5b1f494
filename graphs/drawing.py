"""What the three scripts share: a tiny silicon case, and Graphviz pictures of Dask graphs."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ase.build import bulk
from dask.core import get_deps
from dask.delayed import Delayed

from qsgw_dask.io.inputs import load_input
from qsgw_dask.io.store.restore import description
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.methods.problem import make_problem
from qsgw_dask.parallel.gw import GW
from qsgw_dask.parallel.gw_step import ParallelStep
from qsgw_dask.parallel.planning.blocks import Blocks
from qsgw_dask.parallel.planning.job import Job
from qsgw_dask.parallel.planning.planner import plan_blocks
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.parallel.solver import Solver

# The key of each task, and the keys that it takes.
Graph = dict[str, set[str]]

SETTINGS = {"kmesh": (2, 2, 2), "density_kmesh": (2, 2, 2), "accuracy": "fast"}
STORED = 'shape=cylinder, style=filled, fillcolor="#fdf0c9"'
HELD = 'shape=box, style="rounded,dashed"'
INDIRECT = "style=dashed"
_STYLE = """
graph [fontname="DejaVu Sans", fontsize=13, labelloc=t, dpi=110, nodesep=0.15, pad=0.15]
node [fontname="DejaVu Sans", fontsize=12, shape=box, style="rounded,filled",
      fillcolor="#dbe8f6", color="#4a5a6a", margin="0.1,0.05", height=0.3]
edge [fontname="DejaVu Sans", fontsize=10, color="#6b7785", arrowsize=0.6]
"""


@contextmanager
def silicon(**block_sizes: int) -> Iterator[tuple[Job, Blocks, RunStore]]:
    """A run in a temporary store; `block_sizes` replace those of the planner."""
    if shutil.which("dot") is None:
        sys.exit("The pictures need the program `dot` of Graphviz.")
    crystal, settings, _ = load_input(bulk("Si", a=5.431), SETTINGS)
    job = Job(make_problem(crystal, settings))
    blocks = replace(plan_blocks(job, 1, 4e9), **block_sizes)
    with tempfile.TemporaryDirectory() as folder:
        store = RunStore(Path(folder))
        store.create(description(job.problem))
        yield job, blocks, store


def first_step(job: Job, blocks: Blocks, store: RunStore) -> ParallelStep:
    solver = Solver(Runner(None), job, blocks)
    states = solver.states(solver.reference.density, None)
    return GW(solver, store.arrays, states).step(states)


def name_of(key: str) -> str:
    """The name that the dashboard shows."""
    return key.rpartition("-")[0]


def tasks_of(outputs: Iterable[Delayed]) -> Graph:
    """The tasks still to run. Constants, and results that the workers hold, take nothing."""
    tasks = {key: task for each in outputs for key, task in each.__dask_graph__().items()}
    return {key: taken for key, taken in get_deps(tasks)[0].items() if taken}


def node(identifier: str, title: str, note: str = "", style: str = "") -> str:
    small = "".join(f'<br/><font point-size="10">{line}</font>' for line in note.splitlines())
    return f'"{identifier}" [label=<<b>{title}</b>{small}>, {style}]'


def edge(tail: str, head: str, style: str = "") -> str:
    return f'"{tail}" -> "{head}" [{style}]'


def frame(title: str, lines: Iterable[str]) -> list[str]:
    style = f'label="{title}"; labeljust=l; style=rounded; color="#b5bec8"; fontsize=12'
    return [f'subgraph "cluster {title}" {{ {style}', *lines, "}"]


def each_task(graph: Graph, notes: Mapping[str, str]) -> list[str]:
    """A box for each task, with the note for its key or else for its name."""
    boxes = [node(key, name_of(key), notes.get(key, notes.get(name_of(key), ""))) for key in graph]
    return boxes + [edge(tail, head) for tail in graph for head in graph if tail in graph[head]]


def named(graph: Graph, name: str) -> list[str]:
    keys = [key for key in graph if name_of(key) == name]
    if not keys:
        raise LookupError(f"the graph has no task named {name}")
    return keys


def draw(script: str, title: str, lines: Sequence[str]) -> None:
    """Write the picture to the file named on the command line, or else beside the script."""
    path = sys.argv[1] if len(sys.argv) > 1 else Path(script).with_suffix(".png")
    source = "\n".join(["digraph {", _STYLE, f'label="{title}\\n "', *lines, "}"])
    subprocess.run(["dot", "-Tpng", "-o", path], input=source.encode(), check=True)

"""Run one iteration, and draw every graph that it submits, by stage and with like tasks merged."""

from collections import Counter, defaultdict
from contextlib import contextmanager
from itertools import pairwise

from drawing import HELD, INDIRECT, Graph, draw, edge, name_of, node, silicon, tasks_of

from qsgw_dask.methods.qsgw import StoppingRule
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.runs.cycle import cycle

BETWEEN = "change"
NOTES = {
    "screening": "states → Wc in the store",
    "self_energy": "Wc → a new ΔVxc",
    BETWEEN: "test convergence, mix",
    "density": "repeated to self-consistency",
    "states": "of the new H⁰",
}
HEADING = 'fillcolor="#33506e", fontcolor=white'


class Recorder(Runner):
    """Keeps the tasks of each stage since the iteration's screening began."""

    def __init__(self) -> None:
        super().__init__(None)
        self.graphs: dict[str, Graph] = defaultdict(dict)
        self.current = BETWEEN

    @contextmanager
    def stage(self, name):
        if name == "screening":
            self.graphs.clear()
        self.current = name
        with super().stage(name):
            yield
        self.current = BETWEEN

    def persist(self, graphs):
        self.graphs[self.current] |= tasks_of(graphs)
        return super().persist(graphs)

    def compute(self, outputs, steps=()):
        self.graphs[self.current] |= tasks_of(outputs)
        return super().compute(outputs, steps)


def column(stage: str, graph: Graph) -> list[str]:
    """The stage's heading, and below it one box for each kind of task."""
    kind = {key: f"{stage}/{name_of(key)}" for key in graph}
    links = {(kind[tail], kind[head]) for head in graph for tail in graph[head] if tail in graph}
    links = {(tail, head) for tail, head in links if tail != head}
    counts = Counter(kind.values())
    first = counts.keys() - {head for _, head in links}
    return [
        node(stage, stage, NOTES[stage], HEADING),
        *(node(each, each.partition("/")[2], f"× {count}") for each, count in counts.items()),
        *(edge(stage, each, "style=dotted, arrowhead=none") for each in sorted(first)),
        *(edge(*link) for link in sorted(links)),
    ]


recorder = Recorder()
with silicon(pairs=2, kpoints=1) as (job, blocks, store):
    list(cycle(store, recorder, job, blocks, StoppingRule(1)))

order = list(NOTES)
lines = [line for stage in order for line in column(stage, recorder.graphs[stage])]
lines += ["{ rank=same", *(f'"{stage}"' for stage in order), "}", "nodesep=0.3; ranksep=0.35"]
lines += [edge(*pair, "penwidth=2, weight=9") for pair in pairwise(order)]
lines += [
    node("again", "store the iteration", "and go on until converged", HELD),
    edge("again", order[0], INDIRECT),
    edge("again", order[-1], f"{INDIRECT}, dir=back"),
    edge("again", order[len(order) // 2], "style=invis, weight=9"),
]
draw(
    __file__,
    "One iteration: silicon, 2×2×2. Each light box is a kind of task, with its count.",
    lines,
)

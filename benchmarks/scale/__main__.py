"""Build the real graphs of (InAs)n(GaSb)n at 4×4×1 for GPUs, and project their time on A100s.

    PYTHONPATH=benchmarks python -m scale [-n 10]

Nothing of the GW step is computed. Counts, sizes, the scheduler's overhead and the work that
stays on a host's core are measured; all else is a projection from the rates in scale/tasks.py.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

from measure import superlattice
from scale.graphs import record_graphs, scheduler_seconds
from scale.host import host_seconds
from scale.schedule import Cluster
from scale.tasks import TaskModel
from threadpoolctl import threadpool_limits

from qsgw_dask.workflow.inputs import load_input
from qsgw_dask.workflow.planning.costs import estimate_sizes
from qsgw_dask.workflow.planning.footprint import Footprint
from qsgw_dask.workflow.planning.planner import plan_blocks
from qsgw_dask.workflow.problem import make_problem, resolve_meshes

# What `device_memory` leaves of a 40 GB device.
MEMORY = 36e9
DENSITY_STEPS = {"start": 15, "iteration": 5}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-n", type=int, default=10, help="the cell has 4n atoms")
    parser.add_argument("--gpus", type=int, nargs="+", default=[4, 64])
    options = parser.parse_args()
    settings = {"kmesh": (4, 4, 1), "device": "gpu"}
    crystal, chosen, _ = load_input(superlattice(options.n), settings)
    problem = make_problem(crystal, resolve_meshes(crystal, chosen))
    sizes = estimate_sizes(problem)
    print(sizes, f"density mesh {problem.density_mesh.shape}", sep="\n")
    with threadpool_limits(1):
        host = host_seconds(problem, sizes)
    print("On one core here, in seconds:", {name: round(x, 2) for name, x in host.items()})

    for gpus in options.gpus:
        blocks, footprint = plan_blocks(problem, gpus, MEMORY), Footprint(problem, sizes)
        print(f"\n{gpus} GPUs: {blocks}\npeak memory {footprint.peak(blocks, MEMORY) / 1e9:.1f} GB")
        with tempfile.TemporaryDirectory() as folder:
            graphs = record_graphs(problem, sizes, blocks, Path(folder))
        cluster = Cluster(gpus, TaskModel(problem, sizes, blocks, host))
        rows: dict[tuple[str, str], Counter] = {}
        for graph in graphs:
            times = DENSITY_STEPS[graph.part] if graph.is_density_step else 1
            overhead, outcome = scheduler_seconds(graph), cluster.run(graph)
            figures = {
                "tasks": len(graph.tasks),
                "graph (MB)": graph.size / 1e6,
                "client (s)": graph.client_seconds,
                "scheduler (s)": overhead,
                "read (GB)": outcome.read / 1e9,
                "written (GB)": outcome.written / 1e9,
                "sent (GB)": outcome.sent / 1e9,
                "projected (s)": outcome.seconds + overhead + graph.client_seconds,
            }
            for key in (graph.part, graph.stage), (graph.part, "all"):
                rows.setdefault(key, Counter()).update({x: times * y for x, y in figures.items()})
        print(" " * 23 + "".join(f"{name:>15}" for name in figures))
        order = sorted(rows, key=lambda key: (key[0] != "start", key[1] == "all"))
        for key in order:
            cells = "".join(f"{rows[key][name]:15.1f}" for name in figures)
            print(f"{key[0]:<11}{key[1]:<12}{cells}", flush=True)


main()

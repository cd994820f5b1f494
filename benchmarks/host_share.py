"""How long a GPU's worker keeps it waiting, found with the tests' stand-in in the GPU's place.

    python benchmarks/host_share.py examples/InAs2GaSb2.vasp 4 4 1

One iteration runs through the mixed cluster, which needs dask-cuda. The table has the seconds that
the device's thread spends in each kind of task outside the device's calls.
"""

import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from unittest.mock import patch

from distributed import Client
from steps import new_run
from threadpoolctl import threadpool_limits

from qsgw_dask.methods.qsgw import StoppingRule
from qsgw_dask.parallel import gw, tasks
from qsgw_dask.parallel.clusters.connection import cluster_resources, connect
from qsgw_dask.parallel.planning.planner import plan_blocks
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.runs.cycle import cycle
from qsgw_dask.settings.groups import Resources

_ONCE = {"_coulomb", "partial_strength", "_modes", "_chain"}
_ONCE |= {"_band_structure", "interpolation_error"}


def _watch(dask_worker) -> None:
    from stand_in import device_time

    # Only this thread is timed, so it has to do all of the work.
    threadpool_limits(1)
    call, dask_worker.outside = tasks._with_room, Counter()

    def timed(function, *arguments):
        name = (arguments[0] if function.__name__ == "_on_batch" else function).__name__
        start = time.thread_time() - device_time()
        result = call(function, *arguments)
        dask_worker.outside[name] += time.thread_time() - device_time() - start
        return result

    tasks._with_room = timed


def _outside(client: Client) -> Counter:
    return sum(client.run(lambda dask_worker: dask_worker.outside).values(), Counter())


def main(file: str, *mesh: str) -> None:
    resources = Resources(device="gpu", memory=6 * 10**9)
    with tempfile.TemporaryDirectory() as folder:
        for name in ("cupy", "cupyx"):
            Path(folder, f"{name}.py").write_text("import stand_in\nstand_in.install()\n")
        sys.path[:0] = folder, str(Path(__file__).resolve().parents[1] / "tests")
        (out := Path(folder, "run.zarr")).mkdir()
        job, store = new_run(file, out, kmesh=tuple(map(int, mesh)), device="gpu")
        # The same calls in plain single precision, since emulating TF32 is slow.
        with connect(resources, None) as client, patch.object(gw, "LARGEST_ERROR", 0):
            blocks = plan_blocks(job, *cluster_resources(client, resources))
            client.run(_watch)
            steps = cycle(store, Runner(client), job, blocks, StoppingRule(1))
            start, end = (_outside(client) for _ in steps)
    spent = end - start
    for name, seconds in spent.most_common():
        print(f"{name:<20}{seconds:6.2f} s{', once in a run' * (name in _ONCE)}")
    print(f"{'an iteration':<20}{sum(spent[each] for each in spent.keys() - _ONCE):6.2f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])

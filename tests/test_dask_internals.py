"""Each use of Dask's internals still works, and each patch is still needed.

Those that need CuPy or dask-cuda skip themselves without them.
"""

import ast
import os
import subprocess
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
from distributed import Nanny, WorkerPlugin
from test_cluster import until
from tornado.web import RequestHandler
from workflow_runs import client_in_process

import qsgw_dask
from qsgw_dask.parallel import dask_internals as internals
from qsgw_dask.parallel.clusters.local import add_workers


def python(*arguments):
    return subprocess.check_output([sys.executable, *arguments], text=True).split()


def test_no_other_file_of_the_dask_layers_patches_or_reaches_a_private_name():
    package, found = Path(qsgw_dask.__file__).parent, []
    for file in [*package.glob("parallel/**/*.py"), *package.glob("runs/*.py")]:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            match node:
                case ast.Attribute(value=ast.Name(id="self" | "os")):
                    continue
                case (
                    ast.Attribute(attr=name)
                    | ast.alias(name=name)
                    | ast.Call(func=ast.Name(id="getattr"), args=[_, ast.Constant(name), *_])
                ) if name == "patch" or (name.startswith("_") and not name.startswith("__")):
                    found.append(file.name)
    assert set(found) == {"dask_internals.py"}


def test_a_spawned_process_runs_the_script_again_unless_it_is_hidden(tmp_path):
    (script := tmp_path / "script.py").write_text("""
print("read", flush=True)
if __name__ == "__main__":
    from contextlib import nullcontext
    from distributed.utils import get_mp_context
    from qsgw_dask.parallel.dask_internals import main_module_hidden

    for hiding in (nullcontext, main_module_hidden):
        with hiding():
            process = get_mp_context().Process(target=print, args=["worked"])
            process.start()
        process.join()
""")
    assert python(script) == ["read", "read", "worked", "worked"]


def test_dask_jobqueue_takes_over_ctrl_c_unless_it_is_kept_from_it():
    pytest.importorskip("qsgw_dask.parallel.clusters.slurm", exc_type=ModuleNotFoundError)
    script = """
import importlib, signal, sys
from qsgw_dask.parallel.dask_internals import slurm_job_class

print(slurm_job_class().config_name, signal.getsignal(signal.SIGINT).__module__)
importlib.reload(sys.modules["dask_jobqueue.runner"])
print(signal.getsignal(signal.SIGINT).__module__)
"""
    assert python("-c", script) == ["slurm", "_signal", "dask_jobqueue.runner"]


def test_adaptive_maximum():
    with client_in_process() as client:
        assert internals.adaptive_maximum(client.cluster) is None
        client.cluster.adapt(minimum=1, maximum=5)
        assert internals.adaptive_maximum(client.cluster) == 5


def test_held_futures_cancel_those_of_their_keys():
    with client_in_process() as client:
        first, second = client.map(abs, [1, 2], resources={"absent": 1})
        held = internals.held_futures(client)
        assert held.keys() == {first.key, second.key}
        client.cancel([held[first.key]])
        assert (first.status, second.status) == ("cancelled", "pending")


class TurnAway(WorkerPlugin):
    name = "turn-away"

    async def setup(self, worker):
        if worker.state.total_resources:
            await internals.turn_away(worker, "topic", "not this one")


def test_worker_that_is_turned_away_runs_nothing_until_the_plugin_is_forgotten(tmp_path):
    with client_in_process() as client:
        cluster, mark = client.cluster, tmp_path / "ran"
        options = cluster.new_spec["options"] | {"resources": {"late": 1}}
        client.register_plugin(TurnAway())
        waiting = client.submit(mark.touch, resources={"late": 1})
        add_workers(cluster, {"refused": {"cls": Nanny, "options": options}})
        until(lambda: cluster.workers["refused"].status.name == "closed")
        assert [message for _, message in client.get_events("topic")] == ["not this one"]
        assert not mark.exists()
        internals.forget_worker_plugin(cluster.scheduler, TurnAway.name)
        add_workers(cluster, {"welcome": cluster.new_spec | {"options": options}})
        waiting.result(60)


class Echo(RequestHandler):
    def initialize(self, scheduler):
        self.scheduler = scheduler

    def get(self, rest):
        self.write(internals.framed(self.scheduler, f"<p>{rest}</p>"))


def test_a_tab_is_served_and_listed_once():
    with client_in_process(dashboard=True, http_prefix="proxy") as client:
        for _ in range(2):
            assert client.run_on_scheduler(internals.add_tab, name="echo", handler=Echo) == "/proxy"
        address = f"http://127.0.0.1:{client.cluster.scheduler.http_server.port}/proxy/echo/more"
        with build_opener(ProxyHandler({})).open(address, timeout=60) as answer:
            page = answer.read().decode()
    assert "<p>/more</p>" in page
    assert (page.count('href="echo"'), page.count('href="workers"')) == (1, 1)


def test_a_report_has_only_the_tasks_since_its_beginning():
    with client_in_process() as client:
        client.submit(abs, 0).result()
        beginning = client.run_on_scheduler(internals.begin_report)
        client.gather(client.map(abs, [1, 2, 3]))
        page = internals.report_page(client, beginning, "our caption")
    assert "number of tasks: 3 " in page
    assert "our caption" in page
    assert '<script type="text/javascript" src=' not in page


@pytest.mark.parametrize("patched", [False, True])
def test_dask_has_its_own_way_with_cupy_arrays_unless_they_are_sent_by_pickle(patched):
    pytest.importorskip("cupy")
    script = f"""
import cupy
from distributed.protocol import dask_serialize
from qsgw_dask.parallel.dask_internals import SendByPickle

if {patched}:
    SendByPickle().setup(None)
try:
    print(dask_serialize.dispatch(cupy.ndarray).__module__)
except TypeError:
    print("none")
"""
    assert python("-c", script) == ["none" if patched else "distributed.protocol.cupy"]


@pytest.mark.filterwarnings("ignore:Cannot get CPU affinity")
def test_gpu_workers_of_a_job_get_the_options_of_a_local_cuda_cluster():
    dask_cuda = pytest.importorskip("dask_cuda")
    place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    plain = {"data": False, "device_memory_limit": None}
    with dask_cuda.LocalCUDACluster(CUDA_VISIBLE_DEVICES="0", **place, **plain) as cluster:
        theirs = cluster.worker_spec[0]["options"]
    ours = internals.gpu_worker_options(0, ["0"])
    [affinity] = ours.pop("plugins")
    assert affinity.cores <= os.sched_getaffinity(0)
    assert type(affinity) in map(type, theirs["plugins"])
    assert ours == {name: theirs[name] for name in ours}

"""Tasks find their kind of worker, and come through a failure that passes."""

import sys
import threading
from collections import defaultdict

import numpy as np
import pytest
from distributed import Client, Scheduler, SpecCluster, Worker, get_task_stream
from stand_in import CUDARuntimeError, stand_in_gpu
from workflow_runs import MEV, SMALL, boron_nitride, client_in_process, shared_run

import qsgw_dask
from qsgw_dask.device.backend import placed
from qsgw_dask.device.cache import CACHE
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.parallel.tasks import DEVICE, HOST, STORE, task

_FAILURES = []


def failing():
    if _FAILURES:
        raise _FAILURES.pop()
    return CACHE.size


def test_only_the_thread_with_the_gpu_computes_on_it_and_cpus_find_the_weights(tmp_path):
    """Here each resource is a worker of its own, so that their threads can be told apart."""
    place = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    workers = {
        name: {"cls": Worker, "options": place | {"nthreads": 1, "resources": {name: 1}}}
        for name in (DEVICE, STORE, HOST)
    }
    with (
        stand_in_gpu(),
        SpecCluster(workers, {"cls": Scheduler, "options": place | {"port": 0}}) as cluster,
        Client(cluster, set_as_default=False) as client,
        pytest.MonkeyPatch.context() as patch,
        get_task_stream(client) as stream,
    ):
        threads, product = set(), sys.modules["cupy"].cuda.cublas.gemmEx
        patch.setattr(
            "cupy.cuda.cublas.gemmEx",
            lambda *given: threads.add(threading.get_ident()) or product(*given),
        )
        options = SMALL | {"device": "gpu", "iterations": 1}
        run = qsgw_dask.run(boron_nitride(), tmp_path, client=client, **options)
        kinds = {each.address: name for name, each in cluster.workers.items()}
    found = defaultdict(set)
    for each in stream.data:
        found[kinds[each["worker"]]].add(each["key"].rpartition("-")[0])
        assert (each["thread"] in threads) == (kinds[each["worker"]] == DEVICE)
    assert found[HOST] == {"problem", "tables", "weights"}
    assert {"basis", "solve", "coulomb", "Z+Imχ0", "W", "Σx+Σc"} <= found[DEVICE]
    assert {"write", "potential", "Σ(q)"} <= found[STORE] - found[DEVICE]
    assert run.gap == pytest.approx(shared_run(1).gap, abs=5 * MEV)


def test_a_task_is_tried_again_but_not_for_ever():
    with client_in_process() as client:
        runner = Runner(client)
        _FAILURES[:] = [OSError("stale file handle")] * 2
        assert runner.compute([task("read", failing)]) == [0]
        _FAILURES[:] = [OSError("stale file handle")] * 3
        with pytest.raises(qsgw_dask.CalculationError, match="stale"), runner.stage("screening"):
            runner.compute([task("read", failing)])


def test_a_task_that_runs_out_of_device_memory_has_the_copies_make_room():
    with stand_in_gpu():
        runner, host = Runner(None), np.ones(100)
        runner.allow(10**6)
        placed(host, "gpu")
        assert runner.compute([task("W", failing, on=DEVICE)]) == [800]
        _FAILURES[:] = [MemoryError()]
        assert runner.compute([task("W", failing, on=DEVICE)]) == [0]


def test_an_error_of_cuda_is_one_line(monkeypatch):
    monkeypatch.setattr(CUDARuntimeError, "__module__", "cupy_backends.cuda.api.runtime")
    message = "^stage 'screening' failed: CUDA failed with status 700[^\n]*$"
    with pytest.raises(qsgw_dask.CalculationError, match=message), Runner(None).stage("screening"):
        raise CUDARuntimeError(700)

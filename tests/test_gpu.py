"""Finding GPUs and checking workers, with the stand-in in place of CuPy."""

import pickle
import sys
import threading
import types
from contextlib import contextmanager

import numpy as np
import pytest
from distributed import Client, Scheduler, SpecCluster, Worker
from distributed.comm import CommClosedError
from stand_in import MEMORY, CUDARuntimeError, stand_in_for_children, stand_in_gpu
from workflow_runs import client_in_process

from qsgw_dask.errors import InputError
from qsgw_dask.parallel.clusters import gpu
from qsgw_dask.parallel.clusters.connection import cluster_resources
from qsgw_dask.parallel.clusters.cuda_errors import cuda_failure
from qsgw_dask.parallel.clusters.gpu import (
    Gpu,
    device_memory,
    find_gpus,
    gpu_cluster,
)
from qsgw_dask.parallel.clusters.local import add_workers
from qsgw_dask.parallel.clusters.mixed import Machine
from qsgw_dask.parallel.clusters.resources import ANNOUNCEMENT, DEVICE, HOST, STORE, offered
from qsgw_dask.settings import make_settings


@pytest.fixture(scope="module")
def client():
    with client_in_process() as client:
        yield client


@pytest.fixture
def cupy():
    with stand_in_gpu():
        yield sys.modules["cupy"]


def raising(error):
    def call(*arguments):
        raise error

    return call


def test_gpus_are_found_without_cuda_in_this_process(tmp_path, monkeypatch):
    stand_in_for_children(tmp_path, monkeypatch)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,GPU-a1")
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert find_gpus() == [Gpu("3", "stand-in", MEMORY), Gpu("GPU-a1", "stand-in", MEMORY)]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("raise ModuleNotFoundError(name='cupy')", r"cupy is not installed.*\[gpu\]"),
        ("raise ImportError('==') from OSError('no libcudart')", "does not load: no libcudart"),
        ("import os; os._exit(1)", "crashed"),
    ],
)
def test_a_missing_or_broken_cupy_is_named(tmp_path, monkeypatch, source, cause):
    (tmp_path / "cupy.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with (
        pytest.raises(InputError, match=cause),
        gpu_cluster(make_settings({"device": "gpu"}).resources),
    ):
        pass


def test_more_workers_than_gpus_are_refused():
    settings = make_settings({"device": "gpu", "workers": 2}).resources
    with (
        pytest.raises(InputError, match="2 workers need a GPU each, and this machine has 1"),
        gpu_cluster(settings, [Gpu("0", "stand-in", MEMORY)]),
    ):
        pass


@pytest.mark.parametrize(
    ("driver", "status", "cause"),
    [
        (0, 35, "no NVIDIA driver"),
        (11040, 35, "driver is too old"),
        (12090, 100, "finds no device in CUDA_VISIBLE_DEVICES='7'"),
        (12090, 803, "CUDA fails with status 803"),
    ],
)
def test_a_worker_without_a_gpu_says_why(client, cupy, monkeypatch, driver, status, cause):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "7")
    monkeypatch.setattr(cupy.cuda.runtime, "driverGetVersion", lambda: driver)
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", raising(CUDARuntimeError(status)))
    with pytest.raises(InputError, match=f"worker tcp://127.0.0.1.*no usable GPU: .*{cause}"):
        device_memory(client)


def test_a_missing_cuda_library_is_found_before_the_run(client, cupy, monkeypatch):
    monkeypatch.setattr(cupy.linalg, "inv", raising(ImportError("no libcusolver")))
    with pytest.raises(InputError, match="CuPy cannot compute: no libcusolver"):
        device_memory(client)


def test_a_worker_that_takes_tf32_for_everything_is_refused(client, cupy, monkeypatch):
    full = cupy.full
    monkeypatch.setattr(cupy, "full", lambda shape, x, dtype: full(shape, np.float16(x), dtype))
    with pytest.raises(InputError, match="all in TF32; unset CUPY_TF32"):
        device_memory(client)


def test_memory_counts_the_pool_and_obeys_its_limit(client, cupy, monkeypatch):
    pool = cupy.get_default_memory_pool()
    monkeypatch.setattr(cupy.cuda.Device, "mem_info", (10e9, MEMORY))
    monkeypatch.setattr(pool, "total_bytes", lambda: 20e9)
    assert device_memory(client) == pytest.approx(27e9)
    monkeypatch.setattr(pool, "get_limit", lambda: 10e9)
    assert device_memory(client) == pytest.approx(9e9)


def test_workers_that_leave_do_not_stop_the_run(client, monkeypatch):
    gone = {"tcp://127.0.0.1:1": CommClosedError()}
    rounds = iter([gone, gone | {"tcp://127.0.0.1:2": (b"0", 1, 10e9)}])
    monkeypatch.setattr(client, "run", lambda *arguments, **keywords: next(rounds))
    assert device_memory(client) == pytest.approx(9e9)


def test_tasks_on_one_device_share_its_memory(cupy):
    with client_in_process(workers=2, threads=3) as client:
        assert device_memory(client) == pytest.approx(0.9 * MEMORY / 6)


@pytest.mark.parametrize(
    ("machine", "gpu_worker", "cpu_workers"),
    [
        (Machine(1, 16, 128e9), 89.6e9, (14, 32e9 / 14)),
        (Machine(4, 64, 80e9), 14e9, (10, 2e9)),
        (Machine(4, 4, 200e9), 35e9, (1, 50e9)),
        (Machine(1, 8, 4e9), 2.8e9, (1, 2e9)),
    ],
)
def test_cpu_workers_get_the_other_cores_as_far_as_memory_allows(machine, gpu_worker, cpu_workers):
    assert machine.gpu_worker_memory == pytest.approx(gpu_worker)
    assert (machine.cpu_workers, machine.cpu_worker_memory) == pytest.approx(cpu_workers)


def worker(threads, resources, **more):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    return {
        "cls": Worker,
        "options": options | {"nthreads": threads, "resources": resources} | more,
    }


@contextmanager
def client_of(*workers):
    scheduler = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        SpecCluster(dict(enumerate(workers)), {"cls": Scheduler, "options": scheduler}) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.wait_for_workers(len(workers))
        yield client


@pytest.mark.parametrize(
    ("workers", "names", "tasks"),
    [
        ([worker(2, None)], set(), 2),
        ([worker(4, {DEVICE: 1})], {DEVICE}, 1),
        ([worker(2, {DEVICE: 1, STORE: 1}), worker(1, {HOST: 1})], {DEVICE, STORE, HOST}, 1),
    ],
)
def test_only_tasks_on_the_device_count_in_the_plan(cupy, workers, names, tasks):
    settings = make_settings({"device": "gpu", "memory": "1TB"}).resources
    with client_of(*workers) as client:
        assert offered(client) == names
        assert cluster_resources(client, settings) == (tasks, pytest.approx(0.9 * MEMORY / tasks))


def test_a_cpu_worker_that_comes_first_tells_of_the_gpu_and_is_not_taken_for_it(cupy):
    with client_of(worker(1, {HOST: 1}, startup_information=ANNOUNCEMENT)) as client:
        assert offered(client) == {DEVICE, STORE, HOST}
        late = threading.Timer(1, add_workers, [client.cluster, {"late": worker(2, {DEVICE: 2})}])
        late.start()
        assert device_memory(client) == pytest.approx(0.9 * MEMORY / 2)
        late.join()


@pytest.mark.parametrize(("cores", "pinned", "expected"), [(64, 32, 4), (12, 6, 3), (64, 2, 2)])
def test_each_thread_of_a_gpu_worker_limits_its_blas(cupy, monkeypatch, cores, pinned, expected):
    limited = {}

    def limit(limits, user_api):
        limited[threading.get_ident()] = limits

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1,2,3")
    monkeypatch.setattr(gpu, "CPU_COUNT", cores)
    monkeypatch.setattr(gpu, "cpu_count", lambda: pinned)
    monkeypatch.setattr(gpu, "ThreadpoolController", lambda: types.SimpleNamespace(limit=limit))
    with client_of(worker(2, {DEVICE: 1, STORE: 1}), worker(1, {HOST: 1})) as client:
        device_memory(client)
        thread = client.submit(threading.get_ident, resources={DEVICE: 1}).result()
    assert thread in limited
    assert list(limited.values()) == [expected, expected]


@pytest.mark.parametrize(
    "error",
    [
        MemoryError("of the host"),
        RuntimeError(),
        Exception(b"no pickle"),
        Exception(pickle.dumps(ValueError("CUBLASError", 3))),
        type("OutOfMemoryError", (MemoryError,), {})("of another library"),
    ],
)
def test_other_errors_are_no_cuda_failures(error):
    assert cuda_failure(error) is None

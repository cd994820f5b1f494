"""Finding GPUs and checking workers, with the stand-in in place of CuPy."""

import sys

import pytest
from distributed.comm import CommClosedError
from stand_in import MEMORY, CUDARuntimeError, stand_in_for_children, stand_in_gpu
from workflow_runs import client_in_process

from qsgw_dask.errors import InputError
from qsgw_dask.settings import make_settings
from qsgw_dask.workflow.clusters.gpu import (
    Gpu,
    device_memory,
    find_gpus,
    gpu_cluster,
)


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
    with pytest.raises(InputError, match=cause), gpu_cluster(make_settings({"device": "gpu"})):
        pass


def test_more_workers_than_gpus_are_refused():
    settings = make_settings({"device": "gpu", "workers": 2})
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

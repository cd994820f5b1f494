"""Our use of CuPy and dask-cuda, against the real packages. None of this needs a GPU."""

import ast
import importlib
import inspect
import os
import re
import subprocess
import sys
from importlib import metadata

import numpy as np
import psutil
import pytest
import stand_in_names as names
from array_api_compat import array_namespace
from dask.sizeof import sizeof
from distributed import Client, Event, get_worker
from distributed.core import clean_exception, error_message
from stand_in import MEMORY, stand_in_for_children, stand_in_gpu
from workflow_runs import (
    MEV,
    SMALL,
    SMALL_OPTIONS,
    boron_nitride,
    refusal,
    shared_run,
    structure_file,
)

import qsgw_dask
from qsgw_dask.parallel.clusters import local
from qsgw_dask.parallel.clusters.connection import cluster_resources
from qsgw_dask.parallel.clusters.cuda_errors import cuda_failure
from qsgw_dask.parallel.clusters.gpu import gpu_cluster
from qsgw_dask.parallel.clusters.resources import DEVICE, HOST, STORE, offered
from qsgw_dask.settings import make_settings

cupy = pytest.importorskip("cupy")
pytest.importorskip("dask_cuda")
pytestmark = pytest.mark.filterwarnings("ignore:Cannot get CPU affinity")
without_driver = pytest.mark.skipif(
    cupy.cuda.runtime.driverGetVersion() > 0, reason="this machine has an NVIDIA driver"
)
# An array of real CuPy that has a shape and no memory.
HOLLOW = """
import cupy
memory = cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(8, 8000, None, 0), 0)
hollow = cupy.ndarray((10, 100), cupy.complex64, memory)
"""


def python(source, **environment):
    command = [sys.executable, "-c", source]
    return subprocess.check_output(command, env=os.environ | environment, text=True).strip()


def parameters(function):
    """The names that may come by position, and all names. Cython leaves them in the docstring."""
    if line := re.match(r"[\w.]+\((.*)\)( ->.*)?(\n|$)", function.__doc__ or ""):
        text = re.sub(r"\w*ndarray\w* |Py_ssize_t |int |\\", "", line[1])
        found = ast.parse(f"def f({text}): ...").body[0].args
        first = [each.arg for each in found.posonlyargs + found.args if each.arg != "self"]
        return first, first + [each.arg for each in found.kwonlyargs]
    found = [
        each for name, each in inspect.signature(function).parameters.items() if name != "self"
    ]
    return [each.name for each in found if each.kind < 2], [each.name for each in found]


@pytest.mark.parametrize(
    ("owner", "table"),
    [(cupy, names.FUNCTIONS), (cupy.linalg, names.LINALG), (cupy.ndarray, names.METHODS)],
    ids=["functions", "linalg", "methods"],
)
def test_cupy_takes_the_arguments_that_the_stand_in_takes(owner, table):
    for name, ours in table.items():
        by_position, by_name = parameters(getattr(owner, name))
        first = ours[: [*ours, "*"].index("*")]
        assert by_position[: len(first)] == first, name
        assert set(ours) - {"*"} <= set(by_name), name


def test_cupy_has_the_ufuncs_and_constants():
    for name in names.UFUNCS:
        assert isinstance(getattr(cupy, name), cupy.ufunc), name
        assert getattr(cupy, name).nin == getattr(np, name).nin, name
    assert parameters(cupy.add.at)[0] == ["a", "indices", "b"]
    for name in names.CONSTANTS:
        assert getattr(cupy, name) is getattr(np, name), name


def test_cupy_has_every_name_that_the_stand_in_has():
    with stand_in_gpu():
        modules = {name: each for name, each in sys.modules.items() if re.match(r"cupyx?\b", name)}
        fake = modules["cupy"]
        ours = set(dir(array_namespace(fake.ones(1))))
    for name, module in modules.items():
        assert set(module.__all__) <= set(dir(importlib.import_module(name))), name
    assert ours <= set(dir(importlib.import_module("array_api_compat.cupy")))
    for mine, real in (
        (fake.ndarray, cupy.ndarray),
        (fake.cuda.Device, cupy.cuda.Device),
        (fake.get_default_memory_pool(), cupy.get_default_memory_pool()),
    ):
        members = vars(mine).items()
        public = {name for name, each in members if name[0] != "_" or inspect.isfunction(each)}
        # These two only time the freeing of an array, and no kernel can call on them.
        assert public - {"__del__", "_free"} <= set(dir(real))


def test_errors_are_of_the_kinds_that_a_stage_reports():
    cupyx = importlib.import_module("cupyx")
    assert cupy.linalg.LinAlgError is np.linalg.LinAlgError
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert cupyx.geterr()["linalg"] == "ignore"
    with cupyx.errstate(linalg="raise"):
        assert cupyx.geterr()["linalg"] == "raise"
    statuses = (cupy.cuda.runtime.CUDARuntimeError(each) for each in (35, 100))
    assert [(each.status, str(each).split(":")[0]) for each in statuses] == [
        (35, "cudaErrorInsufficientDriver"),
        (100, "cudaErrorNoDevice"),
    ]


NO_MEMORY = "the GPU is out of memory; give a smaller --memory"
LOG = "warning: unused\nkernel.cu(3): error: no such name\n"


@pytest.mark.parametrize(
    ("name", "arguments", "with_cupy", "without_cupy"),
    [
        ("cupy.cuda.memory.OutOfMemoryError", (10**9, 10**10), NO_MEMORY, NO_MEMORY),
        ("cupy.cuda.runtime.CUDARuntimeError", (2,), NO_MEMORY, NO_MEMORY),
        (
            "cupy.cuda.runtime.CUDARuntimeError",
            (700,),
            "CUDA failed with cudaErrorIllegalAddress: an illegal memory access",
            "CUDA failed with status 700;",
        ),
        ("cupy_backends.cuda.libs.cublas.CUBLASError", (3,), NO_MEMORY, NO_MEMORY),
        (
            "cupy_backends.cuda.libs.cublas.CUBLASError",
            (13,),
            "cuBLAS failed with CUBLAS_STATUS_EXECUTION_FAILED;",
            "cuBLAS failed with status 13;",
        ),
        (
            "cupy_backends.cuda.libs.cusolver.CUSOLVERError",
            (7,),
            "cuSOLVER failed with CUSOLVER_STATUS_INTERNAL_ERROR;",
            "cuSOLVER failed with status 7;",
        ),
        *(
            (
                "cupy.cuda.compiler.CompileException",
                (log, "source", "kernel.cu", (), "nvrtc"),
                *["the CUDA compiler failed with kernel.cu(3): error: no such name;"] * 2,
            )
            for log in (LOG, 1000 * LOG)
        ),
    ],
    ids=range(8),
)
def test_errors_of_cuda_become_one_line(monkeypatch, name, arguments, with_cupy, without_cupy):
    module, _, kind = name.rpartition(".")
    # The modules of cuBLAS and cuSOLVER load only if their libraries are installed.
    error = getattr(pytest.importorskip(module, exc_type=ImportError), kind)(*arguments)
    sent = error_message(error)["exception"].data
    lines = [cuda_failure(clean_exception(sent)[1])]
    for loaded in [each for each in sys.modules if each.startswith("cupy")]:
        monkeypatch.setitem(sys.modules, loaded, None)
    lines.append(cuda_failure(clean_exception(sent)[1]))
    for line, start in zip(lines, (with_cupy, without_cupy), strict=True):
        assert line.startswith(start) and "\n" not in line


@without_driver
def test_tf32_is_for_single_precision_only():
    """Without a driver, CuPy fails just where it asks whether the device has TF32."""
    source = """
import cupy
for kind in "fFdD":
    try:
        cupy._core.get_compute_type(cupy.dtype(kind))
    except cupy.cuda.runtime.CUDARuntimeError:
        print(kind, end="")
"""
    assert (python(source, CUPY_TF32="0"), python(source, CUPY_TF32="1")) == ("", "fF")


def test_the_extra_brings_the_cuda_libraries():
    if not any(metadata.distributions(name="cuda-toolkit")):
        pytest.skip("CuPy is installed without CUDA's libraries")
    from cuda.pathfinder import load_nvidia_dynamic_lib

    for name in ("nvrtc", "cublas", "cusolver"):
        assert load_nvidia_dynamic_lib(name).abs_path


def test_dask_knows_the_size_of_partial_sums():
    exec(HOLLOW, scope := {})
    assert sizeof(scope["hollow"]) == 8000
    assert 16000 < sizeof({(0, 0): scope["hollow"], (0, 1): scope["hollow"].T}) < 17000


def test_partial_sums_travel_by_pickle_and_not_through_numba():
    source = f"""{HOLLOW}
import copyreg, numpy, sys
from distributed.protocol import deserialize, serialize
from qsgw_dask.parallel.dask_internals import SendByPickle

SendByPickle().setup(None)
copyreg.pickle(cupy.ndarray, lambda array: (numpy.zeros, (array.shape,)))
print(deserialize(*serialize(hollow)).shape, *deserialize(*serialize({{(0, 1): hollow}})))
print("distributed.protocol.numba" in sys.modules)
"""
    assert python(source).splitlines() == ["(10, 100) (0, 1)", "False"]


@without_driver
def test_a_run_without_a_driver_says_so_and_leaves_no_store(tmp_path, capsys):
    out = tmp_path / "run.zarr"
    options = "-o", out, "--device", "gpu", "--iterations", 1, *SMALL_OPTIONS
    line = refusal(capsys, "run", structure_file(tmp_path), *options)
    assert line.endswith("no usable GPU: no NVIDIA driver is installed")
    assert not out.exists()


@pytest.fixture
def two_stand_ins(tmp_path, monkeypatch):
    """The real dask-cuda, whose workers import the stand-in."""
    stand_in_for_children(tmp_path, monkeypatch)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    monkeypatch.delenv("CUPY_TF32", raising=False)


def describe():
    worker = get_worker()
    return {
        "gpu": os.environ["CUDA_VISIBLE_DEVICES"].split(",")[0],
        "tf32": os.environ.get("CUPY_TF32"),
        "threads": worker.state.nthreads,
        "memory": worker.memory_manager.memory_limit,
        "spills above": worker.data.fast.n,
        "pauses": worker.memory_manager.memory_pause_fraction,
        "listens": {each.laddr.ip for each in psutil.Process().net_connections() if not each.raddr},
    }


def meet(mine, other):
    """Returns True only if the task with the two names swapped runs at the same time."""
    Event(mine).set()
    return Event(other).wait(30)


@without_driver
def test_each_gpu_gets_a_worker_and_the_other_cores_get_theirs(two_stand_ins, monkeypatch):
    monkeypatch.setenv("CUPY_TF32", "1")
    monkeypatch.setattr(local, "CPU_COUNT", 6)
    monkeypatch.setattr(local, "MEMORY_LIMIT", 20e9)
    # Dask caps a worker's limit at the memory of the machine.
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 20e9)
    settings = make_settings({"device": "gpu"}).resources
    with gpu_cluster(settings) as cluster, Client(cluster, set_as_default=False) as client:
        assert offered(client) == {DEVICE, STORE, HOST}
        assert cluster_resources(client, settings) == (2, 7e9)
        assert len(client.nthreads()) == 4
        assert cluster.dashboard_link.startswith("http://127.0.0.1:")
        for number in (0, 1):
            found = client.submit(describe, workers=[number], resources={DEVICE: 1}, pure=False)
            assert found.result().pop("gpu") == str(number)
        for name, expected in {
            STORE: {"tf32": "0", "threads": 2, "memory": 7e9},
            HOST: {"gpu": "", "threads": 1, "memory": 2.5e9},
        }.items():
            found = client.submit(describe, resources={name: 1}, pure=False).result()
            assert expected.items() <= found.items()
            assert (found["pauses"], found["listens"]) == (False, {"127.0.0.1"})
            assert found["spills above"] == found["memory"] * (0.6 if name == STORE else 0.25)


@without_driver
def test_one_gpu_of_two_computes_and_writes_at_once(two_stand_ins):
    settings = make_settings({"device": "gpu", "workers": 1, "memory": "100GB"}).resources
    with gpu_cluster(settings) as cluster, Client(cluster, set_as_default=False) as client:
        assert cluster_resources(client, settings) == (1, pytest.approx(0.9 * MEMORY))
        pairs = (DEVICE, STORE), (STORE, DEVICE)
        both = [client.submit(meet, *pair, resources={pair[0]: 1}) for pair in pairs]
        assert client.gather(both) == [True, True]


@without_driver
def test_a_whole_run_on_two_workers_of_dask_cuda(two_stand_ins, tmp_path):
    options = SMALL | {"device": "gpu", "iterations": 1}
    found = qsgw_dask.run(boron_nitride(), tmp_path / "gpu.zarr", **options)
    difference = float(abs(found.dataset.sigma_x - shared_run(1).dataset.sigma_x).max())
    assert difference < 5 * MEV

"""Workers on GPUs: find the devices, start one worker on each, and check that they compute.

CUDA is called only in other processes. A context in the client would hold memory on the first GPU.
"""

import importlib
import logging
import multiprocessing
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import dask
import scipy.linalg  # noqa: F401  # Its BLAS must be loaded before `_UseCores` counts them.
from dask.system import cpu_count
from distributed import Client, LocalCluster, Worker, WorkerPlugin
from distributed.comm import CommClosedError
from distributed.protocol import dask_serialize
from threadpoolctl import threadpool_limits

from qsgw_dask.errors import InputError
from qsgw_dask.settings import Settings
from qsgw_dask.workflow.clusters.local import (
    LOCAL_CONFIGURATION,
    local_resources,
    main_module_hidden,
)

# The rest is for the gaps in CuPy's pool and the workspaces of cuBLAS and cuSOLVER.
_USABLE_SHARE = 0.9
_OLD_DRIVER, _NO_DEVICE = 35, 100  # cudaError_t


@dataclass(frozen=True)
class Gpu:
    """`label` selects it in CUDA_VISIBLE_DEVICES."""

    label: str
    name: str
    memory: int


def worker_environment(settings: Settings) -> dict[str, str]:
    """CUPY_TF32 acts on single precision alone, so it cannot spoil a run in double precision."""
    return {"CUPY_TF32": "1"} if (settings.device, settings.precision) == ("gpu", "mixed") else {}


def find_gpus() -> list[Gpu]:
    """The GPUs of this machine; if there is none to use, an InputError says why."""
    spawn = multiprocessing.get_context("spawn")
    try:
        with main_module_hidden(), ProcessPoolExecutor(1, spawn) as process:
            return process.submit(_visible_gpus).result()
    except BrokenExecutor:
        raise InputError("no usable GPU: the process that looked for one crashed") from None


@contextmanager
def gpu_cluster(settings: Settings, gpus: Sequence[Gpu] | None = None) -> Iterator[LocalCluster]:
    """One worker for each GPU, or for the first `settings.workers` of them."""
    gpus = gpus or find_gpus()
    workers = settings.workers or len(gpus)
    if workers > len(gpus):
        raise InputError(f"{workers} workers need a GPU each, and this machine has {len(gpus)}")
    dask_cuda = _from_extra("dask_cuda")
    _, memory = local_resources(replace(settings, workers=workers))
    # dask-cuda overwrites the `env` of its workers, so ours goes through the configuration.
    environment = {
        f"distributed.nanny.environ.{name}": value
        for name, value in worker_environment(settings).items()
    }
    with (
        dask.config.set(LOCAL_CONFIGURATION | environment),
        main_module_hidden(),
        dask_cuda.LocalCUDACluster(
            CUDA_VISIBLE_DEVICES=[each.label for each in gpus[:workers]],
            threads_per_worker=1,
            memory_limit=int(memory),
            # Anything but None leaves results to Dask's own spilling, which the planner counts on.
            data=False,
            device_memory_limit=None,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


def device_memory(client: Client) -> float:
    """Bytes that a task may use on the device of any worker; also readies the workers for CuPy.

    Workers or threads that share a device share its memory.
    """
    answers: dict[str, Any] = {}
    while not answers:
        client.wait_for_workers(1)
        # A worker that is leaving does not answer, and needs no GPU.
        with suppress(OSError):
            client.register_plugin(_SendByPickle())
            client.register_plugin(_UseCores())
        replies = client.run(_try_device, on_error="return").items()
        answers = {name: each for name, each in replies if not isinstance(each, CommClosedError)}
    tasks: Counter[bytes] = Counter()
    for address, answer in answers.items():
        if isinstance(answer, BaseException):
            raise InputError(f"worker {address}: {answer}") from answer
        tasks[answer[0]] += answer[1]
    return min(_USABLE_SHARE * free / tasks[device] for device, _, free in answers.values())


class _SendByPickle(WorkerPlugin):
    """Dask would rebuild a CuPy array through Numba's CUDA target, which is deprecated and, before
    Numba 0.63, crashes on drivers from 580 on. CuPy's own pickling needs only CuPy."""

    name = "qsgw-send-by-pickle"
    idempotent = True

    def setup(self, worker: Worker) -> None:
        dask_serialize.register_lazy("cupy", lambda: None)


class _UseCores(WorkerPlugin):
    """What stays on the host, such as the Coulomb matrices, gets this GPU's share of the cores."""

    name = "qsgw-use-cores"
    idempotent = True

    def setup(self, worker: Worker) -> None:
        devices = len(os.environ.get("CUDA_VISIBLE_DEVICES", "").split(","))
        threadpool_limits(max(1, cpu_count() // (devices * worker.state.nthreads)), "blas")


def _from_extra(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        cause = f"{name} does not load: {error.__cause__ or error}"
        if error.name == name:
            cause = f"{name} is not installed; install qsgw-dask with its extra [gpu]"
        raise InputError(f"no usable GPU: {cause}") from None


def _visible_gpus() -> list[Gpu]:
    runtime = _from_extra("cupy").cuda.runtime
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    try:
        found = [runtime.getDeviceProperties(index) for index in range(runtime.getDeviceCount())]
    except runtime.CUDARuntimeError as error:
        cause = f"CUDA fails with {error}"
        if runtime.driverGetVersion() == 0:
            cause = "no NVIDIA driver is installed"
        elif error.status == _OLD_DRIVER:
            cause = "the NVIDIA driver is too old for the CUDA version of CuPy"
        elif error.status == _NO_DEVICE:
            cause = "the NVIDIA driver finds no device"
            cause += "" if visible is None else f" in CUDA_VISIBLE_DEVICES='{visible}'"
        raise InputError(f"no usable GPU: {cause}") from None
    labels = visible.split(",") if visible else map(str, range(len(found)))
    return [
        Gpu(label.strip(), each["name"].decode(), each["totalGlobalMem"])
        for label, each in zip(labels, found, strict=False)
    ]


def _try_device(dask_worker: Worker) -> tuple[bytes, int, int]:
    """The identity of this worker's device, the worker's threads, and the bytes it can have."""
    _visible_gpus()
    cupy = _from_extra("cupy")
    try:
        # CuPy loads the compiler, cuBLAS and cuSOLVER only when it first needs them.
        matrix = 2 * cupy.eye(2, dtype=cupy.complex128)
        cupy.linalg.inv(matrix @ matrix).get()
    except Exception as error:
        raise InputError(f"no usable GPU: CuPy cannot compute: {error}") from None
    device, pool = cupy.cuda.Device(), cupy.get_default_memory_pool()
    free = device.mem_info[0] + pool.total_bytes()
    identity = cupy.cuda.runtime.getDeviceProperties(device.id)["uuid"]
    return identity, dask_worker.state.nthreads, min(free, pool.get_limit() or free)

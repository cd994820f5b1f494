"""Workers on GPUs: find the devices, start one worker on each, and check that they compute.

CUDA is called only in other processes. A context in the client would hold memory on the first GPU.
"""

import importlib
import multiprocessing
import os
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import scipy.linalg  # noqa: F401  # Its BLAS must be loaded before `_UseCores` counts them.
from dask.system import CPU_COUNT, cpu_count
from distributed import Client, LocalCluster, Worker, WorkerPlugin
from distributed.comm import CommClosedError
from threadpoolctl import ThreadpoolController

from qsgw_dask.errors import InputError
from qsgw_dask.parallel.clusters import local
from qsgw_dask.parallel.clusters.mixed import NO_DASHBOARD, CpuNanny, GpuNanny
from qsgw_dask.parallel.clusters.resources import DEVICE, device_tasks, offered
from qsgw_dask.parallel.clusters.worker_plugins import install
from qsgw_dask.parallel.dask_internals import SendByPickle, main_module_hidden
from qsgw_dask.parallel.interrupts import sheltered_thread
from qsgw_dask.settings.groups import Resources

# The rest is for the gaps in CuPy's pool and the workspaces of cuBLAS and cuSOLVER.
_USABLE_SHARE = 0.9
_MOST_BLAS_THREADS = 4
_OLD_DRIVER, _NO_DEVICE = 35, 100  # cudaError_t


@dataclass(frozen=True)
class Gpu:
    """`label` selects it in CUDA_VISIBLE_DEVICES."""

    label: str
    name: str
    memory: int


def find_gpus() -> list[Gpu]:
    """The GPUs of this machine; if there is none to use, an InputError says why."""

    def ask() -> list[Gpu]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            return process.submit(_visible_gpus).result()

    try:
        with main_module_hidden(), sheltered_thread() as thread:
            return thread.submit(ask).result()
    except BrokenExecutor:
        raise InputError("no usable GPU: the process that looked for one crashed") from None


@contextmanager
def gpu_cluster(resources: Resources, gpus: Sequence[Gpu] | None = None) -> Iterator[LocalCluster]:
    """A worker for each GPU, or for the first `resources.workers` of them, and CPU workers."""
    gpus = gpus or find_gpus()
    workers = resources.workers or len(gpus)
    if workers > len(gpus):
        raise InputError(f"{workers} workers need a GPU each, and this machine has {len(gpus)}")
    dask_cuda = _from_extra("dask_cuda")
    machine = local.this_machine(workers)
    options = {"memory_limit": machine.cpu_worker_memory, "protocol": "tcp"}
    cpu_worker = {"cls": CpuNanny, "options": options | local.LOOPBACK | NO_DASHBOARD}
    with local.local_configuration(), ExitStack() as stack:
        with local.starting_workers():
            cluster = dask_cuda.LocalCUDACluster(
                CUDA_VISIBLE_DEVICES=[each.label for each in gpus[:workers]],
                worker_class=GpuNanny,
                memory_limit=machine.gpu_worker_memory,
                # Anything but None keeps dask-cuda from preparing its own spilling.
                data=False,
                device_memory_limit=None,
                **local.LOOPBACK | local.DASHBOARD,
            )
            stack.enter_context(local.closing(cluster))
            local.add_workers(cluster, {f"cpu-{n}": cpu_worker for n in range(machine.cpu_workers)})
        yield cluster


def device_memory(client: Client) -> float:
    """Bytes that a task may use on the device of any GPU worker; also readies them for CuPy.

    Waits for the first of them. Tasks that share a device share its memory.
    """
    routed = DEVICE in offered(client)
    while not (answers := _ask_devices(client, routed)):
        # Unlike other ways to wait, a task is cancelled when the SLURM jobs give up.
        client.submit(int, resources={DEVICE: 1} if routed else None, pure=False).result()
    tasks: Counter[bytes] = Counter()
    for address, answer in answers.items():
        if isinstance(answer, BaseException):
            raise InputError(f"worker {address}: {answer}") from answer
        tasks[answer[0]] += answer[1]
    return min(_USABLE_SHARE * free / tasks[device] for device, _, free in answers.values())


def _ask_devices(client: Client, routed: bool) -> dict[str, Any]:
    install(client, SendByPickle())
    install(client, _UseCores(routed))
    # A worker that is leaving does not answer, and needs no GPU.
    replies = client.run(_try_device, routed, on_error="return").items()
    return {name: each for name, each in replies if not isinstance(each, CommClosedError | None)}


@dataclass
class _UseCores(WorkerPlugin):
    """What a GPU worker computes on the host gets a few cores, or its share if that is fewer."""

    routed: bool
    name = "qsgw-use-cores"
    idempotent = True

    def setup(self, worker: Worker) -> None:
        if not (tasks := _device_tasks(worker, self.routed)):
            return
        devices = len(os.environ.get("CUDA_VISIBLE_DEVICES", "").split(","))
        # CPU_COUNT was taken before dask-cuda pinned this process to the cores near its GPU.
        cores = max(1, min(_MOST_BLAS_THREADS, CPU_COUNT // (devices * tasks), cpu_count()))
        libraries = ThreadpoolController()
        all_threads = threading.Barrier(worker.state.nthreads, timeout=5)

        def limit() -> None:
            libraries.limit(limits=cores, user_api="blas")
            with suppress(threading.BrokenBarrierError):
                all_threads.wait()

        # MKL and OpenMP keep a limit for each thread, so each thread of tasks sets its own.
        for _ in range(worker.state.nthreads):
            worker.executor.submit(limit)


def _device_tasks(worker: Worker, routed: bool) -> int:
    return device_tasks(worker.state.nthreads, worker.state.total_resources, routed)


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


def _try_device(routed: bool, dask_worker: Worker) -> tuple[bytes, int, int] | None:
    """The identity of this worker's device, its tasks there at once, and the bytes for them."""
    if not (tasks := _device_tasks(dask_worker, routed)):
        return None
    _visible_gpus()
    cupy = _from_extra("cupy")
    # CuPy reads this at its first product. The kernels choose tensor cores for themselves.
    os.environ["CUPY_TF32"] = "0"
    try:
        # CuPy loads the compiler, cuBLAS and cuSOLVER only when it first needs them.
        matrix = 2 * cupy.eye(2, dtype=cupy.complex128)
        cupy.linalg.inv(matrix @ matrix).get()
        fine = cupy.full((256, 256), 1 + 2**-12, dtype=cupy.float32)
        rounded = float((fine @ fine).min()) == 256
    except Exception as error:
        raise InputError(f"no usable GPU: CuPy cannot compute: {error}") from None
    if rounded:
        raise InputError("its products are all in TF32; unset CUPY_TF32 and NVIDIA_TF32_OVERRIDE")
    device, pool = cupy.cuda.Device(), cupy.get_default_memory_pool()
    free = device.mem_info[0] + pool.total_bytes()
    identity = cupy.cuda.runtime.getDeviceProperties(device.id)["uuid"]
    return identity, tasks, min(free, pool.get_limit() or free)

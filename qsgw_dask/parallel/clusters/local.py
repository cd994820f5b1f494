"""Workers on the cores of this machine."""

import asyncio
import logging
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from distributed import LocalCluster, SpecCluster
from distributed.system import MEMORY_LIMIT

from qsgw_dask.errors import CalculationError
from qsgw_dask.parallel.clusters import fork_server
from qsgw_dask.parallel.clusters.mixed import Machine
from qsgw_dask.parallel.dask_internals import main_module_hidden
from qsgw_dask.parallel.planning.footprint import RESULT_SHARE
from qsgw_dask.settings.groups import Resources

_LEAST_DEFAULT_MEMORY = 1.5e9
# The dashboard has neither TLS nor a password.
DASHBOARD = {"dashboard_address": "127.0.0.1:8787"}
LOOPBACK: dict[str, Any] = {"host": "127.0.0.1", "silence_logs": logging.CRITICAL}
LOCAL_CONFIGURATION = {
    # Results beyond their share go to disk. The planner bounds the tasks, so none has to pause.
    "distributed.worker.memory.target": RESULT_SHARE,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    # Dask's watchers share the workers' cores. Its tick of 20 ms alone takes a few percent of them.
    "distributed.admin.tick.interval": "500ms",
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
}


def this_machine(gpus: int) -> Machine:
    return Machine(gpus, CPU_COUNT, MEMORY_LIMIT)


def local_resources(resources: Resources) -> tuple[int, float]:
    """Workers of a local cluster, and bytes for each. With GPUs, one unless `workers` says more."""
    if resources.device == "gpu":
        machine = this_machine(resources.workers or 1)
        return machine.gpus, resources.memory or machine.gpu_worker_memory
    fitting = MEMORY_LIMIT // (resources.memory or _LEAST_DEFAULT_MEMORY)
    workers = resources.workers or int(max(1, min(CPU_COUNT, fitting)))
    return workers, resources.memory or 0.8 * MEMORY_LIMIT / workers


@contextmanager
def local_cluster(resources: Resources) -> Iterator[LocalCluster]:
    workers, memory = local_resources(resources)
    with local_configuration():
        with starting_workers():
            size = {"n_workers": workers, "threads_per_worker": 1, "memory_limit": int(memory)}
            cluster = LocalCluster(**size | LOOPBACK | DASHBOARD)
        with closing(cluster):
            yield cluster


@contextmanager
def local_configuration() -> Iterator[None]:
    """For the whole life of a cluster, since a nanny may start its worker again."""
    chosen = {
        "distributed.worker.multiprocessing-method": fork_server.start_method(),
        "temporary-directory": spill_folder(),
    }
    with dask.config.set(LOCAL_CONFIGURATION | chosen), main_module_hidden():
        yield


def spill_folder() -> str:
    """The one in Dask's configuration, or else a temporary folder whose files take no memory."""
    if configured := dask.config.get("temporary-directory", None):
        return str(configured)
    mounted = {Path(each.mountpoint): each.fstype for each in psutil.disk_partitions(all=True)}
    for folder in (tempfile.gettempdir(), "/var/tmp", os.curdir):
        path = Path(folder).resolve()
        kind = next((mounted[each] for each in (path, *path.parents) if each in mounted), None)
        if kind not in ("tmpfs", "ramfs") and os.access(path, os.W_OK):
            return str(path)
    return tempfile.gettempdir()


@contextmanager
def starting_workers() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port 8787 is already in use")
        try:
            yield
        except RuntimeError as error:
            cause = error.__cause__ or error
            raise CalculationError(f"the workers did not start: {cause}") from error


def add_workers(cluster: SpecCluster, specifications: dict[Any, Any]) -> None:
    """Unlike `scale`, this waits for their start and passes on its failure."""
    cluster.worker_spec.update(specifications)
    cluster.sync(asyncio.shield, cluster)


@contextmanager
def closing(cluster: SpecCluster) -> Iterator[None]:
    """After an interrupt, no worker is given the time to finish its task."""
    with cluster:
        try:
            yield
        except KeyboardInterrupt:
            for nanny in list(cluster.workers.values()):
                nanny.close_gracefully()
                if pid := nanny.pid:
                    with suppress(psutil.NoSuchProcess):
                        psutil.Process(pid).kill()
            raise

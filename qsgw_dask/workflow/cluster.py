"""The Dask client of a run: the user's own, a scheduler's address, or a local cluster."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from distributed import Client, Worker, WorkerPlugin
from distributed.system import MEMORY_LIMIT

from qsgw_dask.errors import InputError
from qsgw_dask.settings import Settings
from qsgw_dask.workflow.local_cluster import local_cluster

# The parameters of glibc's mallopt.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


class _KeepFreedMemory(WorkerPlugin):
    """Dask has the heap trimmed after every large array, so that the next one faults its pages in
    again. That halves the speed of the GW tasks; this lets a worker keep 256 MB instead."""

    name = "qsgw-keep-freed-memory"
    idempotent = True

    def setup(self, worker: Worker) -> None:
        if platform.libc_ver()[0] == "glibc":
            library = ctypes.CDLL(None)
            library.mallopt(_TRIM_THRESHOLD, 2**28)
            library.mallopt(_MMAP_THRESHOLD, 2**25)


def cluster_resources(client: Client, settings: Settings) -> tuple[int, float]:
    """Tasks that run at once, and bytes for each; waits for the first worker."""
    client.wait_for_workers(1)
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    memory = min((each["memory_limit"] or MEMORY_LIMIT) / each["nthreads"] for each in workers)
    return sum(each["nthreads"] for each in workers), settings.memory or memory


@contextmanager
def connect(settings: Settings, client: Client | None) -> Iterator[Client]:
    """A client that the user gave stays open afterwards."""
    with ExitStack() as stack:
        if client is None and settings.scheduler is None:
            cluster = stack.enter_context(local_cluster(settings))
            client = stack.enter_context(Client(cluster, set_as_default=False))
        elif client is None:
            try:
                client = stack.enter_context(
                    Client(settings.scheduler, timeout=10, set_as_default=False)
                )
            except (OSError, ValueError) as error:
                raise InputError(f"no Dask scheduler answers at {settings.scheduler}") from error
        client.register_plugin(_KeepFreedMemory())
        yield client

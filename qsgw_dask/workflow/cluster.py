"""The Dask client of a run: the user's own, a scheduler's address, or a local cluster."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from distributed import Client
from distributed.system import MEMORY_LIMIT

from qsgw_dask.errors import InputError
from qsgw_dask.settings import Settings
from qsgw_dask.workflow.local_cluster import local_cluster
from qsgw_dask.workflow.worker_checks import workers_checked
from qsgw_dask.workflow.worker_plugins import KeepFreedMemory

# What `connect` will undo for each of its clients.
_CONNECTIONS: dict[Client, ExitStack] = {}


def is_local(settings: Settings, client: Client | None) -> bool:
    """Whether `connect` starts workers on this machine."""
    return client is None and settings.scheduler is None


def check_workers(client: Client, store_path: Path) -> None:
    """Check the workers of a client from `connect`, and those that join until that block ends."""
    client.wait_for_workers(1)
    _CONNECTIONS[client].enter_context(workers_checked(client, Path(store_path)))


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
        if is_local(settings, client):
            cluster = stack.enter_context(local_cluster(settings))
            client = stack.enter_context(Client(cluster, set_as_default=False))
        elif client is None:
            try:
                client = stack.enter_context(
                    Client(settings.scheduler, timeout=10, set_as_default=False)
                )
            except (OSError, ValueError) as error:
                raise InputError(f"no Dask scheduler answers at {settings.scheduler}") from error
        assert client is not None
        client.register_plugin(KeepFreedMemory())
        _CONNECTIONS[client] = stack
        stack.callback(_CONNECTIONS.pop, client, None)
        yield client

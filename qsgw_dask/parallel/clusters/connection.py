"""The Dask client of a run: of the user's own cluster or scheduler, of SLURM jobs, or local."""

import math
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from distributed import Client, Security
from distributed.deploy import Cluster
from distributed.system import MEMORY_LIMIT

from qsgw_dask.errors import CalculationError, InputError
from qsgw_dask.parallel.clusters.gpu import device_memory, gpu_cluster
from qsgw_dask.parallel.clusters.local import local_cluster, local_resources
from qsgw_dask.parallel.clusters.mixed import Machine
from qsgw_dask.parallel.clusters.resources import DEVICE, HOST, device_tasks, offered
from qsgw_dask.parallel.clusters.slurm_watch import is_slurm, jobs_watched
from qsgw_dask.parallel.clusters.worker_checks import present_workers, workers_checked
from qsgw_dask.parallel.clusters.worker_plugins import KeepFreedMemory, install
from qsgw_dask.parallel.dask_internals import adaptive_maximum
from qsgw_dask.parallel.interrupts import sheltered, sheltered_thread
from qsgw_dask.parallel.progress.display import notify
from qsgw_dask.settings.cluster import ClusterSettings
from qsgw_dask.settings.groups import Resources


def is_local(resources: Resources, client: Client | Cluster | None) -> bool:
    """Whether `connect` starts workers on this machine."""
    return client is None and resources.scheduler is None and resources.cluster is None


@contextmanager
def connect(
    resources: Resources, client: Client | Cluster | None, store: Path | None = None
) -> Iterator[Client]:
    """Only workers that see `store` take part. What the user gave stays open afterwards."""
    with ExitStack() as stack:
        connected = _client(resources, client, stack)
        if resources.workers and not is_local(resources, client):
            notify(f"No workers are started here; blocks are planned for {resources.workers}")
        if is_slurm(connected.cluster):
            if not connected.scheduler.address.startswith("tls://"):
                notify("Without TLS, whoever reaches this cluster can run code on it as you")
            patience = (resources.cluster or ClusterSettings).patience
            stack.enter_context(jobs_watched(connected, patience))
        install(connected, KeepFreedMemory())
        if store is not None:
            stack.enter_context(workers_checked(connected, store))
        yield connected


def planned_resources(resources: Resources) -> tuple[int, float]:
    """Workers and the bytes of each, as far as the settings tell before any has started."""
    if resources.cluster is None:
        return local_resources(resources)
    workers, memory = _job_resources(resources.cluster)
    return workers, resources.memory or memory


def cluster_resources(client: Client, resources: Resources) -> tuple[int, float]:
    """Tasks that run at once when all workers have come, and bytes for each.

    In a GPU run these are the tasks on the devices. Waits for the first worker that takes them,
    unless the settings say it all.
    """
    # States and blocks pass through the host on their way to the device, so both bound a task.
    on_device = device_memory(client) if resources.device == "gpu" else math.inf
    if resources.cluster is not None:
        tasks, memory = _job_resources(resources.cluster)
    else:
        tasks, memory = _connected_resources(client, resources)
    return tasks, min(resources.memory or memory, on_device)


def _job_resources(cluster: ClusterSettings) -> tuple[int, float]:
    """The workers of all jobs that take the large tasks, and bytes of host memory for each."""
    if not cluster.gpus:
        return cluster.jobs * cluster.cores, cluster.memory / cluster.cores
    machine = Machine(cluster.gpus, cluster.cores, cluster.memory)
    return cluster.jobs * cluster.gpus, machine.gpu_worker_memory


def _connected_resources(client: Client, resources: Resources) -> tuple[int, float]:
    names = offered(client) if resources.device == "gpu" else set()
    workers = [
        (tasks, each["memory_limit"] or MEMORY_LIMIT)
        for each in present_workers(client).values()
        if (tasks := device_tasks(each["nthreads"], each["resources"], DEVICE in names))
    ]
    if not workers:
        raise CalculationError("the last worker with a GPU has left")
    # The plan of a cluster does not tell its two kinds of workers apart.
    asked = 0 if {DEVICE, HOST} <= names else _asked_for(client.cluster)
    count = resources.workers or max(len(workers), asked)
    at_once = round(count * sum(tasks for tasks, _ in workers) / len(workers))
    return at_once, min(memory / tasks for tasks, memory in workers)


def _asked_for(cluster: Any) -> int:
    most = adaptive_maximum(cluster)
    return len(getattr(cluster, "plan", ())) if most is None or math.isinf(most) else int(most)


def _client(resources: Resources, given: Client | Cluster | None, stack: ExitStack) -> Client:
    if given is not None:
        _check_given(resources, given)
    if isinstance(given, Client):
        return given
    if resources.scheduler is not None:
        return stack.enter_context(_scheduler_client(resources.scheduler, resources.tls))
    return stack.enter_context(sheltered(_cluster_client(resources, given)))


@contextmanager
def _cluster_client(resources: Resources, given: Cluster | None) -> Iterator[Client]:
    with (
        _new_cluster(resources) if given is None else nullcontext(given) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def _new_cluster(resources: Resources) -> AbstractContextManager[Cluster]:
    if resources.cluster is None:
        return (gpu_cluster if resources.device == "gpu" else local_cluster)(resources)
    try:
        from qsgw_dask.parallel.clusters.slurm import slurm_cluster
    except ImportError as error:
        raise InputError(f"cluster needs qsgw-dask's extra [slurm]: {error}") from None
    return slurm_cluster(resources.cluster)


def _check_given(resources: Resources, given: Any) -> None:
    for name in ("scheduler", "cluster"):
        if getattr(resources, name) is not None:
            raise InputError(f"give either client or {name}, not both")
    if not isinstance(given, Client | Cluster):
        raise InputError(f"client must be a Dask client or cluster, not {given!r}")
    if getattr(given.status, "name", given.status) in ("closing", "closed"):
        raise InputError("the client or cluster that was given is closed")
    cluster: Any = getattr(given, "cluster", given)
    if is_slurm(cluster) and not cluster.plan and adaptive_maximum(cluster) is None:
        raise InputError("this SLURMCluster has no jobs; call its scale or adapt first")


def _scheduler_client(address: str, tls: tuple[str, str, str] | None) -> Client:
    """Without `tls`, Dask's own configuration may name the files."""
    security = Security()
    if tls is not None:
        for file in tls:
            if not os.path.isfile(file) or not os.access(file, os.R_OK):
                raise InputError(f"tls: cannot read the file {file}")
        security = Security(tls_ca_file=tls[0], tls_client_cert=tls[1], tls_client_key=tls[2])
    secure = address.startswith("tls://")
    try:
        context = security.get_connection_args("client")["ssl_context"]
    except OSError as error:
        raise InputError(f"tls: not two certificates and the second one's key: {error}") from None
    if secure and context is None:
        raise InputError(f"{address} needs certificates and a key: give --tls CA CERT KEY")
    # A client that is interrupted while it connects would wait 20 s when it is collected.
    thread, options = sheltered_thread(), {"timeout": 10, "set_as_default": False}
    try:
        return thread.submit(partial(Client, address, security=security, **options)).result()
    except (OSError, ValueError) as error:
        keys = " to these certificates" * secure
        raise InputError(f"no Dask scheduler answers{keys} at {address}") from error
    finally:
        thread.shutdown(wait=False)

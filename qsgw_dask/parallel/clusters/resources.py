"""Dask's resources, by which tasks find the right kind of worker and thread."""

from collections.abc import Mapping
from typing import Any

from distributed import Client, Worker

from qsgw_dask.parallel.clusters.worker_checks import present_workers

DEVICE = "GPU"  # the thread of a GPU worker that computes
STORE = "STORE"  # its other thread, which writes
HOST = "CPU"  # a worker beside it, without a GPU
_ANNOUNCED = "qsgw_resources"


def _all_names(worker: Worker) -> list[str]:
    return [DEVICE, STORE, HOST]


# The `startup_information` of a worker that is started together with those of the other kind.
ANNOUNCEMENT = {_ANNOUNCED: _all_names}


def offered(client: Client) -> set[str]:
    """What the workers offer, or will when all have come. Waits for the first worker."""
    workers = present_workers(client).values()
    present = {name for each in workers for name, count in each["resources"].items() if count}
    return present.union(*(each.get(_ANNOUNCED, ()) for each in workers))


def device_tasks(threads: int, resources: Mapping[str, Any], routed: bool) -> int:
    """How many tasks a worker computes on its GPU at once; `routed` if DEVICE is offered."""
    return min(threads, int(resources.get(DEVICE, 0))) if routed else threads

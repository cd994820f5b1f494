"""Only workers that see the store and have our version take part in a run."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from distributed import Client

from qsgw_dask.errors import InputError
from qsgw_dask.io.store.run_store import WORKER_CHECK
from qsgw_dask.parallel.clusters import worker_plugins as plugins
from qsgw_dask.parallel.progress.display import notify


def present_workers(client: Client) -> dict[str, dict[str, Any]]:
    """The scheduler's description of each worker, once there is one."""
    waiting = False
    while not (workers := client.scheduler_info(n_workers=-1)["workers"]):
        if not waiting:
            notify("Waiting for the first worker")
        waiting = True
        # An adaptive cluster starts workers only for a task, and a task can be cancelled.
        client.submit(int, pure=False).result()
    return workers


@contextmanager
def workers_checked(client: Client, store: Path) -> Iterator[None]:
    """A fault of a present worker is an error; a later one is turned away, with a notice."""
    present_workers(client)
    with _token(store) as token:
        version = plugins.installed_version()
        causes = client.run(plugins.fault, version, str(token), on_error="ignore")
        if faults := [f"worker {address} {cause}" for address, cause in causes.items() if cause]:
            more = f" ({len(faults)} of {len(causes)} workers are at fault)" * (len(faults) > 1)
            raise InputError(faults[0] + more)
        name = token.name
        client.subscribe_topic(name, lambda event: notify(event[1]))
        client.register_plugin(plugins.EndWithClient(name, client.id))
        try:
            plugins.install(client, plugins.Admission(name, version, str(token)))
            yield
        finally:
            if client.status == "running":
                client.unsubscribe_topic(name)
                with suppress(OSError, ValueError):
                    # The scheduler forgets it at once, and then waits for busy workers.
                    client.sync(client.unregister_worker_plugin, name, callback_timeout=1)
                with suppress(OSError):
                    client.unregister_scheduler_plugin(name)


@contextmanager
def _token(store: Path) -> Iterator[Path]:
    """A new file tells the store itself from a copy at the same path on another disk."""
    for stale in store.glob(f"{WORKER_CHECK}*"):
        stale.unlink()
    token = store / f"{WORKER_CHECK}{uuid.uuid4().hex}"
    token.touch()
    try:
        yield token
    finally:
        token.unlink(missing_ok=True)

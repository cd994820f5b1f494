"""All that patches Dask, or uses what it does not document. Each has a test in
tests/test_dask_internals.py that fails when Dask changes.

Like `worker_plugins`, this module travels as code and imports nothing else of the package.
"""

import os
import sys
import time
import types
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import cloudpickle
import distributed
from distributed import Client, Future, Scheduler, Worker, WorkerPlugin
from distributed.protocol import dask_serialize

cloudpickle.register_pickle_by_value(sys.modules[__name__])


@contextmanager
def main_module_hidden() -> Iterator[None]:
    """Keep spawned workers from running the user's script again, so that it needs no guard."""
    main = sys.modules["__main__"]
    stand_in = types.ModuleType("__main__")
    vars(stand_in).update(vars(main), __spec__=None)
    vars(stand_in).pop("__file__", None)
    sys.modules["__main__"] = stand_in
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def slurm_job_class() -> Any:
    """On import, dask-jobqueue would have Ctrl-C exit with status 0, and fail in other threads."""
    with patch("signal.signal"):
        from dask_jobqueue.slurm import SLURMJob
    return SLURMJob


def adaptive_maximum(cluster: Any) -> float | None:
    """The most workers that `adapt` allows, or None if it was not called."""
    return getattr(getattr(cluster, "_adaptive", None), "maximum", None)


def held_futures(client: Client) -> dict[Any, Future]:
    """By their keys, whoever in this process holds them."""
    return {key: Future(key, client) for key in list(client.futures)}


async def turn_away(worker: Worker, topic: str, message: str) -> None:
    """Have a worker closed from the `setup` of a plugin, before it has run a task."""
    await worker.scheduler.log_event(topic=topic, msg=message)
    # Tasks may be on their way. Closing here would count against them, and would wait for the
    # nanny, which waits for `setup`.
    worker.state.nthreads = 0
    await worker.scheduler.retire_workers(workers=[worker.address], close_workers=True)


def forget_worker_plugin(scheduler: Scheduler, name: str) -> None:
    """Workers that join from now on do not get it."""
    scheduler.worker_plugins.pop(name, None)


class SendByPickle(WorkerPlugin):
    """Dask would rebuild a CuPy array through Numba's CUDA target, which is deprecated and, before
    Numba 0.63, crashes on drivers from 580 on. CuPy's own pickling needs only CuPy."""

    name = "qsgw-send-by-pickle"
    idempotent = True

    def setup(self, worker: Worker) -> None:
        dask_serialize.register_lazy("cupy", lambda: None)


def gpu_worker_options(number: int, labels: Sequence[str]) -> dict[str, Any]:
    """What dask-cuda gives each worker: its device, a context there, and the cores near it.

    Its own `worker_spec` takes no UUIDs, and does not keep to the cores of a job.
    """
    from dask_cuda.plugins import CPUAffinity
    from dask_cuda.utils import cuda_visible_devices, get_cpu_affinity, nvml_device_index

    allowed, visible = os.sched_getaffinity(0), cuda_visible_devices(number, labels)
    near = allowed.intersection(get_cpu_affinity(nvml_device_index(0, visible)))
    return {
        "env": {"CUDA_VISIBLE_DEVICES": visible},
        "plugins": [CPUAffinity(near or allowed)],
        "preload": ["dask_cuda.initialize"],
        "preload_argv": ["--create-cuda-context"],
    }


def add_tab(dask_scheduler: Scheduler, name: str, handler: type) -> str | None:
    """Serve `name` and what is below it. Returns the prefix of the dashboard, if there is one."""
    server = dask_scheduler.http_application
    bokeh = next((each for each in server.applications if hasattr(each, "app_paths")), None)
    if bokeh is None:
        return None
    from distributed.dashboard.scheduler import template_variables

    if name not in (tabs := template_variables(dask_scheduler)["pages"]):
        route = f"{bokeh.prefix}/{name}(/.+)?", handler, {"scheduler": dask_scheduler}
        server.add_handlers(".*", [route])
        tabs.insert(1, name)
    return bokeh.prefix


def framed(scheduler: Scheduler, content: str) -> str:
    """A whole page of the dashboard, with this HTML below its tabs."""
    from distributed.dashboard.scheduler import template_variables
    from jinja2 import Environment, FileSystemLoader

    loader = FileSystemLoader(Path(distributed.__file__).parent / "http" / "templates")
    page = '{% extends "base.html" %}{% block content %}{{ content }}{% endblock %}'
    template = Environment(loader=loader).from_string(page)
    return template.render(template_variables(scheduler), content=content)


def begin_report(dask_scheduler: Scheduler) -> dict[str, float]:
    """Have the scheduler record its tasks, and read its own clock and count of samples."""
    dask_scheduler.get_task_stream(count=0)
    return {"start": time.time(), "last_count": dask_scheduler.monitor.count}


def report_page(client: Client, beginning: dict[str, float], caption: str) -> str:
    """With its scripts inline, so that it needs no network.

    Dask's `performance_report` needs a default client, reads the file name as a URL or a pattern,
    and puts the caller's source into the page without escaping it.
    """
    report = client.scheduler.performance_report
    return client.sync(report, **beginning, code=caption, mode="inline")

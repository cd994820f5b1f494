"""Dask's performance report of a run, as one HTML file."""

import html
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distributed import Client, Scheduler

from qsgw_dask.errors import InputError
from qsgw_dask.parallel.progress.display import Display


def report_path(name: str | None) -> Path | None:
    """Refuse a file that cannot be written, and leave one that exists as it is."""
    if name is None:
        return None
    path, refusal = Path(name).absolute(), f"cannot write the performance report '{name}'"
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{refusal}: it must end in .html")
    existed = os.path.lexists(path)
    try:
        path.open("a").close()
    except OSError as error:
        raise InputError(f"{refusal}: {error.strerror}") from None
    if not existed:
        path.unlink()
    return path


@contextmanager
def performance_report(
    client: Client, path: Path | None, caption: str, display: Display
) -> Iterator[None]:
    """Also of a run that fails or is interrupted.

    Dask's function of this name needs a default client, reads the file name as a URL or a pattern,
    and puts the caller's source into the page without escaping it.
    """
    if path is None:
        yield
        return
    start, count = client.run_on_scheduler(_begin)
    try:
        yield
    finally:
        try:
            # With its scripts inline, the page needs no network.
            options = {"code": html.escape(caption), "mode": "inline"}
            report = client.scheduler.performance_report
            page = client.sync(report, start=start, last_count=count, **options)
            path.write_text(page, encoding="utf-8")
        except Exception as error:
            display.notice(f"The performance report was not written: {error}")
        else:
            display.notice(f"Performance report: {path}")


def _begin(dask_scheduler: Scheduler) -> tuple[float, int]:
    """Have the scheduler record its tasks, and read its own clock and count of samples."""
    dask_scheduler.get_task_stream(count=0)
    return time.time(), dask_scheduler.monitor.count

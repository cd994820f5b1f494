"""Dask's performance report of a run, as one HTML file."""

import html
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distributed import Client

from qsgw_dask.errors import InputError
from qsgw_dask.io.output import replacing
from qsgw_dask.parallel.dask_internals import begin_report, report_page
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
    """Also of a run that fails or is interrupted."""
    if path is None:
        yield
        return
    beginning = client.run_on_scheduler(begin_report)
    try:
        yield
    finally:
        try:
            page = report_page(client, beginning, html.escape(caption))
            with replacing(path) as file:
                file.write_text(page, encoding="utf-8")
        except Exception as error:
            display.notice(f"The performance report was not written: {error}")
        else:
            display.notice(f"Performance report: {path}")

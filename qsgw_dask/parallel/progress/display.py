"""What a runner tells about its stages, and how that looks on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn


def in_notebook() -> bool:
    return Console().is_jupyter


def notify(message: str) -> None:
    """Progress and notices go to standard error."""
    with suppress(BrokenPipeError):
        print(message, file=sys.stderr, flush=True)


class Display:
    """Shows nothing. Following single tasks has a cost, so a display says if it `counts_tasks`."""

    counts_tasks = False

    def notice(self, message: str) -> None:
        pass

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        yield

    def count(self, submitted: int = 0, finished: int = 0) -> None:
        """So many more tasks of the stage have been submitted, or have finished."""


class Terminal(Display):
    """On a terminal each stage has a bar; in a log it has one line."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, force_jupyter=False)
        # Jupyter asks for colours as a terminal does, but cannot redraw a line.
        self.counts_tasks = self._console.is_terminal and not in_notebook()
        self._progress: Progress | None = None

    def notice(self, message: str) -> None:
        notify(message)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        if not self.counts_tasks:
            start = time.perf_counter()
            yield
            notify(f"  {name:<12}{time.perf_counter() - start:8.1f} s")
            return
        columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
        self._progress = Progress(*columns, console=self._console, transient=True)
        self._progress.add_task(f"  {name}", total=0)
        with self._progress:
            yield

    def count(self, submitted: int = 0, finished: int = 0) -> None:
        if self._progress is not None:
            bar = self._progress.tasks[0]
            self._progress.update(bar.id, total=(bar.total or 0) + submitted, advance=finished)

"""Follow a run, and keep its panel up to date on the dashboard and in a notebook's cell."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from distributed import Client

from qsgw_dask.parallel.progress import dashboard
from qsgw_dask.parallel.progress.display import Display, Terminal, in_notebook
from qsgw_dask.parallel.progress.forecast import SET_UP_STAGES, duration, time_left
from qsgw_dask.parallel.progress.panel import is_magnetic, panel, results
from qsgw_dask.units import HARTREE

_PERIOD = 1.0  # seconds between two updates of a panel


class Monitor(Display):
    """The run only notes its state here. Other threads draw it, so the run never waits for them.

    In a notebook the panel takes the place of the text on standard error.
    """

    def __init__(
        self, formula: str, path: Path, history: list[dict[str, Any]], tolerance: float, limit: int
    ) -> None:
        self._formula, self._path, self._history = formula, path, list(history)
        self._tolerance, self._limit = tolerance, limit
        self._notebook = in_notebook()
        self._text = Display() if self._notebook else Terminal()
        self.counts_tasks = self._notebook or self._text.counts_tasks
        self._notices: list[str] = []
        self._links: dict[str, str] = {}
        self._stage, self._submitted, self._finished = "waiting for workers", 0, 0
        self._start = self._iteration_start = time.monotonic()
        self._ending: str | None = None

    def in_cell(self) -> AbstractContextManager[None]:
        """One display that updates itself, if this is a notebook."""
        if not self._notebook:
            return nullcontext()
        from IPython.display import display

        handle = display(self._bundle(), raw=True, display_id=True)
        return self._drawn(lambda: handle.update(self._bundle(), raw=True))

    def on_dashboard(self, client: Client) -> AbstractContextManager[None]:
        self._links = dashboard.add_page(client)
        for name, address in self._links.items():
            self._text.notice(f"{name}: {address}")
        return self._drawn(partial(self._publish, client)) if self._links else nullcontext()

    def notice(self, message: str) -> None:
        self._notices.append(message)
        self._text.notice(message)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self._stage, self._submitted, self._finished = name, 0, 0
        with self._text.stage(name):
            yield
        if name in SET_UP_STAGES:
            self._iteration_start = time.monotonic()

    def count(self, submitted: int = 0, finished: int = 0) -> None:
        self._submitted += submitted
        self._finished += finished
        self._text.count(submitted, finished)

    def finish_iteration(self, summary: dict[str, Any]) -> None:
        number = len(self._history)
        self._history, self._iteration_start = [*self._history, summary], time.monotonic()
        if summary["converged"]:
            self._ending = "converged"
        elif number >= self._limit:
            self._ending = "finished, not converged" if number else "finished"
        found = results(summary, is_magnetic(self._history))
        parts = "".join(f"{name} {value}, " for name, value in found.items())
        self._text.notice(f"Iteration {number}: {parts}{sum(summary['seconds'].values()):.1f} s")

    @contextmanager
    def _drawn(self, draw: Callable[[], None]) -> Iterator[None]:
        """Call `draw` again and again, and once more when it is known how the run has ended."""
        stop = threading.Event()

        def keep_drawing() -> None:
            draw()
            while not stop.wait(_PERIOD):
                draw()

        thread = threading.Thread(target=keep_drawing, name="qsgw-monitor", daemon=True)
        thread.start()
        try:
            yield
        except KeyboardInterrupt:
            self._ending = self._ending or "interrupted; run it again to continue"
            raise
        except Exception as error:
            self._ending = self._ending or f"failed: {error}"
            raise
        finally:
            stop.set()
            thread.join()
            draw()

    def _publish(self, client: Client) -> None:
        dashboard.publish(client, ascii(self._path), self._panel({}), running=self._ending is None)

    def _bundle(self) -> dict[str, str]:
        # The addresses may close with the run.
        links = {} if self._ending else self._links
        text = f"QSGW run of {self._formula}: {self._ending or 'running'}"
        return {"text/html": self._panel(links), "text/plain": text}

    def _panel(self, links: dict[str, str]) -> str:
        history, ending, now = self._history, self._ending, time.monotonic()
        facts = {"state": ending or "running"}
        if ending is None:
            tasks = f", {self._finished} of {self._submitted} tasks" if self._submitted else ""
            facts["iteration"] = f"{len(history)} of at most {self._limit}"
            facts["stage"] = self._stage + tasks
            facts["gap"] = facts["change"] = "not yet known"
        if history:
            facts |= results(history[-1], is_magnetic(history))
        if history and history[-1]["change"] is not None:
            facts["change"] += f"; the cycle stops below {self._tolerance * HARTREE * 1000:g} meV"
        if ending is None:
            spent = now - self._iteration_start
            facts["time left"] = time_left(history, self._tolerance, self._limit, spent)
        facts |= {"elapsed": duration(now - self._start), "store": self._path.name}
        return panel(f"QSGW run of {self._formula}", facts, history, self._notices, links.items())

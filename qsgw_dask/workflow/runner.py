"""Submit graphs, tell a display about their progress, and time each stage."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakSet

import dask
from dask.delayed import Delayed
from distributed import Client, Future, KilledWorker, as_completed, futures_of

from qsgw_dask.errors import CalculationError
from qsgw_dask.workflow import resident
from qsgw_dask.workflow.progress.display import Display, Terminal

# ΔVxc travels in the graph on purpose: data that is scattered would be lost with its worker.
_LARGE_GRAPHS = {"distributed.admin.large-graph-warning-threshold": "100 GB"}


class Runner:
    """Without a client the graphs run in this process, silently: enough for small analyses."""

    def __init__(self, client: Client | None, display: Display | None = None) -> None:
        self.client = client
        self._display = display or (Display() if client is None else Terminal())
        self._seconds: dict[str, float] = {}
        self._held: WeakSet[Future] = WeakSet()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            with self._display.stage(name), self._released_on_error():
                yield
        except (CalculationError, ArithmeticError, ValueError, OSError, MemoryError) as error:
            raise CalculationError(f"stage '{name}' failed: {error}") from error
        except KilledWorker as error:
            cause = "its workers keep dying, most likely for lack of memory"
            raise CalculationError(f"stage '{name}' failed: {cause}") from error
        self._seconds[name] = self._seconds.get(name, 0.0) + time.perf_counter() - start

    def take_seconds(self) -> dict[str, float]:
        """The time of each stage since the last call."""
        seconds, self._seconds = self._seconds, {}
        return seconds

    def persist(self, graphs: Sequence[Delayed]) -> list[Delayed]:
        """Start the tasks and keep their results on the workers, for later graphs to use."""
        if self.client is None:
            return list(dask.persist(*graphs, scheduler="sync", optimize_graph=False))
        with dask.config.set(_LARGE_GRAPHS):
            persisted = self.client.persist(list(graphs), optimize_graph=False)
        self._held.update(futures_of(persisted))
        return persisted

    def compute(self, outputs: Sequence[Delayed], steps: Sequence[Delayed] = ()) -> list[Any]:
        """Gather the outputs. `steps` are inner tasks that the display counts too."""
        if self.client is None:
            return list(dask.compute(*outputs, scheduler="sync", optimize_graph=False))
        shown = self._display.counts_tasks
        with dask.config.set(_LARGE_GRAPHS):
            wanted = [*outputs, *(steps if shown else ())]
            futures = self.client.compute(wanted, optimize_graph=False)
        self._held.update(futures)
        if shown:
            self._display.count(submitted=len(futures))
            # A future that is still held would keep its partial sum in memory.
            finishing, futures = (
                as_completed(futures, loop=self.client.loop),
                futures[: len(outputs)],
            )
            for future in finishing:
                if future.status == "error":
                    future.result()
                self._display.count(finished=1)
        return self.client.gather(futures)

    def release(self) -> None:
        """Have the workers drop what they keep from one GW task to the next."""
        if self.client is None:
            resident.release()
        elif self.client.status == "running":
            self.client.run(resident.release, on_error="ignore")

    @contextmanager
    def _released_on_error(self) -> Iterator[None]:
        """A notebook keeps the traceback, and with it the futures: the user's cluster would go on
        with their tasks, and write to a store that is no longer locked."""
        try:
            yield
        except BaseException:
            # `Client.cancel` breaks the connection if a dependent task has no future of its own.
            for future in list(self._held):
                future.release()
            raise

"""Submit graphs, tell a display about their progress, and time each stage."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakSet

import dask
from dask.delayed import Delayed
from distributed import Client, Future, KilledWorker, WorkerPlugin, as_completed

from qsgw_dask.device import resident
from qsgw_dask.errors import CalculationError
from qsgw_dask.parallel.clusters.cuda_errors import cuda_failure
from qsgw_dask.parallel.clusters.resources import offered
from qsgw_dask.parallel.clusters.worker_plugins import install
from qsgw_dask.parallel.interrupts import is_interrupted
from qsgw_dask.parallel.progress.display import Display, Terminal
from qsgw_dask.parallel.tasks import Submission, task

# A fine mesh has many tasks, and each step of the density loop carries its density.
_LARGE_GRAPHS = {"distributed.admin.large-graph-warning-threshold": "100 GB"}
# A shared file system or a device may fail for a moment. Every task can run again.
_RETRIES = 2
# Where runs share a cluster, these take their turns, since a worker holds one q-point at a time.
# The many short graphs of the other stages pass them.
_LONG_STAGES = "coulomb", "screening", "draft", "self_energy", "gain"
_FAILURES = CalculationError, ArithmeticError, ValueError, OSError, MemoryError


@dataclass
class _Allowance(WorkerPlugin):
    budget: int
    name = "qsgw-device-cache"

    def setup(self, worker: object) -> None:
        resident.allow(self.budget)


class Runner:
    """Without a client the graphs run in this process, silently: enough for small analyses."""

    def __init__(self, client: Client | None, display: Display | None = None) -> None:
        self.client = client
        self._display = display or (Display() if client is None else Terminal())
        self._stage: str | None = None
        self._seconds: dict[str, float] = {}
        self._held: WeakSet[Future] = WeakSet()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """A stage within another counts as part of that."""
        if self._stage is not None:
            yield
            return
        start, self._stage = time.perf_counter(), name
        try:
            with self._display.stage(name), self._released_on_error():
                yield
        except KilledWorker as error:
            cause = "its workers keep dying, most likely for lack of memory"
            raise CalculationError(f"stage '{name}' failed: {cause}") from error
        except Exception as error:
            line = cuda_failure(error)
            if line is None and not isinstance(error, _FAILURES):
                raise
            raise CalculationError(f"stage '{name}' failed: {line or error}") from error
        finally:
            self._stage = None
        self._seconds[name] = self._seconds.get(name, 0.0) + time.perf_counter() - start

    def take_seconds(self) -> dict[str, float]:
        """The time of each stage since the last call."""
        seconds, self._seconds = self._seconds, {}
        return seconds

    def persist(self, graphs: Sequence[Delayed]) -> list[Delayed]:
        """Start the tasks and keep their results on the workers, for later graphs to use."""
        pairs = zip(graphs, self._submit(graphs), strict=True)
        return [Delayed(graph.key, {graph.key: held}) for graph, held in pairs]

    def finish(self, graphs: Sequence[Delayed]) -> list[Delayed]:
        """`persist`, and wait for the results."""
        held = self.persist(graphs)
        self.compute([task("wait", id, each) for each in held])
        return held

    def compute(self, outputs: Sequence[Delayed], steps: Sequence[Delayed] = ()) -> list[Any]:
        """Gather the outputs. `steps` are inner tasks that the display counts too."""
        if self.client is None:
            return self._submit(outputs)
        shown = self._display.counts_tasks
        # `Client.compute` would add a last task to each, which could land on any kind of worker.
        futures = self._submit([*outputs, *steps] if shown else outputs)
        if shown:
            self._display.count(submitted=len(futures))
            finishing = as_completed(futures, loop=self.client.loop)
            # A future that is still held would keep its partial sum in memory.
            futures = futures[: len(outputs)]
            for future in finishing:
                if future.status == "error":
                    future.result()
                self._display.count(finished=1)
        return self.client.gather(futures)

    def notice(self, message: str) -> None:
        self._display.notice(message)

    def allow(self, budget: int) -> None:
        """Let each worker, and any that joins, leave this many bytes on its GPU."""
        if self.client is None:
            resident.allow(budget)
        else:
            install(self.client, _Allowance(budget))

    def release(self) -> None:
        """Have the workers drop what they keep from one GW task to the next."""
        if self.client is None:
            resident.release()
        elif self.client.status == "running":
            # A worker may not answer until its task has ended.
            waiting = {"on_error": "ignore", "callback_timeout": 1 if is_interrupted() else None}
            with suppress(TimeoutError):
                self.client.sync(self.client.run, resident.release, **waiting)

    def _submit(self, graphs: Sequence[Delayed]) -> list[Any]:
        """The futures, or without a client the results."""
        if self.client is None:
            submission = Submission(graphs)
            # `dask.compute` would first hash every array in the graph.
            return list(dask.get(submission.__dask_graph__(), submission.keys))
        with dask.config.set(_LARGE_GRAPHS):
            submission = Submission(graphs, self._offered)
            order = {"priority": int(self._stage not in _LONG_STAGES), "fifo_timeout": "0s"}
            futures = self.client.persist(
                submission, optimize_graph=False, retries=_RETRIES, **order
            )
        self._held.update(futures.values())
        return [futures[each.key] for each in graphs]

    @cached_property
    def _offered(self) -> set[str]:
        assert self.client is not None
        return offered(self.client)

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

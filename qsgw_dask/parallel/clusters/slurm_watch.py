"""Keep the jobs of a `SLURMCluster` alive during a run, or stop the run and say why not.

dask-jobqueue submits each job once, and Dask waits for workers for ever.
"""

import math
import os
import re
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distributed import Client

from qsgw_dask.errors import CalculationError, InputError
from qsgw_dask.parallel.dask_internals import held_futures
from qsgw_dask.parallel.progress.display import notify

_TRIES = 3
_POLL_SECONDS = 1.0
_LONGEST_SQUEUE_PAUSE = 30.0
_UNFINISHED_TASKS = ("waiting", "queued", "no-worker", "processing")
_ENDED_JOBS = re.compile(
    "BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY|PREEMPTED|TIMEOUT|gone"
)
# The reasons for a pending job that no waiting cures.
_HOPELESS = re.compile(
    r"Partition(Config|NodeLimit|TimeLimit)|BadConstraints|DependencyNeverSatisfied"
    r"|Invalid(Account|QOS)|(Account|QOS)NotAllowed|(Assoc|QOS)Max\w*Per(Job|Node)\w*|QOSMin\w*"
)


@dataclass
class _Slot:
    """A job, and how many in a row before it ended in vain."""

    failures: int = 0
    job_id: str | None = None
    log: Path | None = None
    # The run's progress when this job's first worker was seen.
    joined_at: int | None = None


def is_slurm(cluster: Any) -> bool:
    job = (getattr(cluster, "new_spec", None) or {}).get("cls")
    return getattr(job, "config_name", None) == "slurm"


@contextmanager
def jobs_watched(client: Client, patience: float) -> Iterator[None]:
    """`patience` is the longest time without any worker, in seconds."""
    watch = _Watch(client, patience)
    watch.start()
    try:
        yield
    except Exception:
        if watch.error is None:
            raise
        raise watch.error from None
    finally:
        watch.ended.set()
        # It may be waiting for squeue.
        watch.join(_POLL_SECONDS)


class _Watch(threading.Thread):
    def __init__(self, client: Client, patience: float) -> None:
        super().__init__(name="qsgw-slurm-watch", daemon=True)
        self.client, self.cluster, self.patience = client, client.cluster, patience
        self.ended = threading.Event()
        self.error: Exception | None = None
        self._foreign_keys = set(held_futures(client))
        self._slots: dict[str, _Slot] = {}
        self._keys: set[Any] = set()
        self._progress, self._fewest_tasks = 0, math.inf
        self._last_worker = self._last_change = self._last_squeue = time.monotonic()
        self._reasons = ""
        self._refusal = "sbatch refused it"

    def run(self) -> None:
        try:
            while not self.ended.wait(_POLL_SECONDS):
                self._poll()
        except Exception as error:
            self.error = error
        # Cancelling what the run waits for wakes it up.
        while not self.ended.wait(0.2):
            held = held_futures(self.client)
            self.client.cancel([held[key] for key in held.keys() - self._foreign_keys])

    def _poll(self) -> None:
        absent, now = self.cluster.sync(self._jobs_without_workers), time.monotonic()
        if self.cluster.scheduler.workers:
            self._last_worker = now
        elif now - self._last_worker > self.patience:
            why = f"; the jobs wait for: {self._reasons}" if self._reasons else ""
            raise CalculationError(f"SLURM gave no worker for {self.patience:.0f} s{why}")
        # The longer nothing happens, the less often SLURM's controller is asked.
        pause = min(_LONGEST_SQUEUE_PAUSE, (now - self._last_change) / 10)
        if not absent:
            self._last_change = now
        elif now - self._last_squeue >= pause:
            self._last_squeue = now
            if (queue := _squeue()) is not None and not self.ended.is_set():
                self._attend(absent, queue)

    async def _jobs_without_workers(self) -> list[str]:
        """Also brings the slots and the progress up to date, on the scheduler's event loop."""
        self._note_progress()
        names = [str(each.name) for each in self.cluster.scheduler.workers.values()]
        working = {*names, *(name.rpartition("-")[0] for name in names)}
        for name in self._slots.keys() - self.cluster.worker_spec.keys():
            del self._slots[name]
        for name, job in self.cluster.workers.items():
            if name in self.cluster.worker_spec:
                slot = self._slots.setdefault(name, _Slot())
                slot.job_id, slot.log = job.job_id, getattr(job, "log", None)
                if str(name) in working and slot.joined_at is None:
                    slot.joined_at = self._progress
        return [name for name in self._slots if str(name) not in working]

    def _note_progress(self) -> None:
        """A new graph, or fewer tasks left than ever. To redo lost work is no progress."""
        scheduler = self.cluster.scheduler
        keys = {task.key for task in scheduler.clients[self.client.id].wants_what}
        left = sum(task.state in _UNFINISHED_TASKS for task in scheduler.tasks.values())
        if keys - self._keys or left < self._fewest_tasks:
            self._progress, self._fewest_tasks = self._progress + 1, left
        self._keys = keys

    def _attend(self, absent: list[str], queue: dict[str, tuple[str, str]]) -> None:
        reasons = set()
        for name in absent:
            slot = self._slots[name]
            state, reason = queue.get(slot.job_id or "", ("gone", ""))
            if state == "PENDING" and _HOPELESS.fullmatch(reason):
                self._drop(name, InputError(f"SLURM job {slot.job_id} can never start: {reason}"))
            elif state == "PENDING" and reason != "None":
                reasons.add(reason)
            elif _ENDED_JOBS.fullmatch(state):
                self._replace(name, state)
        text = ", ".join(sorted(reasons))
        if text and text != self._reasons and not self.cluster.scheduler.workers:
            notify(f"The SLURM jobs wait for: {text}")
        self._reasons = text

    def _replace(self, name: str, state: str) -> None:
        slot, self._last_change = self._slots[name], time.monotonic()
        useful = slot.joined_at is not None and self._progress > slot.joined_at
        failures = 0 if useful else slot.failures + 1
        ending = f"job {slot.job_id} ended ({state})" if slot.job_id else self._refusal
        if failures < _TRIES:
            notify(f"SLURM: {ending}; submitting another")
            self.cluster.sync(self._swap, name, _Slot(failures))
            return
        cause = f"{_TRIES} SLURM jobs in a row ended without advancing the run; {ending}"
        if state == "TIMEOUT":
            cause += "; raise the walltime"
        self._drop(name, CalculationError(cause + _last_words(slot.log)))

    def _drop(self, name: str, error: Exception) -> None:
        if len(self.cluster.worker_spec) == 1:
            raise error
        notify(f"Going on with one job fewer: {error}")
        self.cluster.sync(self._swap, name, None)

    async def _swap(self, name: str, successor: _Slot | None) -> None:
        if successor is not None:
            # A new name, since Dask cancels the job of a name that has been absent for a while.
            specification = self.cluster.new_worker_spec()
            self.cluster.worker_spec.update(specification)
            self._slots.update(dict.fromkeys(specification, successor))
        try:
            await self.cluster.scale_down([name])
        except RuntimeError as error:
            self._refusal = refusal(error)


def _squeue() -> dict[str, tuple[str, str]] | None:
    """The state and reason of each of the user's jobs, or None if SLURM does not answer."""
    command = ["squeue", "--me", "--all", "--states=all", "--noheader", "--format=%i|%T|%r"]
    # A user's defaults could hide jobs, which would then pass for lost.
    environment = {name: x for name, x in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        text = subprocess.check_output(
            command, env=environment, stderr=subprocess.DEVNULL, text=True, timeout=120
        )
    except subprocess.SubprocessError:
        return None
    rows = [line.split("|", 2) for line in text.splitlines() if line.count("|") >= 2]
    return {job_id: (state, reason) for job_id, state, reason in rows}


def refusal(error: RuntimeError) -> str:
    said = str(error).rpartition("stderr:\n")[2].replace("sbatch: error: ", "")
    return "sbatch refused the job: " + "; ".join(said.strip().splitlines())


def _last_words(log: Path | None) -> str:
    """The first line of a job's log that names a fault, or else its last."""
    if log is None:
        return ""
    with suppress(OSError, IndexError):
        lines = log.read_text(errors="replace").strip().splitlines()
        faults = [each for each in lines if re.search(r"turned away|^[\w.]*Error\w*: ", each)]
        return f"; {log} says: {(faults or lines[-1:])[0]}"
    return f"; it left no log at {log}, a folder that the nodes must see"

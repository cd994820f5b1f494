"""Workers in SLURM jobs, from the `cluster` settings, through dask-jobqueue and over TLS."""

import asyncio
import logging
import math
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cryptography  # noqa: F401  # Dask makes the keys with it.
import dask
import psutil
from distributed import Scheduler, Security, SpecCluster
from distributed.core import Status

from qsgw_dask.errors import InputError
from qsgw_dask.parallel.clusters import local
from qsgw_dask.parallel.clusters.slurm_watch import refusal
from qsgw_dask.parallel.dask_internals import slurm_job_class
from qsgw_dask.parallel.progress.display import notify
from qsgw_dask.settings.cluster import ClusterSettings

SLURMJob: Any = slurm_job_class()
# Each job that ends counts against the tasks that it was running.
_CONFIGURATION = local.LOCAL_CONFIGURATION | {"distributed.scheduler.allowed-failures": 6}
_ONE_THREAD = [f"export {name}_NUM_THREADS=1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")]
# Our requests, and the options by which a site may want the same to be asked for instead.
_INSTEAD = {
    "--mem=": {"--mem-per-cpu", "--mem-per-gpu"},
    "--cpus-per-task=": {"--cpus-per-gpu"},
    "--gres=": {"--gpus", "--gpus-per-node", "--gpus-per-task"},
}


class Job(SLURMJob):
    """dask-jobqueue pastes names and paths into the script unquoted, and leaves keys in files.

    Here they are arguments of sbatch, which no shell reads, and the keys are in its environment.
    """

    def __init__(
        self, scheduler: str, name: int, settings: ClusterSettings, tls: dict[str, str]
    ) -> None:
        extra = ["--gpus", str(settings.gpus)]
        if settings.interface:
            extra += ["--interface", shlex.quote(settings.interface)]
        super().__init__(
            scheduler,
            name,
            cores=settings.cores,
            # To dask-jobqueue, all workers of a job are one process.
            processes=1,
            memory=settings.memory,
            job_mem=f"{math.ceil(settings.memory / 2**20)}M",
            job_directives_skip=_replaced(settings) or None,
            walltime=str(math.ceil(settings.walltime / 60)),
            python=shlex.quote(settings.python or sys.executable),
            worker_command="qsgw_dask.parallel.clusters.job",
            worker_extra_args=extra,
            job_script_prologue=[*_ONE_THREAD, *settings.setup],
            # The first import from a shared file system can take minutes.
            death_timeout=300,
            # With the default, "tls://", a worker would announce its address on the default route
            # instead of the one from which it reaches the scheduler.
            protocol="tls",
        )
        self._settings, self._tls = settings, tls

    @property
    def log(self) -> Path:
        return Path(self._settings.logs, f"{self.job_id}.log").absolute()

    async def start(self) -> None:
        environment = os.environ | {
            "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True",
            "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": self._tls["ca_file"],
            "DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT": self._tls["cert"],
            "DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY": self._tls["key"],
        }
        with self.job_file() as script:
            answer = await _ask(["sbatch", *sbatch_arguments(self._settings), script], environment)
        if answer.returncode or not (number := re.search(r"\d+", answer.stdout)):
            raise RuntimeError(answer.stderr)
        self.job_id, self.status = number[0], Status.running

    async def close(self) -> None:
        # A signal can still end scancel in the instant before it has its session.
        for _ in range(3 if self.job_id else 0):
            if (await _ask(["scancel", self.job_id])).returncode >= 0:
                break
        self.status = Status.closed


async def _ask(
    command: list[str], environment: dict[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    """In a session of its own: a signal that ended it half-way would leave a job in the queue."""
    options: dict[str, Any] = {"capture_output": True, "text": True, "start_new_session": True}
    return await asyncio.to_thread(subprocess.run, command, env=environment, **options)


def sbatch_arguments(settings: ClusterSettings) -> list[str]:
    logs = str(Path(settings.logs).absolute())
    if "\\" in logs or "\n" in logs:
        raise InputError(f"SLURM cannot write to {logs!r}: it has a backslash or a newline")
    named = {
        "job-name": settings.name,
        "output": f"{logs.replace('%', '%%')}/%j.log",
        "partition": settings.partition,
        "account": settings.account,
        "gres": settings.gpus and "--gres=" not in _replaced(settings) and f"gpu:{settings.gpus}",
    }
    arguments = [f"--{name}={value}" for name, value in named.items() if value]
    return [*arguments, *settings.options, "--export=ALL", "--parsable"]


def _replaced(settings: ClusterSettings) -> list[str]:
    given = {option.partition("=")[0] for option in settings.options}
    return [ours for ours, others in _INSTEAD.items() if given & others]


@contextmanager
def slurm_cluster(settings: ClusterSettings) -> Iterator[SpecCluster]:
    """A scheduler in this process, with its jobs submitted. Closing it cancels them."""
    if not shutil.which("sbatch"):
        raise InputError("cluster needs SLURM's sbatch, which is not on the PATH")
    sbatch_arguments(settings)
    listening = _scheduler_place(settings)
    try:
        os.makedirs(settings.logs, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {settings.logs}: {error.strerror}") from None
    security = Security.temporary()
    listening |= local.DASHBOARD | {"protocol": "tls", "security": security}
    job = {"settings": settings, "tls": security.get_tls_config_for_role("worker")}
    # A `SLURMCluster` would write the keys to files.
    with dask.config.set(_CONFIGURATION), local.starting_workers():
        cluster = SpecCluster(
            scheduler={"cls": Scheduler, "options": listening},
            worker={"cls": Job, "options": job},
            security=security,
            silence_logs=logging.CRITICAL,
        )
    with cluster:
        try:
            for _ in range(settings.jobs):
                local.add_workers(cluster, cluster.new_worker_spec())
        except RuntimeError as error:
            raise InputError(refusal(error)) from None
        jobs = ", ".join(each.job_id for each in cluster.workers.values())
        notify(f"Submitted to SLURM: {jobs}, with logs in {settings.logs}")
        yield cluster


def _scheduler_place(settings: ClusterSettings) -> dict[str, Any]:
    if settings.interface and not settings.host:
        if settings.interface not in (known := psutil.net_if_addrs()):
            raise InputError(
                f"cluster.interface: this machine has {', '.join(known)} but no"
                f" {settings.interface}; if only the nodes have it, give host too"
            )
        return {"interface": settings.interface}
    host = settings.host or socket.gethostname()
    try:
        with socket.create_server((host, 0)) as trial:
            return {"host": trial.getsockname()[0]}
    except (OSError, TypeError) as error:
        raise InputError(
            f"the scheduler cannot listen at {host} ({error}); set cluster.host or interface"
        ) from None

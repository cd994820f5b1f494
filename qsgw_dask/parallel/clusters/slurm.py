"""Workers in SLURM jobs, from the `cluster` settings, through dask-jobqueue and over TLS."""

import logging
import math
import os
import shlex
import shutil
import socket
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dask
import psutil
from distributed import Security
from distributed.core import Status

from qsgw_dask.errors import InputError
from qsgw_dask.parallel.clusters.local import LOCAL_CONFIGURATION
from qsgw_dask.settings.cluster import ClusterSettings

# On import, dask-jobqueue would make Ctrl-C exit with status 0, and fail outside the main thread.
with patch("signal.signal"):
    from dask_jobqueue.slurm import SLURMCluster, SLURMJob

# Each job that ends counts against the tasks that it was running.
_CONFIGURATION = LOCAL_CONFIGURATION | {"distributed.scheduler.allowed-failures": 6}
_ONE_THREAD = [f"export {name}_NUM_THREADS=1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")]


class Job(SLURMJob):
    """dask-jobqueue pastes names and paths into the script unquoted, and leaves keys in files.

    Here they are arguments of sbatch, which no shell reads, and the keys are in its environment.
    """

    def __init__(
        self, *args: Any, settings: ClusterSettings, security: Security, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self._settings, self._tls = settings, security.get_tls_config_for_role("worker")

    @property
    def log(self) -> Path:
        return Path(self._settings.logs, f"{self.job_id}.log").absolute()

    async def _submit_job(self, script_filename: str) -> str:
        keys = {
            "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True",
            "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": self._tls["ca_file"],
            "DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT": self._tls["cert"],
            "DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY": self._tls["key"],
        }
        command = ["sbatch", *sbatch_arguments(self._settings), script_filename]
        return await self._call(command, env={**os.environ, **keys})

    async def close(self) -> None:
        await super().close()
        self.status = Status.closed


class _Cluster(SLURMCluster):
    def _get_worker_security(self, security: Security) -> Security:
        """Hand the keys to `Job` without writing them down."""
        return security


def sbatch_arguments(settings: ClusterSettings) -> list[str]:
    logs = str(Path(settings.logs).absolute())
    if "\\" in logs or "\n" in logs:
        raise InputError(f"SLURM cannot write to {logs!r}: it has a backslash or a newline")
    named = {
        "job-name": settings.name,
        "output": f"{logs.replace('%', '%%')}/%j.log",
        "partition": settings.partition,
        "account": settings.account,
        "gres": settings.gpus and f"gpu:{settings.gpus}",
    }
    arguments = [f"--{name}={value}" for name, value in named.items() if value]
    return [*arguments, *settings.options, "--export=ALL", "--parsable"]


def job_options(settings: ClusterSettings) -> dict[str, Any]:
    """The arguments of `Job`. To dask-jobqueue, all workers of a job are one process."""
    extra = ["--gpus", str(settings.gpus)]
    if settings.interface:
        extra += ["--interface", shlex.quote(settings.interface)]
    return {
        "settings": settings,
        "cores": settings.cores,
        "processes": 1,
        "memory": settings.memory,
        "job_mem": f"{math.ceil(settings.memory / 2**20)}M",
        "walltime": str(math.ceil(settings.walltime / 60)),
        "python": shlex.quote(settings.python or sys.executable),
        "worker_command": "qsgw_dask.parallel.clusters.job",
        "worker_extra_args": extra,
        "job_script_prologue": [*_ONE_THREAD, *settings.setup],
        # The first import from a shared file system can take minutes.
        "death_timeout": 300,
    }


@contextmanager
def slurm_cluster(settings: ClusterSettings) -> Iterator[SLURMCluster]:
    """A scheduler in this process, without jobs yet. Closing it cancels those it has by then."""
    if not shutil.which("sbatch"):
        raise InputError("cluster needs SLURM's sbatch, which is not on the PATH")
    sbatch_arguments(settings)
    listening = _scheduler_place(settings)
    try:
        os.makedirs(settings.logs, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {settings.logs}: {error.strerror}") from None
    with dask.config.set(_CONFIGURATION), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port 8787 is already in use")
        cluster = _Cluster(
            job_cls=Job,  # type: ignore[arg-type]
            security=Security.temporary(),
            # With the default, "tls://", a worker would announce its address on the default route
            # instead of the one from which it reaches the scheduler.
            protocol="tls",
            # The dashboard has neither TLS nor a password.
            scheduler_options={**listening, "dashboard_address": "127.0.0.1:8787"},
            silence_logs=logging.CRITICAL,
            **job_options(settings),
        )
    with cluster:
        yield cluster


def _scheduler_place(settings: ClusterSettings) -> dict[str, str]:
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

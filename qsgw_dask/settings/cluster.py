"""The table `cluster` of the settings: SLURM jobs that carry the workers."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import Any

from qsgw_dask.errors import InputError
from qsgw_dask.settings import values

_CORES_PER_GPU = 4


@dataclass(frozen=True)
class ClusterSettings:
    """The SLURM jobs that carry the workers; docs/clusters.md describes each. Times are seconds."""

    memory: int
    jobs: int = 1
    cores: int = 1
    gpus: int = 0
    walltime: int = 3600
    partition: str | None = None
    account: str | None = None
    name: str = "qsgw"
    options: tuple[str, ...] = ()
    setup: tuple[str, ...] = ()
    python: str | None = None
    logs: str = "qsgw-logs"
    interface: str | None = None
    host: str | None = None
    patience: int = 86400


def cluster_settings(run: Mapping[str, Any], run_names: Container[str]) -> ClusterSettings:
    """From the other settings of the `run`, which may hold any of the `run_names`."""
    for name in run["cluster"]:
        if name in _OTHER_NAMES:
            raise InputError(
                f"unknown setting 'cluster.{name}'; did you mean '{_OTHER_NAMES[name]}'?"
            )
        if name in run_names and name not in _CHECKS:
            raise InputError(f"{name} is not a setting of the cluster; put it above [cluster]")
    table = values.checked(run["cluster"], _CHECKS, "cluster.")
    if "scheduler" in run:
        raise InputError("give either cluster or scheduler, not both")
    if "workers" in run:
        raise InputError("workers does not go with cluster, whose jobs and cores give their number")
    if "memory" not in table:
        raise InputError('cluster needs the memory of one job, as in memory = "64GB"')
    if run.get("device") == "gpu":
        table.setdefault("cores", _CORES_PER_GPU * table.setdefault("gpus", 1))
    elif "gpus" in table:
        raise InputError("cluster.gpus would stay idle unless device is 'gpu'")
    return ClusterSettings(**table)


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "memory": values.memory,
    "jobs": values.whole(1),
    "cores": values.whole(1),
    "gpus": values.whole(1),
    "walltime": values.duration,
    "partition": values.line,
    "account": values.line,
    "name": values.line,
    "options": lambda value: tuple(map(values.sbatch_option, values.items(value))),
    "setup": lambda value: tuple(map(values.line, values.items(value))),
    "python": values.line,
    "logs": values.line,
    "interface": values.line,
    "host": values.line,
    "patience": values.duration,
}
# What sbatch and dask-jobqueue call them.
_OTHER_NAMES = {
    "queue": "partition",
    "time": "walltime",
    "nodes": "jobs",
    "processes": "cores",
    "job_extra_directives": "options",
    "job_script_prologue": "setup",
    "log_directory": "logs",
}

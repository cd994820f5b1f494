"""The settings of a run, with one name each on the command line, in TOML and in Python."""

import difflib
import math
import numbers
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from qsgw_dask.errors import InputError

MOST_MESH_POINTS = {"kmesh": 16**3, "density_kmesh": 48**3}
# Settings that decide the result; a stored run cannot go on with other values of them.
PHYSICS = ("kmesh", "density_kmesh", "xc", "fraction", "accuracy", "precision", "exact", "symmetry")
_BYTES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30}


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

    @property
    def workers_per_job(self) -> int:
        return self.gpus or self.cores

    @property
    def resources(self) -> tuple[int, float]:
        """Workers of all jobs, and bytes of host memory for each."""
        return self.jobs * self.workers_per_job, self.memory / self.workers_per_job


@dataclass(frozen=True)
class Settings:
    """docs/guide.md describes each; None means chosen by rule."""

    kmesh: tuple[int, int, int] | None = None
    density_kmesh: tuple[int, int, int] | None = None
    iterations: int | None = None
    xc: str = "lda"
    fraction: float = 1.0
    moments: tuple[float, ...] | None = None
    accuracy: str = "standard"
    precision: str = "mixed"
    exact: bool = False
    symmetry: bool = True
    keep_cell: bool = False
    structure_index: int | None = None
    keep: tuple[str, ...] = ()
    overwrite: bool = False
    warm_start: str | None = None
    workers: int | None = None
    memory: int | None = None
    device: str = "cpu"
    scheduler: str | None = None
    tls: tuple[str, str, str] | None = None
    cluster: ClusterSettings | None = None
    performance_report: str | None = None


def make_settings(given: Mapping[str, Any]) -> Settings:
    """Check and convert what the user wrote; a value of None leaves the default."""
    values = _checked(given, _CHECKS)
    for name, limit in MOST_MESH_POINTS.items():
        if math.prod(values.get(name, ())) > limit:
            raise InputError(f"{name} {values[name]} has more than the limit of {limit} points")
    if values.get("exact"):
        if values.get("precision") == "mixed":
            raise InputError("exact is double precision, so precision cannot be 'mixed'")
        values["precision"] = "double"
    if "tls" in values and not values.get("scheduler", "").startswith("tls://"):
        raise InputError("tls needs a scheduler whose address begins with tls://")
    if "cluster" in values:
        values["cluster"] = _cluster_settings(values)
    return Settings(**values)


def _checked(
    given: Mapping[str, Any], checks: Mapping[str, Callable[[Any], Any]], prefix: str = ""
) -> dict[str, Any]:
    values = {}
    for name, value in given.items():
        if name not in checks:
            hint = suggestion(str(name), list(checks))
            raise InputError(f"unknown setting '{prefix}{name}'{hint}")
        if value is not None:
            try:
                values[name] = checks[name](value)
            except (TypeError, ValueError) as error:
                raise InputError(f"{prefix}{name} must be {error}, not {value!r}") from None
    return values


def _cluster_settings(values: Mapping[str, Any]) -> ClusterSettings:
    for name in values["cluster"]:
        if name in _CLUSTER_NAMES:
            raise InputError(
                f"unknown setting 'cluster.{name}'; did you mean '{_CLUSTER_NAMES[name]}'?"
            )
        if name in _CHECKS and name not in _CLUSTER_CHECKS:
            raise InputError(f"{name} is not a setting of the cluster; put it above [cluster]")
    table = _checked(values["cluster"], _CLUSTER_CHECKS, "cluster.")
    if "scheduler" in values:
        raise InputError("give either cluster or scheduler, not both")
    if "workers" in values:
        raise InputError("workers does not go with cluster, whose jobs and cores give their number")
    if "memory" not in table:
        raise InputError('cluster needs the memory of one job, as in memory = "64GB"')
    if values.get("device") == "gpu":
        table.setdefault("cores", table.setdefault("gpus", 1))
    elif "gpus" in table:
        raise InputError("cluster.gpus would stay idle unless device is 'gpu'")
    return ClusterSettings(**table)


def suggestion(word: str, known: list[str]) -> str:
    close = difflib.get_close_matches(word, known, n=1)
    return f"; did you mean '{close[0]}'?" if close else ""


def _is_number(value: Any, kind: type = numbers.Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool) and abs(value) < 1e18  # type: ignore[arg-type]


def _items(value: Any) -> tuple[Any, ...]:
    return tuple(value) if hasattr(value, "__iter__") and not isinstance(value, str) else (value,)


def _mesh(value: Any) -> tuple[int, ...]:
    sizes = _items(value)
    if len(sizes) != 3 or not all(_is_number(n, numbers.Integral) and n > 0 for n in sizes):
        raise ValueError("three positive whole numbers")
    return tuple(map(int, sizes))


def _whole(least: float = -math.inf) -> Callable[[Any], int]:
    def check(value: Any) -> int:
        if not _is_number(value, numbers.Integral) or value < least:
            raise ValueError("a whole number" + (f" from {least} up" if least > -math.inf else ""))
        return int(value)

    return check


def _choice(*choices: str) -> Callable[[Any], str]:
    def check(value: Any) -> str:
        if not isinstance(value, str) or value.lower() not in choices:
            raise ValueError("one of " + ", ".join(choices))
        return value.lower()

    return check


def _switch(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError("true or false")
    return bool(value)


def _fraction(value: Any) -> float:
    if not _is_number(value) or not 0 <= value <= 1:
        raise ValueError("a number from 0 to 1")
    return float(value)


def _moments(value: Any) -> tuple[float, ...]:
    if not all(map(_is_number, _items(value))):
        raise ValueError("one number for each atom")
    return tuple(map(float, _items(value)))


def _memory(value: Any) -> int:
    match = re.fullmatch(
        r"(\d+\.?\d*(?:e\+?\d{1,2})?)\s*([kmg]i?|t|)b?", str(value).strip().lower()
    )
    if match is None or float(match[1]) * _BYTES[match[2]] < 1e6:
        raise ValueError("a size such as 4GB")
    return int(float(match[1]) * _BYTES[match[2]])


def _address(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"(\w+://)?\S+:\d+", value):
        raise ValueError("an address such as tcp://127.0.0.1:8786")
    return value


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError("the name of a file")
    return os.fspath(value)


def _tls_files(value: Any) -> tuple[str, ...]:
    if len(files := _items(value)) != 3:
        raise ValueError("three files: the authority's certificate, your certificate and your key")
    return tuple(map(_path, files))


def _table(value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError("a table of settings (a cluster object goes in client)")
    return value


def _line(value: Any) -> str:
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or not text or re.search(r"[\x00-\x1f\x7f]", text):
        raise ValueError("one line of text, without control characters")
    return text


def _sbatch_option(value: Any) -> str:
    if not re.fullmatch(r"--[a-z][a-z-]*(=.+)?", _line(value)):
        raise ValueError('long options of sbatch, such as ["--qos=debug", "--exclusive"]')
    return value


def _duration(value: Any) -> int:
    match = re.fullmatch(r"(?:(\d{1,3})-)?(\d{1,4}):([0-5]\d):([0-5]\d)", str(value))
    parts = zip(match.groups("0"), (86400, 3600, 60, 1), strict=True) if match else ()
    if not (seconds := sum(int(count) * unit for count, unit in parts)):
        raise ValueError('a time such as "02:30:00", or "1-12:00:00" with days')
    return seconds


_CLUSTER_CHECKS: dict[str, Callable[[Any], Any]] = {
    "memory": _memory,
    "jobs": _whole(1),
    "cores": _whole(1),
    "gpus": _whole(1),
    "walltime": _duration,
    "partition": _line,
    "account": _line,
    "name": _line,
    "options": lambda value: tuple(map(_sbatch_option, _items(value))),
    "setup": lambda value: tuple(map(_line, _items(value))),
    "python": _line,
    "logs": _line,
    "interface": _line,
    "host": _line,
    "patience": _duration,
}
# What sbatch and dask-jobqueue call them.
_CLUSTER_NAMES = {
    "queue": "partition",
    "time": "walltime",
    "nodes": "jobs",
    "processes": "cores",
    "job_extra_directives": "options",
    "job_script_prologue": "setup",
    "log_directory": "logs",
}
_CHECKS: dict[str, Callable[[Any], Any]] = {
    "kmesh": _mesh,
    "density_kmesh": _mesh,
    "iterations": _whole(0),
    "xc": _choice("lda", "pbe"),
    "fraction": _fraction,
    "moments": _moments,
    "accuracy": _choice("fast", "standard", "tight"),
    "precision": _choice("double", "mixed"),
    "exact": _switch,
    "symmetry": _switch,
    "keep_cell": _switch,
    "structure_index": _whole(),
    "keep": lambda value: tuple(map(_choice("z", "pi", "w"), _items(value))),
    "overwrite": _switch,
    "warm_start": _path,
    "workers": _whole(1),
    "memory": _memory,
    "device": _choice("cpu", "gpu"),
    "scheduler": _address,
    "tls": _tls_files,
    "cluster": _table,
    "performance_report": _path,
}

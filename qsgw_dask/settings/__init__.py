"""The settings of a run, with one name each on the command line, in TOML and in Python."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from qsgw_dask.errors import InputError
from qsgw_dask.settings import values
from qsgw_dask.settings.cluster import ClusterSettings, cluster_settings

MOST_MESH_POINTS = {"kmesh": 16**3, "density_kmesh": 48**3}
# Settings that decide the result; a stored run cannot go on with other values of them.
PHYSICS = ("kmesh", "density_kmesh", "xc", "fraction", "accuracy", "precision", "exact", "symmetry")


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
    chosen = values.checked(given, _CHECKS)
    for name, limit in MOST_MESH_POINTS.items():
        if math.prod(chosen.get(name, ())) > limit:
            raise InputError(f"{name} {chosen[name]} has more than the limit of {limit} points")
    if chosen.get("exact"):
        if chosen.get("precision") == "mixed":
            raise InputError("exact is double precision, so precision cannot be 'mixed'")
        chosen["precision"] = "double"
    if "tls" in chosen and not chosen.get("scheduler", "").startswith("tls://"):
        raise InputError("tls needs a scheduler whose address begins with tls://")
    if "cluster" in chosen:
        chosen["cluster"] = cluster_settings(chosen, _CHECKS)
    return Settings(**chosen)


def mesh_text(shape: Iterable[int]) -> str:
    return "×".join(map(str, shape))


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "kmesh": values.mesh,
    "density_kmesh": values.mesh,
    "iterations": values.whole(0),
    "xc": values.choice("lda", "pbe"),
    "fraction": values.fraction,
    "moments": values.moments,
    "accuracy": values.choice("fast", "standard", "tight"),
    "precision": values.choice("double", "mixed"),
    "exact": values.switch,
    "symmetry": values.switch,
    "keep_cell": values.switch,
    "structure_index": values.whole(),
    "keep": lambda value: tuple(map(values.choice("z", "pi", "w"), values.items(value))),
    "overwrite": values.switch,
    "warm_start": values.path,
    "workers": values.whole(1),
    "memory": values.memory,
    "device": values.choice("cpu", "gpu"),
    "scheduler": values.address,
    "tls": values.tls_files,
    "cluster": values.table,
    "performance_report": values.path,
}

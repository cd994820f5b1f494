"""The settings of a run, with one name each on the command line, in TOML and in Python."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from qsgw_dask.errors import InputError
from qsgw_dask.settings import values
from qsgw_dask.settings.cluster import cluster_settings
from qsgw_dask.settings.cutoffs import checked_overrides
from qsgw_dask.settings.groups import Method, Numerics, Resources

MOST_MESH_POINTS = {"kmesh": 16**3, "density_kmesh": 48**3}


@dataclass(frozen=True)
class Settings:
    """The three groups, how the structure is taken, and what one command does with the run."""

    method: Method = field(default_factory=Method)
    numerics: Numerics = field(default_factory=Numerics)
    resources: Resources = field(default_factory=Resources)
    moments: tuple[Any, ...] | None = None
    keep_cell: bool = False
    slab: bool = True
    structure_index: int | None = None
    iterations: int | None = None
    keep: tuple[str, ...] = ()
    edges: bool = True
    overwrite: bool = False
    warm_start: str | None = None


def make_settings(given: Mapping[str, Any]) -> Settings:
    """Check and convert what the user wrote; a value of None leaves the default."""
    chosen = values.checked(given, CHECKS)
    for name, limit in MOST_MESH_POINTS.items():
        if math.prod(chosen.get(name, ())) > limit:
            raise InputError(f"{name} {chosen[name]} has more than the limit of {limit} points")
    if chosen.get("exact"):
        if chosen.get("precision") == "mixed":
            raise InputError("exact is double precision, so precision cannot be 'mixed'")
        chosen["precision"] = "double"
    if "ladder_bands" in chosen and not chosen.get("ladders"):
        raise InputError("ladder_bands needs ladders")
    if "tls" in chosen and not chosen.get("scheduler", "").startswith("tls://"):
        raise InputError("tls needs a scheduler whose address begins with tls://")
    if "cluster" in chosen:
        chosen["cluster"] = cluster_settings(chosen, CHECKS)
    accuracy = chosen.get("accuracy", Numerics.accuracy)
    chosen["overrides"] = checked_overrides(chosen.pop("numerics", {}), accuracy)

    def taken(group: type) -> dict[str, Any]:
        return {each.name: chosen.pop(each.name) for each in fields(group) if each.name in chosen}

    groups = Method(**taken(Method)), Numerics(**taken(Numerics)), Resources(**taken(Resources))
    return Settings(*groups, **chosen)


def physics(method: Method, numerics: Numerics) -> dict[str, Any]:
    """The settings that decide the result, by their names, as JSON holds them."""
    named = asdict(method) | asdict(numerics)
    named["numerics"] = named.pop("overrides")
    return {name: list(x) if isinstance(x, tuple) else x for name, x in named.items()}


def mesh_text(shape: Iterable[int]) -> str:
    return "×".join(map(str, shape))


CHECKS: dict[str, Callable[[Any], Any]] = {
    "kmesh": values.mesh,
    "density_kmesh": values.mesh,
    "iterations": values.whole(0),
    "xc": values.choice("lda", "pbe"),
    "fraction": values.between(0.0, 1.0),
    "ladders": values.switch,
    "ladder_bands": values.band_counts,
    "spin_orbit": values.switch,
    "charge": values.between(-100.0, 100.0),
    "moments": values.moments,
    "accuracy": values.choice("fast", "standard", "tight"),
    "numerics": values.table_of("cut-offs and their values, such as {lmax = 8}"),
    "precision": values.choice("double", "mixed"),
    "exact": values.switch,
    "symmetry": values.switch,
    "keep_cell": values.switch,
    "slab": values.switch,
    "structure_index": values.whole(),
    "keep": lambda value: tuple(map(values.choice("z", "pi", "w"), values.items(value))),
    "edges": values.switch,
    "overwrite": values.switch,
    "warm_start": values.path,
    "workers": values.whole(1),
    "memory": values.memory,
    "device": values.choice("cpu", "gpu"),
    "scheduler": values.address,
    "tls": values.tls_files,
    "cluster": values.table_of("settings (a cluster object goes in client)"),
    "performance_report": values.path,
}

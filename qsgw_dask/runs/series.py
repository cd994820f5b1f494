"""One crystal on finer meshes and with another preset, each run starting from an earlier one."""

import math
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

from qsgw_dask.crystal.default_meshes import mesh_for_length
from qsgw_dask.crystal.mesh import Shape
from qsgw_dask.crystal.structure import Crystal
from qsgw_dask.crystal.symmetry import space_group
from qsgw_dask.io.inputs import Source, load_input
from qsgw_dask.methods.problem import resolve_meshes
from qsgw_dask.runs.running import run_cycle
from qsgw_dask.settings.cutoffs import PRESETS

# Each mesh has at least this many times the points of the one before.
_GROWTH = 1.4


def finer_meshes(crystal: Crystal, first: Shape, number: int) -> list[Shape]:
    """`number` meshes from `first` on, as the rule of the default mesh gives them."""
    meshes, operations, lengths = [first], space_group(crystal), count(1.0, 0.5)
    while len(meshes) < number:
        a, b, c = map(max, meshes[-1], mesh_for_length(crystal, next(lengths), operations))
        if a * b * c >= _GROWTH * math.prod(meshes[-1]):
            meshes.append((a, b, c))
    return meshes


def run_series(
    source: Source, folder: Path, meshes: int, options: dict[str, Any]
) -> Iterator[Path]:
    """The stores: the first mesh, the same with the neighbouring preset, and the finer meshes."""
    crystal, settings, _ = load_input(source, options)
    first = resolve_meshes(crystal, settings.numerics).kmesh
    own_accuracy = settings.numerics.accuracy
    assert first is not None
    presets = list(PRESETS)
    place = presets.index(own_accuracy)
    neighbour = presets[place + 1 if place + 1 < len(presets) else place - 1]

    def run(kmesh: Shape, accuracy: str, start: Path | None) -> Path:
        store = folder / f"{'x'.join(map(str, kmesh))}-{accuracy}.zarr"
        own = {"kmesh": kmesh, "accuracy": accuracy, "warm_start": start or settings.warm_start}
        return run_cycle(source, store, None, options | own)[0]

    yield (latest := run(first, own_accuracy, None))
    yield run(first, neighbour, latest)
    for kmesh in finer_meshes(crystal, first, meshes)[1:]:
        yield (latest := run(kmesh, own_accuracy, latest))

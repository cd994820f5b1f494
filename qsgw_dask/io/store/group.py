"""A Zarr group on a file system, whose arrays are synced as they are saved."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qsgw_dask.errors import CalculationError
from qsgw_dask.io.store.arrays import Labelled, StoredArray, write_metadata


@dataclass(frozen=True)
class Group:
    path: Path

    def array(self, name: str) -> StoredArray:
        return StoredArray(self.path / name)

    def save(self, group: str, arrays: Mapping[str, Labelled]) -> None:
        """They are on the disk when this returns."""
        with self.writing():
            folder = self.group(group)
            for name, array in arrays.items():
                StoredArray(folder / name).save(array.values, array.axes, array.attributes)
                for file in filter(Path.is_file, (folder / name).rglob("*")):
                    with file.open("r+b") as opened:
                        os.fsync(opened.fileno())

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise CalculationError(f"store: cannot write to {self.path}: {error}") from error

    def group(self, name: str) -> Path:
        """Make sure of a group and its parents, so that workers can put arrays in it.

        Their records hold nothing of the run, so one that is damaged is written again.
        """
        (self.path / name).mkdir(parents=True, exist_ok=True)
        for part in (Path(name), *Path(name).parents):
            if not _is_group(self.path / part):
                write_group(self.path / part, {})
        return self.path / name

    def remove(self, name: str) -> None:
        if (self.path / name).exists():
            shutil.rmtree(self.path / name)


def write_group(folder: Path, attributes: dict[str, Any]) -> None:
    write_metadata(folder, {"zarr_format": 3, "node_type": "group", "attributes": attributes})


def _is_group(folder: Path) -> bool:
    try:
        return json.loads((folder / "zarr.json").read_bytes())["node_type"] == "group"
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return False

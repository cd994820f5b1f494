"""A Zarr group on a file system, whose arrays are synced as they are saved."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import zarr

from qsgw_dask.errors import CalculationError
from qsgw_dask.io.store.arrays import Labelled, StoredArray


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
        """Make sure of a group and its parents, so that workers can put arrays in it."""
        zarr.open_group(self.path, path=name, mode="a", zarr_format=3)
        return self.path / name

    def remove(self, name: str) -> None:
        if (self.path / name).exists():
            shutil.rmtree(self.path / name)

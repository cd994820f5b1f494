"""Large arrays in the run store, written and read by the workers."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BytesCodec, Crc32cCodec

from qsgw_dask.errors import CalculationError

# Zarr would otherwise compare each chunk with the fill value, which takes longer than writing it.
_CONFIG: Any = {"write_empty_chunks": True}


@dataclass(frozen=True, eq=False)
class Labelled:
    """Values with the names of their axes."""

    values: np.ndarray
    axes: tuple[str, ...]
    attributes: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class StoredArray:
    """The address of a Zarr array.

    Chunks carry checksums, and the fill value is NaN or the least integer. So a damaged or missing
    chunk is an error.
    """

    path: Path

    def create(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype,
        chunks: tuple[int, ...],
        axes: tuple[str, ...] | None = None,
        attributes: dict[str, Any] | None = None,
    ) -> zarr.Array:
        return zarr.create_array(
            self.path,
            shape=shape,
            dtype=dtype,
            chunks=tuple(max(1, min(pair)) for pair in zip(chunks, shape, strict=True)),
            serializer=BytesCodec(),
            compressors=Crc32cCodec(),
            fill_value=np.iinfo(dtype).min if np.dtype(dtype).kind == "i" else np.nan,
            dimension_names=self._names(axes),
            attributes=attributes,
            overwrite=True,
            config=_CONFIG,
        )

    def save(
        self,
        values: np.ndarray,
        axes: tuple[str, ...] | None = None,
        attributes: dict[str, Any] | None = None,
    ) -> None:
        self._check(values)
        self.create(values.shape, values.dtype, values.shape, axes, attributes)[...] = values

    def write(self, rows: slice | tuple[slice, ...], values: np.ndarray) -> None:
        """Fill whole chunks of an array that was created before."""
        self._check(values)
        opened: Any = zarr.open_array(self.path, mode="r+", zarr_format=3)
        zarr.Array(zarr.AsyncArray(opened.metadata, opened.store_path, _CONFIG))[rows] = values

    def label(self, axes: tuple[str, ...], attributes: dict[str, Any]) -> None:
        """Name the axes of an array that exists, without touching its values."""
        metadata = json.loads((self.path / "zarr.json").read_bytes())
        labels = {"dimension_names": self._names(axes), "attributes": attributes}
        write_metadata(self.path, metadata | labels)

    @property
    def exists(self) -> bool:
        return (self.path / "zarr.json").exists()

    @property
    def shape(self) -> tuple[int, ...]:
        return zarr.open_array(self.path, mode="r", zarr_format=3).shape

    @property
    def attributes(self) -> dict[str, Any]:
        return dict(zarr.open_array(self.path, mode="r", zarr_format=3).attrs)

    def read(self, rows: slice = slice(None)) -> np.ndarray:
        try:
            array = zarr.open_array(self.path, mode="r", zarr_format=3)
            values = np.asarray(array[rows])
        except (OSError, ValueError) as error:
            raise CalculationError(f"store: {self.path} is missing or damaged ({error})") from error
        # One element of each row of a chunk shows whether it was written.
        sample = values[..., :: array.chunks[-1]] if values.ndim > 1 else values
        if np.any(sample == array.fill_value if values.dtype.kind == "i" else np.isnan(sample)):
            raise CalculationError(f"store: {self.path} lacks a chunk")
        return values

    def is_whole(self, length: int | None = None) -> bool:
        """Whether every chunk is there and sound, and the first axis has this length."""
        try:
            array = zarr.open_array(self.path, mode="r", zarr_format=3)
            for start in range(0, array.shape[0], array.chunks[0]):
                self.read(slice(start, start + array.chunks[0]))
        except (CalculationError, OSError, ValueError, KeyError, TypeError):
            return False
        return length in (None, array.shape[0])

    def ensure(self, compute: Callable[[], np.ndarray], axes: tuple[str, ...]) -> None:
        """Values that others rely on are never replaced: a second try may give other phases."""
        if not self.is_whole():
            self.save(compute(), axes)

    def _names(self, axes: tuple[str, ...] | None) -> tuple[str, ...] | None:
        """xarray allows one length for each name in a group, and numbered arrays have their own."""
        if axes is None or self.path.name.isidentifier():
            return axes
        return tuple(f"{axis}_{self.path.name}" for axis in axes)

    def _check(self, values: np.ndarray) -> None:
        if not np.isfinite(values.sum()):
            raise CalculationError(f"the values for {self.path} are not finite")


def write_metadata(folder: Path, metadata: dict[str, Any]) -> None:
    """Replace the record of a group or an array in one step. Zarr does not sync its own writes."""
    partial = folder / "zarr.json.partial"
    with partial.open("w") as file:
        json.dump(metadata, file)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(folder / "zarr.json")

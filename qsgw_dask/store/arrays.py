"""Large arrays in the run store, written and read by the workers."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BytesCodec, Crc32cCodec

from qsgw_dask.errors import CalculationError


@dataclass(frozen=True)
class StoredArray:
    """The address of a floating-point Zarr array.

    Chunks carry checksums and the fill value is NaN, so a damaged or missing chunk is an error.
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
            fill_value=np.nan,
            dimension_names=axes,
            attributes=attributes,
            overwrite=True,
        )

    def save(self, values: np.ndarray, axes: tuple[str, ...] | None = None) -> None:
        self._check(values)
        self.create(values.shape, values.dtype, values.shape, axes)[...] = values

    def write(self, rows: slice | tuple[slice, ...], values: np.ndarray) -> None:
        """Fill whole chunks of an array that was created before."""
        self._check(values)
        zarr.open_array(self.path, mode="r+", zarr_format=3)[rows] = values

    @property
    def exists(self) -> bool:
        return (self.path / "zarr.json").exists()

    @property
    def shape(self) -> tuple[int, ...]:
        return zarr.open_array(self.path, mode="r", zarr_format=3).shape

    def read(self, rows: slice = slice(None)) -> np.ndarray:
        try:
            values = np.asarray(zarr.open_array(self.path, mode="r", zarr_format=3)[rows])
        except (OSError, ValueError) as error:
            raise CalculationError(f"store: {self.path} is missing or damaged ({error})") from error
        if np.isnan(values.sum()):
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

    def _check(self, values: np.ndarray) -> None:
        if not np.isfinite(values.sum()):
            raise CalculationError(f"the values for {self.path} are not finite")

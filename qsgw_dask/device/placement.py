"""Where the large products are taken, and in what precision."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qsgw_dask.device.backend import Array, to_device
from qsgw_dask.device.cache import CACHE, Key


@dataclass(frozen=True)
class Placement:
    device: str
    dtype: type

    def put(self, array: Array) -> Array:
        moved = to_device(array, self.device)
        kind = self.dtype if moved.dtype.kind == "c" else np.finfo(self.dtype).dtype
        return moved.astype(kind, copy=False)

    def kept(self, key: Key, make: Callable[[], Array]) -> Array:
        """What `make` gives; a GPU may still have it from the last time."""
        return make() if self.device == "cpu" else CACHE.get(key, make)

    def keep(self, key: Key, array: Array) -> None:
        if self.device != "cpu":
            CACHE.put(key, array)

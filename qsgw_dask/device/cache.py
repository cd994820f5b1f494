"""Arrays that a worker leaves on its GPU, up to a budget; the longest unused go first.

Each is a copy of something on the host or in the store, so losing it costs only time. Nobody may
change one, nor the host array that it is a twin of.
"""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

Key = tuple[Hashable, ...]


class Cache:
    def __init__(self) -> None:
        self.budget, self.size = 0, 0
        self._arrays: OrderedDict[Key, Any] = OrderedDict()
        # Host arrays are freed in any thread, and in the middle of anything.
        self._lock = threading.RLock()

    def get(self, key: Key, make: Callable[[], Any]) -> Any:
        with self._lock:
            if (found := self._arrays.get(key)) is not None:
                self._arrays.move_to_end(key)
                return found
        self.put(key, made := make())
        return made

    def put(self, key: Key, array: Any) -> None:
        with self._lock:
            self._drop(key)
            if array.nbytes > self.budget:
                return
            while self.size + array.nbytes > self.budget:
                self._drop(next(iter(self._arrays)))
            self._arrays[key] = array
            self.size += array.nbytes

    def twin(self, host: np.ndarray, dtype: np.dtype, make: Callable[[], Any]) -> Any:
        """The copy of `host` in this type, which goes when `host` does."""
        key = "twin", id(host), dtype.char

        def made() -> Any:
            weakref.finalize(host, self._drop, key).atexit = False
            return make()

        return self.get(key, made)

    def clear(self, kind: Hashable = None) -> None:
        """Everything, or the arrays whose keys begin with `kind`."""
        with self._lock:
            for key in list(self._arrays):
                if kind in (None, key[0]):
                    self._drop(key)

    def _drop(self, key: Key) -> None:
        with self._lock:
            if (array := self._arrays.pop(key, None)) is not None:
                self.size -= array.nbytes


CACHE = Cache()

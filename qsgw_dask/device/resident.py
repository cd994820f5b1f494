"""What a worker keeps on its device from one task to the next.

Each slot holds one value, so the memory is bounded, and any task can make that value again.
"""

import sys
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from qsgw_dask.device.cache import CACHE

Value = TypeVar("Value")

_SLOTS: dict[str, tuple[Hashable, Any]] = {}


def resident(slot: str, key: Hashable, make: Callable[[], Value]) -> Value:
    held = _SLOTS.get(slot)
    if held is None or held[0] != key:
        # The old value must be gone before the new one takes its room.
        del held
        _SLOTS.pop(slot, None)
        held = _SLOTS[slot] = key, make()
    return held[1]


def allow(budget: int) -> None:
    """Bytes of copies that may stay on the device, beside the slots."""
    CACHE.budget = budget


def release(everything: bool = False) -> None:
    """Drop what belongs to one GW step, or the copies of bases and states as well."""
    _SLOTS.clear()
    CACHE.clear(None if everything else "w")
    if cupy := sys.modules.get("cupy") if CACHE.budget else None:
        # Arrays that stay would otherwise settle in the middle of the large free blocks.
        cupy.get_default_memory_pool().free_all_blocks()

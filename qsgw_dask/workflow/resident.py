"""What a worker keeps on its device from one task to the next.

Each slot holds one value, so the memory is bounded, and any task can make that value again.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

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


def release() -> None:
    _SLOTS.clear()

"""The time that a run has left, from its iterations so far and the fall of their change."""

import math
from collections.abc import Sequence
from statistics import median
from typing import Any

# These stages run once in a command, so they say nothing about the next iteration.
SET_UP_STAGES = ("basis", "coulomb", "edges")
_RECENT = 3


def time_left(
    history: Sequence[dict[str, Any]], tolerance: float, limit: int, spent: float = 0.0
) -> str:
    """`history` is the store's, and `spent` the seconds that the present iteration has had."""
    updates, done = [each for each in history if each["change"] is not None], len(history) - 1
    if not updates:
        return f"unknown until iteration {max(done, 0) + 1} has finished"
    # Which steps will be drafts is not known beforehand, so all count as full ones.
    full = [each for each in updates if not each.get("draft")]
    each = median(
        sum(seconds for name, seconds in entry["seconds"].items() if name not in SET_UP_STAGES)
        for entry in full[-_RECENT:]
    )
    if spent > 2 * each:
        return f"unknown: this iteration is taking far longer than the usual {duration(each)}"
    allowed = limit - done
    needed = iterations_needed([entry["change"] for entry in updates], tolerance)
    count = min(needed or allowed, allowed)
    left = duration(max(count * each - min(spent, each), 1))
    if needed is None and allowed > 1:
        cause = "is not falling" if len(updates) > 1 else "has only one value yet"
        return f"unknown: the change {cause}; about {left} if it goes on to iteration {limit}"
    return f"about {left}, to iteration {done + count}"


def iterations_needed(changes: Sequence[float], tolerance: float) -> int | None:
    """To get below `tolerance`, if the change keeps falling by its recent mean factor."""
    recent = changes[-_RECENT - 1 :]
    if not 0 < recent[-1] < recent[0]:
        return None
    fall = math.log(recent[0] / recent[-1]) / (len(recent) - 1)
    return max(1, math.ceil(math.log(recent[-1] / tolerance) / fall))


def duration(seconds: float) -> str:
    units = ("days", 86400), ("h", 3600), ("min", 60)
    unit, size = next((each for each in units if seconds >= 2 * each[1]), ("s", 1))
    return f"{seconds / size:.0f} {unit}"

"""Cutting a range into even pieces."""

import math


def batches(count: int, size: int) -> list[range]:
    """Split 0 … count − 1 into the fewest runs of at most `size`, as even as possible."""
    parts = max(1, math.ceil(count / size))
    return [range(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def chunks(count: int, size: int) -> list[slice]:
    """Pieces of `size`, as a stored array has them; the last may be shorter."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]

"""The orders of plane waves that a store of format 1 may have.

Its writer sorted them by |n · 2π inv(lattice)ᵀ|, so within a shell by the rounding errors of its
LAPACK and BLAS. Those differ in the order of the terms of a sum, in which products are fused with
their addition, and in whether they divide or multiply by the reciprocal. All of these are imitated
here, in operations that every processor rounds alike.
"""

from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import lru_cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np

_Matrix = tuple[tuple[float, ...], ...]
_BOTH = True, False
_SPLITTER = 2.0**27 + 1


def orderings(lattice: np.ndarray) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    """For this machine and then for every other, the function that gives the positions of plane
    waves in the order in which it would have listed them."""
    own = 2 * np.pi * np.linalg.inv(lattice).T
    yield lambda miller_gx: _by_length(miller_gx, miller_gx.astype(float) @ own)
    yield from imitated_orderings(lattice)


def imitated_orderings(lattice: np.ndarray) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    inverses = _inverses(tuple(map(tuple, lattice.tolist())))
    for terms, inverse, fused in product(((0, 1, 2), (0, 2, 1)), inverses, _BOTH):
        yield partial(_imitated_order, 2 * np.pi * np.array(inverse).T, terms, fused)


def _imitated_order(
    reciprocal: np.ndarray, terms: tuple[int, ...], fused: bool, miller_gx: np.ndarray
) -> np.ndarray:
    add = _fused_sum if fused else lambda whole, factor, value: value + whole * factor
    vectors_gx = miller_gx[:, terms[0], None] * reciprocal[terms[0]]
    for x in terms[1:]:
        vectors_gx = add(miller_gx[:, x, None], reciprocal[x], vectors_gx)
    return _by_length(miller_gx, vectors_gx)


def _by_length(miller_gx: np.ndarray, vectors_gx: np.ndarray) -> np.ndarray:
    return np.lexsort((*miller_gx.T[::-1], np.linalg.norm(vectors_gx, axis=1)))


class _Update(NamedTuple):
    """A way to take one or two products from a number."""

    fuses_single: bool
    fuses_first: bool
    fuses_second: bool
    swaps: bool
    adds_first: bool

    def __call__(self, value: float, *pairs: tuple[float, float]) -> float:
        if len(pairs) == 1:
            return _less(value, *pairs[0], self.fuses_single)
        first, second = pairs[::-1] if self.swaps else pairs
        if self.adds_first:
            return value + _less(-first[0] * first[1], *second, self.fuses_second)
        return _less(_less(value, *first, self.fuses_first), *second, self.fuses_second)


_UPDATES = [
    each
    for each in map(_Update._make, product(_BOTH, repeat=5))
    if not (each.adds_first and each.fuses_first)
]


def _inverses(matrix: _Matrix) -> list[_Matrix]:
    """Every result of Gaussian elimination with row exchanges, once."""
    factors = dict.fromkeys(_factors(matrix, *way) for way in product(_UPDATES, _BOTH, _BOTH))
    halves = dict.fromkeys(
        (upper, _forward(lower, rows, update))
        for (lower, upper, rows), update in product(factors, _UPDATES)
    )
    ways = product(halves, _UPDATES, _BOTH)
    return list(dict.fromkeys(_backward(*half, *way) for half, *way in ways))


def _factors(
    matrix: _Matrix, update: _Update, fuses_upper: bool, divides: bool
) -> tuple[tuple[float, ...], tuple[float, ...], tuple[int, ...]]:
    """L below its diagonal, U from its diagonal on, and the rows that L U gives."""
    rows = [0, 1, 2]
    pivot = max(rows, key=lambda row: abs(matrix[row][0]))
    rows[0], rows[pivot] = pivot, 0
    u00, u01, u02 = matrix[rows[0]]
    first = {row: _over(matrix[row][0], u00, divides) for row in rows[1:]}
    second = {row: update(matrix[row][1], (first[row], u01)) for row in rows[1:]}
    middle, last = sorted(rows[1:], key=lambda row: -abs(second[row]))
    l21 = _over(second[last], second[middle], divides)
    u12 = _less(matrix[middle][2], first[middle], u02, fuses_upper)
    u22 = update(matrix[last][2], (first[last], u02), (l21, u12))
    upper = u00, u01, u02, second[middle], u12, u22
    return (first[middle], first[last], l21), upper, (rows[0], middle, last)


def _forward(lower: tuple[float, ...], rows: tuple[int, ...], update: _Update) -> _Matrix:
    """The columns of L⁻¹ P."""
    columns = []
    for column in range(3):
        x, y, z = (float(row == column) for row in rows)
        y = update(y, (lower[0], x))
        columns.append((x, y, update(z, (lower[1], x), (lower[2], y))))
    return tuple(columns)


def _backward(upper: tuple[float, ...], half: _Matrix, update: _Update, divides: bool) -> _Matrix:
    u00, u01, u02, u11, u12, u22 = upper
    columns = []
    for x, y, z in half:
        z = _over(z, u22, divides)
        y = _over(update(y, (u12, z)), u11, divides)
        columns.append((_over(update(x, (u01, y), (u02, z)), u00, divides), y, z))
    return tuple(zip(*columns, strict=True))


def _over(value: float, divisor: float, divides: bool) -> float:
    return value / divisor if divides else value * (1 / divisor)


@lru_cache(maxsize=4096)
def _less(value: float, a: float, b: float, fused: bool) -> float:
    return float(Fraction(value) - Fraction(a) * Fraction(b)) if fused else value - a * b


def _fused_sum(whole: np.ndarray, factor: np.ndarray, value: np.ndarray) -> np.ndarray:
    """value + whole × factor with a single rounding, for whole numbers of less than 27 bits."""
    high = factor * _SPLITTER - (factor * _SPLITTER - factor)
    rounded, error = _exact_sum(whole * high, whole * (factor - high))
    total, lost = _exact_sum(value, rounded)
    rest, last = _exact_sum(lost, error)
    # An inexact rest must end in an odd bit, or it could pass for a tie in the last sum.
    even = (last != 0) & (rest.view(np.int64) % 2 == 0)
    return total + np.where(even, np.nextafter(rest, np.copysign(np.inf, last)), rest)


def _exact_sum(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rounded sum, and what it lacks."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)

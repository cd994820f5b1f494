"""Numbers, element names and lines, as every text format spells them."""

import re
from collections.abc import Callable, Iterator, Sequence

import ase
from ase.data import atomic_numbers

from qsgw_dask.errors import InputError

# A structure that is built, and checked, only if it is the one chosen.
Frame = Callable[[], ase.Atoms]

_DECIMAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?)(?:\(\d+\))?", re.IGNORECASE)
_RATIO = re.compile(r"([+-]?\d{1,9})/([1-9]\d{0,8})")


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Lines and their numbers, one at a time, so that a refusal does not wait for the rest."""
    for number, match in enumerate(re.finditer(r"^.*$", text, re.MULTILINE), 1):
        yield number, match[0]


def as_number(word: str) -> float | None:
    """The value of 0.25, 2.5D-1, 0.250(3) or 1/4, or None."""
    word = word.replace("−", "-")
    if match := _DECIMAL.fullmatch(word):
        return float(match[1].lower().replace("d", "e"))
    if match := _RATIO.fullmatch(word):
        return int(match[1]) / int(match[2])
    return None


def number(word: str, where: str) -> float:
    value = as_number(word)
    if value is None or not abs(value) < 1e30:
        raise InputError(f"{where}: {word[:40]!r} is not a usable number")
    return value


def is_count(word: str) -> bool:
    return word.isdecimal() and len(word) < 19


def as_element(label: str) -> int | None:
    """The atomic number in Fe, FE, Fe1, FeA, Fe3+ or Fe_pv/1a2b3c, or None."""
    match = re.match(r"[A-Z][a-z](?=[A-Z])|[A-Za-z]+", label)
    symbol = match[0].capitalize() if match else ""
    return atomic_numbers.get("H" if symbol == "D" else symbol)


def element(label: str, where: str) -> int:
    atomic_number = as_element(label)
    if atomic_number is None:
        raise InputError(f"{where}: {label[:40]!r} is not an element")
    return atomic_number


def check_last_coordinate(text: str, coordinates: Sequence[str]) -> None:
    """Refuse a file that stops inside its last coordinate, where 0.2 would pass for 0.2500."""
    *others, last = (len(word.partition(".")[2]) for word in coordinates)
    unfinished = text.endswith(coordinates[-1]) and len(others) > 2
    if unfinished and len(set(others)) == 1 and last < others[0]:
        raise InputError(
            f"the file seems truncated inside its last coordinate, {coordinates[-1]}; "
            "if that is complete, end the line with a line break"
        )

"""Numbers, element names and lines, as every text format spells them."""

import re
from collections.abc import Callable, Iterator, Sequence

import ase
from ase.data import atomic_numbers, chemical_symbols

from qsgw_dask.errors import InputError

# A structure that is built, and checked, only if it is the one chosen.
Frame = Callable[[], ase.Atoms]

_DECIMAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?)(?:\(\d+\))?", re.IGNORECASE)
_RATIO = re.compile(r"([+-]?\d{1,9})/([1-9]\d{0,8})")
# The second name in Cu/Ni, Cu1,Ni1 or CuNi, and the share in Cu0.5.
_SECOND = re.compile(r"[/,+|]\s*([A-Za-z]{1,2})\d{0,2}\b|(?<=[a-z\d-])([A-Z][a-z])(?![a-z])")
_SHARE = re.compile(r"[A-Za-z]0\.\d|^0?\.\d[\d() ]*[A-Z]")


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


def check_unmixed(label: str, where: str) -> None:
    first = as_element(label.lstrip("("))
    others = {as_element(match[1] or match[2]) for match in _SECOND.finditer(label)}
    if others - {None, first} or _SHARE.search(label):
        raise InputError(
            f"{where}: {label[:40]!r} is a mixed site, which cannot be calculated; "
            "give an ordered cell"
        )


def element(label: str, where: str) -> int:
    check_unmixed(label, where)
    atomic_number = as_element(label)
    if atomic_number is None:
        raise InputError(f"{where}: {label[:40]!r} is not an element")
    return atomic_number


def nuclear_charge(charge: float, where: str) -> int:
    if charge not in range(len(chemical_symbols)):
        raise InputError(f"{where}: {charge:g} is not an atomic number; give an ordered cell")
    return int(charge)


def check_cell_parameters(parameters: Sequence[float]) -> None:
    lengths, angles = parameters[:3], parameters[3:]
    if min(parameters) <= 0 or min(360 - sum(angles), sum(angles) - 2 * max(angles)) < 1e-3:
        raise InputError(f"no cell has the lengths {lengths} and angles {angles}")


def check_last_coordinate(text: str, coordinates: Sequence[str], least: int = 4) -> None:
    """Refuse a file that stops inside its last coordinate, where 0.2 would pass for 0.2500."""
    if len(coordinates) < least:
        return
    *others, last = (len(word.partition(".")[2]) for word in coordinates)
    unfinished = text.endswith(coordinates[-1])
    if unfinished and len(set(others)) == 1 and last < others[0]:
        raise InputError(
            f"the file seems truncated inside its last coordinate, {coordinates[-1]}; "
            "if that is complete, end the line with a line break"
        )

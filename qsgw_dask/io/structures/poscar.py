"""VASP's POSCAR and CONTCAR, and the frames of an XDATCAR."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice, takewhile
from typing import NamedTuple

import ase
import numpy as np
from ase.data import atomic_numbers

from qsgw_dask.crystal.cautions import NOTICES
from qsgw_dask.crystal.validation import check_atom_count
from qsgw_dask.errors import InputError
from qsgw_dask.io.structures import fields

# Blank lines and comments aside, the scale is among this many first lines.
_MAX_TITLE_ROWS = 4
_HEAD_CHARACTERS = 2**16


class _Row(NamedTuple):
    """A line that holds more than a comment."""

    line: int
    words: list[str]

    @property
    def width(self) -> int:
        """How many numbers the line begins with."""
        return sum(1 for _ in takewhile(lambda w: fields.as_number(w) is not None, self.words))


class _Header(NamedTuple):
    lattice: np.ndarray
    scale_x: np.ndarray
    elements: list[int]
    counts: list[int]


def recognises(text: str) -> bool:
    rows = list(_rows(text[:_HEAD_CHARACTERS]))
    start = _find_scale(rows)
    # Other formats begin with a cell too, but have no Direct or Cartesian line.
    return start is not None and any(row.words[0][0] in "DdFfCcKk" for row in rows[start + 5 :])


def frames(text: str) -> Iterator[fields.Frame]:
    rows = _rows(text)
    start = _find_scale(list(_rows(text[:_HEAD_CHARACTERS]))) or 0
    ahead = list(islice(rows, start, start + 6))
    while ahead:
        header, mode = _read_header(ahead, rows)
        while True:
            sites = _read_sites(rows, sum(header.counts))
            yield partial(_build, header, mode, sites, text)
            following = next(rows, None)
            if following is None or "configuration" not in "".join(following.words).lower():
                break
            mode = following
        if following and following.line == sites[-1].line + 1 and following.width >= 3:
            raise InputError(
                f"line {following.line}: the positions do not match the "
                f"{len(sites)} atoms that the header counts"
            )
        ahead = _next_header(following, rows)


def _rows(text: str) -> Iterator[_Row]:
    for line, content in fields.numbered_lines(text):
        words = re.split("[#!]", content, maxsplit=1)[0].split(maxsplit=1000)
        if words and line > 1:
            yield _Row(line, words)


def _is_cell(rows: list[_Row]) -> bool:
    return len(rows) > 3 and rows[0].width in (1, 3) and all(row.width == 3 for row in rows[1:4])


def _find_scale(rows: list[_Row]) -> int | None:
    return next((i for i in range(_MAX_TITLE_ROWS) if _is_cell(rows[i : i + 4])), None)


def _next_header(first: _Row | None, rows: Iterator[_Row]) -> list[_Row]:
    """The first six rows of a further structure, past any velocities or densities."""
    window = [first] if first else []
    for row in rows:
        window = [*window[-5:], row]
        if len(window) == 6 and fields.as_element(window[4].words[0]) and _is_cell(window):
            return window
    return []


def _take(rows: Iterator[_Row], what: str) -> _Row:
    row = next(rows, None)
    if row is None:
        raise InputError(f"the POSCAR is truncated: it ends before {what}")
    return row


def _vector(row: _Row, what: str) -> list[float]:
    values = [fields.number(word, f"line {row.line} ({what})") for word in row.words[:3]]
    if len(values) < 3:
        raise InputError(f"line {row.line}: {what} needs three numbers; is the file truncated?")
    return values


def _read_header(ahead: list[_Row], rest: Iterator[_Row]) -> tuple[_Header, _Row]:
    """The header that begins with the rows read ahead, and its Direct or Cartesian line."""
    rows = chain(ahead, rest)
    scale = _take(rows, "the scale")
    fields.number(scale.words[0], f"line {scale.line} (the scale)")
    lattice = np.array([_vector(_take(rows, "the cell"), "a lattice vector") for _ in range(3)])
    scale_x = _scale(scale, lattice)

    row = _take(rows, "the elements")
    # VASP wraps both lists after 20 species.
    elements: list[int] = []
    while not row.width and len(elements) % 20 == 0:
        elements += [_species(word, row.line) for word in row.words]
        row = _take(rows, "the atom counts")
    counts = _counts(row)
    mode = _take(rows, "the positions")
    while mode.width and len(counts) % 20 == 0:
        counts += _counts(mode)
        mode = _take(rows, "the positions")
    if elements and len(elements) != len(counts):
        raise InputError(
            f"line {row.line}: {len(elements)} elements are named, but {len(counts)} counted"
        )
    check_atom_count(sum(counts))

    if mode.words[0][0] in "Ss":  # selective dynamics
        mode = _take(rows, "the positions")
    if mode.words[0][0] not in "DdFfCcKk":
        raise InputError(f"line {mode.line}: expected Direct or Cartesian")
    return _Header(lattice * scale_x, scale_x, elements, counts), mode


def _counts(row: _Row) -> list[int]:
    counts = [int(word) for word in takewhile(fields.is_count, row.words)]
    if not counts or len(counts) != row.width:
        raise InputError(f"line {row.line}: the atom counts must be whole numbers")
    return counts


def _scale(row: _Row, lattice: np.ndarray) -> np.ndarray:
    """The factor on each Cartesian axis: one for all, three, or a volume if negative."""
    values = [fields.number(word, f"line {row.line}") for word in row.words[: row.width]]
    if len(values) == 1 and values[0] < 0:
        volume = abs(np.linalg.det(lattice)) or 1.0  # a flat cell is refused later
        values = [np.cbrt(-values[0] / volume)]
    if len(values) not in (1, 3) or min(values) <= 0:
        raise InputError(
            f"line {row.line}: the scale must be one or three positive numbers, or minus the volume"
        )
    return np.ones(3) * values


def _species(label: str, line: int) -> int:
    if re.match(r"H\d?\.\d", label):
        raise InputError(f"line {line}: {label} is a pseudo-hydrogen, not an element")
    return fields.element(label, f"line {line}")


def _read_sites(rows: Iterator[_Row], count: int) -> list[_Row]:
    sites = list(islice(rows, count))
    if len(sites) < count:
        raise InputError(f"the POSCAR is truncated: it has {len(sites)} of {count} positions")
    return sites


def _elements(header: _Header, sites: list[_Row], text: str) -> tuple[np.ndarray, list[str]]:
    """The atomic numbers, and a notice if they rest on the title."""
    if header.elements:
        return np.repeat(header.elements, header.counts), []
    # Without that line, a label may follow each position and its three flags, if it has any.
    labels = [site.words[-1] if len(site.words) in (4, 7) else "" for site in sites]
    if all(map(fields.as_element, labels)):
        return np.array([_species(a, site.line) for a, site in zip(labels, sites, strict=True)]), []
    title = text[:_HEAD_CHARACTERS].partition("\n")[0].split()
    if len(title) != len(header.counts) or not set(title) <= atomic_numbers.keys():
        raise InputError(
            "the POSCAR names no elements; add a line of element symbols above the atom counts"
        )
    notice = f"The POSCAR has no line of elements, so its title named them: {' '.join(title)}."
    return np.repeat([atomic_numbers[word] for word in title], header.counts), [notice]


def _build(header: _Header, mode: _Row, sites: list[_Row], text: str) -> ase.Atoms:
    coordinates_ax = np.array([_vector(site, "a position") for site in sites])
    fields.check_last_coordinate(text, [word for site in sites for word in site.words[:3]])
    numbers_a, notices = _elements(header, sites, text)
    cartesian = mode.words[0][0] in "CcKk"
    return ase.Atoms(
        numbers=numbers_a,
        positions=coordinates_ax * header.scale_x if cartesian else coordinates_ax @ header.lattice,
        cell=header.lattice,
        pbc=True,
        info={NOTICES: notices},
    )

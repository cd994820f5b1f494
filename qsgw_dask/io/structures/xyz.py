"""Extended XYZ: an atom count, a line of key=value pairs that holds the cell, and the atoms."""

import json
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice

import ase
import numpy as np

from qsgw_dask.crystal.cautions import UNREAD_MOMENTS
from qsgw_dask.crystal.moments import NEGLIGIBLE_MOMENT
from qsgw_dask.crystal.validation import check_atom_count
from qsgw_dask.errors import InputError
from qsgw_dask.io.structures import fields

_START = re.compile(
    r"\s*\d+[ \t]*\n(?:\s*.*(?:lattice|properties)\s*=|.*\n *[a-z]+\d*\s+-?[\d.]+\s)"
)
_PAIR = re.compile(
    r"""\b(\w+)\s*=\s*(?:"((?:\\.|[^"\\])*)"|'([^']*)'|\{([^}]*)\}|\[(.*?)\](?=\s|$)|(\S+))"""
)

_Line = tuple[int, str]


def recognises(text: str) -> bool:
    return _START.match(text[:4096].lower()) is not None


def frames(text: str) -> Iterator[fields.Frame]:
    lines = fields.numbered_lines(text)
    filled = ((line, content) for line, content in lines if content.strip())
    for line, content in filled:
        if not fields.is_count(content.strip()):
            raise InputError(f"line {line}: expected the atom count of an XYZ structure")
        count = int(content)
        check_atom_count(count)
        comment = next(lines, (0, ""))[1]
        sites = list(islice(filled, count + (not comment.strip())))
        if not comment.strip():
            if not sites or "=" not in sites[0][1]:
                raise _missing_cell()
            comment = sites.pop(0)[1]
        if len(sites) < count:
            raise InputError(f"the XYZ file is truncated: it has {len(sites)} of {count} atoms")
        yield partial(_build, comment, sites, text)


def _missing_cell() -> InputError:
    return InputError('the cell is missing: the second line of an XYZ file needs Lattice="…"')


def _build(comment: str, sites: list[_Line], text: str) -> ase.Atoms:
    keys = {match[1].lower(): "".join(match.groups("")[1:]) for match in _PAIR.finditer(comment)}
    if "lattice" not in keys:
        raise _missing_cell()
    lattice = [fields.number(word, "Lattice") for word in _items(keys["lattice"])]
    if len(lattice) != 9:
        raise InputError(f"Lattice needs nine numbers, but has {len(lattice)}")
    columns = _columns(keys.get("properties", "species:S:1:pos:R:3"), sites)
    labels = columns.get("species") or columns.get("z")
    if not labels or len(labels) != len(sites) or len(columns.get("pos", ())) != 3 * len(sites):
        raise InputError("Properties must list species:S:1 and pos:R:3")
    fields.check_last_coordinate(text, [word for _, word in columns["pos"]])

    atoms = ase.Atoms(
        numbers=[
            int(word) if fields.is_count(word) else fields.element(word, f"line {line}")
            for line, word in labels
        ],
        positions=_numbers(columns["pos"]).reshape(-1, 3),
        cell=np.reshape(lattice, (3, 3)),
        pbc=all(word[0] in "Tt1" for word in _items(keys.get("pbc", "T"))),
    )
    _carry_spin_and_charge(atoms, keys, columns)
    for name in columns.keys() & {"occupancy", "occupancies"}:
        atoms.new_array(name, _numbers(columns[name])[: len(atoms)])
    if keys.get("occupancy", "").startswith("_JSON"):  # how ASE carries over a CIF's occupancies
        try:
            atoms.info["occupancy"] = json.loads(keys["occupancy"][5:].replace("\\", ""))
        except ValueError:
            raise InputError("the occupancy on the second line cannot be read") from None
    return atoms


def _carry_spin_and_charge(
    atoms: ase.Atoms, keys: dict[str, str], columns: dict[str, list[_Line]]
) -> None:
    if "initial_magmoms" in columns:
        moments_ax = _numbers(columns["initial_magmoms"]).reshape(len(atoms), -1)
        atoms.set_initial_magnetic_moments(
            moments_ax if moments_ax[0, 1:].size else moments_ax[:, 0]
        )
    others = [_numbers(columns[name]) for name in columns if re.search("magmom|^spins?$", name)]
    calculated = np.hstack([*others, fields.as_number(keys.get("magmom", "")) or 0])
    atoms.info[UNREAD_MOMENTS] = bool((abs(calculated) > NEGLIGIBLE_MOMENT).any())
    atoms.info["charge"] = fields.as_number(keys.get("charge", "")) or 0
    if "initial_charges" in columns:
        atoms.set_initial_charges(_numbers(columns["initial_charges"])[: len(atoms)])


def _items(value: str) -> list[str]:
    return re.findall(r"[^\s,\[\]]+", value)


def _numbers(column: list[_Line]) -> np.ndarray:
    return np.array([fields.number(word, f"line {line}") for line, word in column])


def _columns(properties: str, sites: list[_Line]) -> dict[str, list[_Line]]:
    """Each property's words, atom by atom, with their line numbers."""
    if not re.fullmatch(r"([^:]+:[a-z]:[1-9]\d{0,3}:)+", properties.lower() + ":"):
        raise InputError("Properties must be a list of name:type:columns")
    parts = properties.lower().split(":")
    names = [n for n, width in zip(parts[::3], parts[2::3], strict=True) for _ in range(int(width))]
    columns: dict[str, list[_Line]] = {name: [] for name in names}
    for line, content in sites:
        words = content.split()
        if len(words) < len(names):
            raise InputError(
                f"line {line} has {len(words)} of {len(names)} columns; is the file truncated?"
            )
        for name, word in zip(names, words, strict=False):
            columns[name].append((line, word))
    return columns

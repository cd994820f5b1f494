"""The input of Quantum ESPRESSO's pw.x. The namelist is f90nml's, and `ibrav` is qe-tools'."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import ase
import numpy as np
from ase.units import Bohr

from qsgw_dask.crystal.cautions import UNREAD_MOMENTS, add_notice
from qsgw_dask.crystal.validation import check_atom_count
from qsgw_dask.errors import InputError
from qsgw_dask.io.structures import fields
from qsgw_dask.io.structures.arithmetic import evaluate

_START = re.compile(r"^(?=[^\S\n]*&system\b)", re.IGNORECASE | re.MULTILINE)

# Elements of arrays have keys of their own, such as "celldm(1)".
_System = dict[str, Any]


class _Card(NamedTuple):
    unit: str
    rows: list[list[str]]


def recognises(text: str) -> bool:
    return _START.search(text) is not None


def frames(text: str) -> Iterator[fields.Frame]:
    for run in _START.split(text)[1:]:
        yield partial(_build, run)


def _build(text: str) -> ase.Atoms:
    system = _system(text)
    if system.get("space_group"):
        raise InputError("space_group is not supported; list every atom, or give pw.x's output")
    count = int(_number(system, "nat"))
    check_atom_count(count)
    species = [
        row[0] for row in _card(text, "ATOMIC_SPECIES", int(_number(system, "ntyp")), 3).rows
    ]
    sites = _card(text, "ATOMIC_POSITIONS", count, 4)
    labels = [row[0] for row in sites.rows]
    if unknown := set(labels) - set(species):
        raise InputError(f"ATOMIC_SPECIES does not list {min(unknown)[:20]!r}")
    fields.check_last_coordinate(text, sites.rows[-1][1:4], least=3)

    lattice, alat = _lattice(text, system)
    units = {"crystal": lattice, **{k: v * np.eye(3) for k, v in _units(alat).items()}}
    atoms = ase.Atoms(
        numbers=[_element(label) for label in labels],
        positions=_vectors(sites, 1) @ _unit(units, sites.unit or "alat"),
        cell=lattice,
        pbc=True,
        info={"charge": _number(system, "tot_charge", 0)},
    )
    if system.get("noncolin") or _number(system, "nspin", 1) > 1:
        _set_moments(atoms, system, [species.index(label) + 1 for label in labels])
    return atoms


def _system(text: str) -> _System:
    import f90nml

    parser = f90nml.Parser()
    parser.global_start_index = 1
    parser.comment_tokens = "!#"
    namelist = re.split(r"(?im)^[^\S\n]*(?:&(?!system|end)|atomic_|cell_par|k_points)", text)[0]
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("error")  # it warns when it drops a value
            values = parser.reads(re.sub(r"[^\S\n]", " ", namelist) + "\n")["system"]
    except Exception:  # f90nml fails with whatever the first bad token raises
        raise InputError("the namelist &SYSTEM is truncated or damaged") from None
    system: _System = {}
    for key, value in values.items():
        if key in ("celldm", "starting_magnetization", "angle1", "angle2"):
            items = value if isinstance(value, list) else [value]
            system |= {f"{key}({i})": item for i, item in enumerate(items, 1) if item is not None}
        else:
            system[key] = value
    return system


def _number(system: _System, key: str, default: float | None = None) -> float:
    if system.get(key, default) is None:
        raise InputError(f"&SYSTEM has no {key}")
    return fields.number(str(system.get(key, default)), key)


def _card(text: str, name: str, count: int, width: int) -> _Card:
    match = re.search(rf"(?im)^[^\S\n]*{name}\b(.*)", text := re.sub("[!#].*", "", text))
    if not match:
        raise InputError(f"the card {name} is missing; is the file truncated?")
    lines = text[match.end() :].replace(",", " ").split("\n")
    rows = [words for line in lines if (words := line.split())][:count]
    if len(rows) < count or any(len(row) < width for row in rows):
        raise InputError(f"{name} needs {count} rows of {width} columns; is the file truncated?")
    return _Card(re.sub(r"[\s(){}]", "", match[1].lower()), rows)


def _vectors(card: _Card, first: int) -> np.ndarray:
    rows = (row[first : first + 3] for row in card.rows)
    return np.array([[evaluate(word, "a coordinate") for word in row] for row in rows])


def _units(alat: float) -> dict[str, float]:
    return {"angstrom": 1.0, "bohr": Bohr} | ({"alat": alat} if alat else {})


def _unit(units: dict[str, Any], name: str) -> Any:
    if name not in units:
        raise InputError(f"the unit {name[:40]!r} cannot be used here; give {' or '.join(units)}")
    return units[name]


def _lattice(text: str, system: _System) -> tuple[np.ndarray, float]:
    """The lattice vectors and the unit `alat`, in Å."""
    alat = _number(system, "celldm(1)", 0) * Bohr or _number(system, "a", 0)
    if _number(system, "ibrav"):
        return _bravais_lattice(system), alat
    card = _card(text, "CELL_PARAMETERS", 3, 3)
    fields.check_last_coordinate(text, card.rows[-1][:3], least=3)
    # pw.x prints a relaxed cell with its unit, as (alat= 10.2).
    unit, _, stated = card.unit.partition("=")
    scale = fields.number(stated, "alat") * Bohr if stated else alat
    lattice = _vectors(card, 0) * _unit(_units(scale), unit or ("alat" if alat else "bohr"))
    return lattice, alat or float(np.linalg.norm(lattice[0]))


def _bravais_lattice(system: _System) -> np.ndarray:
    """qe-tools gets a clean input of one atom, as it passes over rows that it cannot parse."""
    from qe_tools.parsers import PwInputFile

    ibrav = int(_number(system, "ibrav"))
    if ibrav == -13:
        raise InputError("ibrav = -13 changed its meaning in version 6.5; give CELL_PARAMETERS")
    keys = [key for key in system if re.fullmatch(r"celldm.*|[abc]|cos[abc]{2}", key)]
    values = "".join(f"{key} = {value!r}\n" for key in keys if (value := _number(system, key)))
    cosines = ("celldm(4)", "celldm(5)", "celldm(6)", "cosab", "cosac", "cosbc")
    zeros = "".join(f"{key} = 0.0\n" for key in cosines if not system.get(key))
    cards = "ATOMIC_SPECIES\nH 1 H.upf\nATOMIC_POSITIONS crystal\nH 0 0 0\nK_POINTS gamma\n"
    try:
        with np.errstate(invalid="raise", divide="raise"):
            parsed = PwInputFile(f"&SYSTEM\nibrav = {ibrav}\n{values}{zeros}/\n{cards}")
    except Exception:  # among them assertions
        raise InputError(f"ibrav = {ibrav} and celldm, or A, B and C, do not give a cell") from None
    lattice = np.array(parsed.structure["cell"])
    return lattice[[1, 0, 2]] if ibrav == -9 else lattice  # the order in pw.x's manual


def _element(label: str) -> int:
    """A label is a symbol and any mark, as in Fe1, Feu or O_h."""
    fields.check_unmixed(label, "ATOMIC_SPECIES")
    return fields.as_element(label[:2]) or fields.element(label[:1], f"the species {label[:20]}")


def _set_moments(atoms: ase.Atoms, system: _System, species_a: list[int]) -> None:
    size_a, polar_a, azimuth_a = (
        np.array([_number(system, f"{key}({i})", 0) for i in species_a])
        for key in ("starting_magnetization", "angle1", "angle2")
    )
    if not size_a.any():
        # Without starting moments a run with spinors is one of a non-magnetic crystal.
        atoms.info[UNREAD_MOMENTS] = not system.get("noncolin")
        return
    if system.get("noncolin"):
        turn_a = np.sin(np.radians(polar_a)) * np.exp(1j * np.radians(azimuth_a))
        size_a = (size_a * [turn_a.real, turn_a.imag, np.cos(np.radians(polar_a))]).T
    atoms.set_initial_magnetic_moments(size_a)
    add_notice(atoms, "starting_magnetization is read as μB; --moments gives other values.")

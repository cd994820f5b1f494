"""The input of ABINIT: names of variables, each followed by its values."""

import re
from collections.abc import Iterator
from functools import partial

import ase
import numpy as np
from ase.geometry import cellpar_to_cell
from ase.units import Bohr

from qsgw_dask.crystal.cautions import UNREAD_MOMENTS
from qsgw_dask.crystal.validation import check_atom_count
from qsgw_dask.errors import InputError
from qsgw_dask.io.structures import fields
from qsgw_dask.io.structures.arithmetic import evaluate

_READ = (
    "acell|angdeg|rprim|scalecart|natom|ntypat|typat|znucl|xred|xcart|xangst"
    "|nsppol|nspden|spinat|charge|cellcharge"
)
# These make ABINIT build, mix or fetch atoms.
_UNSUPPORTED = "natrd|nobj|vacnum|brvltt|spgroupma|genafm|mixalch|structure|xyzfile|include"
_UNIT = "ang|angstr\\w*|bohrs?|au|nm"
_NAME = re.compile(rf"(?<!\S)(?!(?:{_UNIT})(?!\S))([a-z][\w:+*?]*)(?!\S)")

_Variables = dict[str, list[str]]


def recognises(text: str) -> bool:
    if not re.search(r"(?im)^[^#!\n]*\b(?:znucl|acell|xred)\b", text):
        return False
    return not re.search(r"\.Version .* of ABINIT", text)


def frames(text: str) -> Iterator[fields.Frame]:
    yield partial(_build, text)


def _build(text: str) -> ase.Atoms:
    variables = _variables(text)
    placed = variables.keys() & {"xred", "xcart", "xangst"}
    count = int(_values(variables, "natom", 1, 1 if placed else None)[0])
    check_atom_count(count)
    lattice = _lattice(variables)
    atoms = ase.Atoms(
        numbers=_atomic_numbers(variables, count),
        positions=_positions(variables, count, lattice),
        cell=lattice,
        pbc=True,
        info={
            "charge": sum(_values(variables, name, 1, 0)[0] for name in ("charge", "cellcharge"))
        },
    )
    for name in placed:
        fields.check_last_coordinate(text.lower(), variables[name][-3:], least=3)
    components = _values(variables, "nspden", 1, _values(variables, "nsppol", 1, 1)[0])[0]
    if components > 1 or ("nspden" not in variables and _values(variables, "nspinor", 1, 1) > 1):
        moments_ax = _values(variables, "spinat", 3 * count, 0).reshape(-1, 3)
        atoms.set_initial_magnetic_moments(moments_ax[:, 2] if components == 2 else moments_ax)
        atoms.info[UNREAD_MOMENTS] = components == 2 and "spinat" not in variables
    return atoms


def _variables(text: str) -> _Variables:
    plain = re.sub(r'"[^"]*"|[#!].*|=', " ", text.lower())
    parts = _NAME.split(plain)
    variables: _Variables = {}
    for name, values in zip(parts[1::2], parts[2::2], strict=True):
        words = values.replace(",", " ").split()
        if re.fullmatch(rf"(?:{_UNSUPPORTED})[\d:+*?]*", name) and words != ["0"]:
            raise InputError(
                f"ABINIT's {name} is not supported; list every atom of an ordered cell"
            )
        if re.fullmatch(rf"(?:{_READ})[\d:+*?]+", name):
            raise InputError(f"{name} makes the crystal depend on the dataset; keep one value")
        if variables.setdefault(name, words) != words and re.fullmatch(_READ, name):
            raise InputError(f"{name} is given twice")
    return variables


def _values(variables: _Variables, name: str, count: int, default: object = None) -> np.ndarray:
    """The first `count` values. 3*x repeats x three times, and *x as often as is needed."""
    if name not in variables:
        if default is None:
            raise InputError(f"the ABINIT input has no {name}; is the file truncated?")
        return np.ones(count) * np.array(default)
    values: list[float] = []
    for word in variables[name]:
        if len(values) < count and not re.fullmatch(_UNIT, word):
            repeat, star, number = word.rpartition("*")
            times = int(fields.number(repeat, name)) if repeat else count if star else 1
            values += [evaluate(number, name)] * min(times, count)
    if len(values) < count:
        raise InputError(f"{name} has {len(values)} of {count} values; is the file truncated?")
    return np.array(values[:count])


def _length_unit(variables: _Variables, name: str) -> float:
    unit = next((word for word in variables.get(name, []) if re.fullmatch(_UNIT, word)), "")
    return 1.0 if unit.startswith("ang") else 10.0 if unit == "nm" else Bohr


def _lattice(variables: _Variables) -> np.ndarray:
    if "acell" not in variables and "rprim" not in variables:
        raise InputError("the cell is missing: the ABINIT input has neither acell nor rprim")
    if "angdeg" in variables and "rprim" not in variables:
        directions = _from_angles(_values(variables, "angdeg", 3))
    else:
        directions = _values(variables, "rprim", 9, np.eye(3).ravel()).reshape(3, 3)
    lengths = _values(variables, "acell", 3, 1) * _length_unit(variables, "acell")
    return lengths[:, None] * directions * _values(variables, "scalecart", 3, 1)


def _from_angles(angles: np.ndarray) -> np.ndarray:
    """Unit vectors. ABINIT turns three with equal angles so that z is their threefold axis."""
    fields.check_cell_parameters([1, 1, 1, *angles.tolist()])
    if np.ptp(angles) > 1e-12 or angles[0] == 90:
        return cellpar_to_cell([1, 1, 1, *angles])
    radius = np.sqrt(2 / 3 * (1 - np.cos(np.radians(angles[0]))))
    turn_v = radius * np.exp(2j * np.pi / 3 * np.arange(3))
    return np.column_stack([turn_v.real, turn_v.imag, np.full(3, np.sqrt(1 - radius**2))])


def _atomic_numbers(variables: _Variables, count: int) -> list[int]:
    kinds = int(_values(variables, "ntypat", 1, 1)[0])
    check_atom_count(kinds)
    charges = _values(variables, "znucl", kinds)
    kind_a = _values(variables, "typat", count, 1 if kinds == 1 else None)
    if not np.isin(kind_a, np.arange(1, kinds + 1)).all():
        raise InputError(f"typat must hold whole numbers from 1 to ntypat = {kinds}")
    return [fields.nuclear_charge(charge, "znucl") for charge in charges[kind_a.astype(int) - 1]]


def _positions(variables: _Variables, count: int, lattice: np.ndarray) -> np.ndarray:
    units = {
        "xred": lattice,
        "xcart": np.eye(3) * _length_unit(variables, "xcart"),
        "xangst": np.eye(3),
    }
    name, *others = [name for name in units if name in variables] or ["xred"]
    if others:
        raise InputError(f"both {name} and {others[0]} give the positions")
    return (
        _values(variables, name, 3 * count, 0 if count == 1 else None).reshape(-1, 3) @ units[name]
    )

"""The ctrls file of ecalj, as its manual describes it: categories of TOKEN=values."""

import contextlib
import re
from collections.abc import Iterator
from functools import partial

import ase
import numpy as np
from ase.units import Bohr

from qsgw_dask.crystal.validation import check_atom_count
from qsgw_dask.errors import InputError
from qsgw_dask.io.structures import fields
from qsgw_dask.io.structures.arithmetic import evaluate

# Any other token of these categories might move or add atoms.
_KNOWN = {
    "STRUC": {"ALAT", "DALAT", "PLAT", "NBAS", "NSPEC", "NL"},
    "SITE": {"ATOM", "POS", "XPOS", "RELAX", "AF"},
}

_Tokens = dict[str, list[str]]
_Constants = dict[str, float]


def recognises(text: str) -> bool:
    return bool(re.search(r"(?m)^STRUC\s", text) and re.search(r"\b[AP]LAT\s*=", text))


def frames(text: str) -> Iterator[fields.Frame]:
    yield partial(_build, text)


def _build(original: str) -> ase.Atoms:
    text = re.sub("#.*", "", original)
    constants = _constants(text)
    text = re.sub(r"(?m)^%.*", "", text)
    text = re.sub(r"\{([^{}]*)\}", lambda braces: f"({''.join(braces[1].split())})", text)
    cell, sites = _entries(text, "STRUC")[0], _entries(text, "SITE")[1:]
    check_atom_count(len(sites))
    if _values(cell, "NBAS", 1, constants, len(sites)) != len(sites):
        raise InputError(f"NBAS is not the number of sites, {len(sites)}; is the file truncated?")
    alat = Bohr * (_values(cell, "ALAT", 1, constants) + _values(cell, "DALAT", 1, constants, 0))
    lattice = alat * _values(cell, "PLAT", 9, constants).reshape(3, 3)
    fields.check_last_coordinate(original, sites[-1].get("POS", sites[-1].get("XPOS", [])), least=3)

    listed = {entry["ATOM"][0]: entry for entry in _entries(text, "SPEC")[1:]}
    species = [listed.get(site["ATOM"][0], site) for site in sites]
    atoms = ase.Atoms(
        numbers=[_atomic_number(entry, constants) for entry in species],
        positions=[_position(site, lattice, alat, constants) for site in sites],
        cell=lattice,
        pbc=True,
    )
    spins = re.search(r"\bNSPIN\s*=\s*(\S+)", text)
    if not spins or evaluate(spins[1], "NSPIN", constants) > 1:
        shells = (entry.get("MMOM", []) for entry in species)
        moments = [sum(evaluate(word, "MMOM", constants) for word in words) for words in shells]
        atoms.set_initial_magnetic_moments(moments)
    return atoms


def _constants(text: str) -> _Constants:
    """A constant that cannot be evaluated is an error only where it is used."""
    constants: _Constants = {}
    for directive, line in re.findall(r"(?m)^%[^\S\n]*(\w*)(.*)", text):
        if directive != "const":
            raise InputError(f"the directive %{directive} is not supported, only %const")
        for name, expression in re.findall(r"(\w+)\s*=\s*(\S+)", line):
            if name in constants:
                raise InputError(f"the constant {name} is defined twice")
            with contextlib.suppress(InputError):
                plain = expression.replace("{", "(").replace("}", ")")
                constants[name] = evaluate(plain, name, constants)
    return constants


def _entries(text: str, category: str) -> list[_Tokens]:
    """The tokens before the first ATOM, then those of each. Only a category is not indented."""
    bodies = re.findall(rf"(?ms)^{category}\b(.*?)(?=^\S|\Z)(ATOM|PLAT|)", text) or [("", "")]
    if len(bodies) > 1 or bodies[0][1]:
        raise InputError(f"{category} must appear once, and the lines below it must be indented")
    parts = re.split(r"([A-Za-z]\w*)\s*=", bodies[0][0])
    entries: list[_Tokens] = [{}]
    for token, values in zip(parts[1::2], parts[2::2], strict=True):
        words = values.replace(",", " ").split()
        if category in _KNOWN and token not in _KNOWN[category]:
            raise InputError(f"{token} in {category} is not supported")
        if token == "ATOM":
            entries.append({})
            words = words or ["?"]
        entries[-1][token] = words
    return entries


def _values(
    tokens: _Tokens, name: str, count: int, constants: _Constants, default: float | None = None
) -> np.ndarray:
    words = tokens.get(name, [] if default is None else [str(default)])
    if len(words) != count:
        raise InputError(f"{name} has {len(words)} values, not {count}; is the file truncated?")
    return np.array([evaluate(word, name, constants) for word in words])


def _atomic_number(species: _Tokens, constants: _Constants) -> int:
    if "Z" in species:
        return fields.nuclear_charge(_values(species, "Z", 1, constants)[0], "Z")
    return fields.element(species["ATOM"][0], "ATOM without a Z in SPEC")


def _position(
    site: _Tokens, lattice: np.ndarray, alat: np.ndarray, constants: _Constants
) -> np.ndarray:
    if "XPOS" in site and "POS" not in site:
        return _values(site, "XPOS", 3, constants) @ lattice
    return _values(site, "POS", 3, constants) * alat

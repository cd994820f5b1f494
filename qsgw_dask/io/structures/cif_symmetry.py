"""The symmetry operations of a CIF, from its list or from the name of its space group."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import spglib

from qsgw_dask.errors import InputError
from qsgw_dask.io.structures import fields
from qsgw_dask.io.structures.cif_syntax import Block, value

_MAX_OPERATIONS = 192
_HALL_NUMBERS = range(1, 531)
_TERM = re.compile(r"([+-]?)(?:([xyz])|([\d./]+))")
_RENAMED = (
    ("abm2", "aem2"),
    ("aba2", "aea2"),
    ("cmca", "cmce"),
    ("cmma", "cmme"),
    ("ccca", "ccce"),
)


class Operations(NamedTuple):
    rotations_g: np.ndarray
    translations_g: np.ndarray


def candidate_operations(block: Block, lattice: np.ndarray) -> list[Operations]:
    """One set of operations, or two for a named group that has two origins and no choice given."""
    listed = block.get("_space_group_symop_operation_xyz") or block.get(
        "_symmetry_equiv_pos_as_xyz"
    )
    if listed:
        operations = _parse_list(listed)
        if not _fits(operations, lattice):
            raise InputError("the symmetry operations do not fit the cell's lengths and angles")
        return [operations]
    if any(tag.startswith("_space_group_symop_magn") for tag in block):
        raise InputError("magnetic CIFs are not supported; give a plain CIF and --moments")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib warns on every call
        return _look_up(block, lattice)


def _parse_list(listed: list[str]) -> Operations:
    if len(listed) > 8 * _MAX_OPERATIONS:
        raise InputError(f"the CIF lists {len(listed)} symmetry operations, too many for a cell")
    affine_g = np.array([_parse_operation(triplet) for triplet in listed])
    rotations_g, translations_g = affine_g[:, :, :3], affine_g[:, :, 3]
    # Restore the thirds and sixths that were written as decimals.
    nearest_g = np.rint(24 * translations_g) / 24
    translations_g = np.where(abs(translations_g - nearest_g) < 1e-3, nearest_g, translations_g)

    def keys(rotations: np.ndarray, translations: np.ndarray) -> set[bytes]:
        steps = np.rint(translations * 240) % 240
        return {row.tobytes() for row in np.hstack([rotations.reshape(-1, 9), steps]).astype(int)}

    members = keys(rotations_g, translations_g)
    for rotation, translation in zip(rotations_g, translations_g, strict=True):
        if keys(rotation @ rotations_g, translations_g @ rotation.T + translation) != members:
            raise InputError("the symmetry operations do not form a group; is the list truncated?")
    return Operations(rotations_g, translations_g)


def _parse_operation(triplet: str) -> np.ndarray:
    """The 3 × 4 matrix of an operation such as -y, x-y, z+1/2."""
    parts = "".join(triplet.lower().replace("−", "-").split()).split(",")
    if len(parts) != 3 or any(not part or _TERM.sub("", part) for part in parts):
        raise InputError(f"{triplet[:40]!r} is not a symmetry operation")
    affine = np.zeros((3, 4))
    for row, part in zip(affine, parts, strict=True):
        for sign, axis, shift in _TERM.findall(part):
            size = 1 if axis else fields.number(shift, "a symmetry operation") % 1
            row["xyz".index(axis) if axis else 3] += -size if sign == "-" else size
    return affine


def _fits(operations: Operations, lattice: np.ndarray) -> bool:
    metric = lattice @ lattice.T
    turned_g = operations.rotations_g.transpose(0, 2, 1) @ metric @ operations.rotations_g
    lengths = np.sqrt(metric.diagonal())
    return bool((abs(turned_g - metric) < 0.02 * np.outer(lengths, lengths)).all())


def _look_up(block: Block, lattice: np.ndarray) -> list[Operations]:
    hall = value(block, "_space_group_name_hall", "_symmetry_space_group_name_hall")
    name = value(block, "_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m")
    number = value(block, "_space_group_it_number", "_symmetry_int_tables_number")
    if not (hall or name or number):
        return [Operations(np.eye(3)[None], np.zeros((1, 3)))]
    origin = value(block, "_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")

    table = [setting for i in _HALL_NUMBERS if (setting := spglib.get_spacegroup_type(i))]
    settings = [s for s in table if hall and s.hall_symbol.lower().split() == hall.lower().split()]
    if not settings and name:
        symbol, suffix = _split_name(name)
        origin = {"s": "1", "z": "2"}.get(suffix, suffix) or origin
        settings = [s for s in table if symbol in _spellings(s)]
    elif not settings:
        settings = [s for s in table if str(s.number) == number]
    if not settings:
        raise InputError(
            f"the space group {name or hall or number!r} is unknown, and no operations are listed"
        )
    if number and str(settings[0].number) != number:
        raise InputError(f"the space group {name or hall!r} does not have the number {number}")

    fitting = [s for s in settings if _fits(_tabulated(s), lattice)]
    if not fitting:
        raise InputError(f"the space group {name or hall or number!r} does not fit the cell")
    # The table lists the standard axes first; settings that differ only in origin share them.
    axes = fitting[0].choice.lstrip("12")
    fitting = [s for s in fitting if s.choice.lstrip("12") == axes]
    chosen = [s for s in fitting if origin and s.choice[:1] == origin[0]]
    return [_tabulated(setting) for setting in chosen or fitting]


def _tabulated(setting: spglib.SpaceGroupType) -> Operations:
    entry = spglib.get_symmetry_from_database(setting.hall_number)
    assert entry is not None
    return Operations(entry["rotations"], entry["translations"])


def _squeeze(symbol: str) -> str:
    return re.sub(r"[\s_()]", "", symbol).lower()


def _split_name(name: str) -> tuple[str, str]:
    """The symbol, and the origin or axes that follow it as in Fd-3m:2, F d -3 m S or R -3 m H."""
    symbol, _, suffix = _squeeze(name).partition(":")
    if len(symbol) > 1 and symbol[-1] in "szhr":
        symbol, suffix = symbol[:-1], symbol[-1]
    return dict(_RENAMED).get(symbol, symbol), suffix


def _spellings(setting: spglib.SpaceGroupType) -> set[str]:
    names = {setting.international_short, setting.international_full}
    names.add(setting.international.split("=")[-1])
    if 3 <= setting.number <= 15:  # P 1 21/n 1 is also P 21/n
        names.add(" ".join(word for word in setting.international_full.split() if word != "1"))
    if setting.number >= 200:  # Fm-3m was once Fm3m
        names.add(setting.international_short.replace("-3", "3"))
    return {_squeeze(name) for name in names}

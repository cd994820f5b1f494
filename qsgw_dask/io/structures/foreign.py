"""Other formats, through ASE, unless its reader would drop what the file states."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import ase

from qsgw_dask.crystal.cautions import UNREAD_MOMENTS, add_notice
from qsgw_dask.crystal.moments import NEGLIGIBLE_MOMENT, calculated_moments
from qsgw_dask.errors import InputError
from qsgw_dask.io.structures import wien2k
from qsgw_dask.io.structures.fields import Frame
from qsgw_dask.io.structures.foreign_formats import NOT_READ, READ, Format

# ASE takes these for such a file by its name, after our own readers have declined it.
_OWN_FORMATS = ("cif", "extxyz", "xyz", "vasp", "vasp-xdatcar", "abinit-in", "espresso-in")


def frames(name: str, data: bytes) -> Iterator[Frame]:
    """ASE reads a clean copy under the same name, as its readers expect plain UTF-8 on disk."""
    text = data.decode(errors="replace")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy = Path(folder, re.sub(r"\.(gz|bz2|xz|zst)$", "", name) or "structure")
        copy.write_bytes(data)
        kind = _format(copy, text)
        known = READ.get(kind, Format())
        _check_nothing_is_dropped(kind, known, text)
        if kind == "struct":
            copy.write_text(wien2k.as_ase_expects(text), encoding="utf-8")
        structures = _read(copy, kind)
    if not structures:
        raise InputError(f"no atoms were found; the file is truncated, or its format is not {kind}")
    magnetic = _states(known.magnetism, text)
    for atoms in structures:
        if kind == "elk":  # these are magnetic fields
            atoms.set_initial_magnetic_moments(None)
        if kind not in READ:
            add_notice(
                atoms,
                f"Warning: the reading of a {kind} file is not checked, and may lack its symmetry,"
                f" moments or elements; it was read as {atoms.get_chemical_formula()}",
            )
        found = abs(calculated_moments(atoms))
        # A total moment of zero may be that of an antiferromagnet.
        undecided = magnetic and len(found) <= 1
        atoms.info[UNREAD_MOMENTS] = bool(undecided or (found > NEGLIGIBLE_MOMENT).any())
        yield atoms.copy


def _states(pattern: str, text: str) -> bool:
    return bool(pattern and re.search(pattern, text, re.IGNORECASE | re.MULTILINE))


def _format(path: Path, text: str) -> str:
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats  # takes a second

    try:
        kind = filetype(str(path))
    except UnknownFileTypeError:
        kind = ""
    if kind == "aims" and not _states(r"^[ \t]*atom(?:_frac)?\s", text):  # any file named *.in
        kind = ""
    if _states(r"^CELL(?: +[\d.]+){7}", text) and _states("^SFAC", text):
        return "res"
    if kind in READ and kind != "json":
        return kind
    for name, mark in NOT_READ.items():
        if _states(mark, text):
            raise InputError(
                f"this is {name}, which is not read; "
                "have that program or a converter write the structure as a CIF or POSCAR"
            )
    if kind in ioformats and ioformats[kind].can_read and kind not in _OWN_FORMATS:
        return kind
    raise InputError(
        "the file is damaged, or is not a POSCAR, CIF, XYZ or other format that is read; "
        "save the structure in one of these three"
    )


def _check_nothing_is_dropped(kind: str, known: Format, text: str) -> None:
    if _states(known.symmetry, text):
        raise InputError(
            f"the symmetry in a {kind} file is not applied, so atoms would be missing; "
            "save the structure as a CIF, or with every atom in P1"
        )
    if _states(known.mixture, text):
        raise InputError(
            "a site has partial or mixed occupancy, which cannot be calculated; "
            "give an ordered cell"
        )


def _read(path: Path, kind: str) -> list[ase.Atoms]:
    from ase.io import iread

    try:
        return list(iread(path, ":", kind, do_not_split_by_at_sign=True))
    except Exception as error:  # ASE's readers fail with whatever the first bad line raises
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"ASE cannot read the file as {kind} ({cause})") from None

"""One structure from a file of any supported format."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

import ase

from qsgw_dask.crystal.validation import check_atoms
from qsgw_dask.errors import InputError
from qsgw_dask.io.structures import abinit, cif, ecalj, espresso, foreign, poscar, xyz
from qsgw_dask.io.structures.fields import Frame
from qsgw_dask.io.text import decode, read_bytes


def read_structure(path: str | os.PathLike, index: int | None = None) -> ase.Atoms:
    """The periodic structure in a file, or an InputError that names the file and the cause.

    `index` chooses among several structures; it counts from 0, and from the end if negative.
    """
    file = Path(path)
    data = read_bytes(file)
    try:
        atoms = _choose(_frames(file.name, data), index)()
        check_atoms(atoms)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return atoms


def _frames(name: str, data: bytes) -> Iterator[Frame]:
    text = decode(data)
    if text is None:
        return foreign.frames(name, data)
    if not text.strip():
        raise InputError("the file is empty")
    for reader in (xyz, poscar, cif, espresso, abinit, ecalj):
        if reader.recognises(text):
            return reader.frames(text)
    # ASE would guess where these readers refuse, so a damaged file of theirs never reaches it.
    named = _reader_by_name(name)
    return named(text) if named else foreign.frames(name, text.encode())


def _reader_by_name(name: str) -> Callable[[str], Iterator[Frame]] | None:
    suffixes = set(name.lower().split(".")[1:])
    if "cif" in suffixes:
        return cif.frames
    if suffixes & {"xyz", "extxyz"}:
        return xyz.frames
    if "vasp" in suffixes or any(word in name.upper() for word in ("POSCAR", "CONTCAR", "XDATCAR")):
        return poscar.frames
    return None


def _choose(frames: Iterator[Frame], index: int | None) -> Frame:
    # A trajectory is counted to its end, but only the frames that can be the choice are held.
    wanted = index or 0
    held: deque[Frame] = deque()
    count = 0
    for count, frame in enumerate(frames, 1):
        if wanted < 0 or wanted == count - 1:
            held.append(frame)
        if len(held) > max(1, -wanted):
            held.popleft()
    if count == 0:
        raise InputError("the file holds no atoms; it may be truncated")
    if index is None and count > 1:
        raise InputError(
            f"the file holds {count} structures; choose one with --structure-index "
            f"(0 to {count - 1}, or -1 for the last)"
        )
    if index is not None and not -count <= index < count:
        raise InputError(
            f"--structure-index {index} is out of range: the file holds "
            f"{count} structure{'s' * (count > 1)}, counted from 0"
        )
    return held[0]

"""Every other format, through ASE."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

from qsgw_dask.errors import InputError
from qsgw_dask.io.structures.fields import Frame

_CHECKED_FORMATS = ("cif", "extxyz", "xyz", "vasp", "vasp-xdatcar")


def frames(name: str, data: bytes) -> Iterator[Frame]:
    """ASE reads a clean copy under the same name, as its readers expect plain UTF-8 on disk."""
    import ase.io  # takes a second, which the common formats do not pay
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy = Path(folder, re.sub(r"\.(gz|bz2|xz)$", "", name) or "structure")
        copy.write_bytes(data)
        try:
            kind = filetype(str(copy))
        except UnknownFileTypeError:
            kind = ""
        if kind not in ioformats or kind in _CHECKED_FORMATS:
            raise InputError(
                "the file is damaged, or is not a POSCAR, CIF, XYZ or other format that ASE reads"
            )
        try:
            structures = list(ase.io.iread(copy, ":", kind, do_not_split_by_at_sign=True))
        except Exception as error:  # ASE's readers fail with whatever the first bad line raises
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise InputError(
                f"ASE cannot read the file as {kind} ({cause}); it may be truncated"
            ) from None
    for atoms in structures:
        yield atoms.copy

"""Where ASE's reader of a WIEN2k struct file differs from WIEN2k."""

import re

from ase.data import chemical_symbols

from qsgw_dask.errors import InputError
from qsgw_dask.io.structures import fields


def as_ase_expects(text: str) -> str:
    """An R lattice has hexagonal axes whatever its angles say, and Z outranks an atom's name."""
    if text.count("LOCAL ROT") < text.count("NPT="):
        raise InputError("the WIEN2k file is truncated: an atom has no LOCAL ROT MATRIX")
    lines = text.split("\n")
    if len(lines) > 3 and lines[1].startswith("R"):
        lines[3] = lines[3][:30] + " 90.000000 90.000000120.000000"
    return "\n".join(map(_named_by_charge, lines))


def _named_by_charge(line: str) -> str:
    match = re.search(r"NPT=.*Z: *([\d.]+)", line)
    if not match:
        return line
    number = fields.nuclear_charge(fields.number(match[1], "Z"), "Z")
    return f"{chemical_symbols[number]:2}{line[2:]}"

"""The moments of a magnetic CIF that lists every atom of its cell."""

import re

import numpy as np

from qsgw_dask.errors import InputError
from qsgw_dask.io.structures import fields
from qsgw_dask.io.structures.cif_syntax import Block

_REFUSAL = "magnetic symmetry is not supported; give the CIF in P1, or a plain one and --moments"


def check_no_magnetic_symmetry(block: Block) -> None:
    for tag, column in block.items():
        if re.fullmatch(r"_space_group.*magn.*_(?:xyz|name_bns|name_og)", tag):
            words = {re.sub(r"[\s+]", "", word.lower()) for word in column}
            if not words <= {"x,y,z,1", "p1", "?", "."}:
                raise InputError(_REFUSAL)


def site_moments(block: Block, lattice: np.ndarray, operations: int) -> np.ndarray | None:
    """The Cartesian moment of each site in μB, if the file has any."""
    if not any(tag.startswith("_atom_site_moment") for tag in block):
        return None
    kind = "crystalaxis" if "_atom_site_moment_crystalaxis_x" in block else "cartn"
    names = ("label", f"{kind}_x", f"{kind}_y", f"{kind}_z")
    columns = [block.get(f"_atom_site_moment_{name}", []) for name in names]
    if not columns[0] or len(set(map(len, columns))) > 1:
        raise InputError("each moment needs a label and three crystalaxis or Cartn components")
    labels = block.get("_atom_site_label", [])
    moments_sx = np.zeros((len(labels), 3))
    for label, *row in zip(*columns, strict=True):
        if labels.count(label) != 1:
            raise InputError(f"the moment of {label[:20]!r} does not belong to exactly one site")
        moments_sx[labels.index(label)] = [fields.number(word, "a moment") for word in row]
    if not moments_sx.any():
        return None
    if operations > 1:
        raise InputError(_REFUSAL)
    axes = lattice / np.linalg.norm(lattice, axis=1, keepdims=True)
    return moments_sx @ axes if kind == "crystalaxis" else moments_sx

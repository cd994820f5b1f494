"""The LDA gap from an installed Elk, as Debian's `elk-lapw` has it."""

import os
import subprocess
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from qsgw_dask.crystal.structure import Crystal
from qsgw_dask.units import HARTREE

_SPECIES = "/usr/share/elk-lapw/species/"
# The functional is libxc's exchange with VWN's correlation.
_SETTINGS = {"tasks": 0, "xctype": "100 1 7", "rgkmax": 8.0, "gmaxvr": 14.0, "lmaxo": 7}
# More radial functions are better for empty d states, but give some elements ghosts.
BASES = {"stock": {}, "extended": {"nxoapwlo": 1, "lorbcnd": ".true."}}
_CONVERGENCE = {"epspot": 1e-4, "epsengy": 1e-3, "swidth": 1e-4}


def elk_gap(crystal: Crystal, kmesh: tuple[int, int, int], basis: str, folder: Path) -> float:
    """In eV, on this Γ-centred mesh. A result that `folder` already holds is taken as it is."""

    def rows(values: np.ndarray) -> str:
        return "\n".join(" ".join(map(repr, each)) for each in values.tolist())

    elements = np.unique(crystal.numbers_a)
    atoms = [str(len(elements))]
    for number in elements:
        own_ax = crystal.fractions_ax[crystal.numbers_a == number]
        atoms += [f"'{chemical_symbols[number]}.in'", str(len(own_ax))]
        atoms.append(rows(np.hstack([own_ax, 0 * own_ax])))
    blocks = (
        _SETTINGS
        | BASES[basis]
        | _CONVERGENCE
        | {"sppath": f"'{_SPECIES}'", "avec": rows(crystal.lattice)}
    )
    blocks |= {"atoms": "\n".join(atoms), "ngridk": " ".join(map(str, kmesh))}
    info = folder / "INFO.OUT"
    if not info.exists() or "Convergence targets achieved" not in info.read_text():
        folder.mkdir(exist_ok=True)
        (folder / "elk.in").write_text("".join(f"{x}\n{y}\n\n" for x, y in blocks.items()))
        with (folder / "log").open("w") as log:
            one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
            subprocess.run(["elk-lapw"], cwd=folder, env=one_thread, stdout=log, stderr=log)
    if not info.exists() or "Convergence targets achieved" not in info.read_text():
        return float("nan")
    return HARTREE * float((folder / "GAP.OUT").read_text().split()[-1])

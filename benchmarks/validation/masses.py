"""Effective masses of five zincblende crystals against published ones."""

import tomllib
from collections.abc import Sequence

import numpy as np
from ase.build import bulk
from validation.gaps import PUBLISHED as CRYSTALS
from validation.runs import DATA, Folder, print_head, print_row

import qsgw_dask

PUBLISHED = tomllib.loads((DATA / "published-masses.toml").read_text(encoding="utf-8"))
# Each band at Γ, counted from the lowest empty one.
_BANDS = {"electron": 0, "light hole": -3, "heavy hole": -1, "split-off hole": -5}


def masses_of(run: qsgw_dask.Run) -> np.ndarray:
    empty = run.band_edges(spin_orbit=True).band.values.max()
    bands = [int(empty + each) for each in _BANDS.values()]
    found = run.effective_masses("G", directions=[(1, 0, 0)], bands=bands, spin_orbit=True)
    return np.abs(found.mass.values[:, 0])


def report(folder: Folder, names: Sequence[str]) -> None:
    print_head("", *_BANDS, "largest difference")
    for name in names or PUBLISHED:
        atoms, given = bulk(name, **CRYSTALS[name]["lattice"]), np.array(PUBLISHED[name])
        found = masses_of(folder.run(f"{name}-80-444", atoms, kmesh=(4, 4, 4), fraction=0.8))
        cells = (f"{ours:.3f} ({theirs:.3f})" for ours, theirs in zip(found, given, strict=True))
        print_row(name, *cells, f"{np.abs(found / given - 1).max():.0%}")

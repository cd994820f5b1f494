"""Twelve semiconductors and insulators against their published gaps."""

import tomllib
from collections.abc import Sequence

import numpy as np
from ase.build import bulk
from validation.runs import DATA, Folder, edge_gap, print_head, print_row

PUBLISHED = tomllib.loads((DATA / "published-gaps.toml").read_text(encoding="utf-8"))
_WITH_FULL_QSGW = "Si", "C", "GaAs", "MgO"
_TITLES = {
    "lda": "LDA",
    "one_shot": "one-shot QSGW",
    "qsgw80": "QSGW80",
    "qsgw80_so": "QSGW80 + SO",
    "qsgw": "QSGW",
}


def gaps_of(name: str, folder: Folder) -> dict[str, float]:
    """The first update is not mixed, so at its full share it is one-shot QSGW."""
    atoms, kmesh = bulk(name, **PUBLISHED[name]["lattice"]), PUBLISHED[name]["kmesh"]
    run = folder.run(f"{name}-80", atoms, kmesh=kmesh, fraction=0.8)
    gaps = {
        "lda": edge_gap(run, iteration=0),
        "one_shot": edge_gap(run, iteration=1, fraction=1.0),
        "qsgw80": edge_gap(run),
        "qsgw80_so": edge_gap(run, spin_orbit=True),
    }
    if name in _WITH_FULL_QSGW:
        gaps["qsgw"] = edge_gap(folder.run(name, atoms, kmesh=kmesh, warm_start=run.path))
    return gaps


def report(folder: Folder, names: Sequence[str]) -> None:
    found = {name: gaps_of(name, folder) for name in names or PUBLISHED}
    print_head("", *_TITLES.values(), "experiment")
    for name, gaps in found.items():
        given = PUBLISHED[name]["gaps"]
        cells = (f"{gaps[x]:.2f} ({given[x]:.2f})" if x in gaps else "" for x in _TITLES)
        print_row(name, *cells, f"{PUBLISHED[name]['experiment']:.2f}")
    errors = [
        [gaps[x] - PUBLISHED[name]["gaps"][x] for name, gaps in found.items() if x in gaps]
        for x in _TITLES
    ]
    print_row("mean difference", *(f"{np.mean(x):+.3f}" if x else "" for x in errors), "")
    print_row("mean absolute", *(f"{np.abs(x).mean():.3f}" if x else "" for x in errors), "")
    print(f"\nMean absolute difference of all: {np.abs(np.concatenate(errors)).mean():.3f} eV")
    measured = np.array([PUBLISHED[name]["experiment"] for name in found])
    for label, gaps in (("ours", found), ("published", {x: PUBLISHED[x]["gaps"] for x in found})):
        error = np.array([each["qsgw80_so"] for each in gaps.values()]) - measured
        print(
            f"QSGW80 + SO against experiment, {label}: mean {error.mean():+.3f} eV,"
            f" mean absolute {np.abs(error).mean():.3f} eV"
        )

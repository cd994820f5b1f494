"""`qsgw converge` against whole runs on finer meshes and in larger bases, for docs/validation.md.

A case is a crystal, or CRYSTAL:MESHES such as Si:6,8. Every series starts from Σ on 4³.
"""

import json
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from validation.basis_limit import BASES, CRYSTALS, cutoffs
from validation.runs import Folder, edge_gap, print_head, print_row

import qsgw_dask

_CASES = ["Si:6,8", "GaAs", "MgO", "ZnO"]
# C with more products, which is the largest basis of `qsgw converge`.
_MORE = {
    "apw_k": 2.97,
    "product_k": 3.36,
    "pair_lmax": 6,
    "product_lmax": 7,
    "mode_tolerance": 2e-3,
}
_BASES = BASES | {"P": BASES["C"] | _MORE} | {x: cutoffs(x) for x in ("A^10", "C^10")}


def converged(folder: Folder, name: str) -> dict[str, Any]:
    folder.path.mkdir(parents=True, exist_ok=True)
    CRYSTALS[name].write(file := folder.path / f"{name}.vasp")
    command = [sys.executable, "-m", "qsgw_dask", "converge", file, "--kmesh", *"444", "--json"]
    command += ["--workers", str(folder.workers)] if folder.workers else []
    return json.loads(subprocess.check_output([*command, "-o", folder.path / f"{name}-converge"]))


def whole_run(folder: Folder, name: str, mesh: int, basis: str, start: str) -> qsgw_dask.Run:
    settings = {"kmesh": (mesh,) * 3, "numerics": _BASES[basis], "warm_start": start}
    return folder.run(f"{name}-{mesh}-{basis}", CRYSTALS[name], **settings)


def window_shift(folder: Folder, name: str, basis: str, start: str) -> float:
    narrow = whole_run(folder, name, 4, basis, start)
    return edge_gap(whole_run(folder, name, 4, f"{basis}^10", str(narrow.path))) - edge_gap(narrow)


def beyond(sizes: Sequence[int], gaps: Sequence[float]) -> float:
    """The limit of gap = limit − c / size, through the last two."""
    return np.polyfit(1 / np.array(sizes[-2:]), gaps[-2:], 1)[1]


def report(folder: Folder, cases: Sequence[str]) -> None:
    head = "run on 4³", "finer meshes", "B, C, P", "their limit", "converge", "rule of thumb"
    print_head("", *head, "without the window: A, C", "converge")
    for case in cases or _CASES:
        name, _, finer = case.partition(":")
        result, meshes = converged(folder, name), [4, *map(int, (finer or "6").split(","))]
        plain, last = result["runs"][0], result["runs"][-1]["store"]
        on_meshes = [plain["gap"]]
        for mesh in meshes[1:]:
            on_meshes.append(edge_gap(whole_run(folder, name, mesh, "standard", plain["store"])))
        larger = [whole_run(folder, name, 4, basis, last) for basis in "BC"]
        larger.append(whole_run(folder, name, 4, "P", str(larger[-1].path)))
        in_bases = [edge_gap(each) for each in larger]
        limit = beyond([n**3 for n in meshes], on_meshes) - plain["gap"]
        limit += beyond([each.dataset.sizes["band"] for each in larger[:2]], in_bases[:2])
        limit += in_bases[2] - in_bases[1]
        print_row(
            name,
            f"{plain['gap']:.3f}",
            *(", ".join(f"{gap:.3f}" for gap in gaps) for gaps in (on_meshes[1:], in_bases)),
            f"{limit:.3f}",
            f"{result['gap']:.3f} ± {result['error']:.3f}",
            f"{qsgw_dask.open_run(plain['store']).report()['limit_distance']:.2f}",
            ", ".join(f"{window_shift(folder, name, basis, last):+.3f}" for basis in "AC"),
            f"{result['window_shift']['gap']:+.3f}",
        )

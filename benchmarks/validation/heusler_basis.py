"""How the moment of Ni2MnGa after one iteration depends on the basis, here and in ecalj."""

import json
from collections.abc import Sequence
from unittest.mock import patch

import numpy as np
from agreement import agreement
from validation.runs import DATA, Folder, martensite, print_head, print_row

import qsgw_dask
from qsgw_dask.parallel.graphs.density import DensityLoop

ECALJ = {
    basis: json.loads((DATA / f"Ni2MnGa-333-{basis}-basis.json").read_text(encoding="utf-8"))
    for basis in ("default", "larger")
}
_SMEARING = 0.01  # Ha


def one_shot(folder: Folder, accuracy: str = "standard") -> qsgw_dask.Run:
    """On the meshes of ecalj's runs, and filled by Gaussians as they were.

    The two codes cut the zone into different tetrahedra, which on a coarse density mesh would move
    the moment as much as the basis does.
    """
    step, meshes = DensityLoop.step, {x: ECALJ["default"][x] for x in ("kmesh", "density_kmesh")}
    settings = {"xc": "pbe", "iterations": 1, "accuracy": accuracy, **meshes}
    with patch.object(DensityLoop, "step", lambda *given: step(*given[:3], _SMEARING)):
        return folder.run(f"Ni2MnGa-one-shot-{accuracy}", martensite("NM"), **settings)


def report(folder: Folder, presets: Sequence[str]) -> None:
    print_head("", "PBE", "one iteration", *(f"Σ − Vxc against the {x} basis" for x in ECALJ))
    for basis, table in ECALJ.items():
        print_row(f"ecalj, {basis} basis", *(f"{x:.2f}" for x in table["moments"]), "", "")
    for accuracy in presets or ("standard", "tight"):
        run = one_shot(folder, accuracy)
        largest = (np.abs(agreement(run, table).correction).max() for table in ECALJ.values())
        print_row(f"qsgw-dask, {accuracy}", *(f"{x:.2f}" for x in (*run.dataset.moment, *largest)))

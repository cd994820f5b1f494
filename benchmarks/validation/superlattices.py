"""(InAs)n(GaSb)n in QSGW80 with spin-orbit coupling: gaps, bands and band offsets."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from measure import superlattice
from validation.runs import Folder, edge_gap, print_head, print_row

import qsgw_dask
from qsgw_dask.cli import main as qsgw
from qsgw_dask.settings import mesh_text

# The anion of each compound, and the core level that the paper aligns.
_LEVELS = {"InAs": ("As", "2p"), "GaSb": ("Sb", "3p")}
_PATH = "M=1/2,1/2,0 G X=1/2,0,0 | G Z=0,0,1/2"


def strained_bulk(compound: str) -> Atoms:
    """The crystal that continues the inner layers of that compound in a superlattice."""
    lattice = superlattice(2)
    first = 0 if compound == "InAs" else 4
    pair, (a, b, _) = lattice[first : first + 2], lattice.cell
    pair.set_cell([a, b, lattice.positions[first + 2] - lattice.positions[first]])
    return pair


def converged(n: int, folder: Folder) -> qsgw_dask.Run:
    """With two points along the axis, n = 1 has the supercell that n = 2 has with one."""
    kmesh = (4, 4, 2 if n == 1 else 1)
    return folder.run(f"InAs{n}GaSb{n}", superlattice(n), kmesh=kmesh, fraction=0.8)


def offsets(run: qsgw_dask.Run, compound: str, folder: Folder) -> np.ndarray:
    """The bulk's two edges above the superlattice's valence band, from an anion whose neighbours
    are all of that compound; n = 1 has none, and takes its only one."""
    anion, shell = _LEVELS[compound]
    bulk = folder.run(
        f"{compound}-strained", strained_bulk(compound), kmesh=(4, 4, 4), fraction=0.8
    )
    edges = run.band_offset(bulk, shell=shell, spin_orbit=True)
    own = edges.isel(atom=edges.element.values == anion)
    middle = own.isel(atom=(own.sizes["atom"] - 1) // 2)
    return np.array([middle.valence, middle.conduction])


def report(folder: Folder, layers: Sequence[str]) -> None:
    runs = {n: converged(n, folder) for n in map(int, layers or (1, 2))}
    edges = {n: [offsets(run, each, folder) for each in _LEVELS] for n, run in runs.items()}
    print_head("n", "mesh", "iterations", "LDA", "QSGW80", "with SO", "70%", "90%")
    for n, run in runs.items():
        summary, coupled = run.report(), {"spin_orbit": True}
        choices = {"iteration": 0}, {}, coupled, *(coupled | {"fraction": x} for x in (0.7, 0.9))
        gaps = (f"{edge_gap(run, **each):.3f}" for each in choices)
        print_row(n, mesh_text(summary["settings"]["kmesh"]), summary["iterations"], *gaps)
        options = "--spin-orbit", "--path", _PATH, "--window", "-2", "2.5"
        qsgw(["bands", str(run.path), *options, "-o", str(run.path.with_suffix(".png"))])
    print_head("n", "InAs valence", "conduction", "GaSb valence", "conduction", "valence offset")
    for n, (inas, gasb) in edges.items():
        print_row(n, *(f"{x:.3f}" for x in (*inas, *gasb, gasb[0] - inas[0])))

"""(InAs)n(GaSb)n in QSGW80 with spin-orbit coupling: gaps, bands and band offsets."""

from collections.abc import Sequence
from functools import partial

from ase import Atoms
from measure import superlattice
from validation.runs import Folder, edge_gap, print_head, print_row

import qsgw_dask
from qsgw_dask.analysis.pictures.bands import draw_bands
from qsgw_dask.analysis.pictures.figure import save
from qsgw_dask.settings import mesh_text

_COMPOUNDS = "InAs", "GaSb"
# A core level for each compound. The paper aligns those of the anions.
_ALIGNMENTS = ("As 2p", "Sb 3p"), ("In 2p", "Ga 3p")
_PATH = "M/2=1/4,1/4,0 G X/2=1/4,0,0 | G Z=0,0,1/2"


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


def on_papers_mesh(folder: Folder) -> qsgw_dask.Run:
    """n = 2 after two GW steps from the coarser mesh; iteration 1 of a warm start takes none."""
    settings = {"kmesh": (4, 4, 2), "fraction": 0.8, "warm_start": converged(2, folder).path}
    return folder.run("InAs2GaSb2-paper", superlattice(2), iterations=3, **settings)


def offsets(run: qsgw_dask.Run, bulk: qsgw_dask.Run, level: str) -> tuple[float, float]:
    """The bulk's two edges above the superlattice's valence band, from the atom of that element
    which is nearest to the middle of its layer."""
    element, shell = level.split()
    edges = run.band_offset(bulk, shell=shell, spin_orbit=True)
    own = edges.isel(atom=edges.element.values == element)
    count = own.sizes["atom"]
    # A layer starts with a cation, which is bonded to the other compound, and ends with an anion.
    middle = own.isel(atom=(count - 1) // 2 if level in _ALIGNMENTS[0] else count // 2)
    return middle.valence.item(), middle.conduction.item()


def report(folder: Folder, cases: Sequence[str]) -> None:
    runs = {
        n: on_papers_mesh(folder) if n == "paper" else converged(int(n), folder)
        for n in cases or ("1", "2", "paper")
    }
    bulks = [
        folder.run(f"{each}-strained", strained_bulk(each), kmesh=(4, 4, 4), fraction=0.8)
        for each in _COMPOUNDS
    ]
    print_head(
        "n", "aligned by", "InAs valence", "conduction", "GaSb valence", "conduction", "offset"
    )
    for n, run in runs.items():
        for levels in _ALIGNMENTS:
            inas, gasb = map(partial(offsets, run), bulks, levels)
            print_row(
                n, ", ".join(levels), *(f"{x:.3f}" for x in (*inas, *gasb, gasb[0] - inas[0]))
            )
        bands = run.bands(_PATH, points=80, orbitals=None, spin_orbit=True)
        save(partial(draw_bands, bands=bands, window=(-2, 2.5)), run.path.with_suffix(".png"))

    print_head("n", "mesh", "iterations", "LDA", "QSGW80", "with SO", "70%", "90%")
    for n, run in runs.items():
        summary, coupled = run.report(), {"spin_orbit": True}
        choices = {"iteration": 0}, {}, coupled, *(coupled | {"fraction": x} for x in (0.7, 0.9))
        gaps = (f"{edge_gap(run, **each):.3f}" for each in choices)
        print_row(n, mesh_text(summary["settings"]["kmesh"]), summary["iterations"], *gaps)

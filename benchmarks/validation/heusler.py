"""Non-modulated Ni2MnGa in PBE and QSGW: moments and densities of states."""

from collections.abc import Sequence

from ase import Atoms
from matplotlib.figure import Figure
from validation.runs import Folder, martensite, print_head, print_row

import qsgw_dask
from qsgw_dask.analysis.pictures.figure import COLOURS, GREY, energy_label, legend, save
from qsgw_dask.settings import mesh_text

_ITERATIONS = {"PBE": 0, "QSGW": -1}
PAPER_MOMENTS = {"PBE": 4.17, "QSGW": 4.60}
PAPER_MESH = 4, 3, 8


def paper_cell() -> Atoms:
    """A primitive cell whose `PAPER_MESH` has the points of the paper's 4×3×4 for eight atoms."""
    atoms = martensite("NM")
    a, b, c = atoms.cell
    atoms.set_cell([a, b, c - b])
    return atoms


def converged(folder: Folder, mesh: str) -> qsgw_dask.Run:
    """`mesh` is "paper", or the number of divisions along each axis."""
    name, settings = f"Ni2MnGa-{mesh}", {"xc": "pbe", "density_kmesh": [12] * 3}
    if mesh == "paper":
        return folder.run(name, paper_cell(), kmesh=PAPER_MESH, keep_cell=True, **settings)
    return folder.run(name, martensite("NM"), kmesh=[int(mesh)] * 3, **settings)


def report(folder: Folder, meshes: Sequence[str]) -> None:
    runs = [converged(folder, mesh) for mesh in meshes or ["4", "paper"]]
    print_head("", "Σ mesh", "iterations", "μB", "the paper's", "Mn", "Ni", "Ga")
    for run in runs:
        summary = run.report()
        for name, iteration in _ITERATIONS.items():
            moments = run.moments(iteration=iteration)
            spheres = moments.sphere.groupby("element").mean().sel(element=["Mn", "Ni", "Ga"])
            cycle = mesh_text(summary["settings"]["kmesh"]), summary["iterations"]
            values = moments.total.item(), PAPER_MOMENTS[name], *spheres.values
            print_row(name, *(cycle if iteration else ("", "")), *(f"{x:.2f}" for x in values))
    save(lambda figure: _draw(figure, runs[-1]), folder.path / "Ni2MnGa.png")


def _draw(figure: Figure, run: qsgw_dask.Run) -> None:
    axes, lines = figure.subplots(), []
    for (name, iteration), colour in zip(_ITERATIONS.items(), (GREY, COLOURS[0]), strict=True):
        total = run.dos(iteration=iteration, step=0.05, orbitals=None).total
        up, down = total.sel(energy=slice(-6, 4))
        lines += axes.plot(up.energy, up, color=colour, label=name)
        axes.plot(down.energy, -down, color=colour)
    axes.axvline(0, color=GREY, linewidth=0.5)
    axes.axhline(0, color=GREY, linewidth=0.5)
    axes.set(xlim=(-6, 4), xlabel=energy_label(insulator=False), title="Ni$_2$MnGa")
    axes.set_ylabel("states / eV: spin down, up")
    legend(figure, lines)

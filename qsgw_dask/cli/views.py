"""The commands that draw a result of a run, or write it as a table, such as `qsgw bands`.

Another one needs a parser from `_add_view`, and a function that calls a method of the run and
hands `write` its picture and its rows.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsgw_dask import open_run
from qsgw_dask.cli.excitons import excitons_text
from qsgw_dask.cli.options import (
    MESH,
    add_hamiltonian,
    add_iteration,
    add_ladder_bands,
    add_resources,
    output_file,
    write,
)
from qsgw_dask.cli.parser import DONE, Commands
from qsgw_dask.cli.rows import band_rows, dos_rows, optics_rows, state_rows
from qsgw_dask.cli.tables import g0w0_text, optics_text
from qsgw_dask.errors import InputError
from qsgw_dask.settings import mesh_text

if TYPE_CHECKING:
    from qsgw_dask.results import Run


def add_commands(commands: Commands) -> None:
    add = _add_view(commands, "bands", "the band structure, beside that of the start", _bands)
    add("--path", nargs="+", metavar="POINT", help='such as "L G X | K G" or G A=1/2,0,0')
    add("--points", type=int, default=200, metavar="N", help="about this many along the path")
    _add_energy_axis(add)

    add = _add_view(commands, "dos", "the total and projected density of states", _dos)
    add("--kmesh", **MESH, help="twice the density mesh by default")
    add("--step", type=float, default=0.02, metavar="EV", help="width of the energy bins")
    _add_energy_axis(add)

    for name, help, view, mesh in (
        ("optics", "the dielectric function and ε∞", _optics, "density"),
        ("lifetimes", "quasiparticle lifetimes, or impact ionisation rates", _lifetimes, "Σ"),
        ("g0w0", "diagonal one-shot G0W0 energies from the DFT start", _g0w0, "Σ"),
    ):
        add = _add_view(commands, name, help, view, _add_store)
        add("--kmesh", **MESH, help=f"the {mesh} mesh by default")
        if view is not _g0w0:
            add_iteration(add)
        if view is _optics:
            _add_excitons(add)
        _add_window(add)
        add_resources(add)


def _add_view(
    commands: Commands,
    name: str,
    help: str,
    view: Callable[..., None],
    add_run: Callable[[argparse.ArgumentParser], None] = add_hamiltonian,
) -> Callable[..., argparse.Action]:
    """`view(run, file, **options)` does the work. Returns the function that adds its options."""
    parser = commands.add_parser(name, help=help)
    parser.set_defaults(action=partial(_show, name, view))
    add_run(parser)
    text = f"a picture (.png, .pdf, .svg) or a table (.csv); RUN-{name}.png by default"
    parser.add_argument("-o", "--out", metavar="FILE", help=text)
    return parser.add_argument


def _add_store(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="RUN.zarr")


def _add_excitons(add: Callable[..., argparse.Action]) -> None:
    add(
        "--excitons", action="store_true", help="solve the Bethe-Salpeter equation, on a finer mesh"
    )
    add("--w-kmesh", **MESH, help="of its W; the Σ mesh by default")
    add_ladder_bands(add)
    add("--broadening", type=float, metavar="EV", help="of its spectrum; 0.1 by default")
    add("--screening", metavar="rpa|ladders", help="of its W; as in the run by default")


def _add_window(add: Callable[..., argparse.Action]) -> None:
    add("--window", type=float, nargs=2, metavar=("LOW", "HIGH"), help="of the picture, in eV")


def _add_energy_axis(add: Callable[..., argparse.Action]) -> None:
    _add_window(add)
    text = "show orbitals: the heaviest, or groups like Ga, Ga:p, Fe:dxy+dxz+dyz or 0:d"
    add("--weights", nargs="*", metavar="GROUP", help=text)


def _show(name: str, view: Callable[..., None], store: str, out: str | None, **options: Any) -> int:
    run = open_run(store)
    file = output_file(f"{run.path.stem}-{name}.png" if out is None else out)
    window = options.get("window")
    if window and not (all(map(math.isfinite, window)) and window[0] < window[1]):
        raise InputError("window must be two energies, the lower first")
    view(run, file, **options)
    print(file)
    return DONE


def _bands(
    run: "Run", file: Path, path: list[str] | None, window: Any, weights: Any, **options: Any
) -> None:
    from qsgw_dask.analysis.pictures.bands import draw_bands

    orbitals = None if weights is None else _resolution(weights)
    bands = run.bands(path and " ".join(path), orbitals=orbitals, **options)
    draw = partial(draw_bands, bands=bands, window=window, weights=weights)
    write_view(run, bands, file, draw, partial(band_rows, bands, weights))


def _dos(run: "Run", file: Path, window: Any, weights: Any, **options: Any) -> None:
    from qsgw_dask.analysis.pictures.dos import draw_dos

    dos = run.dos(orbitals=_resolution(weights), **options)
    draw = partial(draw_dos, dos=dos, window=window, weights=weights)
    write_view(run, dos, file, draw, partial(dos_rows, dos, weights))


def _optics(run: "Run", file: Path, window: Any, **options: Any) -> None:
    from qsgw_dask.analysis.pictures.optics import draw_optics

    optics = run.optics(**options)
    print((excitons_text if options["excitons"] else optics_text)(optics))
    draw = partial(draw_optics, optics=optics, window=window)
    write_view(run, optics, file, draw, partial(optics_rows, optics))


def _lifetimes(run: "Run", file: Path, window: Any, **options: Any) -> None:
    from qsgw_dask.analysis.pictures.quasiparticles import draw_lifetimes

    states = run.lifetimes(**options)
    draw = partial(draw_lifetimes, states=states, window=window)
    write_view(run, states, file, draw, partial(state_rows, states))


def _g0w0(run: "Run", file: Path, window: Any, **options: Any) -> None:
    from qsgw_dask.analysis.pictures.quasiparticles import draw_g0w0

    states = run.g0w0(**options)
    print(g0w0_text(states))
    draw = partial(draw_g0w0, states=states, window=window)
    write_view(run, states, file, draw, partial(state_rows, states))


def write_view(run: "Run", dataset: Any, file: Path, draw: Callable[..., None], rows: Any) -> None:
    text, mesh = run._computed(dataset.attrs["method"]), dataset.attrs.get("kmesh")
    write(file, draw, f"{text} on {mesh_text(mesh)}" if mesh else text, rows)


def _resolution(groups: list[str] | None) -> str:
    """Named groups may pick any m; those that are chosen for the user are whole shells."""
    return "lm" if groups else "l"

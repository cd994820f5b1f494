"""`qsgw wannier`: Wannier functions, and the files of Wannier90."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qsgw_dask import open_run
from qsgw_dask.cli.options import MESH, add_hamiltonian
from qsgw_dask.cli.parser import DONE, Commands
from qsgw_dask.cli.tables import SPINS, aligned
from qsgw_dask.settings import mesh_text


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("wannier", help="Wannier functions, and files for Wannier90")
    parser.set_defaults(action=wannier)
    add_hamiltonian(parser)
    add_orbitals(add := parser.add_argument)
    add("-o", "--out", metavar="PREFIX", help="of the files; RUN-wannier by default")
    add("--kmesh", **MESH, help="chosen from the cell by default")


def add_orbitals(add: Callable[..., argparse.Action]) -> None:
    text = "such as Si:s+p, V:dxy+dxz+dyz or 0:d"
    add("--orbitals", nargs="+", required=True, metavar="GROUP", help=text)
    for name, text in (("window", "they are made of"), ("frozen", "they hold exactly")):
        text = f"the states that {text}, in eV; chosen from the orbitals by default"
        add(f"--{name}", type=float, nargs=2, metavar=("LOW", "HIGH"), help=text)


def wannier(store: str, orbitals: list[str], out: str | None, **options: Any) -> int:
    out = out or f"{Path(store).resolve().stem}-wannier"
    found = open_run(store).wannier(orbitals, out, **options)
    spins = SPINS if found.sizes["spin"] == 2 else ["both"]
    rows = [("spin", "window (eV)", "frozen (eV)", "rms error (meV)")]
    for spin, name in enumerate(spins):
        one = found.isel(spin=spin)
        ends = ("{:.2f} to {:.2f}".format(*each.values) for each in (one.window, one.frozen))
        rows.append((name, next(ends), next(ends), f"{1000 * one.error.item():.1f}"))
    count, mesh = found.sizes["function"], mesh_text(found.kmesh)
    print(f"{found.formula}, {found.method}: {count} Wannier functions on {mesh}\n{aligned(rows)}")
    print(*found.attrs["files"], sep="\n")
    return DONE

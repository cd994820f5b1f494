"""The options of every command that looks at a run, and the files that they write."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qsgw_dask.errors import InputError
from qsgw_dask.io.output import Rows, writable, write_picture, write_table

MESH: dict[str, Any] = {"type": int, "nargs": 3, "metavar": "N"}
_PICTURES = (".png", ".pdf", ".svg")


def add_hamiltonian(parser: argparse.ArgumentParser) -> None:
    """The run, and the arguments that the methods of `Run` share."""
    parser.add_argument("store", metavar="RUN.zarr")
    add = parser.add_argument_group("Hamiltonian").add_argument
    add_iteration(add)
    add("--fraction", type=float, metavar="F", help="another share of ΔVxc, without a new cycle")
    add("--spin-orbit", action="store_true", help="add spin-orbit coupling")


def add_iteration(add: Callable[..., argparse.Action]) -> None:
    add(
        "--iteration", type=int, default=-1, metavar="N", help="0 is the start; the last by default"
    )


def add_ladder_bands(add: Callable[..., argparse.Action]) -> None:
    text = "the valence and conduction bands of the attraction; chosen by rule by default"
    add("--ladder-bands", type=int, nargs=2, metavar=("V", "C"), help=text)


def add_resources(add: Callable[..., argparse.Action]) -> None:
    workers = "local workers, by default one a core or GPU; or those to expect on a scheduler"
    add("--workers", type=int, metavar="N", help=workers)
    add("--memory", metavar="4GB", help="memory for each worker")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    add("--tls", nargs=3, metavar=("CA", "CERT", "KEY"), help="PEM files for a tls:// scheduler")
    add("--device", metavar="cpu|gpu", help="where the GW tasks run; cpu by default")


def output_file(name: str) -> Path:
    """Checked before anything is computed."""
    path = Path(name)
    if path.suffix.lower() not in (*_PICTURES, ".csv"):
        raise InputError(f"cannot write '{name}': it must end in {', '.join(_PICTURES)} or .csv")
    return writable(name)


def write(path: Path, draw: Callable[[Any], None], caption: str, rows: Callable[[], Rows]) -> None:
    """The table, whose first row is its header, or the picture."""
    from qsgw_dask.analysis.pictures.caption import captioned

    if path.suffix.lower() in _PICTURES:
        write_picture(path, captioned(draw, caption))
    else:
        write_table(path, rows())

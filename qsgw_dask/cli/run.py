"""`qsgw run`."""

import argparse
import sys
from contextlib import suppress
from typing import Any

from qsgw_dask import open_run
from qsgw_dask.cli.options import MESH, add_ladder_bands, add_resources
from qsgw_dask.cli.parser import DONE, NOT_CONVERGED, Commands
from qsgw_dask.cli.tables import history_text


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("run", help="run a calculation, or resume it")
    parser.set_defaults(action=run)
    add_input(parser, "the store; named after INPUT by default")


def add_input(
    parser: argparse.ArgumentParser, store_help: str, out: str = "RUN.zarr", spinors: bool = True
) -> None:
    parser.add_argument(
        "input", metavar="INPUT", help="a structure file, or a TOML file of settings"
    )
    parser.add_argument("-o", "--out", metavar=out, help=store_help)
    add_settings(parser, spinors)


def add_settings(parser: argparse.ArgumentParser, spinors: bool = True) -> None:
    """Values are checked in `settings`, so that TOML and Python get the same messages."""
    switch: dict[str, Any] = {"action": "store_true", "default": None}
    add = parser.add_argument_group("physics").add_argument
    add("--kmesh", **MESH, help="Γ-centred mesh for Σ; chosen from the cell by default")
    add("--density-kmesh", **MESH, help="Γ-centred mesh for the density")
    add("--iterations", type=int, metavar="N", help="stop after N updates in all; 0 is plain DFT")
    add("--xc", metavar="lda|pbe", help="the starting functional; lda by default")
    add("--fraction", type=float, help="share of ΔVxc; 1 by default, 0.8 is QSGW80")
    add("--ladders", **switch, help="QSGŴ: electron and hole attract each other in the screening")
    add_ladder_bands(add)
    if spinors:
        add(
            "--spin-orbit", **switch, help="spinors with spin-orbit coupling, all through the cycle"
        )
    text = "starting moment of each atom in μB: a number, or a Cartesian vector X,Y,Z"
    add("--moments", type=_moment, nargs="+", metavar="M", help=text)
    add("--charge", type=float, metavar="Q", help="electrons to remove from the cell as given")
    add("--accuracy", metavar="fast|standard|tight", help="basis and cut-off presets")
    add(
        "--numerics",
        nargs="+",
        metavar="NAME=VALUE",
        help="single cut-offs, over the preset's",
        type=_assignment,
        action=_Table,
    )
    add("--precision", metavar="double|mixed", help="arithmetic of the large products")
    add("--exact", **switch, help="double precision, and no shortcut that has a tolerance")
    add("--symmetry", action=argparse.BooleanOptionalAction, help="use symmetry; on by default")
    add("--keep-cell", **switch, help="do not reduce the cell to a primitive one")
    text = "isolate a layer in vacuum from its images; on by default"
    add("--slab", action=argparse.BooleanOptionalAction, help=text)
    add("--structure-index", type=int, metavar="I", help="which structure of the file, from 0")
    add = parser.add_argument_group("store and resources").add_argument
    add("--keep", nargs="+", metavar="z|pi|w", help="leave these arrays in the store")
    add("--edges", action=argparse.BooleanOptionalAction, help="end with a search for the true gap")
    add("--overwrite", **switch, help="replace the run in the store")
    add(
        "--warm-start",
        metavar="RUN.zarr",
        help="take the first ΔVxc from this run of the same atoms",
    )
    add_resources(add)
    add("--performance-report", metavar="FILE.html", help="write Dask's report of the run")


def _moment(text: str) -> float | list[float]:
    with suppress(ValueError):
        if len(numbers := [float(each) for each in text.split(",")]) in (1, 3):
            return numbers if numbers[1:] else numbers[0]
    raise argparse.ArgumentTypeError(
        f"'{text.strip()}' is neither a number nor X,Y,Z, as in 0,0,2.5"
    )


def _assignment(text: str) -> tuple[str, float | str]:
    """A value that is no number is refused with the other settings, which know its range."""
    name, sign, value = map(str.strip, text.partition("="))
    if not sign:
        raise argparse.ArgumentTypeError(f"'{text}' is not NAME=VALUE, as in lmax=8")
    try:
        return name, float(value)
    except ValueError:
        return name, value


class _Table(argparse.Action):
    """Gathers the pairs of an option, however often it is given."""

    def __call__(self, _: Any, namespace: argparse.Namespace, pairs: Any, __: Any = None) -> None:
        setattr(namespace, self.dest, (getattr(namespace, self.dest) or {}) | dict(pairs))


def run(input: str, out: str | None, **options: Any) -> int:
    from qsgw_dask.runs.running import run_cycle

    path, done = run_cycle(input, out, None, options)
    print(history_text(open_run(path).report()))
    if not done:
        print(f"qsgw: not converged; {path} is kept, and --iterations goes on", file=sys.stderr)
    return DONE if done else NOT_CONVERGED

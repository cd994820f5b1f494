"""`qsgw export`: a result in a file for another program."""

from typing import Any

from qsgw_dask import open_run
from qsgw_dask.cli.options import MESH, add_hamiltonian
from qsgw_dask.cli.parser import DONE, Commands
from qsgw_dask.exports import QUANTITIES


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("export", help="a density, bands or DOS for another program")
    parser.set_defaults(action=export)
    add_hamiltonian(parser)
    add = parser.add_argument
    add("--format", required=True, choices=list(QUANTITIES))
    add("-o", "--out", required=True, metavar="FILE", help="a folder for boltztrap")
    text = "; ".join(f"{name}: {', '.join(each)}" for name, each in QUANTITIES.items())
    add("--quantity", metavar="NAME", help=f"by default the format's first. {text}")
    add("--spacing", type=float, metavar="Å", help="of a cube's points; 0.08 by default")
    add("--kpoint", metavar="POINT", help="of a state: a label, or fractions like 1/2,0,0")
    add("--band", type=int, metavar="N", help="of a state, from 0")
    add("--spin", type=int, metavar="0|1", help="of a magnet's state: up or down")
    add("--path", nargs="+", metavar="POINT", help="of the bands, as for qsgw bands")
    add("--points", type=int, metavar="N", help="about this many along the path")
    add("--kmesh", **MESH, help="of the DOS, the Fermi surface or BoltzTraP2")
    add("--step", type=float, metavar="EV", help="width of the energy bins of the DOS")


def export(store: str, format: str, out: str, path: list[str] | None, **options: Any) -> int:
    options["path"] = path and " ".join(path)
    open_run(store).export(format, out, **{x: y for x, y in options.items() if y is not None})
    print(out)
    return DONE

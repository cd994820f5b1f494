"""`qsgw converge`: a gap with its error."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

from qsgw_dask import open_run
from qsgw_dask.cli.options import write_picture
from qsgw_dask.cli.parser import DONE, NOT_CONVERGED, Commands
from qsgw_dask.cli.run import add_input
from qsgw_dask.cli.tables import extrapolation_text
from qsgw_dask.errors import InputError

_MESHES = range(2, 9)


def add_commands(commands: Commands) -> None:
    summary = "extrapolate the gap over meshes and presets, with an error"
    parser = commands.add_parser("converge", help=summary)
    parser.set_defaults(action=_converge)
    add_input(parser, "for the runs and the picture; named after INPUT by default", "FOLDER")
    add = parser.add_argument
    add(
        "--meshes", type=int, default=3, choices=_MESHES, metavar="N", help="how many; 3 by default"
    )
    add("--spin-orbit", action="store_true", help="add spin-orbit coupling to each gap")
    add("--json", action="store_true", dest="as_json", help="print JSON")


def _converge(
    input: str, out: str | None, meshes: int, spin_orbit: bool, as_json: bool, **options: Any
) -> int:
    from qsgw_dask.analysis.extrapolation import extrapolate
    from qsgw_dask.analysis.pictures.caption import captioned
    from qsgw_dask.analysis.pictures.extrapolation import draw_extrapolation
    from qsgw_dask.methods.qsgw import StoppingRule
    from qsgw_dask.runs.series import run_series
    from qsgw_dask.units import HARTREE

    folder, rows = Path(out or f"{Path(input).stem}-converge"), []
    if (folder / "zarr.json").exists():
        raise InputError(f"{folder} is a store; converge needs a folder for several")
    for run in map(open_run, run_series(input, folder, meshes, options)):
        report = run.report()
        if not report["converged"]:
            print(f"qsgw: {run.path} is not converged; --iterations goes on", file=sys.stderr)
            return NOT_CONVERGED
        known = None if spin_orbit else report["fundamental_gap"]
        if not (gap := known or run.band_edges(spin_orbit=spin_orbit).gap.item()):
            raise InputError(f"{run.path} has no gap to extrapolate")
        row = {name: report["settings"][name] for name in ("kmesh", "accuracy")}
        rows.append(row | {"iterations": report["iterations"], "gap": gap, "store": str(run.path)})
    result = {
        "formula": report["formula"],
        **extrapolate(rows, StoppingRule.tolerance * HARTREE),
        "runs": rows,
    }
    text = f"{report['method']}{' + SO' * spin_orbit} from {report['settings']['xc'].upper()}"
    draw = partial(draw_extrapolation, result=result)
    write_picture(folder / "gap.png", captioned(draw, f"{text}, each run warm from the one before"))
    print(json.dumps(result, indent=2) if as_json else extrapolation_text(result))
    return DONE

"""`qsgw_dask.converge`: the runs that lead to the limit, and what they give."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsgw_dask.analysis.extrapolation import extrapolate
from qsgw_dask.analysis.limit import limit_result
from qsgw_dask.errors import CalculationError, InputError
from qsgw_dask.io.inputs import Source, default_name, load_input
from qsgw_dask.methods.qsgw import StoppingRule
from qsgw_dask.parallel.progress.display import notify
from qsgw_dask.results import Run
from qsgw_dask.runs.series import run_series, run_with_limit
from qsgw_dask.units import HARTREE

if TYPE_CHECKING:
    from distributed import Client

# The cheap steps towards the limit rest on the head of W in a bulk crystal.
_SLAB_MESHES = 3
# docs/basis-limit.md has the study.
_WINDOW_WARNING = (
    "Warning: the errors leave out that ΔVxc is a constant above a window of energy. A wider one"
    " can move a gap by far more than they say, in oxides by 0.2 to 0.5 eV; compare a run"
    " with --numerics outer_window=10"
)


class NotConverged(CalculationError):
    """A run that has reached its limit of iterations first."""


def converge(
    source: Source,
    out: str | os.PathLike[str] | None,
    client: "Client | None",
    spin_orbit: bool,
    options: dict[str, Any],
    meshes: int | None = None,
) -> dict[str, Any]:
    """With a number of `meshes`, from whole runs, as a slab always is."""
    folder = Path(out or f"{default_name(source)}-converge")
    rows: list[dict[str, Any]] = []
    if (folder / "zarr.json").exists():
        raise InputError(f"{folder} is a store; converge needs a folder for several")
    if meshes is None and load_input(source, options)[0].slab is not None:
        meshes = _SLAB_MESHES
    stores = (
        run_series(source, folder, meshes, options)
        if meshes
        else run_with_limit(source, folder, client, options)
    )
    for run in map(Run, stores):
        report = run.report()
        if not report["converged"]:
            raise NotConverged(f"{run.path} is not converged; --iterations goes on")
        gap = None if spin_orbit else report["fundamental_gap"]
        gap = run.band_edges(spin_orbit=spin_orbit).gap.item() if gap is None else gap
        if meshes and not gap:
            raise InputError(f"{run.path} has no gap to extrapolate; a metal needs no --meshes")
        row = {name: report["settings"][name] for name in ("kmesh", "accuracy")}
        rows.append(row | {"iterations": report["iterations"], "gap": gap, "store": str(run.path)})
    floor, gaps = StoppingRule.tolerance * HARTREE, [each["gap"] for each in rows]
    coupled = spin_orbit or report["settings"].get("spin_orbit", False)
    method = f"{report['method']}{' + SO' * coupled} from {report['settings']['xc'].upper()}"
    found = extrapolate(rows, floor) if meshes else limit_result(report, gaps, floor)
    outer = report["settings"].get("numerics", {}).get("outer_window")
    if not outer and "without_window" not in found:
        notify(_WINDOW_WARNING)
    return {"formula": report["formula"], "method": method, "runs": rows} | found

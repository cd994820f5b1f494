"""`qsgw report`: the convergence history, and tables of what the run found."""

import json
import math
from functools import partial
from typing import TYPE_CHECKING, Any

from qsgw_dask import open_run
from qsgw_dask.analysis.statement import computed
from qsgw_dask.cli import tables
from qsgw_dask.cli.options import add_hamiltonian, output_file, write
from qsgw_dask.cli.parser import DONE, Commands
from qsgw_dask.cli.rows import history_rows
from qsgw_dask.cli.semiconductor import semiconductor_text
from qsgw_dask.errors import InputError

if TYPE_CHECKING:
    from xarray import Dataset

# The name after --show; the method of `Run`, which is also the key in the JSON; and its text.
_TABLES = {
    "edges": ("band_edges", tables.edges_text),
    "masses": ("effective_masses", tables.masses_text),
    "semiconductor": ("semiconductor", semiconductor_text),
    "moments": ("moments", tables.moments_text),
    "vacuum": ("vacuum", tables.vacuum_text),
    "core-levels": ("core_levels", tables.core_levels_text),
}


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("report", help="what a finished or running calculation found")
    parser.set_defaults(action=_report)
    add_hamiltonian(parser)
    add = parser.add_argument
    add("--json", action="store_true", dest="as_json", help="print JSON")
    add("-o", "--out", metavar="FILE", help="the history as a picture (.png, .pdf, .svg) or .csv")
    names: dict[str, Any] = {"choices": list(_TABLES), "metavar": "|".join(_TABLES)}
    add("--show", nargs="+", action="extend", default=[], **names, help="add these tables")
    add = parser.add_argument_group("masses").add_argument
    add("--kpoint", metavar="POINT", help="such as L or 1/2,0,0; the band edges by default")
    add("--bands", type=int, nargs="+", metavar="N", help="at that point, counted from 0")
    vector: dict[str, Any] = {"type": float, "nargs": 3, "metavar": ("X", "Y", "Z")}
    add("--direction", **vector, action="append", dest="directions", help="Cartesian; repeatable")


def _report(store: str, as_json: bool, out: str | None, show: list[str], **choice: Any) -> int:
    extra = {"masses": {name: choice.pop(name) for name in ("kpoint", "bands", "directions")}}
    if "masses" not in show and any(each is not None for each in extra["masses"].values()):
        raise InputError("--kpoint, --bands and --direction go with --show masses")
    run, file = open_run(store), None if out is None else output_file(out)
    report = run.report(**choice)
    chosen = choice != {"iteration": -1, "fraction": None, "spin_orbit": False}
    own = run.report() if chosen else report
    texts = ["\n".join([*own["warnings"], tables.history_text(own)])]
    if report["history"] and chosen:
        texts[0] += "\n" + tables.choice_text(report, **choice)
    for name in dict.fromkeys(show):
        method, text = _TABLES[name]
        arguments = choice | extra.get(name, {})
        if name == "semiconductor":
            del arguments["spin_orbit"]
        dataset = getattr(run, method)(**arguments)
        report[method] = plain(dataset)
        texts.append(text(dataset))
    if file is not None:
        from qsgw_dask.analysis.pictures.history import draw_history

        if not report["history"]:
            raise InputError(f"{run.path} has no finished iteration yet")
        write(file, partial(draw_history, report=own), computed(own), partial(history_rows, report))
    print(json.dumps(report, indent=2) if as_json else "\n\n".join(texts))
    return DONE


def plain(dataset: "Dataset") -> dict[str, Any]:
    """Nested lists, with null for NaN, which JSON does not have."""

    def finite(value: Any) -> Any:
        if isinstance(value, list):
            return [finite(each) for each in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return {str(name): finite(each.values.tolist()) for name, each in dataset.variables.items()}

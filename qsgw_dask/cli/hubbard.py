"""`qsgw hubbard`: the bare, screened and constrained-RPA interaction of Wannier functions."""

import json
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

from qsgw_dask import open_run
from qsgw_dask.cli.options import MESH, add_iteration, add_resources, output_file
from qsgw_dask.cli.parser import DONE, Commands
from qsgw_dask.cli.report import plain
from qsgw_dask.cli.tables import aligned
from qsgw_dask.cli.views import write_view
from qsgw_dask.cli.wannier import add_orbitals
from qsgw_dask.io.output import Column
from qsgw_dask.settings import mesh_text

if TYPE_CHECKING:
    from xarray import Dataset


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("hubbard", help="U, U′ and J in the constrained RPA")
    parser.set_defaults(action=hubbard)
    add = parser.add_argument
    add("store", metavar="RUN.zarr")
    add_orbitals(add)
    add("--kmesh", **MESH, help="the Σ mesh by default")
    add("-o", "--out", metavar="FILE", help="U(ω), as a picture or a table (.csv)")
    add("--json", action="store_true", dest="as_json", help="for programs")
    add_iteration(add)
    add_resources(add)


def hubbard(store: str, out: str | None, as_json: bool, **options: Any) -> int:
    run, file = open_run(store), None if out is None else output_file(out)
    found = run.hubbard(**options)
    parts = {"dynamic_real": found.dynamic.real, "dynamic_imag": found.dynamic.imag}
    whole = found.attrs | plain(found.drop_vars("dynamic").assign(parts))
    print(json.dumps(whole, indent=2) if as_json else _text(found))
    if file is not None:
        from qsgw_dask.analysis.pictures.hubbard import draw_hubbard

        write_view(run, found, file, partial(draw_hubbard, found=found), partial(_rows, found))
    return DONE


def _text(found: "Dataset") -> str:
    rows: list[Sequence[Any]] = [("atom", "interaction", "U (eV)", "U′ (eV)", "J (eV)")]
    elements = dict(zip(found.atom.values, found.element.values, strict=True))
    for site, kind in product(found.site.values, found.kind.values):
        means = found.on_site.sel(site=site, kind=kind).values
        rows.append((f"{elements[site]} {site}", kind, *means))
    windows = " and ".join("{:.2f} to {:.2f} eV".format(*each) for each in found.window.values)
    title = f"{found.formula}, {found.method} on {mesh_text(found.kmesh)}"
    count = found.sizes["function"]
    return f"{title}: {count} Wannier functions of the states from {windows}\n{aligned(rows)}"


def _rows(found: "Dataset") -> Iterator[Sequence[Any]]:
    """One row for each energy."""
    names = product(("constrained", "screened"), found.quantity.values, ("real", "imag"))
    columns = {
        Column(f"{part} {kind} {name}", "eV"): getattr(
            found.dynamic.sel(kind=kind, quantity=name), part
        )
        for kind, name, part in names
    }
    yield Column("energy", "eV"), *columns
    yield from zip(found.energy.values, *(each.values for each in columns.values()), strict=True)

"""How a run converged."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qsgw_dask.analysis.pictures.figure import COLOURS, formula
from qsgw_dask.analysis.statement import state


def draw_history(figure: Figure, report: dict[str, Any]) -> None:
    """The gap and the moment, if there are any, above the change of ΔVxc."""
    history = report["history"]
    panels = [
        (name, label, scale)
        for name, label, scale in (
            ("gap", "gap (eV)", 1),
            ("moment", "moment ($μ_B$)", 1),
            ("site_moment", "in a sphere ($μ_B$)", 1),
            ("change", "change (meV)", 1000),
        )
        if any(abs(entry[name] or 0) * scale > 1e-4 for entry in history)
    ] or [("gap", "gap (eV)", 1)]
    figure.set_size_inches(3.6, 0.7 + 1.25 * len(panels))
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, colour, (name, label, scale) in zip(column, COLOURS, panels, strict=False):
        known = [entry for entry in history if entry[name] is not None]
        values = [scale * entry[name] for entry in known]
        axes.plot([entry["iteration"] for entry in known], values, "o-", color=colour, ms=3.5)
        axes.set(ylabel=label, yscale="log" if name == "change" else "linear")
        axes.margins(y=0.12)
    column[0].set_title(f"{formula(report['formula'])}, {state(report).partition(' on ')[0]}")
    column[-1].set(xlabel="iteration", xlim=(-0.3, report["iterations"] + 0.3))
    column[-1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.align_ylabels()

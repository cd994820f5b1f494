"""A run as a piece of HTML, for a notebook or the dashboard. All text is escaped here."""

import html
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from qsgw_dask.settings import mesh_text
from qsgw_dask.units import HARTREE

_CELL = "padding: 2px 16px 2px 0; background: none; overflow-wrap: anywhere; text-align: "


def panel(
    title: str,
    facts: Mapping[str, str],
    history: Sequence[dict[str, Any]],
    notices: Iterable[str] = (),
    links: Iterable[tuple[str, str]] = (),
) -> str:
    """The facts beside the store's `history`, above notices and links of a name and an address."""
    listed = "".join(
        f"<tr>{_cell('th', name, 'left')}{_cell('td', value, 'left')}</tr>"
        for name, value in facts.items()
    )
    lines = [_escaped(each) for each in notices]
    lines += [
        f'{_escaped(name)}: <a href="{_escaped(address)}" target="_blank">{_escaped(address)}</a>'
        for name, address in links
    ]
    # Without these classes, Jupyter sets the text between two dollar signs as a formula.
    return (
        f'<div class="qsgw tex2jax_ignore mathjax_ignore"><h3>{_escaped(title)}</h3>'
        '<div style="display: flex; flex-wrap: wrap; gap: 8px 48px; align-items: flex-start">'
        f'<table class="facts" style="margin: 0; width: 34em; table-layout: auto">{listed}</table>'
        f"{_history_table(history)}</div>"
        f'<p style="font-size: smaller">{"<br>".join(lines)}</p></div>'
    )


def stored_panel(attributes: Mapping[str, Any], path: Path) -> str:
    """The summary of the run whose store has these attributes."""
    history, settings = attributes["history"], attributes["settings"]
    facts = {"state": "no iteration is finished yet"}
    if history:
        state = "converged" if history[-1]["converged"] else "not converged"
        facts = {
            "state": f"{state} after iteration {len(history) - 1}" if history[1:] else "DFT only"
        }
        facts |= results(history[-1], is_magnetic(history))
    facts |= {
        "start": settings["xc"].upper(),
        "share of ΔVxc": f"{settings['fraction']:g}",
        "Σ mesh": mesh_text(settings["kmesh"]),
        "density mesh": mesh_text(settings["density_kmesh"]),
        "accuracy": f"{settings['accuracy']}, in {settings['precision']} precision",
        "store": str(path),
    }
    return panel(f"QSGW run of {attributes['structure']['formula']}", facts, history)


def results(summary: dict[str, Any], magnetic: bool) -> dict[str, str]:
    """The gap, moment and change of one entry of the history, as far as it has them."""
    found = {"gap": f"{summary['gap'] * HARTREE:.3f} eV"}
    if magnetic:
        found["moment"] = f"{summary['moment']:.3f} μB"
    if summary["change"] is not None:
        found["change"] = f"{summary['change'] * HARTREE * 1000:.1f} meV"
    return found


def is_magnetic(history: Sequence[dict[str, Any]]) -> bool:
    return any(entry["moment"] for entry in history)


def _history_table(history: Sequence[dict[str, Any]]) -> str:
    if not history:
        return ""
    magnetic = is_magnetic(history)
    rows = [
        {
            "iteration": str(number),
            **results(entry, magnetic),
            "time": f"{sum(entry['seconds'].values()):.1f} s",
        }
        for number, entry in enumerate(history)
    ]
    lines = ["".join(_cell("th", name, "right") for name in rows[-1])]
    lines += ["".join(_cell("td", row.get(name, ""), "right") for name in rows[-1]) for row in rows]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<table class="history" style="margin: 0">{body}</table>'


def _cell(tag: str, text: str, side: str) -> str:
    wrap = "; white-space: nowrap" if tag == "th" else ""
    return f'<{tag} style="{_CELL}{side}{wrap}">{_escaped(text)}</{tag}>'


def _escaped(text: str) -> str:
    """A file name may hold bytes that are not UTF-8, which no message could carry."""
    return html.escape(text.encode(errors="backslashreplace").decode())

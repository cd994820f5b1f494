"""Results as text for the terminal."""

import math
from collections.abc import Iterable, Sequence
from itertools import count, product
from typing import TYPE_CHECKING, Any

from qsgw_dask.analysis.statement import computed, point_text, state
from qsgw_dask.settings import mesh_text

if TYPE_CHECKING:
    from xarray import Dataset

SPINS = ("up", "down")
VOIGT = (0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)


def history_text(report: dict[str, Any]) -> str:
    """The table of the iterations, and a closing line that can be quoted alone."""
    history = report["history"]
    if not history:
        return f"{report['formula']}: {state(report)}"
    sites = ["largest in a sphere"] * any(entry["site_moment"] for entry in history)
    steps = ["GW step"] * any(entry["draft"] or entry["limit"] for entry in history)
    rows = [("iteration", "gap (eV)", "moment (μB)", *sites, "change (meV)", "seconds", *steps)]
    for entry in history:
        change = "" if entry["change"] is None else f"{1000 * entry['change']:.1f}"
        found = entry["gap"], entry["moment"], *[entry["site_moment"] or ""] * len(sites)
        kind = "limit" if entry["limit"] else "draft" if entry["draft"] else "full" * bool(change)
        step = [kind] * len(steps)
        rows.append((entry["iteration"], *found, change, f"{entry['seconds']:.1f}", *step))
    lines = [aligned(rows)]
    if report["moment_vectors"]:
        lines.append(_vectors_text(count(), report["moment_vectors"], report["orbital_moments"]))
    if (error := report["interpolation_error"]) is not None:
        lines.append(
            f"Estimated error of the bands between the points of the Σ mesh: {error:.2f} eV"
        )
    if (distance := report["limit_distance"]) is not None:
        lines.append(
            f"By a rule of thumb, the {'gap is' if report['gap'] else 'bands are'} about"
            f" {distance:.1g} eV from the limit of mesh and basis; qsgw converge finds it"
        )
    lines.append(f"{report['formula']}: {computed(report)}, {state(report)}; {_results(report)}")
    return "\n".join(lines)


def _vectors_text(atoms: Iterable[Any], spin_ax: Any, orbital_ax: Any) -> str:
    head = "atom", *(f"{kind} {axis}" for kind in ("spin", "orbital") for axis in "xyz")
    rows = [(atom, *x, *y) for atom, x, y in zip(atoms, spin_ax, orbital_ax, strict=False)]
    return f"Moments in the spheres (μB)\n{aligned([head, *rows])}"


def _results(report: dict[str, Any]) -> str:
    if report["fundamental_gap"] is None:
        text = f"gap {report['gap']:.3f} eV on the density mesh"
    elif report["edges"]:
        start, end = (point_text(each["label"], each["kpoint"]) for each in report["edges"])
        where = f"at {start}" if start == end else f"from {start} to {end}"
        text = f"gap {report['fundamental_gap']:.3f} eV {where}"
    else:
        text = "no gap"
    if any(abs(each) > 5e-4 for each in (report["moment"], *report["site_moments"])):
        sites = " ".join(f"{each:z.3f}" for each in report["site_moments"])
        text += f", moment {report['moment']:z.3f} μB" + f" (in the spheres {sites})" * bool(sites)
    return text


def extrapolation_text(result: dict[str, Any]) -> str:
    rows: list[Sequence[Any]] = [("mesh", "accuracy", "iterations", "gap (eV)")]
    for run in result["runs"]:
        rows.append((mesh_text(run["kmesh"]), run["accuracy"], run["iterations"], run["gap"]))
    parts = (
        "Limit of the meshes: {mesh_limit:.3f} ± {mesh_error:.3f} eV\n"
        "Shift by the preset: {preset_shift:+.3f} ± {preset_error:.3f} eV\n"
        "{formula}: gap {gap:.3f} ± {error:.3f} eV"
    )
    return f"{aligned(rows)}\n{parts.format(**result)}"


def limit_text(result: dict[str, Any]) -> str:
    """The shifts that each step gives, and a closing line that can be quoted alone."""
    plain, limit = result["runs"]
    columns = {"gap": "gap (eV)"} if plain["gap"] or limit["gap"] else {}
    columns |= {"moment": "moment (μB)"} if "moment" in result else {}
    columns |= {"width": "band width (eV)"} if "band_width" in result else {}
    found = _limits_text(result)
    steps = [
        *((f"Σ mesh {mesh_text(each['kmesh'])}", each) for each in result["mesh_shifts"][1:]),
        ("limit of the mesh", result["mesh_shift"]),
        *((f"{each['bands']} bands", each) for each in result["basis_shifts"][1:]),
        ("limit of the basis", result["basis_shift"]),
        *[("self-consistency", result["cycle_shift"])] * (not plain["gap"]),
    ]
    if "without_window" in result:
        steps.append(("without the window", result["window_shift"]))
        found += f"; without the window of ΔVxc, {_limits_text(result['without_window'])}"
    rows = [("shift by", *columns.values())]
    rows += [(label, *(f"{each[name]:+z.3f}" for name in columns)) for label, each in steps]
    start = f"Σ mesh {mesh_text(plain['kmesh'])} and {result['basis_shifts'][0]['bands']} bands"
    return "\n".join(
        [
            f"With {start}: " + (f"gap {plain['gap']:.3f} eV" if plain["gap"] else "no gap"),
            aligned(rows),
            f"The bands in the limit are in {limit['store']}",
            f"{result['formula']}: {result['method']} in the limit of mesh and basis; {found}",
        ]
    )


def _limits_text(limit: dict[str, Any]) -> str:
    found = ["gap {gap:.3f} ± {error:.3f} eV" if limit["gap"] else "no gap"]
    if "moment" in limit:
        found.append("moment {moment:z.3f} ± {moment_error:.3f} μB")
    if "band_width" in limit:
        found.append("occupied band {band_width:.2f} ± {band_width_error:.2f} eV wide")
    return ", ".join(found).format(**limit)


def choice_text(
    report: dict[str, Any], iteration: int, fraction: float | None, spin_orbit: bool
) -> str:
    """The gap and moment of another Hamiltonian than the cycle's last."""
    parts = [f"Iteration {iteration % len(report['history'])}"]
    parts += [] if fraction is None else [f"at fraction {fraction:g}"]
    parts += ["with spin-orbit coupling"] if spin_orbit else []
    return f"{' '.join(parts)}: {_results(report)}"


def edges_text(edges: "Dataset") -> str:
    if not edges.gap:
        return "Band edges: none, there is no gap"
    rows: list[Sequence[Any]] = [("edge", "energy (eV)", "k1", "k2", "k3", "point", "spin", "band")]
    for edge in edges.edge.values:
        one = edges.sel(edge=edge)
        where = *one.kpoint.values, one.label.item(), one.spin.item(), one.band.item()
        rows.append((edge, one.energy.item(), *where))
    kind = "direct" if edges.direct else "indirect"
    return f"Band edges: {kind} gap of {edges.gap.item():.3f} eV\n{aligned(rows)}"


def masses_text(masses: "Dataset") -> str:
    head = "point", "k1", "k2", "k3", "spin", "band", "energy (eV)"
    rows: list[Sequence[Any]] = [(*head, *masses.direction.values, "m1", "m2", "m3")]
    for number in range(masses.sizes["state"]):
        one = masses.isel(state=number)
        where = one.label.item(), *one.kpoint.values, one.spin.item(), one.band.item()
        rows.append((*where, one.energy.item(), *one.mass.values, *one.principal_mass.values))
    title = "Effective masses (electron masses): along Cartesian directions, and the principal ones"
    return f"{title}\n{aligned(rows)}"


def moments_text(moments: "Dataset") -> str:
    rows: list[Sequence[Any]] = [("atom", "spin", "orbital")]
    rows += zip(_atoms(moments), moments.sphere.values, moments.orbital.values, strict=True)
    rows.append(("interstitial", moments.interstitial.item(), ""))
    if "sphere_vector" not in moments:
        rows.append(("total", moments.total.item(), moments.orbital.values.sum()))
        return f"Moments (μB)\n{aligned(rows)}"
    spin_ax, orbital_ax = moments.sphere_vector.values, moments.orbital_vector.values
    spins, orbitals = [*spin_ax, moments.total_vector.values], [*orbital_ax, orbital_ax.sum(axis=0)]
    return _vectors_text([*_atoms(moments), "cell"], spins, orbitals)


def vacuum_text(vacuum: "Dataset") -> str:
    names = "ionisation_energy", "electron_affinity", "work_function"
    rows = [(name.replace("_", " "), *vacuum[name].values) for name in names]
    return f"From the vacuum level (eV)\n{aligned([('side', *vacuum.side.values), *rows])}"


def core_levels_text(levels: "Dataset") -> str:
    if not levels.sizes["shell"]:
        return "Core levels: none, every electron is valence"
    spins = levels.sizes["spin"]
    rows: list[Sequence[Any]] = [("atom", *levels.shell.values)]
    for (atom, name), spin in product(enumerate(_atoms(levels)), range(spins)):
        label = f"{name} {SPINS[spin]}" if spins == 2 else name
        rows.append((label, *levels.energy.values[spin, atom]))
    return f"Core levels (eV) from the highest occupied state\n{aligned(rows)}"


def optics_text(optics: "Dataset") -> str:
    lines = [f"{optics.formula}, {optics.method} on the {mesh_text(optics.kmesh)} mesh"]
    if optics.gap:
        suffixes = {"with local fields": "", "without local fields": "_no_local_fields"}
        lines.append(static_text(optics, suffixes))
    else:
        lines.append("ε∞: none, there is no gap on this mesh")
    lines += sheet_lines(optics)
    if "carrier_plasma_energy" in optics:
        found = (
            "plasma energy of the carriers, unscreened (eV)",
            *optics.carrier_plasma_energy.values,
        )
        lines.append(aligned([("", *"xyz"), found]))
    caveat = "; the rule does not hold with a non-local ΔVxc" if optics.attrs["fraction"] else ""
    return "\n".join([*lines, f"f-sum ratio: {optics.f_sum.item():.3f}{caveat}"])


def static_text(optics: "Dataset", suffixes: dict[str, str]) -> str:
    rows: list[Sequence[Any]] = [("ε∞", "xx", "yy", "zz", "yz", "xz", "xy")]
    for name, suffix in suffixes.items():
        rows.append((name, *(optics[f"epsilon_infinity{suffix}"].values[x] for x in VOIGT)))
    return aligned(rows)


def sheet_lines(optics: "Dataset") -> list[str]:
    if "polarisability" not in optics:
        return []
    found = "polarisability of the sheet (Å)", *optics.polarisability.values
    return [
        "ε spreads the slab over its cell, and holds only in the plane",
        aligned([("", *"xyz"), found]),
    ]


def g0w0_text(states: "Dataset") -> str:
    return (
        f"{states.formula}: G0W0 gap {states.gap.item():.3f} eV on the {mesh_text(states.kmesh)}"
        f" mesh, from {states.start_gap.item():.3f} eV in {states.attrs['start']}"
    )


def _atoms(dataset: "Dataset") -> list[str]:
    return [f"{element} {atom}" for atom, element in enumerate(dataset.element.values)]


def aligned(rows: Sequence[Sequence[Any]]) -> str:
    def text(cell: Any) -> str:
        if isinstance(cell, float):
            return "" if math.isnan(cell) else f"{cell:z.3f}"
        return str(cell)

    cells = [[text(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in cells)

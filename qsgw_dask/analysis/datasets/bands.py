"""Bands along a path, their edges and their masses, as datasets in eV."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from xarray import Dataset

from qsgw_dask.analysis.band_structure import BandStructure, Edge, along_k
from qsgw_dask.analysis.datasets.characters import characters, joined
from qsgw_dask.analysis.datasets.labels import attributes, in_ev, orbital_coordinates
from qsgw_dask.analysis.masses import (
    curvatures,
    mean_of_kramers_pairs,
    step_length,
    with_fixed_apws,
)
from qsgw_dask.analysis.projections import make_projector
from qsgw_dask.dft.basis import make_basis
from qsgw_dask.dft.multiplets import DEGENERACY
from qsgw_dask.errors import InputError
from qsgw_dask.units import BOHR

_MOST_POINTS = 100_000
_DIRECTIONS = ((1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, -1, 0), (1, 1, 1))


def bands(
    structure: BandStructure,
    start: BandStructure,
    path: str | Sequence[Any] | None,
    points: int,
    orbitals: str | None,
) -> Dataset:
    if not isinstance(points, Integral) or not 0 <= points <= _MOST_POINTS:
        raise InputError(f"points must be a whole number from 0 to {_MOST_POINTS}, not {points!r}")
    line, coordinates = structure.zone.path(path, points), orbital_coordinates(structure, orbitals)
    projector = make_projector(structure.model.layout, structure.operations[:1])
    measures = [partial(projector.weights, resolution=orbitals)] if orbitals else []
    solved, started = [], []
    for kpoint in line.kpoints_kx:
        basis = make_basis(structure.model, kpoint)
        solved.append(characters(structure, basis, measures))
        started.append(np.linalg.eigvalsh(start.hamiltonian(basis))[:, None, : structure.count])
    states, axes = joined(solved), ("spin", "k", "band")

    variables = _from_top(structure, states.energy_skn, "")
    variables |= _from_top(start, along_k(started, 1), "start_")
    if orbitals:
        variables["weight"] = (*axes, "atom", "orbital"), states.measures[0].sum(axis=1)
    if structure.magnetic and structure.components == 2:
        variables["spin_z"] = axes, states.norm_sckn[:, 0] - states.norm_sckn[:, 1]
    coordinates |= {
        "distance": ("k", line.distance_k / BOHR, {"units": "1/Å"}),
        "label": ("k", line.label_k),
    }
    variables["gap"] = in_ev((), structure.filling.gap)
    variables["kpoint"] = ("k", "axis"), line.kpoints_kx
    return Dataset(variables, coordinates, attributes(structure))


def _from_top(structure: BandStructure, energy_skn: np.ndarray, prefix: str) -> dict[str, Any]:
    """The zero is the highest occupied level on the density mesh or, in an insulator, the path."""
    zero = structure.filling.fermi
    if structure.filling.gap > 0:
        for energy_kn, occupied in zip(energy_skn, structure.occupied_s, strict=True):
            zero = energy_kn[:, :occupied].max(initial=zero)
    return {
        f"{prefix}energy": in_ev(("spin", "k", "band"), energy_skn - zero),
        f"{prefix}energy_zero": in_ev((), zero),
    }


def band_edges(structure: BandStructure) -> Dataset:
    missing = Edge(np.nan, np.full(3, np.nan), -1, -1)
    valence, conduction = edges = structure.edges or (missing, missing)
    labels, gap, direct = ["", ""], 0.0, False
    if structure.edges is not None:
        labels = [structure.zone.locate(each.kpoint, structure.operations) for each in edges]
        gap = conduction.energy - valence.energy
        # Both are the same image of their star, so equal stars give equal points.
        apart = np.linalg.norm((conduction.kpoint - valence.kpoint) @ structure.zone.reciprocal)
        direct = bool(apart < 0.01)
    return Dataset(
        {
            "gap": in_ev((), gap),
            "direct": direct,
            "energy": in_ev("edge", [each.energy - structure.top for each in edges]),
            "kpoint": (("edge", "axis"), [each.kpoint for each in edges]),
            "label": ("edge", labels),
            "spin": ("edge", [each.channel for each in edges]),
            "band": ("edge", [each.band for each in edges]),
            "energy_zero": in_ev((), structure.top),
        },
        {"edge": ["valence", "conduction"]},
        attributes(structure),
    )


def effective_masses(structure: BandStructure, kpoint: Any, directions: Any, bands: Any) -> Dataset:
    direction_dx = _directions(_DIRECTIONS if directions is None else directions)
    unit_dx = direction_dx / np.linalg.norm(direction_dx, axis=1, keepdims=True)
    rows: list[tuple[Any, ...]] = []
    for point, channel, band_n in _chosen_states(structure, kpoint, bands):
        energy_n = structure.energies(point)[channel]
        label = structure.zone.locate(point, structure.operations)
        mass_nd = _masses(structure, point, channel, band_n, unit_dx)
        rows += [
            (mass_d, energy_n[band] - structure.top, point, label, channel, band)
            for band, mass_d in zip(band_n, mass_nd, strict=True)
        ]
    mass, energy, kpoints, labels, channels, numbers = map(np.array, zip(*rows, strict=True))
    names = ["[" + " ".join(f"{x:g}" for x in each) + "]" for each in direction_dx]
    return Dataset(
        {
            "mass": (("state", "direction"), mass, {"units": "electron mass"}),
            "energy": in_ev("state", energy),
            "kpoint": (("state", "axis"), kpoints),
            "energy_zero": in_ev((), structure.top),
        },
        {
            "direction": names,
            "label": ("state", labels),
            "spin": ("state", channels),
            "band": ("state", numbers),
        },
        attributes(structure),
    )


def _masses(
    structure: BandStructure,
    kpoint: np.ndarray,
    channel: int,
    band_n: np.ndarray,
    unit_dx: np.ndarray,
) -> np.ndarray:
    smooth = replace(structure, model=with_fixed_apws(structure.model, kpoint))
    energy_n = smooth.energies(kpoint)[channel]
    step = step_length(energy_n, band_n)
    energy_n = energy_n[: band_n.max() // 2 * 2 + 2]

    def along(direction: np.ndarray, length: float) -> np.ndarray:
        if not length:
            return energy_n
        return smooth.energies(kpoint + length * direction)[channel, : len(energy_n)]

    mass_dn = []
    for direction in unit_dx @ np.linalg.inv(structure.zone.reciprocal):
        curvature_n = curvatures(partial(along, direction), step)
        if structure.components == 2 and not structure.magnetic:
            curvature_n = mean_of_kramers_pairs(curvature_n, energy_n)
        with np.errstate(divide="ignore"):
            mass_dn.append(1 / curvature_n[band_n])
    return np.transpose(mass_dn)


def _chosen_states(
    structure: BandStructure, kpoint: Any, bands: Any
) -> list[tuple[np.ndarray, int, np.ndarray]]:
    """Groups of (k, channel, bands). By default, the multiplets on either side of the gap."""

    def multiplet(energy_n: np.ndarray, band: int) -> np.ndarray:
        return np.flatnonzero(np.abs(energy_n - energy_n[band]) < DEGENERACY)

    if kpoint is None:
        if bands is not None:
            raise InputError("bands needs a kpoint to go with it")
        if structure.edges is None:
            raise InputError("a metal has no band edges; give a kpoint for the masses")
        return [
            (point, channel, multiplet(structure.energies(point)[channel], band))
            for _, point, channel, band in structure.edges
        ]
    point, chosen = structure.zone.point(kpoint)[1], []
    for channel, energy_n in enumerate(structure.energies(point)):
        if bands is not None:
            chosen.append((point, channel, _band_numbers(bands, len(energy_n))))
            continue
        empty = int(np.searchsorted(energy_n, structure.filling.chemical_potential + DEGENERACY))
        sides = multiplet(energy_n, max(empty - 1, 0)), multiplet(energy_n, empty)
        chosen.append((point, channel, np.union1d(*sides)))
    return chosen


def _band_numbers(bands: Any, count: int) -> np.ndarray:
    items = list(bands) if np.iterable(bands) else [bands]
    if not items or not all(isinstance(n, Integral) and 0 <= int(n) < count for n in items):
        raise InputError(f"bands must be whole numbers from 0 to {count - 1}, not {bands!r}")
    return np.array(items, int)


def _directions(given: Any) -> np.ndarray:
    try:
        direction_dx = np.array(given, float, ndmin=2)
    except (TypeError, ValueError):
        direction_dx = np.empty((0, 0))
    shaped = direction_dx.ndim == 2 and direction_dx.shape[1] == 3 and direction_dx.size
    if not (shaped and np.isfinite(direction_dx).all() and direction_dx.any(axis=1).all()):
        raise InputError(f"a direction is three Cartesian components, not all zero; got {given!r}")
    return direction_dx

"""Effective masses, as a dataset."""

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from xarray import Dataset

from qsgw_dask.analysis.band_structure import BandStructure
from qsgw_dask.analysis.datasets.labels import attributes, in_ev
from qsgw_dask.analysis.masses import (
    REACH,
    SPLIT_REACH,
    TENSOR_DIRECTIONS,
    curvatures,
    mean_of_kramers_pairs,
    principal_axes,
    split_curvatures,
    step_length,
)
from qsgw_dask.dft.multiplets import DEGENERACY
from qsgw_dask.errors import InputError

_DIRECTIONS = ((1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, -1, 0), (1, 1, 1))
_NO_TENSOR = np.full(3, np.nan), np.full((3, 3), np.nan)


def effective_masses(structure: BandStructure, kpoint: Any, directions: Any, bands: Any) -> Dataset:
    direction_dx = _directions(_DIRECTIONS if directions is None else directions)
    rows: list[tuple[Any, ...]] = []
    tensors = []
    for point, channel, band_n in _chosen_states(structure, kpoint, bands):
        energy_n = structure.energies(point)[channel]
        label = structure.zone.locate(point, structure.operations)
        for band, mass_d in zip(
            band_n, directional_masses(structure, point, channel, band_n, direction_dx), strict=True
        ):
            rows.append((mass_d, energy_n[band] - structure.top, point, label, channel, band))
        tensors += principal_masses(structure, point, channel, band_n)
    mass, energy, kpoints, labels, channels, numbers = map(np.array, zip(*rows, strict=True))
    principal, axes = map(np.array, zip(*tensors, strict=True))
    names = ["[" + " ".join(f"{x:g}" for x in each) + "]" for each in direction_dx]
    return Dataset(
        {
            "mass": (("state", "direction"), mass, {"units": "electron mass"}),
            "principal_mass": (("state", "principal"), principal, {"units": "electron mass"}),
            "principal_axis": (("state", "principal", "cartesian"), axes),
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


def directional_masses(
    structure: BandStructure,
    kpoint: np.ndarray,
    channel: int,
    band_n: np.ndarray,
    direction_dx: np.ndarray,
) -> np.ndarray:
    linear = all(np.trace(each.rotation_k) > -3 for each in structure.operations)
    fourfold_n = _degeneracies(structure.energies(kpoint)[channel], band_n) > 2
    split_n = fourfold_n & (linear and _kramers(structure) == 2)
    smooth = structure.smooth_near(kpoint, SPLIT_REACH if split_n.any() else REACH)
    energy_n = smooth.energies(kpoint)[channel]
    step, mass_dn = step_length(energy_n, band_n), []

    def along(direction: np.ndarray, length: float) -> np.ndarray:
        if not length:
            return energy_n
        return smooth.energies(kpoint + length * direction)[channel, : len(energy_n)]

    unit_dx = direction_dx / np.linalg.norm(direction_dx, axis=1, keepdims=True)
    for direction in unit_dx @ np.linalg.inv(structure.zone.reciprocal):
        energies, curvature_n = partial(along, direction), np.empty(len(band_n))
        if split_n.any():
            curvature_n[split_n] = split_curvatures(energies, energy_n, band_n[split_n])
        if not split_n.all():
            all_n = curvatures(energies, step)
            all_n = mean_of_kramers_pairs(all_n, energy_n) if _kramers(structure) == 2 else all_n
            curvature_n[~split_n] = all_n[band_n[~split_n]]
        with np.errstate(divide="ignore"):
            mass_dn.append(1 / curvature_n)
    return np.transpose(mass_dn)


def principal_masses(
    structure: BandStructure, kpoint: np.ndarray, channel: int, band_n: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each band's principal masses and their axes. Bands that touch are warped, and have none."""
    found: list[tuple[np.ndarray, np.ndarray]] = []
    energy_n = structure.energies(kpoint)[channel]
    along = partial(directional_masses, structure, kpoint, channel)
    for band, count in zip(band_n, _degeneracies(energy_n, band_n), strict=True):
        if count > _kramers(structure):
            found.append(_NO_TENSOR)
        elif count == 2 and band % 2 and found and band_n[len(found) - 1] == band - 1:
            found.append(found[-1])  # its partner
        else:
            # The heaviest is a small difference of the others, so each is found again on its axis.
            axes_xx = principal_axes(along(np.array([band]), TENSOR_DIRECTIONS)[0])
            found.append((along(np.array([band]), axes_xx)[0], axes_xx))
    return found


def _kramers(structure: BandStructure) -> int:
    return 2 if structure.components == 2 and not structure.magnetic else 1


def _degeneracies(energy_n: np.ndarray, band_n: np.ndarray) -> np.ndarray:
    return np.count_nonzero(np.abs(energy_n[band_n, None] - energy_n) < DEGENERACY, axis=1)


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
            for _, point, channel, band, _ in structure.edges
        ]
    point, chosen = structure.zone.point(kpoint)[1], []
    for channel, energy_n in enumerate(structure.energies(point)):
        if bands is not None:
            chosen.append((point, channel, band_numbers(bands, len(energy_n))))
            continue
        empty = int(np.searchsorted(energy_n, structure.filling.chemical_potential + DEGENERACY))
        sides = multiplet(energy_n, max(empty - 1, 0)), multiplet(energy_n, empty)
        chosen.append((point, channel, np.union1d(*sides)))
    return chosen


def band_numbers(bands: Any, count: int) -> np.ndarray:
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

"""Bands along a path and their edges, as datasets in eV."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from xarray import Dataset

from qsgw_dask.analysis.band_structure import BandStructure, Edge, along_k
from qsgw_dask.analysis.datasets.characters import characters, joined
from qsgw_dask.analysis.datasets.labels import attributes, in_ev, orbital_coordinates
from qsgw_dask.analysis.foreign_paths import own_path
from qsgw_dask.analysis.projections import make_projector
from qsgw_dask.dft.basis import make_basis
from qsgw_dask.errors import InputError
from qsgw_dask.units import BOHR

_MOST_POINTS = 100_000
_STATES = "spin", "k", "band"


def bands(
    structure: BandStructure,
    start: BandStructure,
    path: str | Sequence[Any] | None,
    points: int,
    orbitals: str | None,
) -> Dataset:
    if not isinstance(points, Integral) or not 0 <= points <= _MOST_POINTS:
        raise InputError(f"points must be a whole number from 0 to {_MOST_POINTS}, not {points!r}")
    path = own_path(path, structure.model.cell.crystal.lattice, structure.operations)
    line, coordinates = structure.zone.path(path, points), orbital_coordinates(structure, orbitals)
    projector = make_projector(structure.model.layout, structure.operations[:1])
    solved, started = [], []
    for kpoint in line.kpoints_kx:
        basis = make_basis(structure.model, kpoint)
        solved.append(characters(structure, basis, projector, orbitals))
        started.append(np.linalg.eigvalsh(start.hamiltonian(basis))[:, None, : structure.count])
    energy_skn, weight_scknp = joined(solved)

    variables = _from_top(structure, energy_skn, "")
    variables |= _from_top(start, along_k(started, 1), "start_")
    if orbitals:
        shape = *energy_skn.shape, len(coordinates["atom"]), -1
        weight_sknao = weight_scknp[..., 1:].sum(axis=1).reshape(shape)
        variables["weight"] = (*_STATES, "atom", "orbital"), weight_sknao
    if structure.magnetic and structure.components == 2:
        variables["spin_z"] = _STATES, weight_scknp[:, 0, ..., 0] - weight_scknp[:, 1, ..., 0]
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
        for energy_kn, occupied in zip(energy_skn, structure.filling.full_s, strict=True):
            zero = energy_kn[:, :occupied].max(initial=zero)
    return {
        f"{prefix}energy": in_ev(_STATES, energy_skn - zero),
        f"{prefix}energy_zero": in_ev((), zero),
    }


def band_edges(structure: BandStructure) -> Dataset:
    missing = Edge(np.nan, np.full(3, np.nan), -1, -1)
    valence, conduction = edges = structure.edges or (missing, missing)
    gap, direct = 0.0, False
    if structure.edges is not None:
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
            "label": ("edge", [each.label for each in edges]),
            "spin": ("edge", [each.channel for each in edges]),
            "band": ("edge", [each.band for each in edges]),
            "energy_zero": in_ev((), structure.top),
        },
        {"edge": ["valence", "conduction"]},
        attributes(structure),
    )

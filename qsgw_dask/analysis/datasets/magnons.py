"""Spin waves as a dataset, and the orbitals, meshes and wave vectors that they are found on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols
from xarray import Dataset

from qsgw_dask.analysis.band_structure import BandStructure
from qsgw_dask.analysis.datasets.moments import moments
from qsgw_dask.analysis.paths import Path
from qsgw_dask.analysis.wannier.functions import Functions
from qsgw_dask.analysis.wannier.magnons import Goldstone, Magnet
from qsgw_dask.analysis.wannier.trials import Trials
from qsgw_dask.crystal.default_meshes import mesh_for_length, within_limit
from qsgw_dask.crystal.mesh import Shape
from qsgw_dask.errors import InputError
from qsgw_dask.units import BOHR, HARTREE

TEMPERATURE = 0.025 / HARTREE
ENERGY_W = np.arange(0, 1.0, 0.004) / HARTREE
_MEV = 1000 * HARTREE
# The thickness of the mesh's supercell, in bohr.
_LENGTH = 180.0
_MOST_ELEMENTS = 2**25
_LEAST_MOMENT = 0.1  # μB
# The stiffness is fitted at these wave numbers, in 1/bohr.
FITTED_Q = np.linspace(0.1, 0.4, 7) * BOHR


class Moments(NamedTuple):
    total: float
    magnetic_a: np.ndarray


def magnetic_atoms(structure: BandStructure) -> Moments:
    found = moments(structure)
    if not (magnetic_a := np.abs(found.sphere.values) > _LEAST_MOMENT).any():
        raise InputError(f"spin waves need a magnet, and no atom has {_LEAST_MOMENT} μB here")
    return Moments(found.total.item(), magnetic_a)


def usual_orbitals(structure: BandStructure) -> list[str]:
    """s and p, and d on the elements whose atom has an open or a shallow d shell."""
    cell, groups = structure.model.cell, {}
    for number, species in zip(cell.crystal.numbers_a, cell.species_a, strict=True):
        shallow = {each.l for each in species.valence if each.state.energy > -0.5}
        letters = ["s", *"p" * int(number > 2), *("spdf"[l] for l in sorted(shallow - {0, 1}))]
        groups[number] = f"{chemical_symbols[number]}:{'+'.join(letters)}"
    return list(groups.values())


def make_magnet(
    structure: BandStructure,
    found: Moments,
    trials: Trials,
    functions_s: Sequence[Functions],
    shape: Shape | None,
) -> Magnet:
    """The attraction acts in the highest shell of each magnetic atom."""
    most = _MOST_ELEMENTS // len(trials.atom_w) ** 2
    if shape and np.prod(shape) > most:
        raise InputError(f"kmesh {shape} is too fine for {len(trials.atom_w)} Wannier functions")
    highest_w = [trials.degree_w[trials.atom_w == atom].max() for atom in trials.atom_w]
    if not set(np.flatnonzero(found.magnetic_a)) <= set(trials.atom_w):
        raise InputError("the orbitals must include those of every magnetic atom")
    magnetic_w = np.flatnonzero((trials.degree_w == highest_w) & found.magnetic_a[trials.atom_w])
    crystal = structure.model.cell.crystal
    shape = shape or within_limit(mesh_for_length(crystal, _LENGTH, structure.operations), most)
    hopping_s = [each.hopping for each in functions_s][:: -1 if found.total < 0 else 1]
    return Magnet(hopping_s, shape, TEMPERATURE, magnetic_w, trials.atom_w)


def stiffness_points(structure: BandStructure, found: Moments) -> np.ndarray:
    """[axis, q, fraction], along each Cartesian axis or an equivalent one; none if the moments
    cancel."""
    crystal = structure.model.cell.crystal
    rotation_oxx = np.abs([each.rotation for each in structure.operations])
    first_x = np.argmax((rotation_oxx > 1 - 1e-6).any(axis=0), axis=1)
    axes_xx = np.eye(3)[first_x] @ np.linalg.inv(crystal.reciprocal)
    return (FITTED_Q[:, None] * axes_xx[:, None])[: 3 * (abs(found.total) > _LEAST_MOMENT)]


def stiffness(energy_q: np.ndarray, wave_q: np.ndarray = FITTED_Q) -> float:
    """D of ω = Dq², from the energies at these rising wave numbers along one axis.

    The fit ends where the mode passes the broadening, since `lowest_mode` holds no further.
    """
    count = max(1, np.cumprod(np.abs(energy_q) < TEMPERATURE).sum())
    square_q = wave_q[:count] ** 2
    return float(energy_q[:count] @ square_q / (square_q @ square_q))


def magnon_dataset(
    path: Path, spectrum_kw: np.ndarray, lowest_xq: np.ndarray, mended: Goldstone
) -> Dataset:
    """`lowest_xq` are the energies at the `stiffness_points`."""
    peak_k = np.clip(spectrum_kw.argmax(axis=1), 1, len(ENERGY_W) - 2)
    below, middle, above = (
        np.take_along_axis(spectrum_kw, peak_k[:, None] + x, 1)[:, 0] for x in (-1, 0, 1)
    )
    offset_k = np.clip((above - below) / (2 * (2 * middle - above - below)), -1, 1)
    energy_k = (
        np.where(spectrum_kw.argmax(axis=1) > peak_k, np.nan, peak_k + offset_k) * ENERGY_W[1]
    )
    stiffness_x = np.array([stiffness(each) for each in lowest_xq] or [np.nan] * 3) * _MEV * BOHR**2
    units = {"units": "meV Å²"}
    variables = {
        "spectrum": (("q", "energy"), spectrum_kw / _MEV, {"units": "1/meV"}),
        "dispersion": ("q", energy_k * _MEV, {"units": "meV"}),
        "qpoint": (("q", "axis"), path.kpoints_kx),
        "stiffness": ((), stiffness_x.mean(), units),
        "stiffness_along": ("direction", stiffness_x, units),
        "goldstone_error": ((), mended.error * _MEV, {"units": "meV"}),
        "scale": ((), mended.scale),
    }
    coordinates = {
        "energy": ("energy", ENERGY_W * _MEV, {"units": "meV"}),
        "distance": ("q", path.distance_k / BOHR, {"units": "1/Å"}),
        "label": ("q", path.label_k),
        "direction": list("xyz"),
    }
    return Dataset(variables, coordinates)

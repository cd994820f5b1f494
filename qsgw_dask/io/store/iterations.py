"""The labelled arrays of an iteration."""

import numpy as np

from qsgw_dask.dft.cell import Cell
from qsgw_dask.dft.field import field_from_vector
from qsgw_dask.io.store.arrays import Labelled
from qsgw_dask.selfenergy.interpolation import Correction
from qsgw_dask.selfenergy.static import TERMS

_ENERGY = {"units": "hartree"}
_DENSITY = {"units": "1/bohr^3"}


def density_arrays(cell: Cell, density: np.ndarray) -> dict[str, Labelled]:
    """The radial meshes of the atoms follow each other along one axis."""
    field = field_from_vector(cell, density)
    return {
        "density_spheres": Labelled(
            np.concatenate(field.spheres, axis=2),
            ("spin", "harmonic", "radial_point"),
            _DENSITY | {"points": [each.shape[2] for each in field.spheres]},
        ),
        "density_planes": Labelled(field.planes_sg, ("spin", "plane_wave"), _DENSITY),
    }


def energy_array(energy_skn: np.ndarray) -> Labelled:
    return Labelled(energy_skn, ("spin", "k", "band"), _ENERGY)


def update_arrays(
    correction: np.ndarray, unmixed: np.ndarray, diagonal_xskn: np.ndarray
) -> dict[str, Labelled]:
    """What every iteration after the start has, besides its density and energies."""
    axes, (_, spins, points, _) = ("term", "spin", "k", "quasiparticle"), diagonal_xskn.shape
    arrays = {"diagonals": Labelled(diagonal_xskn, axes, _ENERGY | {"terms": list(TERMS)})}
    for name, vector in (("correction", correction), ("unmixed", unmixed)):
        parts = Correction.of(vector, (spins, points))
        arrays[f"{name}_constant"] = Labelled(parts.constant_s, ("spin",), _ENERGY)
        arrays[f"{name}_matrix"] = Labelled(
            parts.matrix_skcc, ("spin", "k", "orbital", "other_orbital"), _ENERGY
        )
    return arrays

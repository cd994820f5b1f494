"""Integrals of a field, which the tests take as their reference."""

import numpy as np

from qsgw_dask.dft.field import Y00


def sphere_integrals(cell, field):
    """∫ f over each sphere, as [atom, spin]."""
    return np.array(
        [
            sphere_syr[:, 0] @ (species.mesh.weights * species.mesh.r**2) / Y00
            for species, sphere_syr in zip(cell.species_a, field.spheres, strict=True)
        ]
    )

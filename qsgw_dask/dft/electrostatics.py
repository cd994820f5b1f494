"""The potential of electrons and nuclei, by Weinert's pseudo-charge method."""

from functools import lru_cache

import numpy as np

from qsgw_dask.atoms.bessel import bessel, bessel_multipoles, pseudo_order, pseudo_transform
from qsgw_dask.atoms.harmonics import degrees
from qsgw_dask.device.backend import real_matmul
from qsgw_dask.dft.cell import Cell
from qsgw_dask.dft.field import Y00, Field
from qsgw_dask.dft.grid import Grid

_MULTIPOLE, _PSEUDO, _SURFACE = range(3)  # in `_sphere_tables`


def electrostatic_potential(cell: Cell, density: Field) -> Field:
    """Solve ∇²V = −4π(ρ − nuclei) for the sum of the spins; V(G = 0) is zero."""
    grid, lmax = cell.grid, cell.cutoffs.lmax
    l_y, planes_g = degrees(lmax), density.planes_sg.sum(axis=0)
    # The atoms of one element share their radial tables, and so one product for each l.
    elements = [
        (np.flatnonzero([each is species for each in cell.species_a]), species.radius)
        for species in dict.fromkeys(cell.species_a)
    ]
    columns_l = [slice(l * l, (l + 1) ** 2) for l in range(lmax + 1)]

    def on_spheres(values_g: np.ndarray, table: int) -> np.ndarray:
        result_ay = np.empty((len(cell.species_a), len(l_y)))
        for atoms, radius in elements:
            seen_ag, radial_lg = (
                values_g * cell.phase_ag[atoms],
                _sphere_tables(grid, lmax, radius)[table],
            )
            for radial_g, columns in zip(radial_lg, columns_l, strict=True):
                result_ay[atoms, columns] = (
                    seen_ag * radial_g @ cell.harmonics_gy[:, columns]
                ).real
        return result_ay

    charges = [
        sphere_syr.sum(axis=0) * species.mesh.r**2
        for species, sphere_syr in zip(cell.species_a, density.spheres, strict=True)
    ]
    missing_ay = -on_spheres(planes_g, _MULTIPOLE)
    for species, charge_yr, missing_y in zip(cell.species_a, charges, missing_ay, strict=True):
        missing_y += (charge_yr * species.mesh.r ** l_y[:, None]) @ species.mesh.weights
        missing_y[0] -= species.number * Y00
    added_g = np.zeros_like(planes_g)
    for atoms, radius in elements:
        transform_lg = _sphere_tables(grid, lmax, radius)[_PSEUDO]
        for transform_g, columns in zip(transform_lg, columns_l, strict=True):
            summed_gy = real_matmul(missing_ay[atoms, columns].T, cell.phase_ag[atoms]).T
            added_g += transform_g * np.einsum("gy,gy->g", summed_gy, cell.harmonics_gy[:, columns])

    pseudo_g = planes_g + added_g.conj() / cell.crystal.volume
    potential_g = np.append(0, 4 * np.pi * pseudo_g[1:] / grid.length_g[1:] ** 2)
    spheres = []
    for species, charge_yr, surface_y in zip(
        cell.species_a, charges, on_spheres(potential_g, _SURFACE), strict=True
    ):
        r = species.mesh.r
        potential_yr = species.mesh.potential(charge_yr, l_y)
        potential_yr[0] -= species.number / (r * Y00)
        potential_yr += (surface_y - potential_yr[:, -1])[:, None] * (r / r[-1]) ** l_y[:, None]
        spheres.append(potential_yr[None])
    return Field(tuple(spheres), potential_g[None])


@lru_cache(maxsize=16)
def _sphere_tables(grid: Grid, lmax: int, radius: float) -> tuple[np.ndarray, ...]:
    order_l = pseudo_order(lmax, radius, grid.cutoff)
    tables = (
        bessel_multipoles(lmax, grid.length_g, radius),
        pseudo_transform(order_l, grid.length_g, radius),
        bessel(np.arange(lmax + 1), grid.length_g * radius),
    )
    return tuple(np.ascontiguousarray(each.T) for each in tables)

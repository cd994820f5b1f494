"""How the density loop measures a residual, and which part of it a step takes."""

from collections.abc import Callable

import numpy as np

from qsgw_dask.atoms.bessel import bessel, plane_wave_harmonics
from qsgw_dask.atoms.harmonics import degrees
from qsgw_dask.crystal.slab import Slab
from qsgw_dask.dft.cell import Cell
from qsgw_dask.dft.field import Field, zero_field

_SCREENING_WAVE_NUMBER = 1.0
_BEYOND_NUCLEI = 3.0  # bohr, to which the electrons of a slab reach


def residual_metric(cell: Cell) -> np.ndarray:
    """The weights with which a density vector has its root mean square per atom."""
    parts, harmonics = cell.spin.parts, (cell.cutoffs.lmax + 1) ** 2
    spheres = tuple(
        np.broadcast_to(
            np.sqrt(each.mesh.weights) * each.mesh.r, (parts, harmonics, len(each.mesh))
        )
        for each in cell.species_a
    )
    ones_sg = np.full((parts, len(cell.grid.length_g)), 1 + 1j)
    return Field(spheres, np.sqrt(cell.crystal.volume) * ones_sg).vector() / np.sqrt(len(spheres))


def tolerance_share(cell: Cell) -> float:
    """A residual moves the vacuum level of a slab as 1/G² of the longest wave across it.

    The states of the vacuum follow that level, and this keeps them within 1 meV in boron nitride.
    """
    if cell.crystal.slab is None:
        return 1.0
    return 0.1 * (2 * np.pi / Slab.of(cell.crystal).height / (0.6 * _SCREENING_WAVE_NUMBER)) ** 2


def kerker(cell: Cell) -> Callable[[np.ndarray], np.ndarray]:
    """Scale the long waves of a residual's charge by G²/λ², or it would slosh in long cells.

    They are the waves of the whole function, spheres included, and are taken out everywhere.
    """
    grid, lmax = cell.grid, cell.cutoffs.lmax
    long = slice(1, int(np.searchsorted(grid.length_g, _SCREENING_WAVE_NUMBER)))
    length_g, vectors_gx, l_y = grid.length_g[long], grid.vectors_gx[long], degrees(lmax)
    if not len(length_g):
        return lambda residual: residual
    # The vacuum does not screen, so no wave sloshes more than one that fits into the slab.
    least = 0.0
    if cell.crystal.slab is not None:
        least = np.pi / 2 / (Slab.of(cell.crystal).above_a.max() + _BEYOND_NUCLEI)
    shape = zero_field(cell)
    excess_g = 1 - (np.maximum(length_g, least) / _SCREENING_WAVE_NUMBER) ** 2
    harmonics_gy = plane_wave_harmonics(lmax, vectors_gx)
    phase_ag = np.exp(1j * cell.crystal.positions_ax @ vectors_gx.T)
    bessel_grl = {
        each: bessel(np.arange(lmax + 1), np.outer(length_g, each.mesh.r).ravel()).reshape(
            len(length_g), -1, lmax + 1
        )
        for each in set(cell.species_a)
    }

    def precondition(residual: np.ndarray) -> np.ndarray:
        field = shape.with_vector(residual.copy())
        planes_g = field.planes_sg.mean(axis=0)
        wave_g = np.array(
            [
                grid.step[at - grid.position_g + grid.centre] @ planes_g
                for at in grid.position_g[long]
            ]
        )
        sites = list(zip(cell.species_a, field.spheres, phase_ag, strict=True))
        for species, sphere_syr, phase_g in sites:
            charge_yr = sphere_syr.mean(axis=0) * species.mesh.weights * species.mesh.r**2
            radial_gy = (charge_yr @ bessel_grl[species])[:, np.arange(len(l_y)), l_y]
            inside_g = np.sum(harmonics_gy.conj() * radial_gy, axis=1) * phase_g.conj()
            wave_g += inside_g / cell.crystal.volume
        wave_g *= excess_g
        field.planes_sg[:, long] -= wave_g
        for species, sphere_syr, phase_g in sites:
            factor_gy = ((wave_g * phase_g)[:, None] * harmonics_gy).real
            for l in range(lmax + 1):
                sphere_syr[:, l_y == l] -= factor_gy[:, l_y == l].T @ bessel_grl[species][..., l]
        return field.vector()

    return precondition

"""Overlapping spherical atoms as a field of the crystal."""

from collections.abc import Sequence

import numpy as np

from qsgw_dask.atoms.bessel import bessel
from qsgw_dask.dft.cell import Cell
from qsgw_dask.dft.field import Y00, Field


def superpose(cell: Cell, charges_ar: Sequence[np.ndarray]) -> Field:
    """The sum of spherical atomic charges 4πr²ρ, given on the free atoms' meshes, with their tails.

    Each is continued smoothly into its own sphere; that part goes through plane waves into the
    interstitial and all spheres, and the remainder is added on its own site.
    """
    grid, lmax = cell.grid, cell.cutoffs.lmax
    # Within a shell the lengths rise and fall by rounding, and the sums need each in one piece.
    lengths, first, shell_g = np.unique(
        np.round(np.maximum.accumulate(grid.length_g), 9), return_index=True, return_inverse=True
    )
    # The logarithmic mesh is too coarse for the oscillating transform, far out.
    even_r = np.arange(0.025, 25.0, 0.05)
    transform_gr = np.sinc(np.outer(lengths, even_r) / np.pi) * 0.2 * np.pi * even_r**2
    planes_g = np.zeros(len(shell_g), complex)
    remainders = []
    for species, charge_r, phase_g in zip(cell.species_a, charges_ar, cell.phase_ag, strict=True):
        r, edge = species.atom.mesh.r, len(species.mesh)
        density_r = charge_r / (4 * np.pi * r * r)
        near = slice(edge - 2, edge + 1)
        smooth_r = density_r.copy()
        smooth_r[:edge] = np.polyval(np.polyfit(r[near] ** 2, density_r[near], 2), r[:edge] ** 2)
        remainders.append((density_r - smooth_r)[:edge])
        form = transform_gr @ _resample(smooth_r, r, even_r)
        planes_g += form[shell_g] * phase_g.conj() / cell.crystal.volume

    spheres = {}
    for species in set(cell.species_a):
        even_r = np.linspace(0, species.radius, 40)
        radial = bessel(np.arange(lmax + 1), np.outer(lengths, even_r).ravel())
        radial_lgr = np.ascontiguousarray(radial.T).reshape(lmax + 1, len(lengths), -1)
        for atom in (atom for atom, each in enumerate(cell.species_a) if each is species):
            terms_gy = (planes_g * cell.phase_ag[atom])[:, None] * cell.harmonics_gy
            shells_yg = np.add.reduceat(terms_gy.real, first).T
            even_yr = np.vstack(
                [shells_yg[l * l : (l + 1) ** 2] @ each for l, each in enumerate(radial_lgr)]
            )
            spheres[atom] = _resample(even_yr, even_r, species.mesh.r)[None]
            spheres[atom][0, 0] += remainders[atom] / Y00
    return Field(tuple(spheres[atom] for atom in sorted(spheres)), planes_g[None])


def _resample(values_xr: np.ndarray, r: np.ndarray, wanted_r: np.ndarray) -> np.ndarray:
    """Local cubic interpolation along the last axis."""
    stencil = np.clip(np.searchsorted(r, wanted_r) - 2, 0, len(r) - 4)[:, None] + np.arange(4)
    node = r[stencil]
    others = ~np.eye(4, dtype=bool)
    spread = np.where(others, node[:, :, None] - node[:, None, :], 1.0)
    weight = np.where(others, (wanted_r[:, None] - node)[:, None, :] / spread, 1.0).prod(axis=2)
    return np.sum(values_xr[..., stencil] * weight, axis=-1)

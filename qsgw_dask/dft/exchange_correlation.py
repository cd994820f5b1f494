"""The local exchange-correlation potential of a density."""

from collections.abc import Callable

import numpy as np
import scipy.fft

from qsgw_dask.atoms import functionals
from qsgw_dask.atoms.harmonics import (
    angular_grid,
    harmonics,
    surface_gradients,
)
from qsgw_dask.atoms.radial import STEP, RadialMesh
from qsgw_dask.dft.cell import Cell
from qsgw_dask.dft.field import Field, symmetrise, turned_sphere
from qsgw_dask.dft.grid import Grid
from qsgw_dask.dft.spinors import DIRECTIONS
from qsgw_dask.dft.tails import Tails, exponential_tails

# Slopes at the last two of six unit-spaced points.
_END_SLOPES = np.array([[3, -20, 60, -120, 65, 12], [-12, 75, -200, 300, -300, 137]]) / 60
# The angular grid of a magnet of spinors is so much finer. Its group is too small to average the
# grid's error out, which would split a multiplet by more than `DEGENERACY`.
_FINER = 10
_Map = Callable[[np.ndarray], np.ndarray]


def xc_potential(cell: Cell, density: Field) -> Field:
    """Vxc of a symmetric density: on an angular grid in the spheres, on the FFT box between."""
    lmax = cell.cutoffs.lmax
    methods = {"lda": (_lda_sphere, _lda_planes), "pbe": (_pbe_sphere, _pbe_planes)}
    in_sphere, between = methods[cell.functional]
    spheres: dict[int, np.ndarray] = {}
    for atom, species in enumerate(cell.species_a):
        if atom not in spheres:
            spheres[atom] = in_sphere(species.mesh, lmax, density.spheres[atom])
            for operation in cell.operations:
                if (image := operation.target_a[atom]) not in spheres:
                    spheres[image] = turned_sphere(cell, spheres[atom], operation)
    ordered = tuple(spheres[atom] for atom in range(len(spheres)))
    planes_sg = between(cell.grid, density.planes_sg, exponential_tails(cell, density.planes_sg))
    # Neither grid has the symmetry of the crystal.
    return symmetrise(cell, Field(ordered, planes_sg))


def _lda(density_sp: np.ndarray) -> np.ndarray:
    down, up = _local_frame(density_sp)
    return up(functionals.lda(down(density_sp))[1])


def _pbe(density_sp: np.ndarray, gradient_xsp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """∂e/∂ρ and the flux. Only the part of ∇m along m counts."""
    if len(density_sp) < 4:
        return functionals.pbe(density_sp, gradient_xsp)[1:]
    down, up = _local_frame(density_sp)
    local_xsp = np.array([down(each) for each in gradient_xsp])
    _, local_sp, flux_xsp = functionals.pbe(down(density_sp), local_xsp)
    return up(local_sp), np.array([up(each) for each in flux_xsp])


def _local_frame(density_sp: np.ndarray) -> tuple[_Map, _Map]:
    """From four parts to the spins along m and against it at each point, and back for V."""
    if len(density_sp) < 4:
        return np.asarray, np.asarray
    moment_xp = np.tensordot(DIRECTIONS[4].T, density_sp, 1)
    length_p = np.maximum(np.linalg.norm(moment_xp, axis=0), 1e-30)
    cosine_sp = np.tensordot(DIRECTIONS[4], moment_xp / length_p, 1)

    def down(values_sp: np.ndarray) -> np.ndarray:
        total_p, along_p = values_sp.sum(axis=0), (cosine_sp * values_sp).sum(axis=0)
        return np.array([total_p + along_p, total_p - along_p]) / 2

    return down, lambda x: (x[0] + x[1] + cosine_sp * (x[0] - x[1])) / 2


def _lda_sphere(mesh: RadialMesh, lmax: int, density_syr: np.ndarray) -> np.ndarray:
    directions_px, weight_p = angular_grid(2 * lmax + 1 + _FINER * (len(density_syr) == 4))
    harmonics_py = harmonics(lmax, directions_px)
    return (weight_p * harmonics_py.T) @ _lda(harmonics_py @ density_syr)


def _pbe_sphere(mesh: RadialMesh, lmax: int, density_syr: np.ndarray) -> np.ndarray:
    """V_y = ∫ (Y_y ∂e/∂ρ + ∇Y_y · F) dΩ − r⁻² ∂/∂r r² ∫ Y_y F_r dΩ, with the flux F = ∂e/∂∇ρ."""
    degree = 2 * lmax + 5 + _FINER * (len(density_syr) == 4)
    directions_px, weight_p = angular_grid(degree)
    harmonics_py, tangent_xpy = harmonics(lmax, directions_px), surface_gradients(lmax, degree)
    radial_spr = harmonics_py @ _derivative(mesh, density_syr)
    angular_xspr = tangent_xpy[:, None] @ (density_syr / mesh.r)
    gradient_xspr = np.concatenate([radial_spr[None], angular_xspr])
    local_spr, flux_xspr = _pbe(harmonics_py @ density_syr, gradient_xspr)
    project_yp = weight_p * harmonics_py.T
    outward_syr = project_yp @ flux_xspr[0]
    sideways_syr = ((weight_p * tangent_xpy.mT)[:, None] @ flux_xspr[1:]).sum(axis=0)
    divergence_syr = _derivative(mesh, outward_syr) + (2 * outward_syr - sideways_syr) / mesh.r
    return project_yp @ local_spr - divergence_syr


def _derivative(mesh: RadialMesh, values_xr: np.ndarray) -> np.ndarray:
    """d/dr, of higher order at the surface than the mesh's own, because it is applied twice."""
    slope_xr = mesh.derivative(values_xr)
    slope_xr[..., -2:] = values_xr[..., -6:] @ _END_SLOPES.T / (STEP * mesh.r[-2:])
    return slope_xr


def _lda_planes(grid: Grid, density_sg: np.ndarray, tails: Tails | None) -> np.ndarray:
    return _to_planes(grid, _lda(_to_points(grid, density_sg, tails)))


def _pbe_planes(grid: Grid, density_sg: np.ndarray, tails: Tails | None) -> np.ndarray:
    """V(G) = (∂e/∂ρ)(G) − iG · F(G)."""
    nabla_xsg = 1j * grid.vectors_gx.T[:, None]
    gradient_xsp = np.array([_to_points(grid, each) for each in nabla_xsg * density_sg])
    if tails:
        gradient_xsp = tails.kept_p * gradient_xsp + tails.gradient_xsp
    local_sp, flux_xsp = _pbe(_to_points(grid, density_sg, tails), gradient_xsp)
    flux_xsg = np.array([_to_planes(grid, each) for each in flux_xsp])
    return _to_planes(grid, local_sp) - (nabla_xsg * flux_xsg).sum(axis=0)


def _to_points(grid: Grid, values_sg: np.ndarray, tails: Tails | None = None) -> np.ndarray:
    values_sp = np.array([grid.to_points(each) for each in values_sg])
    return tails.kept_p * values_sp + tails.added_sp if tails else values_sp


def _to_planes(grid: Grid, values_sp: np.ndarray) -> np.ndarray:
    """The coefficients of real functions, from the half of the box that is independent."""
    half = scipy.fft.rfftn(values_sp, axes=(1, 2, 3), norm="forward")
    mirrored_g = grid.box_xg[2] < 0
    x, y, z = np.where(mirrored_g, -grid.box_xg, grid.box_xg)
    return np.where(mirrored_g, half[:, x, y, z].conj(), half[:, x, y, z])

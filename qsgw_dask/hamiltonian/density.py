"""The electron density: of free atoms, of frozen cores, and of occupied states."""

from collections.abc import Iterable

import numpy as np

from qsgw_dask.backend import Array, array_namespace, like, to_host
from qsgw_dask.hamiltonian.cell import Cell
from qsgw_dask.hamiltonian.field import Field, symmetrise
from qsgw_dask.hamiltonian.model import Model, Operator
from qsgw_dask.hamiltonian.superposition import superpose
from qsgw_dask.hamiltonian.waves import Waves
from qsgw_dask.spheres.atom import Shell


def starting_density(cell: Cell) -> Field:
    """Overlapping free atoms; a starting moment goes into the atom's partly filled shells."""
    total = superpose(cell, [_charge(each.atom.shells) for each in cell.species_a])
    if cell.spins == 1:
        return total
    moments = []
    for species, moment in zip(cell.species_a, cell.crystal.moments_a, strict=True):
        partly_filled = tuple(each for each in species.valence if each.electrons < 4 * each.l + 2)
        shells = partly_filled or species.valence
        share = moment / sum(each.electrons for each in shells)
        moments.append(np.clip(share, -1, 1) * _charge(shells))
    magnetisation = superpose(cell, moments).combine_spins(np.array([[0.5], [-0.5]]))
    return total.combine_spins(np.array([[0.5], [0.5]])) + magnetisation


def core_density(cell: Cell) -> Field:
    """The frozen cores of the free atoms, with the tails that leave their spheres."""
    charges = [_charge(each.core) + 0 * each.atom.mesh.r for each in cell.species_a]
    return superpose(cell, charges).combine_spins(np.full((cell.spins, 1), 1 / cell.spins))


def density_matrix(model: Model, occupied: Iterable[tuple[list[Waves], np.ndarray]]) -> Operator:
    """Σ w |ψ⟩⟨ψ| over k-points, each given as its states by spin and their weights [spin, n].

    Without spin each state counts twice. The table holds only the grid's plane waves.
    """
    grid, spins = model.cell.grid, model.cell.spins
    spheres = tuple(np.zeros((spins, len(each), len(each))) for each in model.layout.atoms)
    table_st: Array = np.zeros((spins, len(grid.step)), complex)
    for waves_s, weight_sn in occupied:
        xp = array_namespace(waves_s[0].plane_gn)
        table_st = xp.asarray(table_st)
        for spin, (waves, weight_n) in enumerate(zip(waves_s, 2 / spins * weight_sn, strict=True)):
            weight_n, plane_gn = like(weight_n, waves.plane_gn), waves.plane_gn
            for matrix_suu, rows in zip(spheres, model.layout.slices, strict=True):
                sphere_un = waves.sphere_un[rows]
                matrix_suu[spin] += to_host((sphere_un * weight_n) @ sphere_un.conj().T).real
            factors = plane_gn * weight_n, plane_gn.conj().T
            grid.add_products(table_st[spin], waves.miller_gx, *factors)
    return Operator(spheres, to_host(table_st)[:, grid.position_g])


def valence_density(model: Model, matrix: Operator) -> Field:
    """The symmetric density of a density matrix that was summed over the irreducible points."""
    spheres = []
    for sphere, matrix_suu in zip(model.augmentation_a, matrix.spheres, strict=True):
        spins, count = len(matrix_suu), len(sphere.radial_fr)
        radial_sx = matrix_suu.reshape(spins, -1) @ sphere.channels.couplings
        radial_sffy = radial_sx.reshape(spins, count, count, -1)
        products_ffr = sphere.radial_fr[:, None] * sphere.radial_fr / sphere.mesh.r**2
        spheres.append(np.tensordot(radial_sffy, products_ffr, ((1, 2), (0, 1))))
    planes_sg = matrix.table_st / model.cell.crystal.volume
    return symmetrise(model.cell, Field(tuple(spheres), planes_sg))


def _charge(shells: tuple[Shell, ...]) -> np.ndarray:
    return np.sum([each.electrons * each.state.charge_r for each in shells], axis=0)

"""The frozen radial functions of a run, and local potentials as matrices in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsgw_dask.atoms.layout import Layout
from qsgw_dask.device.backend import like
from qsgw_dask.dft.augmentation import (
    Augmentation,
    augment,
    correction_layout,
    orbital_layout,
    shifted_levels,
)
from qsgw_dask.dft.cell import Cell
from qsgw_dask.dft.electrostatics import electrostatic_potential, image_barrier
from qsgw_dask.dft.exchange_correlation import xc_potential
from qsgw_dask.dft.field import Y00, Field


@dataclass(frozen=True, eq=False)
class Operator:
    """A matrix [spin, u, u] in each sphere, and a table [spin, G − G′] between the spheres."""

    spheres: tuple[np.ndarray, ...]
    table_sd: np.ndarray

    def __sub__(self, other: "Operator") -> "Operator":
        spheres = tuple(a - b for a, b in zip(self.spheres, other.spheres, strict=True))
        return Operator(spheres, self.table_sd - other.table_sd)


@dataclass(frozen=True, eq=False)
class Model:
    """Radial functions solved in the spin-averaged `potential`, whose Fermi level is `fermi`."""

    cell: Cell
    potential: Field
    fermi: float
    augmentation_a: tuple[Augmentation, ...]

    @cached_property
    def layout(self) -> Layout:
        return Layout(tuple(each.channels for each in self.augmentation_a))

    @cached_property
    def orbitals(self) -> Layout:
        return orbital_layout(self.cell)

    @cached_property
    def correction_orbitals(self) -> Layout:
        return correction_layout(self.cell)

    @cached_property
    def correction_labels(self) -> tuple[np.ndarray, np.ndarray]:
        """The window of each of those, and its place among the `orbitals`."""
        sets = len(self.cell.cutoffs.windows)
        blocks_a = [np.mgrid[:sets, rows].reshape(2, -1) for rows in self.orbitals.slices]
        window_c, orbital_c = np.hstack(blocks_a)
        return window_c, orbital_c

    @cached_property
    def centred(self) -> Layout:
        """Every atom-centred function of the basis: the orbitals and the high local orbitals."""
        return Layout(tuple(each.centred for each in self.augmentation_a))

    @cached_property
    def orbital_rows(self) -> np.ndarray:
        """Where the atoms' own orbitals are among those."""
        pairs = zip(self.centred.slices, self.augmentation_a, strict=True)
        return np.concatenate([rows.start + np.arange(len(each.orbitals)) for rows, each in pairs])

    @cached_property
    def reference(self) -> Operator:
        return local_operator(self, self.potential)

    @cached_property
    def sphere_hamiltonians(self) -> list[np.ndarray]:
        """Kinetic energy and `potential`, as a matrix [u, u] in each sphere."""
        pairs = zip(self.augmentation_a, self.reference.spheres, strict=True)
        return [each.channels.expand(each.kinetic_ff) + local_suu[0] for each, local_suu in pairs]


def effective_potential(cell: Cell, density: Field) -> Field:
    potential = electrostatic_potential(cell, density) + xc_potential(cell, density)
    return potential if cell.crystal.slab is None else potential + image_barrier(cell)


def make_model(cell: Cell, density: Field, fermi: float | None = None) -> Model:
    """Without a Fermi level, the mean of the atoms' highest levels stands in for it."""
    average_ss = np.full((1, cell.spin.parts), 1 / cell.spin.parts)
    potential = effective_potential(cell, density).combine_spins(average_ss)
    spherical_ar = [Y00 * each[0, 0] for each in potential.spheres]
    if fermi is None:
        pairs = zip(cell.species_a, spherical_ar, strict=True)
        fermi = float(np.mean([shifted_levels(*pair).max() for pair in pairs]))
    sites = {
        site: augment(cell, cell.species_a[site], spherical_ar[site], fermi)
        for site in set(cell.site_a)
    }
    return Model(cell, potential, fermi, tuple(sites[site] for site in cell.site_a))


def local_operator(model: Model, potential: Field) -> Operator:
    spheres = []
    for sphere, potential_syr in zip(model.augmentation_a, potential.spheres, strict=True):
        products_ffr = sphere.radial_fr[:, None] * (sphere.radial_fr * sphere.mesh.weights)
        radial_xs = np.tensordot(products_ffr, potential_syr.T, 1).reshape(-1, len(potential_syr))
        size = len(sphere.channels)
        spheres.append((sphere.channels.couplings @ radial_xs).T.reshape(-1, size, size).copy())
    table_sd = np.array([model.cell.grid.masked(each) for each in potential.planes_sg])
    return Operator(tuple(spheres), table_sd)


def potential_change(model: Model, density: Field, dtype: type = complex) -> Operator:
    """The potential of a density less the model's own, in the precision of `dtype`."""
    kind: np.ndarray = np.empty(0, dtype)
    change = local_operator(model, effective_potential(model.cell, density)) - model.reference
    return Operator(tuple(like(x, kind) for x in change.spheres), like(change.table_sd, kind))

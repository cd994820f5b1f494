"""Exchange with the valence electrons and with the cores (Eq. 9)."""

from collections.abc import Sequence

import numpy as np

from qsgw_dask.atoms.harmonics import coupling_strength
from qsgw_dask.atoms.layout import Layout
from qsgw_dask.device.backend import (
    Array,
    adjoint,
    array_namespace,
    inner_products,
    placed_like,
    real_matmul,
)
from qsgw_dask.dft.core import core_states
from qsgw_dask.dft.field import Y00
from qsgw_dask.dft.model import Model
from qsgw_dask.dft.sizes import Cost, Workload
from qsgw_dask.products.matrix_elements import projection_cost


def exchange_block(z_ntm: Array, occupation_t: Array) -> Array:
    """One q-point's share of the exchange self-energy, from Z that is scaled by √v.

    Σx[n, n′] = −Σ_{t,μ} f_t Z[n, t, μ] Z*[n′, t, μ]
    """
    xp = array_namespace(z_ntm)
    scaled_nx = xp.reshape(z_ntm * xp.sqrt(occupation_t)[:, None], (z_ntm.shape[0], -1))
    return -inner_products(scaled_nx, scaled_nx.conj())


def exchange_cost(work: Workload, others: int) -> Cost:
    """Z is projected on the bare basis, scaled, and conjugated unless it is real."""
    z = projection_cost(work, work.quasiparticles * others, work.products)
    operations = work.term * work.quasiparticles**2 * others * work.products / 2
    return z + Cost(operations, z.memory * (2 if work.z_item == work.item else 1))


def core_exchange(core_a: Sequence[np.ndarray], layout: Layout, sphere_un: Array) -> Array:
    """Σcore[n, n′] between states with these coefficients in the spheres, in double precision."""
    double_un = sphere_un.astype(complex)
    applied = [
        real_matmul(placed_like(matrix_uu, double_un), double_un[rows])
        for matrix_uu, rows in zip(core_a, layout.slices, strict=True)
    ]
    return adjoint(double_un) @ array_namespace(double_un).concat(applied)


def core_exchange_matrices(model: Model) -> list[np.ndarray]:
    """The Fock operator of each atom's closed core shells, as a matrix [u, u′] in its sphere.

    Cores do not overlap, so this is a sum of radial integrals and needs no product basis.
    """
    cell = model.cell
    sites = {site: _site_exchange(model, site) for site in set(cell.site_a)}
    return [sites[site] for site in cell.site_a]


def _site_exchange(model: Model, atom: int) -> np.ndarray:
    species, sphere = model.cell.species_a[atom], model.augmentation_a[atom]
    mesh, degree_f = sphere.mesh, sphere.channels.degree_f
    lmax = sphere.channels.lmax
    strength = coupling_strength(lmax, lmax + 3)
    states = core_states(species, Y00 * model.potential.spheres[atom][0, 0])
    radial_ff = np.zeros((len(degree_f),) * 2)
    for shell, state in zip(species.core, states, strict=True):
        product_fr = sphere.radial_fr * state.large_r[: len(mesh)]
        for change in range(-shell.l, shell.l + 1, 2):
            order_f = np.abs(degree_f + change)
            weight_f = strength[degree_f, shell.l, order_f] * (degree_f + change >= 0)
            share_f = weight_f / (2 * degree_f + 1)
            potential_fr = mesh.potential(product_fr, order_f) * share_f[:, None]
            radial_ff -= (product_fr * mesh.weights) @ potential_fr.T
    return sphere.channels.expand((radial_ff + radial_ff.T) / 2)

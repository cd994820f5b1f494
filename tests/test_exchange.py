"""Valence and core exchange against the electron gas and hydrogen."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_simpson, simpson
from scipy.special import eval_genlaguerre, factorial

from qsgw_dask.atoms.atom import Shell
from qsgw_dask.atoms.layout import Channels
from qsgw_dask.atoms.radial import radial_mesh
from qsgw_dask.atoms.solver import FINE_STRUCTURE, bound_state
from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.dft.field import Y00, Field
from qsgw_dask.products.coulomb import coulomb_basis, product_space
from qsgw_dask.products.matrix_elements import project
from qsgw_dask.products.spheres import make_product_basis
from qsgw_dask.response.offset_gamma import head_weight
from qsgw_dask.selfenergy.exchange import core_exchange_matrices, exchange_block


def test_free_electrons_exchange_through_four_pi_over_q_squared(empty_lattice, states_at, z_of):
    """From the radial functions to Σx, with an umklapp. The states at k are mixed, so that the
    matrix is complex and its transpose would be wrong."""
    crystal, products = empty_lattice.cell.crystal, make_product_basis(empty_lattice)
    kpoint, qpoint = np.array([0.11, 0.23, -0.31]), np.array([0.45, 0.4, -0.35])
    folded = (kpoint + qpoint + 0.5) % 1 - 0.5
    unitary = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3, 2)) @ [1, 1j])[0]
    masked = states_at(empty_lattice, kpoint).masked[:3].combine(unitary)
    z_int = z_of(products, qpoint, masked, states_at(empty_lattice, folded).waves[:3])
    occupation_t = np.array([1.0, 0.7, 0.2])
    functions_im = coulomb_basis(products, product_space(products, qpoint))
    found_nn = exchange_block(project(z_int, functions_im.conj()), occupation_t)

    lower_nx, upper_tx = (
        (each + points_within(crystal.reciprocal, 2.0, each)[:3]) @ crystal.reciprocal
        for each in (kpoint, folded)
    )
    square_nt = np.sum((lower_nx[:, None] - upper_tx) ** 2, axis=2)
    exact_n = -4 * np.pi / crystal.volume / square_nt @ occupation_t
    exact_nn = (unitary.conj().T * exact_n) @ unitary
    assert_allclose(found_nn, exact_nn, rtol=0, atol=2e-3 * np.abs(exact_n).max())


def test_mesh_sum_and_head_give_the_hartree_fock_electron_gas(crystals):
    """Σx(0) = −2 k_F / π, which a symmetric smearing of the Fermi surface leaves alone."""
    crystal, shape = crystals["zincblende"], (14, 14, 14)
    step = crystal.reciprocal / shape[0]
    volume = crystal.volume * np.prod(shape)
    length_t = np.linalg.norm(points_within(step, 1.2)[1:] @ step, axis=1)
    fermi, width = 0.8, 0.04
    occupation_t = 1 / (1 + np.exp((length_t - fermi) / width))
    z_ntm = np.sqrt(4 * np.pi / volume) / length_t[None, :, None] + 0j
    found = exchange_block(z_ntm, occupation_t)[0, 0] - head_weight(crystal, shape, np.eye(3))
    assert_allclose(found, -2 * fermi / np.pi, rtol=5e-4)


def hydrogen(n, l, r):
    norm = np.sqrt(factorial(n - l - 1) / factorial(n + l)) / n
    x = 2 * r / n
    return norm * x ** (l + 1) * np.exp(-x / 2) * eval_genlaguerre(n - l - 1, 2 * l + 1, x)


def slater(order, first, second):
    """The exchange integral G^order of two hydrogen orbitals."""
    r = np.linspace(1e-9, 80, 16001)
    product_r = hydrogen(*first, r) * hydrogen(*second, r)
    inner_r = cumulative_simpson(product_r * r**order, x=r, initial=0)
    return 2 * simpson(product_r * inner_r / r ** (order + 1), x=r)


S1, S2, P2, D3 = ORBITALS = (1, 0), (2, 0), (2, 1), (3, 2)


@pytest.mark.parametrize(
    ("core", "expected_f"),
    [
        (S1, [5 / 8, 16 / 729, 112 / 2187 / 3, slater(2, S1, D3) / 5]),
        (
            P2,
            [
                112 / 2187,
                45 / 512,
                93 / 512 + 2 / 5 * 45 / 512,
                2 / 5 * slater(1, P2, D3) + 9 / 35 * slater(3, P2, D3),
            ],
        ),
        (
            D3,
            [
                slater(2, S1, D3),
                slater(2, S2, D3),
                2 / 3 * slater(1, P2, D3) + 3 / 7 * slater(3, P2, D3),
                slater(0, D3, D3) + 2 / 7 * (slater(2, D3, D3) + slater(4, D3, D3)),
            ],
        ),
    ],
)
def test_closed_hydrogen_shell_gives_the_slater_integrals(sic, core, expected_f):
    """Both spheres of a model are replaced by very large ones around a bare proton."""
    mesh, whole = radial_mesh(1, 70.0), radial_mesh(1, 70.0, extent=150.0)
    shell = Shell(*core, 4 * core[1] + 2, bound_state(whole, -1 / whole.r, *core))
    atom = replace(sic.cell.species_a[0].atom, mesh=whole, potential_r=-1 / whole.r)
    species = replace(sic.cell.species_a[0], number=1, mesh=mesh, atom=atom, core=(shell,))
    channels = Channels(np.array([l for _, l in ORBITALS]))
    radial_fr = np.array([hydrogen(n, l, mesh.r) for n, l in ORBITALS])
    sphere = replace(sic.augmentation_a[0], mesh=mesh, channels=channels, radial_fr=radial_fr)
    model = replace(
        sic,
        cell=replace(sic.cell, species_a=(species,) * 2),
        potential=Field((-1 / (Y00 * mesh.r[None, None]),) * 2, sic.potential.planes_sg),
        augmentation_a=(sphere,) * 2,
    )
    found_u = np.diag(core_exchange_matrices(model)[0])
    # The core state is relativistic and the closed forms are not.
    assert_allclose(found_u, -np.array(expected_f)[channels.radial_u], rtol=2 * FINE_STRUCTURE**2)

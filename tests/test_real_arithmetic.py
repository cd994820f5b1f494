"""Real coordinates give what the complex coefficients give, for each kind of conjugation."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qsgw_dask.crystal.mesh import mesh_steps
from qsgw_dask.crystal.structure import Crystal
from qsgw_dask.crystal.symmetry import find_conjugation, space_group, with_time_reversal
from qsgw_dask.dft.basis import make_basis
from qsgw_dask.dft.bloch_space import invariant_phase
from qsgw_dask.dft.cell import make_cell
from qsgw_dask.dft.density import starting_density
from qsgw_dask.dft.model import make_model
from qsgw_dask.dft.states import make_states
from qsgw_dask.products.coulomb import coulomb_basis, product_space
from qsgw_dask.products.matrix_elements import project
from qsgw_dask.products.spheres import make_product_basis
from qsgw_dask.settings.cutoffs import PRESETS

FCC, BOX = 3.4 * (1 - np.eye(3)), np.diag([4.4, 4.6, 6.4])
# The lattice, the atoms, the mesh, and the trace of the rotation that goes with time reversal.
CASES = {
    "inversion that swaps atoms": (FCC, {(0, 0, 0): 6, (0.25, 0.25, 0.25): 6}, (3, 3, 3), -3),
    "inversion on atoms": (FCC, {(0, 0, 0): 3, (0.5, 0.5, 0.5): 9}, (4, 4, 4), -3),
    "half turn": (BOX, {(0, 0, 0): 5, (0.5, 0.5, 0.3): 7}, (4, 3, 1), -1),
    "time reversal alone": (FCC, {(0, 0, 0): 5, (0.25, 0.25, 0.25): 7}, (2, 2, 2), 3),
}


def crystal_of(lattice, atoms):
    fractions_ax = np.array(list(atoms)) + np.array([0.13, 0.29, -0.07])
    return Crystal(lattice, fractions_ax, np.array(list(atoms.values())), np.zeros(len(atoms)))


@cache
def set_up(name):
    lattice, atoms, shape, _ = CASES[name]
    crystal = crystal_of(lattice, atoms)
    cell = make_cell(crystal, PRESETS["fast"], "lda", space_group(crystal))
    operations, points_jx = with_time_reversal(cell.operations), mesh_steps(shape) / shape
    products = make_product_basis(make_model(cell, starting_density(cell)))
    return products, operations, points_jx, find_conjugation(operations, points_jx)


@pytest.mark.parametrize("name", CASES)
def test_the_expected_conjugation_is_found(name):
    assert np.trace(set_up(name)[3].rotation_k) == CASES[name][3]


def test_zincblende_on_a_finer_mesh_has_none():
    operations = set_up("time reversal alone")[1]
    assert find_conjugation(operations, mesh_steps((4, 4, 4)) / 4) is None


@pytest.mark.parametrize("name", CASES)
def test_real_basis_has_the_same_levels(name):
    products, _, points_jx, conjugation = set_up(name)
    real, usual = (make_basis(products.model, points_jx[-2], each) for each in (conjugation, None))
    assert (real.real, usual.real) == (True, False)
    assert_allclose(real.energy_b, usual.energy_b, atol=1e-7)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("least_gain", [0, np.inf], ids=["sliced", "gathered"])
def test_real_z_of_turned_states_is_the_complex_z(name, seed, least_gain, z_of, monkeypatch):
    products, operations, points_jx, conjugation = set_up(name)
    model, rng, turned = products.model, np.random.default_rng(seed), []
    for part in ("masked", "waves"):
        kpoint, operation = rng.choice(points_jx), rng.choice(operations)
        basis = make_basis(model, kpoint, conjugation)
        waves = getattr(make_states(model, basis, np.diag(basis.energy_b), 6), part)[:6]
        factor = invariant_phase(conjugation, operation, kpoint)
        turned.append(waves.rotate(model.layout, operation, factor))
    qpoint = (turned[1].kpoint - turned[0].kpoint) % 1
    space = product_space(products, qpoint, conjugation)
    functions_im = coulomb_basis(products, space)

    monkeypatch.setattr("qsgw_dask.products.interstitial._LEAST_GAIN", least_gain)
    real_ntm = project(
        z_of(products, qpoint, *turned, conjugation), space.coordinates(functions_im)
    )
    z_int = z_of(products, qpoint, *turned)
    monkeypatch.setattr("qsgw_dask.products.interstitial._LEAST_GAIN", np.inf)
    assert_allclose(z_int, z_of(products, qpoint, *turned), atol=1e-10)
    assert real_ntm.dtype == float
    assert_allclose(real_ntm, project(z_int, functions_im.conj()), atol=1e-8)
    usual_ntm = project(z_int, coulomb_basis(products, product_space(products, qpoint)).conj())
    assert_allclose(np.sum(real_ntm**2, axis=2), np.sum(np.abs(usual_ntm) ** 2, axis=2), atol=1e-6)

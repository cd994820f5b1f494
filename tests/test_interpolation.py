"""The interpolation of ΔVxc, with a local potential in its place, which is known at every k."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qsgw_dask.crystal.mesh import reduce_mesh
from qsgw_dask.crystal.symmetry import with_time_reversal
from qsgw_dask.dft.basis import make_basis, operator_matrices
from qsgw_dask.dft.density import starting_density
from qsgw_dask.dft.exchange_correlation import xc_potential
from qsgw_dask.dft.model import local_operator
from qsgw_dask.selfenergy.correction import Correction, make_correction, to_orbitals
from qsgw_dask.selfenergy.interpolation import from_orbitals, interpolate, to_lattice
from qsgw_dask.units import HARTREE


class Case:
    """ΔVxc = share · Vxc + shift on a mesh; a share of −0.3 spreads it over a few eV."""

    def __init__(self, model, shape, share=-0.3, shift=0.0):
        cell = model.cell
        self.model, self.share, self.shift = model, share, shift
        self.mesh = reduce_mesh(shape, with_time_reversal(cell.operations))
        self.xc = local_operator(model, xc_potential(cell, starting_density(cell)))
        points = [[self.between_orbitals(kpoint)] for kpoint in self.mesh.kpoints_kx]
        self.correction = make_correction(self.mesh, points)
        self.lattice = to_lattice(model, self.correction)

    def exact(self, kpoint):
        basis = basis_at(self.model, tuple(kpoint))
        local_bb = operator_matrices(self.model, basis.waves, self.xc)[0]
        return basis, self.share * local_bb + self.shift * np.eye(len(local_bb))

    def between_orbitals(self, kpoint):
        basis, exact_bb = self.exact(kpoint)
        # Any orthonormal states must give the same result as the basis itself.
        noise_bb = np.random.default_rng(0).normal(size=(*exact_bb.shape, 2)) @ [1, 1j]
        vectors_bn = np.linalg.qr(noise_bb)[0]
        return to_orbitals(
            self.model, basis, vectors_bn, vectors_bn.conj().T @ exact_bb @ vectors_bn
        )

    def direct(self, kpoint):
        matrix_cc, identity_cc, *_ = self.between_orbitals(kpoint)
        return matrix_cc - self.correction.constant_s[0] * identity_cc

    def levels(self, kpoint):
        """The lowest ten in eV: interpolated, and as if `kpoint` had been on the mesh."""
        basis, constant_s = basis_at(self.model, tuple(kpoint)), self.correction.constant_s
        direct_bb = from_orbitals(self.model, basis, constant_s, self.direct(kpoint)[None])[0]
        found_bb = interpolate(self.model, basis, self.lattice)[0]
        assert_allclose(found_bb, found_bb.conj().T, atol=1e-10)
        hamiltonians = np.diag(basis.energy_b) + np.array([found_bb, direct_bb])
        return HARTREE * np.linalg.eigvalsh(hamiltonians)[:, :10]


@cache
def basis_at(model, kpoint):
    return make_basis(model, np.array(kpoint))


@pytest.fixture(scope="module")
def case(sic):
    return Case(sic, (4, 4, 4))


@pytest.mark.parametrize(("name", "shape"), [("zincblende", (3, 3, 3)), ("helix", (1, 1, 3))])
def test_matrix_between_orbitals_is_exact_on_the_whole_mesh(model_of, name, shape):
    case = Case(model_of(name), shape)
    for kpoint in case.mesh.points_jx[[0, 1, 2, -2, -1]] - np.array([1, 0, 0]):
        assert_allclose(case.lattice.orbital_matrices(kpoint)[0][0], case.direct(kpoint), atol=1e-7)


def test_low_states_get_their_matrix_back_on_the_mesh(case):
    for kpoint in case.mesh.points_jx[[0, 1, 10, 27, 57]]:
        basis, exact_bb = case.exact(kpoint)
        found_bb = interpolate(case.model, basis, case.lattice)[0]
        assert_allclose(HARTREE * found_bb[:5, :5], HARTREE * exact_bb[:5, :5], rtol=0, atol=0.01)


@pytest.mark.parametrize("kpoint", [(0.11, 0.23, -0.31), (0.37, 0.37, 0), (0.13, 0.13, 0.13)])
def test_bands_between_the_points_of_the_mesh(case, kpoint):
    found_n, direct_n = case.levels(kpoint)
    assert_allclose(found_n[:8], direct_n[:8], rtol=0, atol=0.03)


@pytest.mark.parametrize("kpoint", [(0.37, 0.37, 0), (0.13, 0.13, 0.13)])
def test_degeneracies_survive_off_the_mesh(case, kpoint):
    """They are counted, because close levels of different symmetry may change places."""
    found_n = case.levels(kpoint)[0]
    plain_n = HARTREE * basis_at(case.model, kpoint).energy_b[: len(found_n)]
    found, plain = (np.count_nonzero(np.diff(each) < 1e-6) for each in (found_n, plain_n))
    assert found == plain > 0


def test_bands_are_the_same_over_a_star(case):
    kpoint = np.array([0.11, 0.23, -0.31])
    for operation in case.mesh.operations[5::14]:
        moved = kpoint @ operation.action_k % 1
        assert_allclose(case.levels(moved)[0], case.levels(kpoint)[0], rtol=0, atol=1e-6)


def test_no_state_is_pulled_far_down_between_the_points_of_a_coarse_mesh(model_of):
    """Lithium iodide has about as many states in the window as it has orbitals."""
    case = Case(model_of("rocksalt"), (2, 2, 2))
    bases = [basis_at(case.model, (x, y, 0)) for x in (0.25, 0.5) for y in (0.125, 0.25)]

    def lowest(matrices_sbb):
        return HARTREE * min(np.linalg.eigvalsh(each).min() for each in matrices_sbb)

    def unguarded(basis):
        matrix_scc = case.lattice.orbital_matrices(basis.waves.kpoint)[0]
        return from_orbitals(case.model, basis, case.correction.constant_s, matrix_scc)

    exact = lowest(case.exact(each.waves.kpoint)[1] for each in bases)
    assert lowest(map(unguarded, bases)) < exact - 10
    assert lowest(interpolate(case.model, each, case.lattice) for each in bases) > exact - 3


def test_curvature_at_a_point_of_a_coarse_mesh(model_of):
    case = Case(model_of("rocksalt"), (2, 2, 2))
    full = round(case.model.cell.electrons / 2)

    def edges(kpoint):
        basis, exact_bb = case.exact(kpoint)
        both_xbb = np.array([interpolate(case.model, basis, case.lattice)[0], exact_bb])
        return np.linalg.eigvalsh(np.diag(basis.energy_b) + both_xbb)[:, full - 1 : full + 1]

    found_n, exact_n = edges((0.004, 0.004, 0)) - edges((0, 0, 0))
    assert_allclose(found_n, exact_n, rtol=0.1)


def test_a_constant_is_exact_for_every_state_everywhere(sic):
    case = Case(sic, (2, 2, 2), share=0.0, shift=0.07)
    basis, exact_bb = case.exact((0.11, 0.23, -0.31))
    assert_allclose(interpolate(sic, basis, case.lattice)[0], exact_bb, atol=1e-10)


def test_correction_survives_flattening():
    rng = np.random.default_rng(1)
    correction = Correction(None, rng.normal(size=2), rng.normal(size=(2, 3, 4, 4, 2)) @ [1, 1j])
    back = (0 * correction).with_vector(correction.vector())
    assert np.array_equal(back.constant_s, correction.constant_s)
    assert np.array_equal(back.matrix_skcc, correction.matrix_skcc)

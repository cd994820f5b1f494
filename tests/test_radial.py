"""Radial integrals and the radial equation against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gamma, gammainc, spherical_jn

from qsgw_dask.atoms.radial import radial_mesh
from qsgw_dask.atoms.solver import FINE_STRUCTURE, bound_state, regular_solution
from qsgw_dask.errors import CalculationError


def test_integrals_and_derivative_of_an_exponential():
    mesh = radial_mesh(14, 2.2)
    r = mesh.r
    values_r, exact_r = r**2 * np.exp(-r), 2 * gammainc(3, r)
    assert mesh.radius == pytest.approx(2.2)
    assert_allclose(mesh.weights @ values_r, exact_r[-1], rtol=1e-8)
    assert_allclose(mesh.cumulative(values_r), exact_r, atol=1e-8)
    assert_allclose(mesh.remaining(values_r), exact_r[-1] - exact_r, atol=1e-8)
    slope_r = (2 * r - r * r) * np.exp(-r)
    assert_allclose(mesh.derivative(values_r)[:-2], slope_r[:-2], atol=1e-6)


@pytest.mark.parametrize("l", range(7))
def test_potential_of_a_gaussian_multipole(l):
    mesh = radial_mesh(14, 2.0, extent=9.0)
    r = mesh.r
    inner_r = gamma(l + 1.5) * gammainc(l + 1.5, r * r) / r ** (l + 1)
    exact_r = 2 * np.pi / (2 * l + 1) * (inner_r + r**l * np.exp(-r * r))
    found_r = mesh.potential(r ** (l + 2) * np.exp(-r * r), l)
    assert_allclose(found_r, exact_r, rtol=0, atol=1e-6 * exact_r.max())


@pytest.mark.parametrize("number", [1, 31, 83])
@pytest.mark.parametrize(("n", "l"), [(1, 0), (2, 0), (2, 1), (3, 2), (4, 0), (4, 3)])
def test_hydrogen_like_levels_and_radii(number, n, l):
    mesh = radial_mesh(number, 2.0 / number, extent=150.0 / number)
    state = bound_state(mesh, -number / mesh.r, n, l, alpha=0.0)
    assert_allclose(state.energy, -0.5 * (number / n) ** 2, rtol=1e-6)
    mean_radius = (3 * n * n - l * (l + 1)) / (2 * number)
    assert_allclose(mesh.weights @ (mesh.r * state.charge_r), mean_radius, rtol=2e-6)


@pytest.mark.parametrize("number", [1, 31, 83])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_s_levels_are_those_of_the_dirac_equation(number, n):
    """An s state has no spin-orbit term, so the scalar-relativistic equation is exact for it."""
    mesh = radial_mesh(number, 2.0 / number, extent=150.0 / number)
    coupling = number * FINE_STRUCTURE
    effective = n - 1 + np.sqrt(1 - coupling**2)
    exact = (1 / np.hypot(1, coupling / effective) - 1) / FINE_STRUCTURE**2
    assert_allclose(bound_state(mesh, -number / mesh.r, n, 0).energy, exact, rtol=1e-6)


@pytest.mark.parametrize("l", [1, 2])
def test_other_levels_have_the_mass_velocity_shift(l):
    mesh, n = radial_mesh(3, 1.0, extent=50.0), 3
    levels = [bound_state(mesh, -3 / mesh.r, n, l, alpha=a).energy for a in (FINE_STRUCTURE, 0.0)]
    shift = -(3**4) * FINE_STRUCTURE**2 / (2 * n**4) * (n / (l + 0.5) - 0.75)
    # The next order is smaller by (Zα)².
    assert_allclose(levels[0] - levels[1], shift, rtol=(3 * FINE_STRUCTURE) ** 2)


@pytest.mark.parametrize("l", range(5))
def test_regular_solution_in_a_flat_potential_is_a_bessel_function(l):
    mesh, kinetic = radial_mesh(6, 2.0), 0.9
    r, mass = mesh.r, 1 + kinetic * FINE_STRUCTURE**2 / 2
    k = np.sqrt(2 * mass * kinetic)
    exact_vr = r * np.array([spherical_jn(l, k * r), k * spherical_jn(l, k * r, True) / (2 * mass)])
    found_vr = regular_solution(mesh, np.full_like(r, -0.4), l, 0.5, 0.5)
    assert_allclose(found_vr / found_vr[0, -1], exact_vr / exact_vr[0, -1], atol=1e-5)


def test_a_level_that_does_not_exist_is_an_error():
    mesh = radial_mesh(1, 2.0)
    with pytest.raises(CalculationError, match="n = 7, l = 0"):
        bound_state(mesh, -1 / mesh.r, 7, 0)

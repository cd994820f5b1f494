"""Masses where terms linear in k mix the holes, and at a valley, against the bands themselves."""

import numpy as np
from ase.build import bulk
from workflow_runs import small_run

from qsgw_dask.units import BOHR, HARTREE


def masses_by_steps(run, atoms, kpoint, directions, step, **choice):
    """[direction, band], from one step in 1/bohr."""
    unit_dx = np.array(directions) / np.linalg.norm(directions, axis=1, keepdims=True)
    points = [kpoint, *(kpoint + step * unit_dx @ atoms.cell.T / BOHR / (2 * np.pi))]
    energy_kn = run.bands(points, points=0, orbitals=None, **choice).energy.values[0] / HARTREE
    return step**2 / 2 / (energy_kn[1:] - energy_kn[0])


def test_heavy_and_light_holes_without_inversion(tmp_path):
    atoms = bulk("InP", "zincblende", a=5.87)
    run = small_run(atoms, tmp_path, iterations=0, density_kmesh=(4, 4, 4), numerics={"apw_k": 1.6})
    found = run.effective_masses(directions=[(1, 0, 0)], spin_orbit=True).isel(state=slice(4))
    along_n = masses_by_steps(run, atoms, np.zeros(3), [(1, 0, 0)], 0.006, spin_orbit=True)[0]
    np.testing.assert_allclose(found.mass[:, 0], along_n[found.band], rtol=0.12)
    assert found.mass[3] / found.mass[0] > 4 and np.isnan(found.principal_mass).all()


def test_principal_masses_at_l(tmp_path):
    atoms = bulk("Si", a=5.431)
    run = small_run(atoms, tmp_path, iterations=0)
    found = run.effective_masses([0, 0, 0.5], bands=4).isel(state=0)
    line = np.linalg.inv(atoms.cell)[:, 2]
    assert abs(found.principal_axis.values[2] @ line) > 0.9999 * np.linalg.norm(line)
    directions = [np.cross(line, (1, 0, 0)), np.cross(line, (0, 1, 0)), line]
    along_d = masses_by_steps(run, atoms, np.array([0, 0, 0.5]), directions, 0.004)[:, 4]
    np.testing.assert_allclose(found.principal_mass, along_d, rtol=0.02)

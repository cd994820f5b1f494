"""Default meshes have the special points, and cost does not depend on the choice of vectors."""

import math

import numpy as np
import pytest
import spglib
from ase.build import bulk
from workflow_runs import MEV, boron_nitride, small_run

from qsgw_dask import InputError
from qsgw_dask.analysis.paths import make_zone
from qsgw_dask.crystal.symmetry import space_group
from qsgw_dask.io.inputs import load_input
from qsgw_dask.io.store.restore import check_same_physics, description
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.methods.problem import make_problem, resolve_meshes

LEAD_TELLURIDE = bulk("PbTe", "rocksalt", a=6.46)
WURTZITE = bulk("GaN", "wurtzite", a=3.19, c=5.19)


def skewed(atoms, times):
    atoms = atoms.copy()
    atoms.set_cell(np.array([[1, 0, 0], [times, 1, 0], [times, times, 1]]) @ atoms.cell)
    return atoms


def default_meshes(atoms):
    crystal, settings, _ = load_input(atoms, {})
    numerics = resolve_meshes(crystal, settings.numerics)
    return crystal, numerics.kmesh, numerics.density_kmesh


@pytest.mark.parametrize(
    ("atoms", "labels"),
    [(LEAD_TELLURIDE, "XL"), (WURTZITE, "MKALH"), (skewed(WURTZITE, 1), "MKALH")],
)
def test_default_meshes_have_the_special_points(atoms, labels):
    crystal, *meshes = default_meshes(atoms)
    steps = np.array([make_zone(crystal).points[each] for each in labels])[:, None] * meshes
    np.testing.assert_allclose(steps, np.rint(steps), atol=1e-9)


def test_default_meshes_obey_the_limits():
    _, kmesh, density = default_meshes(bulk("H", "fcc", a=1.62))
    assert 10**3 < math.prod(kmesh) <= 16**3 and math.prod(density) <= 48**3


def test_a_run_on_the_default_meshes_of_the_first_release_goes_on(tmp_path):
    crystal, old, _ = load_input(LEAD_TELLURIDE, {"kmesh": [3] * 3, "density_kmesh": [9] * 3})
    (store := RunStore(tmp_path)).create(description(make_problem(crystal, old)))
    defaults = load_input(LEAD_TELLURIDE, {})[1]
    with pytest.raises(InputError, match=r"was run with kmesh = \[3, 3, 3\]"):
        check_same_physics(store, crystal, defaults)
    store.update(migrated_from=1)
    check_same_physics(store, crystal, defaults)


@pytest.mark.parametrize("times", [3, 10])
def test_skewed_vectors_cost_no_more(times):
    cubic = bulk("Si", "sc", a=3.0)
    plain, other = (make_problem(*load_input(x, {})[:2]) for x in (cubic, skewed(cubic, times)))
    assert (other.mesh.shape, other.cell.grid.shape) == (plain.mesh.shape, plain.cell.grid.shape)


@pytest.mark.slow
def test_skewed_vectors_give_the_same_result(tmp_path):
    plain, other = (
        small_run(skewed(boron_nitride(), times), tmp_path / str(times), xc="pbe", edges=True)
        for times in (0, 3)
    )
    np.testing.assert_allclose(other.dataset.gap, plain.dataset.gap, atol=2 * MEV)
    gaps = (each.report()["fundamental_gap"] for each in (other, plain))
    np.testing.assert_allclose(*gaps, atol=2 * MEV)


def test_a_failure_of_spglib_does_not_turn_symmetry_off(monkeypatch):
    crystal = load_input(boron_nitride(), {})[0]
    monkeypatch.setattr(spglib, "get_symmetry", lambda *_, **__: None)
    with pytest.raises(InputError, match="no consistent space group"):
        space_group(crystal)

"""A run that an earlier release stored must open whole, and go on.

data/format-1.zip and data/format-2.zip are one iteration of `workflow_runs.shared_run`. They are
never written again.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray
from workflow_runs import MEV, boron_nitride, contents, copy_of, shared_run, slow, small_run

import qsgw_dask
from qsgw_dask import InputError
from qsgw_dask.atoms import species
from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.crystal.symmetry import space_group
from qsgw_dask.dft import cell, grid
from qsgw_dask.io.store.restore import stored_problem
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.methods import problem
from qsgw_dask.response.offset_gamma import offset_points
from qsgw_dask.settings.cutoffs import PRESETS
from qsgw_dask.units import HARTREE

pytestmark = pytest.mark.filterwarnings("ignore:Object at .lock")


@pytest.fixture(params=["format-1", "format-2"])
def store(tmp_path, request):
    shutil.unpack_archive(Path(__file__).parent / f"data/{request.param}.zip", tmp_path / "BN.zarr")
    return tmp_path / "BN.zarr"


def assert_rebuilds_its_hamiltonians(store):
    run = qsgw_dask.open_run(store)
    stored = run.dataset.isel(band=slice(8))
    bands = run.bands(stored.kpoint.values, points=0).isel(band=slice(8))
    np.testing.assert_allclose(bands.energy + bands.energy_zero, stored.energy[1], atol=MEV, rtol=0)
    start = bands.start_energy + bands.start_energy_zero
    np.testing.assert_allclose(start, stored.energy[0], atol=MEV, rtol=0)


@pytest.mark.parametrize(
    ("store", "gaps", "exchange", "correlation"),
    [
        ("format-1", [3.904460, 5.699783], [-25.506485, -22.795733], [7.558955, 3.598197]),
        ("format-2", [3.904458, 5.699766], [-25.506695, -22.795721], [7.559002, 3.598203]),
    ],
    indirect=["store"],
)
def test_stored_run_opens(store, gaps, exchange, correlation):
    run = qsgw_dask.open_run(store)
    start = run.dataset.isel(iteration=0, spin=0, k=0, band=[0, 1])
    np.testing.assert_allclose(run.dataset.gap, gaps, atol=1e-6)
    np.testing.assert_allclose(start.sigma_x, exchange, atol=1e-6)
    np.testing.assert_allclose(start.sigma_c, correlation, atol=1e-6)
    assert run.report()["iterations"] == 1


def test_stored_run_rebuilds_its_hamiltonians_without_being_written_to(store):
    before = contents(store)
    assert_rebuilds_its_hamiltonians(store)
    assert contents(store) == before


def test_stored_run_resumes(store):
    before = qsgw_dask.open_run(store).report()["history"]
    *earlier, last = small_run(boron_nitride(), store, iterations=2).report()["history"]
    assert earlier == before
    assert last["change"] < before[1]["change"] / 2
    assert last["gap"] == pytest.approx(shared_run(2).gap, abs=MEV)
    assert layout(store) == layout(shared_run(2).path)


def layout(store):
    tree = xarray.open_datatree(store, engine="zarr", consolidated=False)
    return {
        (node.path, name): (array.dims, array.shape, array.dtype, array.attrs)
        for node in tree.subtree
        for name, array in node.data_vars.items()
    }


def test_a_store_holds_only_json_and_plain_numbers(store):
    files = [each for each in store.rglob("*") if each.is_file()]
    assert all(each.name == "zarr.json" or "c" in each.relative_to(store).parts for each in files)
    arrays = [each.read_text() for each in files if each.name == "zarr.json"]
    assert all(
        any(f'"{kind}"' in each for kind in ("float64", "complex128", "int32"))
        for each in arrays
        if '"node_type": "array"' in each
    )
    assert {"numpy", "qsgw-dask"} <= set(qsgw_dask.open_run(store)._store.attributes()["versions"])


@pytest.mark.parametrize("store", ["format-2"], indirect=True)
def test_later_rules_leave_a_stored_run_as_it_is(store, monkeypatch):
    def other_order(*arguments):
        return -points_within(*arguments)

    def other_offsets(*arguments):
        points = offset_points(*arguments)
        return replace(points, qpoints_ox=2 * points.qpoints_ox)

    before = stored_problem(RunStore(store))
    monkeypatch.setitem(PRESETS, "fast", PRESETS["tight"])
    monkeypatch.setattr(grid, "points_within", other_order)
    monkeypatch.setattr(cell, "_TYPICAL_RADIUS", 3.0)
    monkeypatch.setattr(problem, "offset_points", other_offsets)
    monkeypatch.setattr(problem, "space_group", lambda crystal: space_group(crystal)[:1])
    for name, rule in {
        "_FILLING": 0.9,
        "_SHALLOWEST_CORE": -100,
        "_DERIVATIVE_STEP": 0.4,
        "_LEAST_SEPARATION": 1.5,
        "_envelopes": lambda *_: [1, 1],
        "radial_mesh": lambda *_: 1 / 0,
    }.items():
        monkeypatch.setattr(species, name, rule)
    assert np.array_equal(stored_problem(RunStore(store)).kpoints_kx, before.kpoints_kx)
    assert_rebuilds_its_hamiltonians(store)


def test_a_basis_that_this_release_cannot_make_is_refused(tmp_path):
    store = RunStore(copy_of(shared_run(1), tmp_path))
    division = store.attributes()["division"]
    division["constants"]["radial_step"] = 0.02
    store.update(division=division)
    with pytest.raises(InputError, match=r"radial_step': 0\.02.*cannot make"):
        qsgw_dask.open_run(store.path).core_levels()


@pytest.mark.parametrize("use", ["bands", "resume", slow("g0w0"), slow("warm start")])
def test_a_hamiltonian_that_does_not_give_its_stored_levels_is_refused(tmp_path, use):
    store = RunStore(copy_of(shared_run(1), tmp_path))
    division = store.attributes()["division"]
    division["wave_cutoffs"][1] = 0.1
    store.update(division=division)
    run = qsgw_dask.open_run(store.path)
    uses = {
        "bands": run.bands,
        "g0w0": lambda: run.g0w0(workers=1),
        "resume": lambda: small_run(boron_nitride(), store.path, iterations=2),
        "warm start": lambda: small_run(boron_nitride(), tmp_path / "new", warm_start=store.path),
    }
    with pytest.raises(InputError, match=r"does not give its stored levels again.* meV away"):
        uses[use]()


@pytest.mark.slow
def test_warm_start_takes_radii_that_were_rounded_in_another_way(tmp_path):
    store = RunStore(copy_of(shared_run(1), tmp_path))
    division = store.attributes()["division"]
    division["radii"] = {z: np.nextafter(radius, 9) for z, radius in division["radii"].items()}
    store.update(division=division)
    run = small_run(boron_nitride(), tmp_path / "new.zarr", warm_start=store.path)
    assert run.gap == pytest.approx(shared_run(1).gap, abs=0.01)


def test_the_labels_alone_give_the_charge_of_the_stored_density():
    """With xarray and nothing of this package, as docs/store.md says."""
    path = shared_run(1).path
    groups = ("axes", "iterations/1")
    stored = xarray.merge(
        xarray.open_zarr(path, group=x, consolidated=False) for x in groups
    ).load()
    root = xarray.open_zarr(path, consolidated=False).attrs
    np.testing.assert_allclose(stored.energy * HARTREE, shared_run(1).dataset.energy[1])

    lattice, miller_gx = np.array(root["structure"]["lattice"]), stored.miller.values
    length_g = np.maximum(np.linalg.norm(miller_gx @ np.linalg.inv(lattice).T, axis=1), 1e-5)
    planes_g = stored.density_planes.values[0]
    charge = planes_g[~miller_gx.any(axis=1)].sum() * abs(np.linalg.det(lattice))
    for atom, position in enumerate(root["structure"]["fractions"]):
        own = stored.isel(radial_point=stored.radial_atom == atom, spin=0)
        r, spherical_r = own.radius.values, own.density_spheres[own.harmonic_l == 0].values[0]
        charge += np.sqrt(4 * np.pi) * np.trapezoid(spherical_r * r**3, np.log(r))
        x_g = 2 * np.pi * length_g * r[-1]
        ball_g = 4 * np.pi * r[-1] ** 3 * (np.sin(x_g) - x_g * np.cos(x_g)) / x_g**3
        charge -= np.sum(planes_g * ball_g * np.exp(2j * np.pi * miller_gx @ position))
    assert charge == pytest.approx(12, abs=0.01)

    # At Γ, cubic symmetry keeps s and p apart, and makes the three p alike.
    matrix_cc = stored.correction_matrix.values[0, 0]
    s_c, pz_c = ((stored.orbital_l == l) & (stored.orbital_m == 0) for l in (0, 1))
    px_c = (stored.orbital_l == 1) & (stored.orbital_m == 1)
    assert (
        np.abs(matrix_cc[np.ix_(s_c, pz_c)]).max() < 1e-5 < np.abs(matrix_cc[pz_c][:, pz_c]).max()
    )
    np.testing.assert_allclose(matrix_cc[px_c][:, px_c], matrix_cc[pz_c][:, pz_c], atol=1e-5)

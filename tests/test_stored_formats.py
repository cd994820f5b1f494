"""A run that an earlier release stored must open whole, and go on.

data/format-1.zip is one iteration of `workflow_runs.shared_run`. It is never written again.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from workflow_runs import MEV, boron_nitride, shared_run, small_run

import qsgw_dask


@pytest.fixture
def store(tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "data/format-1.zip", tmp_path / "BN.zarr")
    return tmp_path / "BN.zarr"


def test_format_1_opens(store):
    run = qsgw_dask.open_run(store)
    start = run.dataset.isel(iteration=0, spin=0, k=0, band=[0, 1])
    np.testing.assert_allclose(run.dataset.gap, [3.904460, 5.699783], atol=1e-6)
    np.testing.assert_allclose(start.sigma_x, [-25.506485, -22.795733], atol=1e-6)
    np.testing.assert_allclose(start.sigma_c, [7.558955, 3.598197], atol=1e-6)
    assert run.report()["iterations"] == 1


def test_format_1_rebuilds_its_hamiltonians(store):
    run = qsgw_dask.open_run(store)
    stored = run.dataset.isel(band=slice(8))
    bands = run.bands(stored.kpoint.values, points=0).isel(band=slice(8))
    np.testing.assert_allclose(bands.energy + bands.energy_zero, stored.energy[1], atol=MEV, rtol=0)
    start = bands.start_energy + bands.start_energy_zero
    np.testing.assert_allclose(start, stored.energy[0], atol=MEV, rtol=0)


def test_format_1_resumes(store):
    before = qsgw_dask.open_run(store).report()["history"]
    *earlier, last = small_run(boron_nitride(), store, iterations=2).report()["history"]
    assert earlier == before
    assert last["change"] < before[1]["change"] / 2
    assert last["gap"] == pytest.approx(shared_run(2).gap, abs=MEV)


def test_a_store_holds_only_json_and_plain_numbers(store):
    files = [each for each in store.rglob("*") if each.is_file()]
    assert all(each.name == "zarr.json" or "c" in each.relative_to(store).parts for each in files)
    arrays = [each.read_text() for each in files if each.name == "zarr.json"]
    assert all('"float64"' in each for each in arrays if '"node_type": "array"' in each)
    assert {"numpy", "qsgw-dask"} <= set(qsgw_dask.open_run(store)._store.attributes()["versions"])

"""A start from another run's ΔVxc, and the extrapolation over meshes and presets."""

import json
import shutil

import numpy as np
import pytest
from ase.build import bulk
from workflow_runs import (
    MEV,
    SMALL_OPTIONS,
    boron_nitride,
    contents,
    copy_of,
    qsgw,
    refusal,
    shared_run,
    small_run,
    structure_file,
)

from qsgw_dask import InputError
from qsgw_dask.analysis.extrapolation import extrapolate
from qsgw_dask.io.inputs import load_input
from qsgw_dask.runs.series import finer_meshes


@pytest.mark.slow
def test_a_converged_source_leaves_little_to_do(tmp_path):
    cold, out = shared_run(None), tmp_path / "warm.zarr"
    source = copy_of(cold, tmp_path)
    borrowed = small_run(boron_nitride(), out, warm_start=source).dataset
    assert borrowed.gap[0] == pytest.approx(cold.dataset.gap[0].item(), abs=MEV)
    assert borrowed.gap[1] == pytest.approx(cold.gap, abs=5 * MEV)
    assert np.isnan(borrowed.sigma_x).all() and np.isnan(borrowed.change).all()
    # Once it has been read, the source is no longer needed.
    shutil.rmtree(source)
    warm = small_run(boron_nitride(), out, warm_start=source, iterations=None)
    assert warm.converged and warm.gap == pytest.approx(cold.gap, abs=5 * MEV)
    assert warm.report()["iterations"] < cold.report()["iterations"]


def test_another_basis_and_fraction_get_the_same_opening(tmp_path):
    source = shared_run(1)
    settings = {"accuracy": "standard", "fraction": 0.5, "warm_start": source.path}
    gap = small_run(boron_nitride(), tmp_path / "run.zarr", **settings).dataset.gap
    half = source.report(fraction=0.5)["gap"] - source.dataset.gap[0]
    assert half > 0.5 and gap[1] - gap[0] == pytest.approx(half.item(), rel=0.03)


def test_an_unfit_source_is_refused_and_nothing_is_made_or_lost(tmp_path):
    out, own = tmp_path / "new.zarr", copy_of(shared_run(1), tmp_path)
    for structure, source, cause in [
        (bulk("Si"), own, "another structure.*other atoms"),
        (boron_nitride()[::-1], own, "elements in another order"),
        (boron_nitride(), shared_run(0).path, "has no ΔVxc"),
        (boron_nitride(), tmp_path / "none.zarr", "does not exist"),
    ]:
        with pytest.raises(InputError, match=cause):
            small_run(structure, out, warm_start=source)
    before = contents(own)
    with pytest.raises(InputError, match="choose another output"):
        small_run(boron_nitride(), own, warm_start=own, overwrite=True)
    assert contents(own) == before and not out.exists()


def test_meshes_grow_and_keep_the_symmetry():
    silicon, zinc = (load_input(bulk(name), {})[0] for name in ("Si", "Zn"))
    assert finer_meshes(silicon, (4, 4, 4), 3) == [(4, 4, 4), (5, 5, 5), (6, 6, 6)]
    meshes = np.array(finer_meshes(zinc, (3, 3, 6), 5))
    assert (meshes[:, 0] == meshes[:, 1]).all() and (np.diff(meshes, axis=0) >= 0).all()
    assert (np.diff(meshes.prod(axis=1)) > 0).all()


@pytest.mark.parametrize(("other", "shift"), [("tight", 0.03), ("fast", 0.0)])
def test_a_known_limit_is_found(other, shift):
    runs = [{"kmesh": [n] * 3, "accuracy": "standard", "gap": 2 + 8 / n**3} for n in (2, 4, 5)]
    found = extrapolate([*runs, runs[0] | {"accuracy": other, "gap": 3.03}], 0.005)
    assert found["gap"] == pytest.approx(2 + shift)
    assert found["error"] == pytest.approx(np.linalg.norm([8 / 125, 0.03, 0.005]))


def test_the_command_stops_at_a_run_that_has_not_converged(tmp_path, capsys):
    folder = tmp_path / "series"
    shutil.copytree(shared_run(1).path, folder / "2x2x2-fast.zarr")
    command = "converge", structure_file(tmp_path), *SMALL_OPTIONS, "--iterations", 1, "-o"
    assert qsgw(*command, folder) == 3
    assert "2x2x2-fast.zarr is not converged" in capsys.readouterr().err
    assert "is a store" in refusal(capsys, *command, folder / "2x2x2-fast.zarr")


@pytest.mark.slow
def test_the_series_agrees_with_runs_from_scratch(tmp_path, capsys):
    command = "converge", structure_file(tmp_path), *SMALL_OPTIONS, "--meshes", 2, "--json"
    assert qsgw(*command, "-o", tmp_path / "series") == 0
    result = json.loads(capsys.readouterr().out)
    assert (tmp_path / "series/gap.png").stat().st_size > 10_000
    for number, row in enumerate(result["runs"][1:]):
        settings = {"kmesh": row["kmesh"], "accuracy": row["accuracy"], "iterations": None}
        cold = small_run(boron_nitride(), tmp_path / f"{number}.zarr", **settings)
        assert row["gap"] == pytest.approx(cold.band_edges().gap.item(), abs=5 * MEV)

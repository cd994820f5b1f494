"""A start from another run's ΔVxc, and the limit of the mesh and the basis."""

import json
import re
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

import qsgw_dask
from qsgw_dask import InputError, open_run
from qsgw_dask.analysis.extrapolation import extrapolate
from qsgw_dask.analysis.limit import limit_result
from qsgw_dask.dft.occupations import Filling, occupied_width
from qsgw_dask.io.inputs import load_input
from qsgw_dask.methods.limit import finer_shapes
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


def test_finer_meshes_are_even_and_stay_within_what_a_run_takes():
    assert finer_shapes((4, 4, 4)) == [(4, 4, 4), (6, 6, 6), (8, 8, 8)]
    assert finer_shapes((6, 6, 3)) == [(6, 6, 3), (8, 8, 4), (10, 10, 6)]
    assert finer_shapes((1, 1, 1)) == [(1, 1, 1), (2, 2, 2)]
    assert finer_shapes((16, 16, 16)) == [(16, 16, 16)]


def test_the_limits_of_known_series_and_their_errors():
    def step(gap):
        return {"gap": gap, "moment": 2 * gap, "width": 0.0}

    record = {
        "meshes": [{"kmesh": [n] * 3} | step(1 + 6.4 / n**3) for n in (4, 6, 8)],
        "bases": [{"bands": n} | step(1.3 - 20 / n) for n in (100, 200, 400)],
        "window": 37.0,
    } | step(1.18)
    report = {"limit": record, "interpolation_error": 0.5, "moment": 2.0}
    report |= {"history": [{"moment": 2.0}], "edges": [{"kpoint": [0, 0, 0.5]}]}
    found = limit_result(report, [1.1, 1.2], 0.005)
    assert found["mesh_limit"] == pytest.approx(1.0) and found["mesh_slope"] == pytest.approx(6.4)
    assert found["cycle_shift"]["gap"] == pytest.approx(-0.02)
    assert found["preset_shift"] == pytest.approx(0.2)
    assert found["basis_shift"]["moment"] == pytest.approx(0.4)
    assert 6.4 / 512 < found["mesh_error"] < found["error"] < found["moment_error"] < 0.1
    # Only an edge between the points of the mesh has the error of the interpolation.
    report["edges"].append({"kpoint": [0, 0.42, 0.42]})
    assert limit_result(report, [1.1, 1.2], 0.005)["error"] > 0.5
    assert "without_window" not in found
    report["edges"].pop()
    record["without_window"] = step(1.4)
    wide = limit_result(report, [1.1, 1.2], 0.005)["without_window"]
    assert wide["gap"] == pytest.approx(1.5) and wide["moment"] == pytest.approx(2.6)
    assert wide["error"] == pytest.approx(np.hypot(found["error"], 0.1))


def test_the_occupied_band_ends_above_the_semicore():
    energy_skn = np.array([[[-2.0, -0.3, 0.0, 0.4], [-1.99, -0.05, 0.2, 0.5]]])
    assert occupied_width(energy_skn, Filling(0.1, 0.0, None)) == pytest.approx(0.1)
    energy_skn[0, 1, 1] = 0.05
    assert occupied_width(energy_skn, Filling(0.1, 0.0, None)) == pytest.approx(0.4)


def test_an_ordinary_run_says_how_far_it_may_be_from_the_limit(capsys):
    assert shared_run(0).report()["limit_distance"] is None
    assert qsgw("report", shared_run(1).path) == 0
    distance = shared_run(1).report()["limit_distance"]
    assert f"gap is about {distance:.1g} eV from the limit" in capsys.readouterr().out


def neon(folder, mesh):
    bulk("Ne", "fcc", a=4.43).write(file := folder / "Ne.vasp")
    return file, "--kmesh", *[mesh] * 3, "--density-kmesh", *[2 * mesh] * 3, "--workers", 1


def test_the_limit_is_a_run_of_its_own_and_the_command_resumes(tmp_path, capsys, monkeypatch):
    command = "converge", *neon(tmp_path, 1), "--accuracy", "fast", "-o", tmp_path / "out"

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("qsgw_dask.runs.limit.record_iteration", interrupt)
        assert qsgw(*command) == 1
    assert "A step with about" in capsys.readouterr().err
    assert qsgw(*command, "--json") == 0
    printed = capsys.readouterr()
    result, run = json.loads(printed.out), open_run(tmp_path / "out/limit.zarr")
    assert not re.search("A (step|cycle) ", printed.err) and not (run.path / "arrays").exists()
    assert "Warning: the errors leave out" not in printed.err
    wide = result["without_window"]
    assert wide["gap"] == pytest.approx(result["gap"] + result["window_shift"]["gap"])
    assert abs(wide["gap"] - result["gap"]) > 0.02 and wide["error"] > result["error"]
    assert run.report()["limit"] and run.report(iteration=-2)["limit"] is None
    assert run.band_edges().gap == pytest.approx(result["gap"], abs=MEV)
    assert result["preset_shift"] > 0.5 and (tmp_path / "out/gap.png").stat().st_size > 10_000
    same = {"kmesh": (1, 1, 1), "density_kmesh": (2, 2, 2), "accuracy": "fast"}
    assert qsgw_dask.converge(command[1], tmp_path / "out", **same) == result
    assert qsgw(*command) == 0
    closing = capsys.readouterr().out.splitlines()[-1]
    assert all(f"gap {x['gap']:.3f} ± {x['error']:.3f} eV" in closing for x in (result, wide))


@pytest.mark.slow
def test_a_step_without_the_window_that_does_not_fit_leaves_a_warning(
    tmp_path, capsys, monkeypatch
):
    def refuse(_):
        raise InputError("this job needs more memory")

    monkeypatch.setattr("qsgw_dask.runs.limit.without_window", refuse)
    options = "--accuracy", "fast", "--json", "-o", tmp_path / "out"
    assert qsgw("converge", *neon(tmp_path, 1), *options) == 0
    printed = capsys.readouterr()
    assert "without_window" not in json.loads(printed.out)
    assert "needs more memory" in printed.err and "Warning: the errors leave out" in printed.err


@pytest.mark.slow
def test_the_shift_without_the_window_agrees_with_whole_runs(tmp_path):
    atoms, given = bulk("MgO", "rocksalt", a=4.212), {"kmesh": (3, 3, 3), "workers": 1}
    shift = qsgw_dask.converge(atoms, tmp_path / "out", **given)["window_shift"]["gap"]
    larger = {"high_orbitals": 3, "high_lmax": 4, "apw_k": 2.6}
    narrow, wide = (
        qsgw_dask.run(atoms, tmp_path / f"{x}.zarr", numerics=larger | {"outer_window": x}, **given)
        for x in (0, 10)
    )
    assert shift == pytest.approx(wide.gap - narrow.gap, rel=1 / 3)


@pytest.mark.slow
def test_the_limit_agrees_with_whole_runs_in_large_bases(tmp_path, capsys):
    """Smaller bases are not yet on the line. With 3, 5, 7 and 8 high orbitals and `apw_k` at 2.6,
    3.2, 3.8 and 4.1, each pair of neighbours gives 22.76, 22.63 and 22.59 eV."""
    assert qsgw("converge", *neon(tmp_path, 4), "--json", "-o", tmp_path / "out") == 0
    result, found = json.loads(capsys.readouterr().out), []
    for high, apw in ((5, 3.2), (7, 3.8)):
        numerics = {"high_orbitals": high, "high_lmax": 5, "apw_k": apw, "product_lmax": 6}
        meshes = {"kmesh": (4, 4, 4), "density_kmesh": (8, 8, 8), "numerics": numerics}
        whole = qsgw_dask.run(tmp_path / "Ne.vasp", tmp_path / f"{high}.zarr", workers=1, **meshes)
        found.append((whole.gap, whole.dataset.sizes["band"]))
    (a, n), (b, m) = found
    brute = (b * m - a * n) / (m - n)
    print(f"{result['gap']:.3f} ± {result['error']:.3f} against {brute:.3f} from {found}")
    assert abs(result["gap"] - brute) < result["error"] < 0.01 * brute
    distance = open_run(result["runs"][0]["store"]).report()["limit_distance"]
    assert 1 / 3 < distance / abs(brute - result["runs"][0]["gap"]) < 3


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

"""`optics --excitons` and `run --ladders` on whole crystals."""

import csv
import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from stand_in import stand_in_gpu
from test_results_runs import iron
from workflow_runs import (
    MEV,
    SMALL_OPTIONS,
    boron_nitride,
    client_in_process,
    copy_of,
    qsgw,
    refusal,
    shared_run,
    small_run,
    structure_file,
)

import qsgw_dask

THREE = {"kmesh": (3, 3, 3), "density_kmesh": (3, 3, 3)}


def excitons(run, **options):
    with client_in_process() as client:
        return run.optics(client=client, excitons=True, **{"kmesh": (4, 4, 4)} | options)


def first_sigma(run):
    return run.dataset.sigma_c.isel(iteration=0, band=slice(8)).values


def test_command_prints_degenerate_levels_and_writes_both_spectra(tmp_path, capsys):
    table, options = tmp_path / "a.csv", ("--excitons", "--kmesh", 4, 4, 4, "--workers", 1)
    assert qsgw("optics", shared_run(1).path, *options, "--broadening", 0.3, "-o", table) == 0
    output, errors = capsys.readouterr()
    assert "bands on 4×4×4, W from 2×2×2" in output and "too wide for this kmesh" in errors
    levels = [line.split() for line in output.splitlines() if line.endswith((" yes", " no"))]
    # In a cubic crystal, only a threefold level can be bright.
    assert {int(x[2]) for x in levels if float(x[3]) > 0} == {3} and float(levels[0][1]) > 0
    assert any(float(x[3]) == 0 for x in levels)
    first = next(csv.DictReader(table.read_text().splitlines()))
    assert float(first["real epsilon xx"]) > 3
    assert float(first["real epsilon_rpa xx"]) > float(first["real epsilon xx"])
    assert "too coarse for either" in errors


@pytest.mark.slow
def test_interrupted_excitons_go_on_from_their_stored_pairs(tmp_path, monkeypatch):
    run = qsgw_dask.open_run(copy_of(shared_run(1), tmp_path))
    expected = excitons(run, broadening=0.5)

    def fail(*_):
        raise OSError("stopped")

    with monkeypatch.context() as patch, pytest.raises(qsgw_dask.CalculationError, match="stopped"):
        patch.setattr("qsgw_dask.methods.excitons.spectrum", fail)
        excitons(run, broadening=0.5)
    assert len(list(tmp_path.iterdir())) == 2
    monkeypatch.setattr("qsgw_dask.methods.shifted_pairs.make_basis", fail)
    np.testing.assert_allclose(excitons(run, broadening=0.5).epsilon, expected.epsilon, atol=1e-3)
    assert list(tmp_path.iterdir()) == [run.path]


def test_ladders_screen_more_and_are_named(tmp_path):
    run = small_run(boron_nitride(), tmp_path, ladders=True)
    assert 0.1 < shared_run(1).gap - run.gap < 0.8 and run.report()["method"] == "QSGŴ"


@pytest.mark.slow
def test_ladders_on_the_device(tmp_path):
    run = small_run(boron_nitride(), tmp_path / "a.zarr", ladders=True, precision="double")
    with stand_in_gpu() as transfers:
        settings = {"ladders": True, "precision": "double", "device": "gpu"}
        other = small_run(boron_nitride(), tmp_path / "b.zarr", **settings)
        assert transfers.uploads > 0
    np.testing.assert_allclose(first_sigma(other), first_sigma(run), atol=0.1 * MEV)


def test_refusals_name_their_cause(tmp_path, capsys):
    path, file = shared_run(1).path, structure_file(tmp_path)
    start = "run", file, "-o", tmp_path / "a.zarr", "--ladders"
    for cause, *arguments in (
        ("needs a gap", "optics", iron().path, "--excitons"),
        ("needs excitons", "optics", path, "--broadening", 0.2),
        ("no multiple", "optics", path, "--excitons", "--kmesh", *"666", "--w-kmesh", *"444"),
        ("GB on a worker", "optics", path, "--excitons", "--w-kmesh", 16, 16, 16),
        ("GB on a worker", *start, "--kmesh", 16, 16, 16),
        ("two positive whole numbers", *start, "--ladder-bands", 0, 4),
        ("needs ladders", *start[:-1], "--ladder-bands", 3, 4),
        ("add --meshes", "converge", *start[1:]),
        (
            "ladders = False",
            "run",
            file,
            "-o",
            copy_of(shared_run(1), tmp_path),
            "--ladders",
            *SMALL_OPTIONS,
        ),
    ):
        assert cause in refusal(capsys, *arguments)
    with pytest.raises(qsgw_dask.InputError, match="needs a gap"):
        small_run(bulk("Li"), tmp_path / "Li.zarr", ladders=True)


def test_plan_counts_the_ladders(tmp_path, capsys):
    plans = []
    for more in [], ["--ladders"]:
        assert (
            qsgw(
                "plan",
                structure_file(tmp_path),
                "--kmesh",
                *"888",
                "--workers",
                1,
                "--memory",
                "20GB",
                "--json",
                *more,
            )
            == 0
        )
        plans.append(json.loads(capsys.readouterr().out))
    assert plans[1]["peak_memory"] > 8 * (512 * 32) ** 2 > plans[0]["peak_memory"]


@pytest.mark.slow
def test_without_attraction_the_spectrum_is_our_rpa(monkeypatch):
    """Off the real axis a sum over points converges fast, and tetrahedra as their step squared."""
    monkeypatch.setattr("qsgw_dask.methods.excitons.fine_attraction", lambda *_: np.zeros_like)
    found = excitons(shared_run(1), kmesh=(8, 8, 8), broadening=2).sel(energy=slice(16))
    z_e = found.energy.values[:, None] + 2j

    def by_tetrahedra(size):
        with client_in_process() as client:
            rpa = shared_run(1).optics((size,) * 3, client=client)
        assert (rpa.epsilon_infinity_no_local_fields / rpa.epsilon_infinity)[0, 0] > 1.05
        omega_w, absorption_w = rpa.energy.values, rpa.epsilon.values[:, 0, 0].imag
        change_ew = 2 / np.pi * absorption_w * (omega_w / (omega_w**2 - z_e**2) - 1 / omega_w)
        return rpa.epsilon_infinity.values[0, 0] + np.trapezoid(change_ew, omega_w)

    expected_e = (4 * by_tetrahedra(16) - by_tetrahedra(8)) / 3
    print("largest difference", np.abs(found.epsilon[:, 0, 0] / expected_e - 1).max().item())
    np.testing.assert_allclose(found.epsilon[:, 0, 0], expected_e, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("atoms", [boron_nitride(), bulk("C")], ids=["complex", "real"])
@pytest.mark.parametrize("other", [{"symmetry": False}, {"moments": [0.1, 0.1]}], ids=str)
def test_symmetry_off_and_two_equal_spins_change_nothing(tmp_path, atoms, other):
    runs = [
        small_run(atoms, tmp_path / f"{x}.zarr", ladders=True, **THREE | more)
        for x, more in enumerate(({}, other))
    ]
    for sigma_kn in first_sigma(runs[1]):
        np.testing.assert_allclose(sigma_kn[0], first_sigma(runs[0])[0, 0], atol=3 * MEV)
    first, second = (excitons(each, kmesh=(6, 6, 6), iteration=0, broadening=0.5) for each in runs)
    np.testing.assert_allclose(second.epsilon, first.epsilon, atol=0.01 * abs(first.epsilon).max())
    # Two spins have the triplets too.
    distance_vv = np.subtract.outer(first.exciton_energy.values[:3], second.exciton_energy.values)
    assert np.abs(distance_vv).min(axis=1).max() < 3 * MEV


@pytest.mark.slow
def test_a_magnet_has_ladders_whichever_spin_is_up(tmp_path):
    """Hydrogen has a full band of one spin and an empty one of the other."""
    atoms = Atoms("HHe", cell=[3.0] * 3, scaled_positions=[[0, 0, 0], [0.5] * 3], pbc=True)
    plain, up, down = (
        small_run(atoms, tmp_path / str(x), moments=[moment, 0], ladders=x > 0, iterations=3)
        for x, moment in enumerate((1, 1, -1))
    )
    assert up.report()["moment"] == pytest.approx(1) and 0.05 < plain.gap - up.gap < 1.5
    assert down.gap == pytest.approx(up.gap, abs=MEV)
    first, second = (excitons(each, broadening=0.5) for each in (up, down))
    np.testing.assert_allclose(second.epsilon, first.epsilon, atol=0.01 * abs(first.epsilon).max())
    np.testing.assert_allclose(second.exciton_energy[0], first.exciton_energy[0], atol=3 * MEV)
    weight_s = first.exciton_weight[0].sum(["k", "band"])
    np.testing.assert_allclose(
        second.exciton_weight[0].sum(["k", "band"]), weight_s[::-1], atol=0.01
    )
    assert first.binding_energy[0] > 1 and abs(weight_s[0] - weight_s[1]) > 1


@pytest.mark.slow
def test_excitons_and_hubbard_u_on_the_device():
    def both(**device):
        with client_in_process() as client:
            u = shared_run(1).hubbard("N:s+p", client=client, **device)
        return excitons(shared_run(1), **device).epsilon, u.dynamic

    expected = both()
    with stand_in_gpu() as transfers:
        found = both(device="gpu")
        assert transfers.uploads > 0
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=5e-3 * abs(theirs).max())

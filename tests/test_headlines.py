"""What a run says of itself: the true gap, the moments of its sites, and what was computed."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from workflow_runs import MEV, boron_nitride, qsgw, shared_run, small_run

import qsgw_dask
from qsgw_dask.analysis.pictures import figure
from qsgw_dask.io.inputs import load_input


def closing_line(capsys, *arguments):
    capsys.readouterr()
    assert qsgw("report", *arguments) == 0
    return capsys.readouterr().out.splitlines()[-1]


@pytest.fixture(scope="module")
def silicon(tmp_path_factory):
    return small_run(bulk("Si", a=5.431), tmp_path_factory.mktemp("Si"), iterations=0, edges=True)


def test_the_headline_is_the_gap_between_the_true_edges(silicon, capsys):
    """The conduction band of silicon is lowest at 0.85 of the way to X, off every small mesh."""
    report, line = silicon.report(), silicon.bands("G X", points=100, orbitals=None)
    assert report["fundamental_gap"] == pytest.approx(
        line.energy[0, :, 4].min().item(), abs=2 * MEV
    )
    assert report["fundamental_gap"] < report["gap"] - 0.1
    assert f"gap {report['fundamental_gap']:.3f} eV from Γ to 0.85 Γ→X" in closing_line(
        capsys, silicon.path
    )


def test_results_take_the_edges_that_the_run_has_found(silicon, monkeypatch):
    monkeypatch.delattr("qsgw_dask.analysis.band_structure.band_minimum")
    run = qsgw_dask.open_run(silicon.path)
    assert run.band_edges().gap == pytest.approx(run.report()["fundamental_gap"], abs=MEV)
    monkeypatch.undo()
    assert run.band_edges(spin_orbit=True).gap < run.band_edges().gap - 10 * MEV


def test_plain_dft_is_not_called_unconverged(silicon, capsys):
    line = closing_line(capsys, silicon.path)
    assert line.startswith("Si: LDA (density mesh 2×2×2, fast), self-consistent;")
    assert "not converged" not in repr(silicon) + silicon._repr_html_()


def test_a_run_of_the_first_release_gets_its_fundamental_gap(tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "data/format-1.zip", tmp_path)
    found = qsgw_dask.open_run(tmp_path).report()["fundamental_gap"]
    assert found == pytest.approx(shared_run(1).band_edges().gap.item(), abs=MEV)


def test_the_closing_line_and_each_picture_say_what_was_computed(tmp_path, capsys, monkeypatch):
    given = {"fraction": 0.8, "warm_start": shared_run(1).path, "numerics": {"lmax": 4}}
    run = small_run(boron_nitride(), tmp_path / "BN", **given)
    text = "QSGW80 from LDA (Σ mesh 2×2×2, density mesh 2×2×2, fast, lmax=4, warm start)"
    assert text in closing_line(capsys, run.path)
    drawn, save = [], figure.Figure.savefig

    def saving(self, *arguments, **options):
        drawn.append(self.texts)
        save(self, *arguments, **options)

    monkeypatch.setattr(figure.Figure, "savefig", saving)
    for command in (["report"], ["bands", "--points", 0], ["dos", "--kmesh", 2, 2, 2]):
        assert qsgw(command[0], run.path, *command[1:], "-o", tmp_path / "out.png") == 0
    assert [texts[-1].get_text()[: len(text)] for texts in drawn] == [text] * 3


def test_an_antiferromagnet_shows_the_moments_of_its_sites(tmp_path, capsys):
    chain = Atoms("H2", scaled_positions=[(0, 0, 0), (0.5, 0.5, 0.5)], cell=[3.5] * 3, pbc=True)
    run = small_run(chain, tmp_path, moments=[1, -1], iterations=0)
    up, down = run.report()["site_moments"]
    assert up > 0.5 and abs(run.report()["moment"]) < 1e-6
    np.testing.assert_allclose([up, down], run.moments().sphere, atol=2e-3)
    assert f"(in the spheres {up:.3f} {down:.3f})" in closing_line(capsys, run.path)


@pytest.mark.slow
def test_nickel_keeps_its_moment_on_a_coarse_mesh_and_says_that_the_mesh_is_coarse(tmp_path):
    meshes = {"kmesh": (3, 3, 3), "density_kmesh": (6, 6, 6)}
    report = small_run(
        bulk("Ni", a=3.524), tmp_path, moments=[0.6], iterations=2, **meshes
    ).report()
    start, first, second = (entry["moment"] for entry in report["history"])
    # The first update overshoots, in ecalj to 0.82 μB on 6³. Nickel has less than one hole to turn.
    assert 0.4 < start < 0.8 and 0.4 < first < 1 and 0.4 < second < 0.8
    assert any("too coarse for this magnet" in each for each in report["warnings"])


@pytest.mark.parametrize(("formula", "is_open"), [("CeO2", False), ("UO2", True), ("CeH2", True)])
def test_an_f_shell_that_the_anions_empty_is_not_open(formula, is_open):
    notices = load_input(bulk(formula, "fluorite", a=5.4), {})[2]
    assert any("open f shell" in each for each in notices) == is_open


def test_a_failed_search_for_the_edges_costs_no_iteration(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("qsgw_dask.analysis.band_structure.band_minimum", lambda *_: 1 / 0)
    run = small_run(boron_nitride(), tmp_path, iterations=0, edges=True)
    assert "Warning: stage 'edges' failed" in capsys.readouterr().err
    assert closing_line(capsys, run.path).endswith(
        f"{shared_run(0).gap:.3f} eV on the density mesh"
    )


def test_fast_preset_has_the_exchange_of_a_d_shell_and_a_smaller_basis_warns(tmp_path):
    """Without l = 4 in the products, the d shell of zinc lacks the F⁴ of its exchange."""
    given = {"iterations": 1, "kmesh": (1, 1, 1), "density_kmesh": (2, 2, 2)}
    usual, more, fewer = (
        small_run(bulk("Zn", "fcc", a=3.9), tmp_path / str(n), numerics=each, **given)
        for n, each in enumerate([{}, {"product_lmax": 6}, {"product_lmax": 2}])
    )
    first, second, third = (
        (each.dataset.energy - each.dataset.fermi_energy).values[-1, 0, 0, :6].mean()
        for each in (usual, more, fewer)
    )
    assert abs(first - second) < 0.1 < 0.5 < abs(third - second)
    warned = ["lacks a part of its exchange" in str(x.report()) for x in (usual, fewer)]
    assert warned == [False, True]

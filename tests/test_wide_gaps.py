"""Bands between the points of a coarse Σ mesh are right, or the run says that they may not be."""

import numpy as np
import pytest
from ase.build import bulk
from workflow_runs import slow, small_run

CRYSTALS = {
    "Ne": bulk("Ne", "fcc", a=4.43),
    "Ar": bulk("Ar", "fcc", a=5.26),
    "LiF": bulk("LiF", "rocksalt", a=4.03),
}


@pytest.mark.parametrize(
    ("name", "points"),
    [("Ne", 2), slow("Ne", 3), slow("Ar", 2), slow("Ar", 3), slow("LiF", 2), slow("LiF", 3)],
)
def test_the_gap_is_that_on_the_mesh(tmp_path, name, points):
    """Both edges are at Γ, and the valence band stays about as narrow as in the LDA."""
    meshes = {"kmesh": (points,) * 3, "density_kmesh": (2 * points,) * 3}
    run = small_run(
        CRYSTALS[name], tmp_path, accuracy="standard", iterations=2, edges=True, **meshes
    )
    levels_n = run.dataset.energy[-1, 0, 0].values - run.dataset.fermi_energy[-1].item()
    full = np.count_nonzero(levels_n < 1)
    assert run.report()["fundamental_gap"] == pytest.approx(np.diff(levels_n)[full - 1], abs=0.1)
    bands = run.bands(points=30, orbitals=None).isel(band=slice(full - 3, full))
    assert np.ptp(bands.energy.values) < 1.5 * np.ptp(bands.start_energy.values)


def test_a_mesh_of_one_point_is_warned_of(tmp_path, capsys):
    run = small_run(bulk("Si", a=5.431), tmp_path, kmesh=(1, 1, 1))
    [warning] = run.report()["warnings"]
    assert "bands may be off by about" in warning and warning in capsys.readouterr().err


@pytest.mark.slow
def test_the_error_of_the_interpolation_is_estimated_and_warned_of(tmp_path, capsys):
    """Γ alone leaves the levels at X and L to the interpolation, and 4×4×4 has them."""
    alone = small_run(bulk("Si", a=5.431), tmp_path / "alone", kmesh=(1, 1, 1))
    assert "bands may be off by about" in capsys.readouterr().err
    finer = small_run(bulk("Si", a=5.431), tmp_path / "finer", kmesh=(4, 4, 4))
    assert "Warning" not in capsys.readouterr().err
    ours, better = (run.bands("G X L", points=0).energy[0, :, :5] for run in (alone, finer))
    assert 0.2 < alone.report()["interpolation_error"] / abs(ours - better).max() < 5
    assert finer.report()["interpolation_error"] < 0.05 and not finer.report()["warnings"]

"""Whole runs against other codes. tests/data holds their figures, each with its origin.

Where ecalj's defaults are not converged, the comparison is with its converged results or with Elk;
docs/validation.md shows the studies.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from agreement import TERMS, agreement
from distributed import Client

import qsgw_dask

EXAMPLES = Path(__file__).parents[1] / "examples"
FOUR = {"kmesh": (4, 4, 4), "density_kmesh": (8, 8, 8)}
METAL = {"kmesh": (4, 4, 4), "density_kmesh": (12, 12, 12)}
# How far ecalj's Σ − Vxc moves from its default to its tight settings, in eV, for the states that
# `agreement` takes and after its common shift: GaAs on 2×2×2, and iron on 4×4×4.
GAAS_SCATTER, IRON_SCATTER = 0.034, 0.042


def table(name):
    return json.loads((Path(__file__).parent / "data" / f"{name}.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    with Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
        finished = {}

        def run(name, **settings):
            key = name, json.dumps(settings, sort_keys=True)
            if key not in finished:
                source = min(EXAMPLES.glob(f"{name}.*"))
                out = tmp_path_factory.mktemp(name) / "run.zarr"
                finished[key] = qsgw_dask.run(source, out, client=client, edges=False, **settings)
            return finished[key]

        yield run


def gap_is_close(found, expected):
    return abs(found - expected) < max(0.10, 0.025 * expected)


def test_each_term_of_silicon(run):
    silicon = run("Si", kmesh=(2, 2, 2), density_kmesh=(8, 8, 8), iterations=1)
    expected = table("Si-222")
    found = agreement(silicon, expected)
    assert len(found.energy) >= 10
    assert np.abs(found.energy).max() < 0.05
    assert np.abs(found.terms["sigma_x"]).max() < 0.04
    # Core exchange and Vxc see the state near the nucleus alike; their difference is what counts.
    assert np.abs(found.terms["sigma_core"] - found.terms["vxc"]).max() < 0.04
    assert np.abs(found.terms["vxc"]).max() < 0.10
    # Σc converges with the number of bands mostly by a common shift, of 0.1 to 0.15 eV.
    assert np.abs(found.terms["sigma_c"].mean()) < 0.15
    assert np.abs(found.correction).max() < 0.10
    assert gap_is_close(silicon.gap, expected["gaps"][1])


def test_each_term_of_gallium_arsenide(run):
    """Each bound is how far ecalj's own figure moves between its default and tight settings."""
    result = run("GaAs", kmesh=(2, 2, 2), density_kmesh=(8, 8, 8), iterations=1)
    expected = table("GaAs-222-tight")
    found = agreement(result, expected)
    exchange, core, correlation, vxc = (found.terms[name] for name in TERMS)
    assert len(found.energy) >= 10
    assert np.abs(exchange).max() < 0.037
    # As in silicon, core exchange and Vxc differ alike, so they are taken together.
    assert np.abs(exchange + core - vxc).max() < 0.038
    assert np.abs(correlation).max() < 0.147
    assert np.abs(found.correction).max() < GAAS_SCATTER
    assert result.gap == pytest.approx(expected["gaps"][1], abs=0.072)


def test_self_energy_of_gallium_arsenide_in_complex_states(run):
    """Every k of 2×2×2 is its own −k, so the states are real there and hide a wrong conjugation.

    On 4×4×4 there is only ecalj's default run. It and ours may each be one scatter from tight.
    """
    found = agreement(run("GaAs", iterations=1, **FOUR), table("GaAs-444"))
    assert len(found.energy) >= 25
    assert np.abs(found.correction).max() < 2 * GAAS_SCATTER


@pytest.mark.parametrize("source", ["Fe-444", "Fe-444-tight"])
def test_self_energy_of_both_spins_of_iron(run, source):
    """One shift serves both spins, so this holds the change of the exchange splitting too.

    Only the sum is compared: Fe 3s is valence here and core in ecalj, and the moments differ.
    Σ is taken at the LDA levels, and ecalj's are up to 0.07 eV from ours, since this density mesh
    is too coarse for its tetrahedra. The bound adds that to its scatter.
    """
    found = agreement(run("Fe", moments=(2,), iterations=1, **METAL), table(source))
    assert len(found.energy) >= 70
    assert np.abs(found.correction).max() < IRON_SCATTER + 0.07


@pytest.mark.slow
@pytest.mark.parametrize("source", ["Si-444", "GaAs-444", "C-444-larger-basis", "MgO-444"])
def test_self_energy_and_gaps_of_insulators(run, source):
    expected = table(source)
    result = run(expected["crystal"], **FOUR)
    assert result.converged
    assert np.abs(agreement(result, expected).correction).max() < 0.10
    assert gap_is_close(result.dataset.gap[1], expected["gaps"][1])
    if len(expected["gaps"]) > 2:
        assert gap_is_close(result.gap, expected["gaps"][-1])


@pytest.mark.slow
@pytest.mark.parametrize("source", ["Si-444", "GaAs-444", "C-elk", "MgO-elk"])
def test_lda_energies_of_insulators(run, source):
    expected = table(source)
    assert np.abs(agreement(run(expected["crystal"], **FOUR), expected).energy).max() < 0.05


@pytest.mark.slow
def test_magnesium_oxide_in_the_same_basis_as_ecalj(run):
    """No local orbital for O 2p or Mg 3s, APWs to 4 Ry and l ≤ 4, as in ecalj's larger basis."""
    same = {"local_depth": 0.5, "apw_k": 1.76, "pair_lmax": 4, "product_lmax": 4}
    result = run("MgO", iterations=1, numerics=same, **FOUR)
    expected = table("MgO-444-larger-basis")
    assert np.abs(agreement(result, expected).correction).max() < 0.05
    assert result.gap == pytest.approx(expected["gaps"][1], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Si", "GaAs"])
def test_standard_is_close_to_tight(run, name):
    assert abs(run(name, **FOUR).gap - run(name, accuracy="tight", **FOUR).gap) < 0.05


@pytest.mark.slow
def test_wurtzite_converges(run):
    result = run("GaN", kmesh=(3, 3, 2), density_kmesh=(6, 6, 4))
    assert result.converged
    assert np.abs(agreement(result, table("GaN-332")).energy).max() < 0.05


@pytest.mark.slow
def test_sodium(run):
    result = run("Na", **METAL)
    found = agreement(result, table("Na-444"))
    assert result.converged and result.report()["iterations"] <= 15
    assert np.abs(found.energy).max() < 0.05
    assert np.abs(found.correction).max() < 0.15


@pytest.mark.slow
def test_iron(run):
    result, expected, fine = (
        run("Fe", moments=(2,), **METAL),
        table("Fe-444"),
        table("Fe-fine-mesh"),
    )
    assert result.converged and result.report()["iterations"] <= 15
    assert np.abs(agreement(result, fine).energy).max() < 0.05
    assert abs(result.dataset.moment[0] - fine["moments"][0]) < 0.05
    assert np.abs(agreement(result, expected).correction).max() < 0.15
    assert abs(result.dataset.moment[1] - expected["moments"][1]) < 0.15


@pytest.mark.slow
def test_first_iteration_of_nickel_oxide(run):
    """The output of ecalj's own test of NiO has gaps of 1.03 and 2.01 eV on these meshes.

    Its basis is small, and a larger one moves ecalj's first gap of MgO by 0.22 eV.
    """
    start, first = run("NiO", kmesh=(2, 2, 2), density_kmesh=(2, 2, 2), iterations=1).dataset.gap
    assert start.item() == pytest.approx(1.03, abs=0.05)
    assert first.item() == pytest.approx(2.01, abs=0.22)


@pytest.mark.slow
def test_a_wide_window_opens_the_gap_of_nickel_oxide_as_in_ecalj(run):
    """On these meshes, ecalj 3766c03e converges to 5.13 eV with its defaults, and to 5.50 eV with
    `emax_sigm` at 10 Ry. Its basis differs from ours, so only the change is compared."""
    meshes = {"kmesh": (2, 2, 2), "density_kmesh": (2, 2, 2)}
    narrow, wide = (run("NiO", numerics={"window": x}, **meshes) for x in (1.5, 5.0))
    assert narrow.converged and wide.converged
    assert gap_is_close(wide.gap - narrow.gap, 5.50 - 5.13)


@pytest.mark.slow
def test_nickel_oxide_is_an_antiferromagnetic_insulator(run):
    """No other code's converged gap is known on this mesh, so the gap is held to that of
    version 0.1.0."""
    result = run("NiO", kmesh=(2, 2, 2))
    up, down = result.moments().sphere.values[:2]
    assert result.converged and result.gap == pytest.approx(4.40, abs=0.05)
    assert up > 1.5 and up == pytest.approx(-down, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Ge", "InAs", "GaSb"])
def test_gap_opens(run, name):
    result = run(name, kmesh=(3, 3, 3))
    assert result.converged
    assert result.dataset.gap[0] == 0 and result.gap > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("name", "lowering"), [("GaAs", 0.12), ("GaSb", 0.21), ("InAs", 0.12)])
def test_spin_orbit_lowers_the_gap(run, name, lowering):
    """Deguchi, Sato, Kino and Kotani, Jpn. J. Appl. Phys. 55, 051201 (2016), Tables I and II."""
    result = run(name, **FOUR) if name == "GaAs" else run(name, kmesh=(3, 3, 3))
    assert result.gap - result.report(spin_orbit=True)["gap"] == pytest.approx(lowering, abs=0.03)

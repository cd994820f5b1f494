"""A step goes on only in the product functions and the gauge that it was begun in."""

import shutil

import numpy as np
import pytest
from workflow_runs import MEV, boron_nitride, contents, copy_of, shared_run, small_run

from qsgw_dask import CalculationError
from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.dft import states
from qsgw_dask.dft.gauge import fix_gauge
from qsgw_dask.methods import static_sigma
from qsgw_dask.parallel import gw_step
from qsgw_dask.parallel.gw_step import ParallelStep
from qsgw_dask.products import coulomb
from qsgw_dask.products.spheres import product_sphere


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    """A run that failed in its first GW step, with all of W and a part of Σ in the store."""
    store = copy_of(shared_run(0), tmp_path_factory.mktemp("stopped"))
    with pytest.MonkeyPatch.context() as monkeypatch, pytest.raises(CalculationError):
        monkeypatch.setattr(static_sigma, "static_terms", lambda *_: 1 / 0)
        small_run(boron_nitride(), store)
    shutil.rmtree(store / "arrays/sigma/0/1")
    shared_run(1)
    return store


def assert_undisturbed(run):
    ours, theirs = (each.dataset.energy[..., :8] for each in (run, shared_run(1)))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=0.1 * MEV)


def test_shares_of_sigma_in_another_gauge_are_computed_again(stopped, tmp_path, monkeypatch):
    def other_gauge(energy_n, vectors_bn, *arguments):
        fix_gauge(energy_n, vectors_bn, *arguments)
        vectors_bn[:, ::2] *= -1

    monkeypatch.setattr(states, "fix_gauge", other_gauge)
    assert_undisturbed(small_run(boron_nitride(), shutil.copytree(stopped, tmp_path / "run")))


@pytest.mark.slow
def test_modes_in_another_mixed_basis_are_computed_again(stopped, tmp_path, monkeypatch):
    def other_order(basis, radius, centre):
        return -points_within(basis, radius, -centre)

    monkeypatch.setattr(coulomb, "points_within", other_order)
    assert_undisturbed(small_run(boron_nitride(), shutil.copytree(stopped, tmp_path / "run")))


@pytest.mark.slow
@pytest.mark.parametrize("losses", [1, 3])
def test_sigma_is_computed_again_if_its_states_change_meanwhile(
    stopped, tmp_path, monkeypatch, losses
):
    store, found = shutil.copytree(stopped, tmp_path / "run"), []
    self_energy, fingerprint = ParallelStep._sum_self_energy, gw_step.fingerprint

    def losing_states(*arguments):
        found.append((store / "arrays/sigma/0/0").exists())
        return self_energy(*arguments)

    monkeypatch.setattr(ParallelStep, "_sum_self_energy", losing_states)
    monkeypatch.setattr(
        gw_step, "fingerprint", lambda x: fingerprint(x) * (-1) ** min(len(found), losses)
    )
    if losses == 1:
        assert_undisturbed(small_run(boron_nitride(), store))
        assert found == [True, False]
    else:
        with pytest.raises(CalculationError, match="keep losing its states"):
            small_run(boron_nitride(), store)


@pytest.mark.slow
def test_kept_arrays_stay_in_place_while_the_mixed_basis_is_the_same(tmp_path):
    store = copy_of(shared_run(0), tmp_path)
    small_run(boron_nitride(), store, keep=["w"])
    before = contents(store / "arrays")
    small_run(boron_nitride(), store, iterations=2)
    assert contents(store / "arrays") == before


def test_radial_products_do_not_take_their_signs_from_lapack(sic, monkeypatch):
    arguments = sic.cell.species_a[0], sic.augmentation_a[0], sic.cell.cutoffs
    expected, svd = product_sphere(*arguments), np.linalg.svd

    def with_other_signs(*given, **options):
        left, size, right = svd(*given, **options)
        sign = (-1) ** np.arange(1, len(size) + 1)
        return left * sign, size, sign[:, None] * right

    monkeypatch.setattr(np.linalg, "svd", with_other_signs)
    found = product_sphere(*arguments)
    for name in ("radial_pr", "energy_pp", "expansion_pff"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9)

"""With an outer window, ΔVxc joins the low states to the high ones."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from stand_in import stand_in_gpu
from test_interpolation import Case
from test_spinors import assert_same_levels
from workflow_runs import MEV, boron_nitride, shared_run, small_run

from qsgw_dask import InputError
from qsgw_dask.selfenergy.interpolation import interpolate
from qsgw_dask.settings.cutoffs import Cutoffs
from qsgw_dask.units import HARTREE

OUTER = {"outer_window": 4.0}


def errors(case, kpoint):
    """Of the lowest levels, in eV, against those of the whole local potential."""
    basis, exact_bb = case.exact(kpoint)
    both_xbb = np.array([interpolate(case.model, basis, case.lattice)[0], exact_bb])
    found_n, exact_n = np.linalg.eigvalsh(np.diag(basis.energy_b) + both_xbb)[:, :6]
    return HARTREE * np.abs(found_n - exact_n).max()


def test_a_local_potential_gives_its_own_levels_only_with_an_outer_window(sic):
    cell = replace(sic.cell, cutoffs=Cutoffs(outer_window=30.0))
    narrow, wide = (Case(each, (4, 4, 4)) for each in (sic, replace(sic, cell=cell)))
    for kpoint in (0.25, 0.5, 0), (0.11, 0.23, -0.31):
        assert errors(wide, kpoint) < 0.002 and errors(narrow, kpoint) > 0.05


def test_no_set_of_orbitals_spans_more_than_an_octave():
    assert Cutoffs().windows == [Cutoffs.window]
    assert_allclose(Cutoffs(window=1, outer_window=4).windows, [1, 2, 4])
    assert_allclose(Cutoffs(window=1, outer_window=1.7**3).windows, 1.7 ** np.arange(4))


def test_it_must_lie_above_the_window(tmp_path):
    with pytest.raises(InputError, match="outer_window must be 0 or above the window, which is 2"):
        small_run(boron_nitride(), tmp_path / "run", numerics={"window": 2, "outer_window": 1.5})


def test_a_run_takes_the_correction_of_one_without(tmp_path):
    plain = shared_run(1)
    run = small_run(boron_nitride(), tmp_path, numerics=OUTER, warm_start=plain.path)
    assert run.gap == pytest.approx(plain.gap, abs=5 * MEV)
    assert run.band_edges().gap.item() == pytest.approx(plain.band_edges().gap.item(), abs=0.05)


def test_spinors_without_the_coupling_give_the_scalar_run(tmp_path):
    scalar = small_run(boron_nitride(), tmp_path / "scalar", numerics=OUTER)
    uncoupled = {"spin_orbit": True, "numerics": OUTER | {"coupling_scale": 0}}
    assert_same_levels(scalar, small_run(boron_nitride(), tmp_path / "spinors", **uncoupled))
    assert abs(scalar.gap - shared_run(1).gap) > 0.02


@pytest.mark.slow
def test_the_device_gives_what_the_cpu_does(tmp_path):
    """In double precision, since the stand-in rounds as tensor cores do."""
    given = {"numerics": OUTER, "precision": "double"}
    with stand_in_gpu() as transfers:
        found = small_run(boron_nitride(), tmp_path / "gpu", device="gpu", **given)
        assert transfers.uploads > 0
    assert_same_levels(small_run(boron_nitride(), tmp_path / "cpu", **given), found, 0.1 * MEV)

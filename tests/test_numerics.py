"""Any single cut-off can be set, in the same way on the command line, in TOML and in Python."""

from dataclasses import asdict, fields, replace

import pytest
from workflow_runs import (
    SMALL_OPTIONS,
    boron_nitride,
    copy_of,
    qsgw,
    refusal,
    shared_run,
    small_run,
    structure_file,
)

from qsgw_dask import InputError, open_run
from qsgw_dask.io.inputs import load_input
from qsgw_dask.io.store.record import read_record
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.methods.problem import make_problem
from qsgw_dask.settings import make_settings
from qsgw_dask.settings.cutoffs import _RANGES, PRESETS, Cutoffs


def test_every_cut_off_can_take_the_value_of_every_preset():
    assert list(_RANGES) == [each.name for each in fields(Cutoffs)]
    for preset in PRESETS.values():
        assert make_settings({"numerics": asdict(preset)}).numerics.cutoffs == preset


def test_an_option_replaces_one_name_of_the_table(tmp_path):
    structure_file(tmp_path)
    (toml := tmp_path / "in.toml").write_text(
        'structure = "BN.vasp"\n[numerics]\nlmax = 7\napw_k = 2'
    )
    numerics = load_input(toml, {"numerics": {"lmax": 8}})[1].numerics
    assert numerics.cutoffs == replace(PRESETS["standard"], lmax=8, apw_k=2.0)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("l_max=8", "no cut-off 'l_max'; there are core_leak, local_depth"),
        ("lmax=7.5", "numerics.lmax must be a whole number from 3 to 12, not 7.5"),
        ("window=wide", "numerics.window must be a number from 0.5 to 5, not 'wide'"),
        ("bin_ratio=1", "from 1.01 to 1.5"),
        ("apw_k=nan", "numerics.apw_k must be"),
        ("lmax", "'lmax' is not NAME=VALUE"),
    ],
)
def test_a_wrong_name_or_value_is_refused_with_the_valid_ones(tmp_path, capsys, given, cause):
    assert cause in refusal(capsys, "plan", structure_file(tmp_path), "--numerics", given)


def test_a_cut_off_reaches_the_run_and_is_part_of_its_physics(tmp_path):
    store, options = tmp_path / "BN.zarr", [*SMALL_OPTIONS, "--iterations", 0, "--workers", 1]
    numerics = "--numerics", "apw_k=2.5", "--numerics", "lmax=4"
    assert qsgw("run", structure_file(tmp_path), "-o", store, *options, *numerics) == 0
    assert read_record(RunStore(store)).cutoffs == replace(PRESETS["fast"], apw_k=2.5, lmax=4)
    assert open_run(store).dataset.sizes["band"] > shared_run(0).dataset.sizes["band"]
    with pytest.raises(InputError, match=r"was run with numerics = \{'apw_k': 2.5, 'lmax': 4\}"):
        small_run(boron_nitride(), store, iterations=0)


def test_the_value_of_the_preset_is_no_other_physics(tmp_path):
    store, same = copy_of(shared_run(0), tmp_path), {"lmax": PRESETS["fast"].lmax}
    assert small_run(boron_nitride(), store, iterations=0, numerics=same).gap == shared_run(0).gap


def test_the_box_holds_the_products_of_any_cut_off():
    given = {"numerics": {"plane_rk": 5, "product_k": 6}}
    cell = make_problem(*load_input(boron_nitride(), given)[:2]).cell
    assert cell.box_cutoff > cell.grid.cutoff + cell.product_cutoff > 3 * cell.product_cutoff

"""Settings are checked and converted in one place, and a TOML input holds the same names."""

from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from workflow_runs import boron_nitride, structure_file

from qsgw_dask import InputError
from qsgw_dask.io.inputs import load_input
from qsgw_dask.parallel.clusters.connection import planned_resources
from qsgw_dask.settings import CHECKS, Settings, make_settings, physics
from qsgw_dask.settings.cluster import ClusterSettings
from qsgw_dask.settings.groups import Method, Numerics

BAD_VALUES = {
    "kmesh": [4, "444", (4, 4), (4, 4, 4, 4), (0, 4, 4), (4.5, 4, 4), (True,) * 3, (17, 16, 16)],
    "density_kmesh": [(-8, 8, 8), (49, 48, 48)],
    "iterations": [-1, 1.5, "2", True],
    "ladders": ["yes", 2],
    "ladder_bands": [4, (4, 0), (4, 4, 4), (2.5, 4)],
    "slab": ["yes", 2],
    "charge": ["one", np.nan, 1e6, True],
    "spin_orbit": ["yes", 2],
    "xc": ["b3lyp", 1],
    "fraction": [-0.1, 80, np.nan, "0.8", True],
    "moments": ["up", [1, np.inf], [[0, 1]], [[0, 0, 1], 2]],
    "accuracy": ["best"],
    "precision": ["single"],
    "exact": ["no", 2],
    "symmetry": ["off"],
    "numerics": ["lmax=8", [("lmax", 8)]],
    "keep_cell": [[]],
    "structure_index": [0.5],
    "keep": ["sigma", ["z", 1]],
    "edges": ["no"],
    "overwrite": ["false"],
    "warm_start": ["", 1],
    "workers": [0, 2.0],
    "memory": [4, "lots", "-4GB", "4 GB each", np.inf],
    "device": ["cuda"],
    "scheduler": ["nowhere", 8786],
    "tls": ["key.pem", ["ca.pem", "key.pem"], [1, 2, 3]],
    "cluster": ["slurm", [{"memory": "4GB"}], object()],
    "performance_report": ["", 1],
}
BAD_CLUSTER_VALUES = {
    "memory": [64, "lots"],
    "jobs": [0, 1.5],
    "cores": [0, "16"],
    "gpus": [0, "a100:4"],
    "walltime": [60, "2h", "30:00", "00:00:00", "01:60:00"],
    "partition": ["", 1],
    "account": ["a\0b"],
    "name": ["two\nlines", "last\n"],
    "options": ["-p debug", ["--qos debug"], ["job.sh"], ["--comment=a\nb"]],
    "setup": [[1], "two\nlines"],
    "python": [3.11],
    "logs": ["a\rb"],
    "interface": [0],
    "host": [""],
    "patience": ["long"],
}


def test_nothing_and_none_leave_the_defaults():
    settings = make_settings({})
    assert settings == make_settings(dict.fromkeys(CHECKS))
    assert (settings.method, settings.numerics.accuracy) == (Method("lda", 1), "standard")
    assert (settings.iterations, settings.keep, settings.overwrite) == (None, (), False)


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("kmesh", np.array([4, 3, 2]), (4, 3, 2)),
        ("kmesh", [16, 16, 16], (16, 16, 16)),
        ("iterations", np.int64(0), 0),
        ("xc", "PBE", "pbe"),
        ("fraction", 0, 0.0),
        ("moments", 2, (2.0,)),
        ("moments", np.array([2, -2]), (2.0, -2.0)),
        ("moments", [np.array([1, 0, 2]), 0], ((1.0, 0.0, 2.0), (0.0, 0.0, 0.0))),
        ("symmetry", np.False_, False),
        ("structure_index", -1, -1),
        ("keep", "pi", ("pi",)),
        ("keep", ["Z", "w"], ("z", "w")),
        ("memory", "4GB", 4_000_000_000),
        ("memory", "1.5 GiB", 3 * 2**29),
        ("memory", "800m", 800_000_000),
        ("memory", 2e9, 2_000_000_000),
    ],
)
def test_values_become_plain_python(name, given, expected):
    """The store writes them as JSON, which knows no NumPy types."""
    settings = make_settings({name: given})
    groups = settings, settings.method, settings.numerics, settings.resources
    assert [repr(getattr(x, name)) for x in groups if hasattr(x, name)] == [repr(expected)]


@pytest.mark.parametrize("name", CHECKS)
def test_bad_values_are_refused_by_name(name):
    for value in BAD_VALUES[name]:
        with pytest.raises(InputError, match=rf"^{name} [^\n]*$"):
            make_settings({name: value})


def test_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match="'k_mesh'; did you mean 'kmesh'"):
        make_settings({"k_mesh": (4, 4, 4)})


def test_exact_is_double_precision():
    assert make_settings({"exact": True}).numerics.precision == "double"
    with pytest.raises(InputError, match="precision cannot be 'mixed'"):
        make_settings({"exact": True, "precision": "mixed"})


def test_resources_are_not_physics():
    assert not {"iterations", "workers", "memory", "scheduler", "keep", "overwrite"} & set(
        physics(Method(), Numerics())
    )


def test_toml_names_a_structure_beside_itself_and_yields_to_options(tmp_path):
    structure_file(tmp_path)
    toml = tmp_path / "input.toml"
    toml.write_text('structure = "BN.vasp"\ndensity_kmesh = [4, 4, 4]\nxc = "pbe"\nfraction = 0.8')
    crystal, settings, _ = load_input(toml, {"fraction": 0.5, "xc": None})
    assert settings == Settings(Method("pbe", 0.5), Numerics(density_kmesh=(4, 4, 4)))
    assert crystal.numbers_a.tolist() == [5, 7]


@pytest.mark.parametrize("name", [each.name for each in fields(ClusterSettings)])
def test_bad_cluster_values_are_refused_by_name(name):
    for value in BAD_CLUSTER_VALUES[name]:
        with pytest.raises(InputError, match=rf"^cluster\.{name} must be [^\n]*$"):
            make_settings({"cluster": {"memory": "4GB", name: value}})


@pytest.mark.parametrize(
    ("table", "others", "cause"),
    [
        ({"wall_time": "01:00:00"}, {}, "'cluster.wall_time'; did you mean 'walltime'"),
        ({"queue": "debug"}, {}, "did you mean 'partition'"),
        ({"kmesh": [4, 4, 4]}, {}, "put it above"),
        ({"memory": None}, {}, "needs the memory of one job"),
        ({"gpus": 4}, {}, "unless device is 'gpu'"),
        ({}, {"workers": 4}, "workers does not go with cluster"),
        ({}, {"scheduler": "tcp://127.0.0.1:8786"}, "either cluster or scheduler"),
        ({}, {"tls": ["ca", "cert", "key"]}, "tls needs a scheduler"),
    ],
)
def test_cluster_that_makes_no_sense_is_refused(table, others, cause):
    with pytest.raises(InputError, match=cause):
        make_settings({"cluster": {"memory": "4GB"} | table} | others)


def test_cluster_table_in_toml(tmp_path):
    structure_file(tmp_path)
    toml = tmp_path / "input.toml"
    toml.write_text(
        'structure = "BN.vasp"\n[cluster]\nmemory = "8GB"\nwalltime = 01:30:00\n'
        'patience = "2-00:00:01"\nlogs = "logs"'
    )
    logs = str(tmp_path / "logs")
    expected = ClusterSettings(8 * 10**9, walltime=5400, patience=172801, logs=logs)
    assert load_input(toml, {})[1].resources.cluster == expected
    with_gpu = load_input(toml, {"device": "gpu"})[1].resources.cluster
    assert (with_gpu.gpus, with_gpu.cores) == (1, 4)


@pytest.mark.parametrize(("name", "resources"), [("cpu", (64, 4e9)), ("gpu", (8, 70e9))])
def test_deployed_set_ups_have_a_worker_for_each_core_or_gpu(name, resources):
    toml = Path(__file__).parents[1] / "deploy" / f"{name}.toml"
    assert planned_resources(load_input(toml, {})[1].resources) == resources


def test_input_of_another_type_is_refused():
    with pytest.raises(InputError, match=r"an ase\.Atoms or a pymatgen Structure, not list"):
        load_input([boron_nitride()], {})


@pytest.mark.parametrize(("element", "warned"), [("La", 0), ("Ce", 1), ("Yb", 0), ("U", 1)])
def test_an_open_f_shell_gets_a_warning(element, warned):
    notices = load_input(bulk(element, "fcc", a=5.0), {})[2]
    assert sum(f"open f shell ({element})" in each for each in notices) == warned


@pytest.mark.parametrize(("window", "warned"), [(2.5, 0), (3, 1)])
def test_a_very_wide_window_gets_a_warning(window, warned):
    notices = load_input(boron_nitride(), {"numerics": {"window": window}})[2]
    assert sum("Warning: a window above" in each for each in notices) == warned


def test_magnetic_element_without_moments_gets_a_notice():
    def warned(atoms, **options):
        return any("may be magnetic" in notice for notice in load_input(atoms, options)[2])

    iron = bulk("Fe")
    assert not warned(iron)
    iron.set_initial_magnetic_moments(None)
    assert warned(iron)
    assert not warned(iron, moments=[2.2])
    assert not warned(boron_nitride())

"""The small calculation that the tests of the workflow share, and the ways to start it.

Zincblende BN is light and has no centre of inversion, so a wrong phase cannot cancel.
"""

import shutil
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest
from ase.build import bulk
from distributed import Client, LocalCluster

import qsgw_dask
from qsgw_dask.cli import main
from qsgw_dask.io.inputs import load_input
from qsgw_dask.io.store.restore import description
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.methods.problem import make_problem
from qsgw_dask.methods.qsgw import StoppingRule
from qsgw_dask.parallel.planning.job import Job
from qsgw_dask.parallel.planning.planner import plan_blocks
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.runs.cycle import cycle

MEV = 1e-3
SMALL = {"accuracy": "fast", "kmesh": (2, 2, 2), "density_kmesh": (2, 2, 2), "edges": False}
SMALL_OPTIONS = ["--accuracy", "fast", "--kmesh", *"222", "--density-kmesh", *"222", "--no-edges"]
_FOLDER = tempfile.TemporaryDirectory(prefix="qsgw-workflow-")


def boron_nitride():
    return bulk("BN", "zincblende", a=3.615)


def without_symmetry():
    """P1 in a cubic lattice: large shells of G, and only time reversal to relate their members."""
    atoms = boron_nitride()
    atoms.positions[1] += 0.11, 0.05, -0.08
    return atoms


def structure_file(folder):
    path = folder / "BN.vasp"
    boron_nitride().write(path)
    return path


def cluster_in_process(workers=1, threads=1, **scheduler):
    """Workers in this process, whose imports and compiled kernels serve every run."""
    return LocalCluster(
        processes=False,
        n_workers=workers,
        threads_per_worker=threads,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False} | scheduler,
    )


@contextmanager
def client_in_process(**options):
    with cluster_in_process(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def small_run(structure, out, **settings):
    """One update, unless `iterations` says otherwise."""
    with client_in_process() as client:
        return qsgw_dask.run(structure, out, client=client, **SMALL | {"iterations": 1} | settings)


@cache
def shared_run(iterations):
    """BN, undisturbed and at the default settings. Tests that write take a `copy_of` it."""
    out = Path(_FOLDER.name) / f"BN-{iterations}.zarr"
    return small_run(boron_nitride(), out, iterations=iterations)


def run_with_blocks(structure, folder, client=None, iterations=1, sizes=None, **settings):
    """The cycle with some of the planner's block `sizes` replaced; returns its job and store."""
    crystal, chosen, _ = load_input(structure, SMALL | settings)
    job, store = Job.of(make_problem(crystal, chosen), chosen), RunStore(folder)
    folder.mkdir(exist_ok=True)
    store.create(description(job.problem))
    blocks = replace(plan_blocks(job, 1, 8e9), **sizes or {})
    list(cycle(store, Runner(client), job, blocks, StoppingRule(iterations)))
    return job, store


def copy_of(run, folder):
    return shutil.copytree(run.path, folder / "copy.zarr")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def qsgw(*arguments):
    return main([str(each) for each in arguments])


def refusal(capsys, *arguments):
    """The one line with which the command turns down bad input."""
    capsys.readouterr()
    status = qsgw(*arguments)
    output, errors = capsys.readouterr()
    assert (status, output) == (2, "")
    [line] = errors.splitlines()
    assert line.startswith("qsgw: error: ")
    return line

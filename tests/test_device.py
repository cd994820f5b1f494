"""The whole GW step on the stand-in for a GPU: its results, and what it transfers.

BN has no centre of inversion and a gap; iron has one, and is a spin-polarised metal.
"""

import shutil
import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from stand_in import Transfers, stand_in_gpu
from workflow_runs import MEV, SMALL, boron_nitride, client_in_process

from qsgw_dask.store.run_store import RunStore
from qsgw_dask.units import HARTREE
from qsgw_dask.workflow.cycle import cycle
from qsgw_dask.workflow.inputs import load_input
from qsgw_dask.workflow.planning.planner import plan_blocks
from qsgw_dask.workflow.problem import make_problem
from qsgw_dask.workflow.restore import description
from qsgw_dask.workflow.runner import Runner
from qsgw_dask.workflow.stages import Stages

CRYSTALS = {"BN": (boron_nitride(), {}), "Fe": (bulk("Fe", a=2.87), {"moments": [2.5]})}
WHOLE = dict.fromkeys(
    ("spectra", "pairs", "bands", "mixed", "modes", "frequencies", "contour"), 999
)
# The first task of a stage may start out of turn. The modes are then sent again for Π, and the
# modes, the Coulomb basis, W and the contour for Σ.
ONE_RELOAD = 5
_FOLDER = tempfile.TemporaryDirectory(prefix="qsgw-device-")
each_crystal = pytest.mark.parametrize("name", CRYSTALS)


@dataclass(frozen=True)
class Outcome:
    """The diagonals of Σ and the whole of ΔVxc in eV, and ε at the offset points."""

    sigma: np.ndarray
    correction: np.ndarray
    dielectric: np.ndarray
    transfers: Transfers


@cache
def start(name):
    structure, more = CRYSTALS[name]
    crystal, settings, _ = load_input(structure, SMALL | more)
    problem, store = make_problem(crystal, settings), RunStore(Path(_FOLDER.name) / name)
    store.path.mkdir()
    store.create(description(problem))
    list(cycle(Stages(Runner(None), problem, plan_blocks(problem, 1, 8e9), store), 0))
    return problem, store


@cache
def gw_step(name, device, precision="double", exact=False, keep=(), **block_sizes):
    problem, origin = start(name)
    changed = {"device": device, "precision": precision, "exact": exact, "keep": keep}
    problem = replace(problem, settings=replace(problem.settings, **changed))
    blocks = replace(plan_blocks(problem, 1, 8e9), **WHOLE | block_sizes)
    # The order of the tasks decides what stays on the device, so Dask's real scheduler runs them.
    with (
        tempfile.TemporaryDirectory() as folder,
        stand_in_gpu() as transfers,
        client_in_process() as client,
    ):
        store = RunStore(shutil.copytree(origin.path, Path(folder) / name))
        stages, density = Stages(Runner(client), problem, blocks, store), store.read(0, "density")
        bands = stages.states(density, None)
        modes, step = stages.product_bases(bands), stages.step(bands, 0)
        dielectric = stages.screening(step, modes)
        update = stages.self_energy(step, dielectric, density)
    sigma, correction = HARTREE * update.diagonal_xskn, HARTREE * update.correction.vector()
    return Outcome(sigma, correction, dielectric, transfers)


def assert_same(found, expected, tolerance=0.001 * MEV):
    assert found.transfers.uploads > 0
    np.testing.assert_allclose(found.sigma, expected.sigma, atol=tolerance, rtol=0)
    np.testing.assert_allclose(found.correction, expected.correction, atol=10 * tolerance, rtol=0)
    np.testing.assert_allclose(found.dielectric, expected.dielectric, rtol=tolerance)


@each_crystal
def test_the_device_gives_what_the_cpu_does(name):
    cpu = gw_step(name, "cpu")
    assert cpu.transfers == Transfers()
    assert_same(gw_step(name, "gpu"), cpu)


@each_crystal
@pytest.mark.parametrize(
    "sizes", [{"spectra": 1, "pairs": 1}, {"bands": 16, "mixed": 4}], ids=["k", "bands"]
)
def test_more_batches_need_no_more_transfers(name, sizes):
    whole, split = gw_step(name, "gpu"), gw_step(name, "gpu", **sizes)
    assert_same(split, whole)
    grown = split.transfers.sites - whole.transfers.sites
    assert grown.total() <= ONE_RELOAD, grown
    assert split.transfers.downloads == whole.transfers.downloads
    assert split.transfers.download_bytes == whole.transfers.download_bytes


@each_crystal
def test_tf32_is_within_the_error_of_the_paper(name):
    rounded, double = gw_step(name, "gpu", "mixed"), gw_step(name, "cpu")
    error = (rounded.sigma - double.sigma)[:, double.sigma.any(axis=0)].sum(axis=0)
    assert 0.05 * MEV < np.sqrt(np.mean(error**2)) < 6 * MEV


def test_blocks_of_modes_and_frequencies_and_kept_arrays_with_tf32_asked_for():
    """CUPY_TF32 in the environment must leave double precision alone."""
    sizes = {"modes": 40, "frequencies": 16, "contour": 32}
    found = gw_step("BN", "gpu", keep=("z", "pi", "w"), **sizes)
    assert_same(found, gw_step("BN", "cpu"))


def test_the_exact_route():
    assert_same(gw_step("Fe", "gpu", exact=True), gw_step("Fe", "cpu", exact=True))

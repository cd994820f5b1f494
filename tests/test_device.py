"""The whole GW step on the stand-in for a GPU: its results, and what it transfers.

BN has no centre of inversion and a gap; iron has one, and is a spin-polarised metal.
"""

import re
import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from ase.build import bulk
from stand_in import Transfers, stand_in_gpu
from workflow_runs import MEV, boron_nitride, client_in_process, run_with_blocks, shared_run

from qsgw_dask.io.store.arrays import StoredArray
from qsgw_dask.io.store.iterations import read_hamiltonian
from qsgw_dask.io.store.large_arrays import LargeArrays
from qsgw_dask.methods.tensor_trial import LARGEST_ERROR
from qsgw_dask.parallel.gw import GW
from qsgw_dask.parallel.planning.job import Job
from qsgw_dask.parallel.planning.planner import plan_blocks
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.parallel.solver import Solver
from qsgw_dask.selfenergy.static import TERMS
from qsgw_dask.units import HARTREE

CRYSTALS = {"BN": (boron_nitride(), {}), "Fe": (bulk("Fe", a=2.87), {"moments": [2.5]})}
WHOLE = dict.fromkeys(
    ("spectra", "pairs", "bands", "mixed", "modes", "frequencies", "contour"), 999
)
# A hundred roundings in single precision, or a fiftieth of one in TF32.
SINGLE = {"rtol": 1e-5, "atol": 0.02 * MEV}
_FOLDER = tempfile.TemporaryDirectory(prefix="qsgw-device-")
each_crystal = pytest.mark.parametrize("name", CRYSTALS)


@dataclass(frozen=True)
class Outcome:
    """The diagonals of Σ and the whole of ΔVxc in eV, and ε at the offset points."""

    sigma: np.ndarray
    correction: np.ndarray
    dielectric: np.ndarray
    transfers: Transfers
    read: set
    written: set
    tensor: bool


@cache
def start(name):
    structure, more = CRYSTALS[name]
    job, store = run_with_blocks(structure, Path(_FOLDER.name) / name, iterations=0, **more)
    return job.problem, read_hamiltonian(store, job.problem, 0)


@cache
def gw_step(name, device, precision="double", exact=False, keep=(), limit=np.inf, **block_sizes):
    """`limit` is the error in the trial up to which mixed precision takes TF32."""
    problem, hamiltonian = start(name)
    numerics = replace(problem.numerics, precision=precision, exact=exact)
    job = Job(replace(problem, numerics=numerics), device, keep=keep)
    blocks = replace(plan_blocks(job, 1, 8e9), **WHOLE | block_sizes)
    # The order of the tasks decides what stays on the device, so Dask's real scheduler runs them.
    with (
        tempfile.TemporaryDirectory() as folder,
        stand_in_gpu() as transfers,
        client_in_process() as client,
        patch("qsgw_dask.parallel.gw.LARGEST_ERROR", limit),
        patch.object(StoredArray, "read", autospec=True, side_effect=StoredArray.read) as read,
    ):
        solver, large = Solver(Runner(client), job, blocks, hamiltonian.reference), Path(folder)
        states = solver.states(hamiltonian.density, None)
        step = (gw := GW(solver, LargeArrays(large), states, tensor=True)).step(states)
        update = step.static_self_energy(w := step.screened_interaction())
        paths = (
            call.args[0].path for call in read.call_args_list if call.args[0].path.name != "gauge"
        )
        names = {each.relative_to(large).parts[0] for each in paths if large in each.parents}
        written = {each.relative_to(large).parts[0] for each in large.rglob("c")}
    sigma, correction = HARTREE * update.diagonal_xskn, HARTREE * update.correction.vector()
    return Outcome(sigma, correction, w.head.dielectric_oxw, transfers, names, written, gw.tensor)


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
    # A task that starts out of turn sends the few weights of the contour again.
    assert set(grown) <= {("upload", "correlation.py:contour_matrices")}
    assert split.transfers.downloads == whole.transfers.downloads
    assert split.transfers.download_bytes == whole.transfers.download_bytes


def test_w_stays_on_the_device_if_there_is_room_and_pi_is_never_written():
    roomy, full = gw_step("BN", "gpu"), gw_step("BN", "gpu", resident=0)
    assert_same(full, roomy)
    assert roomy.written == full.written == {"coulomb", "modes", "hermitian_w", "epsilon", "sigma"}
    assert (roomy.read, full.read) == (set(), {"coulomb", "modes", "hermitian_w"})
    assert roomy.transfers.upload_bytes < full.transfers.upload_bytes / 2


@each_crystal
def test_tf32_is_within_the_error_of_the_paper_and_spares_exchange(name):
    rounded, double = gw_step(name, "gpu", "mixed"), gw_step(name, "cpu")
    error = (rounded.sigma - double.sigma)[:, double.sigma.any(axis=0)]
    assert rounded.tensor
    assert 0.05 * MEV < np.sqrt(np.mean(error.sum(axis=0) ** 2)) < 6 * MEV
    exchange = TERMS.index("sigma_x")
    np.testing.assert_allclose(rounded.sigma[exchange], double.sigma[exchange], **SINGLE)
    np.testing.assert_allclose(rounded.dielectric, double.dielectric, rtol=1e-3)


def test_a_failed_trial_gives_a_notice_and_full_single_precision(capsys):
    found = gw_step("BN", "gpu", "mixed", limit=0.05 * MEV / HARTREE)
    assert re.search(r"TF32 moves a state by [\d.]+ meV in a trial", capsys.readouterr().err)
    assert not found.tensor
    np.testing.assert_allclose(found.sigma, gw_step("BN", "cpu").sigma, **SINGLE)


def test_the_trial_finds_tensor_cores_that_cut_off_their_factors(monkeypatch):
    usual = {"precision": "mixed", "limit": 2 * LARGEST_ERROR}
    assert gw_step.__wrapped__("BN", "gpu", **usual).tensor

    def cut_off(array):
        return (np.array(array, order="C").view(np.uint32) & 0xFFFFE000).view(array.dtype)

    monkeypatch.setattr("stand_in_blas.round_to_tf32", cut_off)
    assert not gw_step.__wrapped__("BN", "gpu", **usual).tensor


def test_blocks_of_modes_and_frequencies_and_kept_arrays():
    sizes = {"modes": 40, "frequencies": 16, "contour": 32}
    found = gw_step("BN", "gpu", keep=("z", "pi", "w"), **sizes)
    assert_same(found, gw_step("BN", "cpu"))
    assert {"z", "pi", "w"} <= found.written


@each_crystal
def test_slices(name, monkeypatch):
    expected = gw_step(name, "cpu")
    monkeypatch.setattr("qsgw_dask.products.interstitial._LEAST_GAIN", 0)
    assert_same(gw_step.__wrapped__(name, "gpu"), expected)


def test_the_exact_route():
    assert_same(gw_step("Fe", "gpu", exact=True), gw_step("Fe", "cpu", exact=True))


@pytest.mark.parametrize(
    ("result", "name"), [("optics", "epsilon"), ("lifetimes", "linewidth"), ("g0w0", "energy")]
)
def test_results_take_their_gw_step_on_the_device(result, name):
    compute = getattr(shared_run(1), result)
    with stand_in_gpu() as transfers, client_in_process() as client:
        expected = compute(client=client)[name]
        assert transfers == Transfers()
        found = compute(client=client, device="gpu")[name]
        assert transfers.uploads > 0
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=0.2 * MEV)

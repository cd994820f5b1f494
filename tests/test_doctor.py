"""`qsgw doctor`, with its workers in this process and the stand-in for its GPUs."""

import re
from functools import cache

import numpy as np
import pytest
from array_api_compat import array_namespace
from stand_in import MEMORY, stand_in_gpu
from workflow_runs import cluster_in_process, qsgw

from qsgw_dask.backend import to_device
from qsgw_dask.errors import CalculationError, InputError
from qsgw_dask.workflow import doctor
from qsgw_dask.workflow.clusters import gpu

run_on_cpu = cache(doctor.run_on_cpu)


@pytest.fixture(autouse=True)
def in_process(monkeypatch):
    for name in ("local_cluster", "gpu_cluster"):
        monkeypatch.setattr(doctor, name, lambda *arguments: cluster_in_process())
    monkeypatch.setattr(doctor, "run_on_cpu", run_on_cpu)
    monkeypatch.setattr(gpu, "find_gpus", lambda: [gpu.Gpu("0", "stand-in", MEMORY)])


def raising(error):
    def call(*arguments):
        raise error

    return call


def examine(capsys):
    status = qsgw("doctor")
    return status, capsys.readouterr().out


def test_a_machine_without_a_gpu_is_sound(monkeypatch, capsys):
    monkeypatch.setattr(gpu, "find_gpus", raising(InputError("no usable GPU: the cause")))
    status, output = examine(capsys)
    assert status == 0
    versions, blas, rate, cpu, devices = output.splitlines()
    assert re.match(r"Versions +Python 3\.\d+.*, numpy \d.*, dask \d", versions)
    assert re.match(r"BLAS +\w", blas)
    assert re.match(r"GEMM +\d+ GFLOP/s in complex128, \d+ GFLOP/s in complex64", rate)
    assert re.match(r"CPU +ok: ", cpu)
    assert devices.split(None, 1) == ["GPU", "no usable GPU: the cause"]


def test_a_wrong_gap_on_the_cpu_fails(monkeypatch, capsys):
    monkeypatch.setattr(doctor, "GAP", doctor.GAP + 0.2)
    status, output = examine(capsys)
    assert status == 1
    assert re.search(r"CPU +FAILED: one GW step gives BN a gap", output)


def test_a_cpu_run_that_breaks_fails(monkeypatch, capsys):
    monkeypatch.setattr(doctor, "run_on_cpu", raising(CalculationError("the\ncause")))
    status, output = examine(capsys)
    assert status == 1
    assert output.endswith("FAILED: CalculationError: the cause\n")


def test_a_gpu_with_tf32_agrees(capsys):
    with stand_in_gpu(tf32=True) as transfers:
        status, output = examine(capsys)
    assert status == 0
    assert re.search(r"GPU 0 +stand-in, 40 GB\n +ok: ", output)
    double, mixed = map(float, re.findall(r"([\d.]+) meV", output))
    assert double < 0.01 < mixed
    assert transfers.uploads > 0


def test_a_gpu_that_computes_wrongly_fails(monkeypatch, capsys):
    monkeypatch.setattr(doctor, "TOLERANCES", {"double": doctor.TOLERANCES["double"]})
    with stand_in_gpu():
        linalg = array_namespace(to_device(np.ones(1), "gpu")).linalg
        inverse = linalg.inv
        monkeypatch.setattr(linalg, "inv", lambda matrices: 1.01 * inverse(matrices))
        status, output = examine(capsys)
    assert status == 1
    assert "FAILED: differs from the CPU by" in output


def test_a_broken_gpu_fails_and_the_next_is_checked(monkeypatch, capsys):
    def errors(device, reference):
        if device.label == "0":
            raise RuntimeError("it fell off the bus")
        return {"double": 0.0, "mixed": 0.0}

    monkeypatch.setattr(gpu, "find_gpus", lambda: [gpu.Gpu(each, "A", MEMORY) for each in "01"])
    monkeypatch.setattr(doctor, "gpu_errors", errors)
    status, output = examine(capsys)
    assert status == 1
    assert re.search(r"FAILED: RuntimeError: it fell off the bus\nGPU 1 .*\n +ok: ", output)

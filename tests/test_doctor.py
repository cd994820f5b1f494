"""`qsgw doctor`, with its workers in this process and the stand-in for its GPUs."""

import re
import sys
from functools import cache

import pytest
from stand_in import MEMORY, stand_in_gpu
from workflow_runs import cluster_in_process, qsgw

from qsgw_dask.errors import CalculationError, InputError
from qsgw_dask.parallel.clusters import gpu
from qsgw_dask.runs import doctor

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


@pytest.mark.slow
def test_a_sound_gpu_agrees(capsys):
    with stand_in_gpu() as transfers:
        status, output = examine(capsys)
    assert status == 0
    assert re.search(r"GPU 0 +stand-in, 40 GB\n +ok: ", output)
    double, mixed = map(float, re.findall(r"([\d.]+) meV", output))
    assert double < mixed < 5 and double < 0.01
    assert transfers.uploads > 0


def test_a_gpu_that_computes_wrongly_fails(monkeypatch, capsys):
    monkeypatch.setattr(doctor, "TOLERANCES", {"double": doctor.TOLERANCES["double"]})
    with stand_in_gpu():
        cublas = sys.modules["cupy"].cuda.cublas
        product = cublas.gemmEx

        def all_but_the_last_term(handle, *shape_and_rest):
            *before, length = shape_and_rest[:5]
            product(handle, *before, length - (length > 100), *shape_and_rest[5:])

        monkeypatch.setattr(cublas, "gemmEx", all_but_the_last_term)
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

"""`qsgw doctor`: whether this machine computes correctly, on its CPU and on each GPU."""

import time
from typing import TYPE_CHECKING

from qsgw_dask.cli.parser import DONE, FAILED, Commands
from qsgw_dask.errors import InputError

if TYPE_CHECKING:
    import xarray


def add_commands(commands: Commands) -> None:
    summary = "check this machine: BLAS, GPUs, a tiny run on each device"
    commands.add_parser("doctor", help=summary).set_defaults(action=_doctor)


def _doctor() -> int:
    from qsgw_dask.runs import doctor

    _say("Versions", ", ".join(f"{name} {number}" for name, number in doctor.versions().items()))
    _say("BLAS", ", ".join(doctor.blas_libraries()) or "unknown")
    rates = (f"{rate / 1e9:.0f} GFLOP/s in {name}" for name, rate in doctor.blas_rates().items())
    _say("GEMM", f"{', '.join(rates)}, on one core")
    reference = _check_cpu()
    return DONE if reference is not None and _check_gpus(reference) else FAILED


def _check_cpu() -> "xarray.Dataset | None":
    from qsgw_dask.runs.doctor import GAP, GAP_TOLERANCE, run_on_cpu

    start = time.perf_counter()
    try:
        reference = run_on_cpu()
    except Exception as error:
        _say("CPU", _failure(error))
        return None
    gap = float(reference.gap[-1])
    sound = abs(gap - GAP) <= GAP_TOLERANCE
    finding = f"one GW step gives BN a gap of {gap:.3f} eV, expected {GAP:.2f} ± {GAP_TOLERANCE}"
    _say("CPU", _verdict(sound, finding, start))
    return reference if sound else None


def _check_gpus(reference: "xarray.Dataset") -> bool:
    from qsgw_dask.parallel.clusters.gpu import find_gpus
    from qsgw_dask.runs.doctor import TOLERANCES, gpu_errors

    try:
        gpus = find_gpus()
    except InputError as error:
        _say("GPU", str(error))
        return True
    agreeing = 0
    for gpu in gpus:
        _say(f"GPU {gpu.label}", f"{gpu.name}, {gpu.memory / 1e9:.0f} GB")
        start = time.perf_counter()
        try:
            errors = gpu_errors(gpu, reference)
        except Exception as error:
            _say("", _failure(error))
            continue
        sound = all(errors[name] <= limit for name, limit in TOLERANCES.items())
        differences = (
            f"{1000 * errors[name]:.3f} meV in {name} precision (limit {1000 * limit:.0f})"
            for name, limit in TOLERANCES.items()
        )
        _say("", _verdict(sound, f"differs from the CPU by {' and '.join(differences)}", start))
        agreeing += sound
    return agreeing == len(gpus)


def _verdict(sound: bool, finding: str, start: float) -> str:
    return f"{'ok' if sound else 'FAILED'}: {finding}; {time.perf_counter() - start:.0f} s"


def _failure(error: Exception) -> str:
    """Whatever breaks on a device is a finding, and the other devices are still to be checked."""
    return f"FAILED: {type(error).__name__}: {' '.join(str(error).split())}"


def _say(subject: str, text: str) -> None:
    print(f"{subject:<9} {text}", flush=True)

"""What the benchmarks share: a timed `qsgw run` with its peak memory, and the GEMM rate."""

import contextlib
import json
import runpy
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import qsgw_dask
from qsgw_dask.device.backend import gemm_rate
from qsgw_dask.dft.sizes import Sizes
from qsgw_dask.io.store.restore import stored_problem
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.parallel.planning.costs import operation_counts

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
# The examples are scripts, not a package.
superlattice = runpy.run_path(str(EXAMPLES / "superlattice.py"))["superlattice"]
_COMMAND = [sys.executable, "-m", "qsgw_dask"]


@dataclass(frozen=True)
class TimedRun:
    """`peak` is the largest resident size, in bytes, that any one process reached."""

    run: qsgw_dask.Run
    seconds: float
    peak: float
    arguments: tuple[object, ...]

    def summary(self) -> str:
        gaps = self.run.dataset.gap.values.round(3).tolist()
        return f"{self.seconds:.1f} s, at most {self.peak / 1e9:.2f} GB a process, gaps {gaps}"

    def planned(self) -> str:
        """What `qsgw plan` says of the same command, for the iterations that it took."""
        count = self.run.dataset.sizes["iteration"] - 1
        command = [*_COMMAND, "plan", *self.arguments, "--iterations", count, "--json"]
        plan = json.loads(subprocess.check_output(list(map(str, command)), stderr=subprocess.PIPE))
        return f"planned: {plan['seconds']['total']:.1f} s, {plan['peak_memory'] / 1e9:.2f} GB"

    def stage_seconds(self, *stages: str) -> float:
        return self.run.dataset.seconds.sel(stage=list(stages)).sum().item()

    def difference(self, other: "TimedRun") -> str:
        """In any iteration, of the energies within 10 eV of the Fermi level, counted from it."""
        runs = self.run.dataset, other.run.dataset
        ours, theirs = (each.energy - each.fermi_energy for each in runs)
        error = 1000 * (ours - theirs).where(abs(theirs) < 10).isel(iteration=slice(1, None))
        rms = (error**2).mean("band").weighted(runs[0].weight).mean(["spin", "k"]) ** 0.5
        return f"at most {abs(error).max().item():.3f} meV, {rms.max().item():.3f} meV rms"


def timed_run(store: Path, *arguments: object, checkout: Path | None = None) -> TimedRun:
    """Another `checkout` is taken to be of release 0.1.0, which does not search for the edges."""
    command = [*_COMMAND, "run", "-o", store, *["--no-edges"] * (checkout is None), *arguments]
    start, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen(list(map(str, command)), stdout=log, stderr=log, cwd=checkout)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error, OSError, IndexError):
                peak = max(peak, *map(_peak, [process, *process.children(recursive=True)]))
            with contextlib.suppress(subprocess.TimeoutExpired, psutil.TimeoutExpired):
                process.wait(0.5)
        seconds = time.perf_counter() - start
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"{command} failed:\n{log.read()}")
    return TimedRun(qsgw_dask.open_run(store), seconds, peak, arguments)


def compile_kernels(folder: Path, checkout: Path | None = None) -> None:
    """Numba compiles once after installing; a tiny metal leaves that behind us."""
    meshes = "--kmesh", 1, 1, 1, "--density-kmesh", 3, 3, 3
    options = "--iterations", 1, "--accuracy", "fast"
    folder.mkdir(exist_ok=True)
    timed_run(folder / "warm.zarr", EXAMPLES / "Na.vasp", *meshes, *options, checkout=checkout)


def _peak(process: psutil.Process) -> int:
    """Linux keeps the high-water mark; elsewhere the present size is sampled."""
    if sys.platform != "linux":
        return process.memory_info().rss
    return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])


def gemm_rates(cores: int) -> dict[str, float]:
    """Operations a second of all cores at once, each on its own large product."""
    rates = {}
    for precision, dtype in (("mixed", np.complex64), ("double", np.complex128)):
        with ThreadPoolExecutor(cores) as pool, threadpool_limits(1):
            rates[precision] = sum(pool.map(lambda each: gemm_rate(each, 1500), [dtype] * cores))
    print(
        "GEMM: {mixed:.0f} GFLOP/s in complex64, {double:.0f} in complex128".format(
            **{k: v / 1e9 for k, v in rates.items()}
        )
    )
    return rates


def print_stages(timed: TimedRun, rates: dict[str, float]) -> None:
    """Each stage's time, and for the GW step its counted operations as a share of the GEMM rate."""
    store, seconds = RunStore(timed.run.path), timed.run.dataset.seconds
    problem, attributes = stored_problem(store), store.attributes()
    counts = operation_counts(problem, Sizes(**attributes["sizes"]))
    own, double = rates[problem.numerics.precision], rates["double"]
    steps = sum(not each["draft"] for each in attributes["history"][1:])
    work = {
        "screening": steps * (counts["screening"] / own + counts["inversions"] / double),
        "self_energy": steps * counts["self_energy"] / own,
    }
    print(f"  {'start-up':<12}{timed.seconds - seconds.sum().item():7.1f} s")
    for stage, spent in zip(seconds.stage.values, seconds.sum("iteration").values, strict=True):
        share = f"{work[stage] / spent:6.0%} of GEMM" if stage in work else ""
        print(f"  {stage:<12}{spent:7.1f} s{share}", flush=True)

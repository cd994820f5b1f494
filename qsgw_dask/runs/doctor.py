"""Checks of this machine: its libraries, its BLAS, and a tiny GW run on the CPU and on a GPU."""

import io
import platform
import tempfile
from contextlib import redirect_stderr, suppress
from importlib.metadata import PackageNotFoundError, distributions, version
from pathlib import Path

import numpy as np
import xarray
from ase.build import bulk
from distributed import Client
from threadpoolctl import threadpool_info, threadpool_limits

from qsgw_dask.device.backend import gemm_rate
from qsgw_dask.io.store.dataset import run_dataset
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.parallel.clusters.gpu import Gpu, gpu_cluster
from qsgw_dask.parallel.clusters.local import local_cluster
from qsgw_dask.parallel.interrupts import sheltered
from qsgw_dask.runs.running import run_cycle
from qsgw_dask.settings.groups import Resources
from qsgw_dask.version import __version__

# Zincblende BN is light and has no centre of inversion, so a wrong phase cannot cancel.
_TRIAL = {"accuracy": "fast", "kmesh": (2, 2, 2), "density_kmesh": (2, 2, 2), "iterations": 1}
# In eV: its gap after one update, and how far a sound machine may be from that.
GAP, GAP_TOLERANCE = 5.70, 0.05
# In eV: how far a GPU may move a state within _WINDOW of the Fermi level, in each precision.
TOLERANCES = {"double": 0.001, "mixed": 0.005}
_WINDOW = 10.0
_PACKAGES = ("numpy", "scipy", "numba", "dask", "distributed", "zarr")
_EXTRAS = ("dask-cuda", "dask-jobqueue")


def versions() -> dict[str, str]:
    """Of Python and of the packages that are installed; CuPy has one name for each CUDA."""
    found = {"Python": platform.python_version(), "qsgw-dask": __version__}
    cupy = sorted({each.name for each in distributions() if str(each.name).startswith("cupy")})
    for name in (*_PACKAGES, *cupy, *_EXTRAS):
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def blas_libraries() -> list[str]:
    """NumPy and SciPy may each bring their own."""
    keys = "internal_api", "version", "architecture"
    libraries = (each for each in threadpool_info() if each["user_api"] == "blas")
    return sorted({" ".join(each[key] for key in keys if each.get(key)) for each in libraries})


def blas_rates() -> dict[str, float]:
    """Real operations a second on one core, as a worker has it."""
    with threadpool_limits(1):
        return {each.__name__: gemm_rate(each, 800) for each in (np.complex128, np.complex64)}


def run_on_cpu() -> xarray.Dataset:
    with (
        sheltered(local_cluster(Resources(workers=1))) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        return _trial(client, "cpu", "double")


def gpu_errors(gpu: Gpu, reference: xarray.Dataset) -> dict[str, float]:
    """The largest difference from the CPU's energies in eV, for each precision."""
    with (
        sheltered(gpu_cluster(Resources(device="gpu"), [gpu])) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        runs = {precision: _trial(client, "gpu", precision) for precision in TOLERANCES}
    watched = abs(reference.energy - reference.fermi_energy) < _WINDOW
    return {
        precision: float(abs(run.energy - reference.energy).where(watched, 0).max(skipna=False))
        for precision, run in runs.items()
    }


def _trial(client: Client, device: str, precision: str) -> xarray.Dataset:
    crystal = bulk("BN", "zincblende", a=3.615)
    options = _TRIAL | {"device": device, "precision": precision, "edges": False}
    with tempfile.TemporaryDirectory(prefix="qsgw-doctor-") as folder:
        with redirect_stderr(io.StringIO()):
            path, _ = run_cycle(crystal, Path(folder) / "BN.zarr", client, options)
        return run_dataset(RunStore(path))

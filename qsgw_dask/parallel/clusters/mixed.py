"""How a machine or a job is shared between a worker for each GPU and CPU workers beside them."""

from dataclasses import dataclass
from typing import Any

import dask
from distributed import Nanny

from qsgw_dask.parallel.clusters.resources import ANNOUNCEMENT, DEVICE, HOST, STORE
from qsgw_dask.parallel.planning.footprint import RESULT_SHARE

# Of the host's memory. Most results of tasks stay with the GPU workers.
GPU_WORKERS_SHARE, CPU_WORKERS_SHARE = 0.7, 0.25
# Results beyond this share of a GPU worker's host memory wait on disk.
GPU_RESULT_SHARE = 0.6
_LEAST_CPU_WORKER_MEMORY = 2e9
_GPU_WORKER_THREADS = 2
_SPILL_ABOVE = "distributed.worker.memory.target"
NO_DASHBOARD: dict[str, Any] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


@dataclass(frozen=True)
class Machine:
    gpus: int
    cores: int
    memory: float

    @property
    def gpu_worker_memory(self) -> int:
        return round(GPU_WORKERS_SHARE * self.memory / self.gpus)

    @property
    def cpu_workers(self) -> int:
        fitting = int(CPU_WORKERS_SHARE * self.memory // _LEAST_CPU_WORKER_MEMORY)
        return max(1, min(self.cores - _GPU_WORKER_THREADS * self.gpus, fitting))

    @property
    def cpu_worker_memory(self) -> int:
        share = CPU_WORKERS_SHARE * self.memory / self.cpu_workers
        return int(max(_LEAST_CPU_WORKER_MEMORY, share))


class GpuNanny(Nanny):
    """Starts a worker on the GPU that dask-cuda names in its `env`."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        # The kernels choose tensor cores product by product, which CUPY_TF32=1 would overrule.
        options["env"] = options["env"] | {"CUPY_TF32": "0"}
        options["config"] = options.get("config", {}) | {_SPILL_ABOVE: GPU_RESULT_SHARE}
        options |= {
            "nthreads": _GPU_WORKER_THREADS,
            "resources": {DEVICE: 1, STORE: 1},
            "startup_information": ANNOUNCEMENT,
            # Results are host arrays, so Dask's own spilling takes the place of dask-cuda's.
            "data": None,
        }
        super().__init__(*arguments, **options)


class CpuNanny(Nanny):
    """Starts a worker that sees no GPU."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        options |= {
            "nthreads": 1,
            "resources": {HOST: 1},
            "startup_information": ANNOUNCEMENT,
            "env": {"CUDA_VISIBLE_DEVICES": ""},
            "config": {_SPILL_ABOVE: RESULT_SHARE, "distributed.diagnostics.nvml": False},
        }
        # One task may outgrow this worker's small share, while the others leave theirs unused.
        with dask.config.set({"distributed.worker.memory.terminate": False}):
            super().__init__(*arguments, **options)

"""The workers of one SLURM job or task: `python -m` this module, with the scheduler's address.

The options are those that dask-jobqueue writes. The keys for TLS come from Dask's configuration.
"""

import argparse
import asyncio
import os
import signal
from typing import Any

from dask.utils import parse_bytes
from distributed import Nanny

from qsgw_dask.parallel.clusters.local import local_configuration
from qsgw_dask.parallel.clusters.mixed import NO_DASHBOARD, CpuNanny, GpuNanny, Machine
from qsgw_dask.parallel.dask_internals import gpu_worker_options


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scheduler")
    parser.add_argument("--nthreads", dest="cores", type=int, required=True)
    parser.add_argument("--memory-limit", dest="memory", type=parse_bytes, required=True)
    parser.add_argument("--gpus", type=int, default=0)
    # The first import from a shared file system can take minutes.
    parser.add_argument("--death-timeout", type=float, default=300)
    for name in ("--name", "--interface", "--protocol", "--local-directory"):
        parser.add_argument(name)
    return parser


def _gpu_labels(gpus: int) -> list[str]:
    given = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(gpus))))
    labels = [each for each in given.split(",") if each][:gpus]
    if len(labels) < gpus:
        raise SystemExit(f"InputError: gpus is {gpus}, but CUDA_VISIBLE_DEVICES is '{given}'")
    return labels


def _nannies(
    scheduler: str, name: str | None, gpus: int, cores: int, memory: int, **options: Any
) -> list[list[Nanny]]:
    """One list for each kind of worker."""

    def nanny(kind: type[Nanny], suffix: str, memory: int, **more: Any) -> Nanny:
        more |= {"name": name and f"{name}-{suffix}", "memory_limit": memory}
        return kind(scheduler, **options, **more, **NO_DASHBOARD)

    if not gpus:
        return [[nanny(Nanny, str(n), memory // cores, nthreads=1) for n in range(cores)]]
    machine, labels = Machine(gpus, cores, memory), _gpu_labels(gpus)
    places = {n: gpu_worker_options(n, labels) for n in range(gpus)}
    return [
        [nanny(GpuNanny, f"gpu{n}", machine.gpu_worker_memory, **places[n]) for n in places],
        [nanny(CpuNanny, f"cpu{n}", machine.cpu_worker_memory) for n in range(machine.cpu_workers)],
    ]


async def _work(options: dict[str, Any]) -> None:
    """Ends when one kind of worker is gone: the others could not finish a run."""
    kinds = _nannies(**options)
    everyone = [each for kind in kinds for each in kind]
    ended = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, ended.set)

    async def serve(nanny: Nanny) -> None:
        await nanny
        await nanny.finished()

    groups = [asyncio.gather(*map(serve, kind)) for kind in kinds]
    awaited: list[asyncio.Future[Any]] = [*groups, asyncio.create_task(ended.wait())]
    done, _ = await asyncio.wait(awaited, return_when=asyncio.FIRST_COMPLETED)
    await asyncio.gather(*(each.close(timeout=10) for each in everyone))
    for each in done:
        each.result()


if __name__ == "__main__":
    with local_configuration():
        asyncio.run(_work(vars(_parser().parse_args())))

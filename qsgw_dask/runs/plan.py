"""What a run would take, without running it: sizes, blocks, memory, disk and time, as estimates."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from qsgw_dask.device.backend import gemm_rate
from qsgw_dask.io.inputs import Source, load_input
from qsgw_dask.methods.drafts import LEAST_ITERATIONS
from qsgw_dask.methods.problem import make_problem
from qsgw_dask.parallel.clusters.connection import is_local, planned_resources
from qsgw_dask.parallel.planning.blocks import Blocks
from qsgw_dask.parallel.planning.costs import operation_counts
from qsgw_dask.parallel.planning.footprint import Footprint
from qsgw_dask.parallel.planning.job import Job
from qsgw_dask.parallel.planning.ladders import expected_windows, ladders_cost
from qsgw_dask.parallel.planning.planner import drafts_pay, plan_blocks
from qsgw_dask.response.frequencies import imaginary_axis
from qsgw_dask.settings import physics

_GEMM_SIZE = 600
# Shares of the GEMM rate, and times besides the counted arithmetic, as benchmarks/ finds them.
_GW_EFFICIENCY = 0.65
_OTHER_EFFICIENCY = 0.45
_STARTUP_SECONDS = 5.0
_STEP_SECONDS = 0.05  # of the density loop
_POINT_SECONDS = 0.003  # of one k in such a step
_PAIR_SECONDS = 0.02
_START_STEPS = 10
_ITERATION_STEPS = 5
# With drafts: the full steps for each iteration, and the modes for each product of a draft.
_FULL_SHARE, _DRAFT_MODES = 0.2, 0.55
_TYPICAL_ITERATIONS = 8  # of a run that goes on until it converges


def plan_run(source: Source, options: dict[str, Any]) -> dict[str, Any]:
    """Plain numbers, text and lists, in bytes and seconds. A job that cannot fit is refused."""
    crystal, settings, notices = load_input(source, options)
    problem, resources = make_problem(crystal, settings), settings.resources
    job, (workers, memory) = Job.of(problem, settings), planned_resources(resources)
    if resources.scheduler is not None:
        notices.append("the scheduler is not asked; describe it with --workers and --memory")
    if resources.device == "gpu":
        notices.append(
            "no GPU is asked: give its memory as --memory; the time is that of this machine's cores"
        )
        cores = CPU_COUNT
    else:
        cores = min(workers, CPU_COUNT) if is_local(resources, None) else workers
    blocks = plan_blocks(job, workers, memory)
    iterations = _TYPICAL_ITERATIONS if settings.iterations is None else settings.iterations
    drafts = iterations >= LEAST_ITERATIONS and drafts_pay(job)
    peak = max(Footprint(job, job.sizes).peaks(blocks, memory)) + blocks.resident
    if job.ladders is not None:
        ladders = ladders_cost(job, expected_windows(job)).memory
        peak = max(peak, memory - blocks.ladders + ladders + blocks.resident)
    with threadpool_limits(1):
        own, double = (gemm_rate(x, _GEMM_SIZE) for x in (problem.numerics.dtype, np.complex128))
    return {
        "formula": crystal.formula(),
        "settings": physics(problem.method, problem.numerics),
        "sizes": _paper_sizes(job),
        "blocks": asdict(blocks),
        "workers": workers,
        "memory": round(memory),
        "peak_memory": math.ceil(peak),
        "disk": _disk(job, blocks, iterations),
        "iterations": iterations,
        "gemm_rate": own,
        "seconds": _seconds(job, own, double, cores, iterations, drafts),
        "notices": notices,
    }


def _paper_sizes(job: Job) -> dict[str, int]:
    problem, sizes, item = job.problem, job.sizes, np.dtype(job.placement.dtype).itemsize
    imaginary = len(imaginary_axis(problem.cell.cutoffs))
    return {
        "n_spin": problem.cell.spins,
        "n_IBZ": problem.irreducible,
        "n_BZ": len(problem.mesh),
        "n_occ": sizes.occupied,
        "n_qp": sizes.quasiparticles,
        "n_all": sizes.bands,
        "n_mb": sizes.bands,
        "n_pb": sizes.products,
        "modes": sizes.modes,
        "n_omega": sizes.frequencies // problem.cell.spin.signs - imaginary,
        "n_iomega": imaginary,
        "z_bytes": item * sizes.quasiparticles * sizes.bands * sizes.products,
        "w_bytes": item * sizes.frequencies * sizes.modes**2,
    }


def _disk(job: Job, blocks: Blocks, iterations: int) -> int:
    """The store at its largest, which is during the last iteration."""
    problem, sizes, keep = job.problem, job.sizes, job.keep
    cell, item = problem.cell, np.dtype(problem.numerics.dtype).itemsize
    spheres = (cell.cutoffs.lmax + 1) ** 2 * sum(len(each.mesh) for each in cell.species_a)
    # Each density and ΔVxc is there once more, as an input of the tasks.
    total: float = (
        2 * (iterations + 2) * cell.spin.parts * (8 * spheres + 16 * len(cell.grid.length_g))
    )
    if iterations == 0:
        return int(total)
    orbitals = sizes.bands / cell.doubling - cell.crystal.volume * cell.apw_cutoff**3 / (
        6 * np.pi**2
    )
    orbitals += 4 * sum(map(len, cell.floating_ah))
    orbitals *= len(cell.cutoffs.windows)
    total += iterations * 3 * 16 * cell.correction_parts * problem.irreducible * orbitals**2
    functions = sizes.products + sizes.modes * problem.numerics.screening_modes
    total += 16 * len(problem.qpoints) * sizes.products * functions
    # Unless they are kept, W is stored as its Hermitian part, and χ0 only if no task can hold it.
    passing = {"pi": blocks.modes < sizes.modes, "w": cell.spin.signs / 2}
    copies = sum(iterations if name in keep else share for name, share in passing.items())
    total += copies * item * len(problem.summed) * sizes.frequencies * sizes.modes**2
    total += 32 * cell.spins * problem.irreducible * len(problem.summed) * sizes.quasiparticles**2
    if "z" in keep:
        states = (sizes.quasiparticles + sizes.occupied) * sizes.bands
        total += iterations * item * cell.spins * job.pairs * states * sizes.modes
    return math.ceil(total)


def _seconds(
    job: Job, own: float, double: float, cores: int, iterations: int, drafts: bool
) -> dict[str, float]:
    """From one core's rates in the run's `own` precision and in `double`."""
    counts, spins = operation_counts(job.problem, job.sizes), job.problem.cell.spins
    gw = cores * _GW_EFFICIENCY * own
    own, double = cores * _OTHER_EFFICIENCY * own, cores * _OTHER_EFFICIENCY * double
    overhead = job.problem.cell.spin.components * spins * job.pairs * _PAIR_SECONDS / cores

    def bases_and_step(counts: dict[str, float]) -> tuple[float, float]:
        sums = (counts["screening"] + counts["self_energy"]) / gw + counts["inversions"] / double
        return counts["coulomb"] / double + counts["modes"] / gw, sums + overhead

    points = spins * job.problem.density_points
    step = counts["density_step"] / own + _STEP_SECONDS + points * _POINT_SECONDS / cores
    states = counts["states"] / own
    start = _STARTUP_SECONDS + counts["bases"] / double + _START_STEPS * step + states
    (once, full), solving = bases_and_step(counts), _ITERATION_STEPS * step + states
    if job.ladders is not None:
        rungs = spins * job.problem.irreducible * len(job.problem.mesh) * _PAIR_SECONDS / 4 / cores
        poles = ladders_cost(job, expected_windows(job)).operations
        full += rungs + (counts["screening"] + poles) / gw
    found, steps = {"start": start, "iteration": full + solving}, iterations * full
    if drafts:
        small = job.draft
        sizes = replace(small.sizes, modes=round(_DRAFT_MODES * small.sizes.products))
        bases, draft = bases_and_step(operation_counts(small.problem, sizes))
        found["draft"], once = draft + solving, once + bases
        steps = iterations * (draft + _FULL_SHARE * full)
    total = start + (once + steps + iterations * solving if iterations else 0)
    return found | {"product_bases": once, "total": total}

"""Run a calculation: from the user's input to a filled store."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from qsgw_dask.io.inputs import Source, default_name, load_input
from qsgw_dask.io.store.migration import migrate
from qsgw_dask.io.store.record import read_record
from qsgw_dask.io.store.restore import check_same_physics, description, stored_problem
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.methods.problem import CycleProblem, make_problem
from qsgw_dask.methods.qsgw import StoppingRule
from qsgw_dask.parallel.clusters.connection import (
    cluster_resources,
    connect,
    planned_resources,
)
from qsgw_dask.parallel.interrupts import interruptible
from qsgw_dask.parallel.planning.job import Job
from qsgw_dask.parallel.planning.planner import plan_blocks
from qsgw_dask.parallel.progress.display import notify
from qsgw_dask.parallel.progress.monitor import Monitor
from qsgw_dask.parallel.progress.performance import performance_report, report_path
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.runs.cycle import cycle
from qsgw_dask.runs.report import recorded_report
from qsgw_dask.runs.resuming import is_finished
from qsgw_dask.runs.warm_start import read_source
from qsgw_dask.settings import mesh_text

if TYPE_CHECKING:
    from distributed import Client


class OwnCore(NamedTuple):
    """The graphs run in this process, within `memory` bytes. The cycle is left after an iteration
    if it is `called_away`."""

    memory: float
    called_away: Callable[[], bool]


def run_cycle(
    source: Source,
    out: str | os.PathLike[str] | None,
    client: "Client | None",
    options: dict[str, Any],
    own_core: OwnCore | None = None,
) -> tuple[Path, bool]:
    """The store, and whether it is done: converged, or at the number of iterations asked for."""
    crystal, settings, notices = load_input(source, options)
    resources = settings.resources
    report = report_path(resources.performance_report)
    store = RunStore(Path(f"{default_name(source)}.zarr" if out is None else out).absolute())
    rule = StoppingRule() if settings.iterations is None else StoppingRule(settings.iterations)
    resuming = store.is_ours() and not settings.overwrite
    if resuming:
        # Release 0.1.0 knew no slabs, and its runs go on as the stacks that they were.
        if crystal.slab is not None and 1 in (
            store.format,
            store.attributes().get("migrated_from"),
        ):
            crystal, settings, notices = load_input(source, options | {"slab": False})
        check_same_physics(store, crystal, settings)
        # Until then the store may lack its axes, or in format 1 the levels that confirm them.
        resuming = (
            bool(store.history) if store.format == 1 else "reference_fermi" in store.attributes()
        )
    problem = stored_problem(store) if resuming else make_problem(crystal, settings)
    job, start = Job.of(problem, settings), None
    if settings.warm_start is not None and not (resuming and len(store.history) > 1):
        start = read_source(Path(settings.warm_start), problem, store.path)
    if client is None and resources.scheduler is None and resources.device == "cpu":
        plan_blocks(job, *planned_resources(resources))

    with interruptible(), store.locked(), ExitStack() as stack:
        if resuming:
            migrate(store, problem)
        if not (resuming and is_finished(store, rule)):
            history = store.history if resuming else []
            formula = crystal.formula(empirical=True)
            monitor = Monitor(formula, store.path, history, rule.tolerance, rule.limit)
            stack.enter_context(monitor.in_cell())
            if own_core is None:
                connected = stack.enter_context(connect(resources, client, store.path))
                blocks = plan_blocks(job, *cluster_resources(connected, resources))
                caption = f"qsgw run into {store.path}"
                stack.enter_context(performance_report(connected, report, caption, monitor))
            else:
                connected, blocks = None, plan_blocks(job, 1, own_core.memory)
            if not resuming:
                store.create(description(problem))
            for notice in (*notices, *_overview(problem, store)):
                monitor.notice(notice)
            if connected is not None:
                stack.enter_context(monitor.on_dashboard(connected))
            for summary in cycle(
                store, Runner(connected, monitor), job, blocks, rule, start, settings.edges
            ):
                monitor.finish_iteration(summary)
                if own_core and own_core.called_away() and not is_finished(store, rule):
                    return store.path, False
        elif report is not None:
            notify("There is nothing left to run, so no performance report is written")
    for warning in recorded_report(read_record(store))["warnings"]:
        notify(warning)
    return store.path, store.history[-1]["converged"] or settings.iterations is not None


def _overview(problem: CycleProblem, store: RunStore) -> list[str]:
    meshes = (mesh_text(each.shape) for each in (problem.mesh, problem.density_mesh))
    lines = ["Σ mesh {}, density mesh {}".format(*meshes)]
    if store.history:
        lines.append(f"Resuming {store.path} after iteration {len(store.history) - 1}")
    return lines

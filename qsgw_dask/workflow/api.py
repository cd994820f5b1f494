"""Run a calculation: from the user's input to a filled store."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ase import Atoms

from qsgw_dask.errors import InputError
from qsgw_dask.store.checked import CheckedStore
from qsgw_dask.store.run_store import RunStore
from qsgw_dask.units import HARTREE
from qsgw_dask.workflow.cluster import cluster_resources, connect
from qsgw_dask.workflow.cycle import DEFAULT_LIMIT, cycle, is_finished
from qsgw_dask.workflow.inputs import Source, load_input
from qsgw_dask.workflow.local_cluster import local_resources
from qsgw_dask.workflow.planner import plan_blocks
from qsgw_dask.workflow.problem import Problem, make_problem, resolve_meshes
from qsgw_dask.workflow.restore import check_same_physics, description, stored_problem
from qsgw_dask.workflow.runner import Runner, notify
from qsgw_dask.workflow.stages import Stages

if TYPE_CHECKING:
    from distributed import Client


def run_cycle(
    source: Source,
    out: str | os.PathLike[str] | None,
    client: "Client | None",
    options: dict[str, Any],
) -> tuple[Path, bool]:
    """The store, and whether it is done: converged, or at the number of iterations asked for."""
    crystal, settings, notices = load_input(source, options)
    settings = resolve_meshes(crystal, settings)
    if client is not None and settings.scheduler is not None:
        raise InputError("give either client or scheduler, not both")
    name = (
        source.get_chemical_formula("metal", empirical=True)
        if isinstance(source, Atoms)
        else Path(source).stem
    )
    store = RunStore(Path(f"{name}.zarr" if out is None else out).absolute())
    limit = DEFAULT_LIMIT if settings.iterations is None else settings.iterations
    resuming = store.is_ours() and not settings.overwrite
    if resuming:
        CheckedStore(store.path).check_hamiltonian()
        check_same_physics(store, crystal, settings)
    problem = stored_problem(store, settings) if resuming else make_problem(crystal, settings)
    if client is None and settings.scheduler is None:
        plan_blocks(problem, *local_resources(settings))

    with store.locked():
        if not (resuming and is_finished(store, limit)):
            with connect(settings, client) as connected:
                blocks = plan_blocks(problem, *cluster_resources(connected, settings))
                if not resuming:
                    store.create(description(problem))
                for notice in (*notices, *_overview(problem, store, connected)):
                    notify(notice)
                for summary in cycle(Stages(Runner(connected), problem, blocks, store), limit):
                    notify(_progress_line(len(store.history) - 1, summary, problem.cell.spins))
    return store.path, store.history[-1]["converged"] or settings.iterations is not None


def _overview(problem: Problem, store: RunStore, client: "Client") -> list[str]:
    meshes = ("×".join(map(str, each.shape)) for each in (problem.mesh, problem.density_mesh))
    lines = ["Σ mesh {}, density mesh {}".format(*meshes)]
    if client.dashboard_link:
        lines.append(f"Dashboard: {client.dashboard_link}")
    if store.history:
        lines.append(f"Resuming {store.path} after iteration {len(store.history) - 1}")
    return lines


def _progress_line(iteration: int, summary: dict[str, Any], spins: int) -> str:
    parts = [f"gap {summary['gap'] * HARTREE:.3f} eV"]
    if spins == 2:
        parts.append(f"moment {summary['moment']:.3f} μB")
    if summary["change"] is not None:
        parts.append(f"change {summary['change'] * HARTREE * 1000:.1f} meV")
    parts.append(f"{sum(summary['seconds'].values()):.1f} s")
    return f"Iteration {iteration}: " + ", ".join(parts)

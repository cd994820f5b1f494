"""A copy of a converged run, with one more iteration in the limit of the mesh and the basis."""

import shutil
from contextlib import ExitStack
from pathlib import Path

from distributed import Client

from qsgw_dask.dft.occupations import occupied_width
from qsgw_dask.errors import CalculationError, InputError
from qsgw_dask.io.store.restore import stored_problem
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.methods.limit import Series
from qsgw_dask.methods.qsgw import Iteration, StoppingRule
from qsgw_dask.methods.scf import SelfConsistentDensity
from qsgw_dask.parallel.clusters.connection import cluster_resources, connect
from qsgw_dask.parallel.inputs import Inputs
from qsgw_dask.parallel.interrupts import interruptible
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.runs.cycle import record_iteration
from qsgw_dask.runs.limit_gains import InsulatorGains, MetalGains
from qsgw_dask.runs.limit_steps import Steps
from qsgw_dask.runs.limit_window import without_window
from qsgw_dask.runs.warm_start import update_without_step
from qsgw_dask.selfenergy.correction import Correction
from qsgw_dask.settings.groups import Resources
from qsgw_dask.units import HARTREE


def run_to_limit(source: Path, out: Path, client: Client | None, resources: Resources) -> None:
    """The same call goes on after an interruption, and does nothing once the limit is there."""
    store, history = RunStore(out.absolute()), RunStore(source).history
    with interruptible(), store.locked(), ExitStack() as stack:
        if not (store.is_ours() and store.history[: len(history)] == history):
            _copy(RunStore(source), store)
        if len(store.history) > len(history):
            return
        client = stack.enter_context(connect(resources, client, store.path))
        runner, room = Runner(client), cluster_resources(client, resources)
        stack.callback(runner.release)
        inputs = stack.enter_context(Inputs(store.path).temporary(".inputs"))
        _finish(Steps(store, stored_problem(store), runner, inputs, resources.device, room))
        store.remove("arrays")


def _copy(source: RunStore, store: RunStore) -> None:
    """The history comes last, so that half a copy is begun again."""
    attributes = source.attributes()
    with store.writing():
        store.create({name: x for name, x in attributes.items() if name != "history"})
        for name in ("axes", "reference", "iterations"):
            shutil.copytree(source.path / name, store.path / name, dirs_exist_ok=True)
        store.update(history=attributes["history"])


def _finish(steps: Steps) -> None:
    """The shifts that the record shows are those on the density mesh."""
    home, metal = steps.home, not steps.store.history[-1]["gap"]
    gains, nothing = (MetalGains if metal else InsulatorGains)(steps), 0.0 * steps.converged
    by_mesh = [nothing, *map(gains.of_mesh, steps.meshes[1:])]
    by_basis = [nothing, *map(gains.of_basis, steps.bases[1:])]
    points = [len(job.problem.mesh) for job in steps.meshes]
    bands = [job.sizes.bands for job in steps.bases]

    steps.runner.notice("The bands that each of these gives")

    def observed(gain: Correction) -> dict[str, float]:
        on_lattice = home.on_lattice(steps.converged + gain)
        return _observables(home.density(steps.given.density, on_lattice))

    meshes = zip(steps.meshes, map(observed, by_mesh), strict=True)
    record = {
        "meshes": [{"kmesh": job.problem.mesh.shape, **found} for job, found in meshes],
        "bases": [{"bands": n, **observed(x)} for n, x in zip(bands, by_basis, strict=True)],
        "window": steps.problem.cell.cutoffs.windows[-1] * HARTREE,
    }
    if not steps.problem.cell.cutoffs.outer_window:
        try:
            record["without_window"] = _observables(without_window(steps))
        except (CalculationError, InputError) as error:
            steps.runner.notice(f"The step without the window is left out: {error}")
    guess, correction = gains.joined(Series(points).limit(by_mesh) + Series(bands).limit(by_basis))
    density, states = home.self_consistent(guess, correction)
    update = update_without_step(steps.problem, correction)
    last = Iteration(density, states.levels, update, converged=True)
    whole = record | _observables(density)
    record_iteration(steps.store, home, StoppingRule(), True, last, limit=whole)


def _observables(found: SelfConsistentDensity) -> dict[str, float]:
    """In eV and μB."""
    width = occupied_width(found.energy_skn, found.filling)
    return {"gap": found.filling.gap * HARTREE, "moment": found.moment, "width": width * HARTREE}

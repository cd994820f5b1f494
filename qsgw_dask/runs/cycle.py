"""The cycle manager: the paper's figure of the QSGW cycle."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from qsgw_dask.io.store.arrays import Labelled
from qsgw_dask.io.store.iterations import density_arrays, energy_array, update_arrays
from qsgw_dask.io.store.levels import check_levels
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.mixing import Anderson
from qsgw_dask.parallel.continuity import label_products, self_energy_in_one_gauge
from qsgw_dask.parallel.graphs.density import Ground
from qsgw_dask.parallel.graphs.states import Bands
from qsgw_dask.parallel.stages import Stages
from qsgw_dask.runs.warm_start import Source, borrowed_correction
from qsgw_dask.selfenergy.interpolation import Correction
from qsgw_dask.selfenergy.static import TERMS
from qsgw_dask.units import HARTREE

TOLERANCE = 0.005 / HARTREE
DEFAULT_LIMIT = 25


def cycle(stages: Stages, limit: int, source: Source | None = None) -> Iterator[dict[str, Any]]:
    """Go on from the store's last finished iteration, and yield the summary of each new one.

    With a `source`, the first update is its ΔVxc. That is no GW step, and has no change.
    """
    store, shape = stages.store, (stages.problem.cell.spins, stages.problem.irreducible)
    if store.history:
        bands = _stored_states(stages, 0, None)
    else:
        ground = stages.density(stages.reference, None)
        bands = stages.states(ground.density, None)
        yield _finish(stages, ground, bands, None)
    if is_finished(store, limit):
        return
    label_products(stages)
    modes = stages.product_bases(bands)

    last = len(store.history) - 1
    density, given, mixer = store.read(last, "density"), _given(store, last), _stored_mixer(store)
    if last:
        bands = _stored_states(stages, last, Correction.of(given, shape))
    elif source is not None:
        given = borrowed_correction(stages, source).vector()
        ground, bands = _relaxed(stages, density, Correction.of(given, shape))
        density, none = ground.density, np.zeros((len(TERMS), *shape, 1))
        yield _finish(stages, ground, bands, None, **update_arrays(given, given, none))
    while not is_finished(store, limit):
        # Z and the averaged Π are written only on the way, so a step that keeps them starts afresh.
        store.prune_arrays(spare_step={"z", "pi"}.isdisjoint(stages.problem.settings.keep))
        step = stages.step(bands, len(store.history) - 1)
        dielectric = stages.screening(step, modes)
        update = self_energy_in_one_gauge(stages, step, dielectric, density)
        stages.record_sizes(step, modes)

        # Convergence is judged before mixing, so that small steps cannot fake it.
        result = update.correction.vector()
        change = stages.change(step, Correction.of(result - given, shape))
        mixer = mixer.record(np.broadcast_to(given, result.shape), result)
        given = replace(mixer, share=_damping(store, change)).propose()

        ground, bands = _relaxed(stages, density, Correction.of(given, shape))
        density = ground.density
        arrays = update_arrays(given, result, update.diagonal_xskn)
        yield _finish(stages, ground, bands, change, **arrays)
    store.prune_arrays(finished=True)


def is_finished(store: RunStore, limit: int) -> bool:
    history = store.history
    return len(history) > limit or (bool(history) and history[-1]["converged"])


def _stored_states(stages: Stages, iteration: int, correction: Correction | None) -> Bands:
    on_lattice = None if correction is None else stages.on_lattice(correction)
    bands = stages.states(stages.store.read(iteration, "density"), on_lattice)
    check_levels(stages.store, iteration, bands.levels.energy_skn[:, : stages.problem.irreducible])
    return bands


def _relaxed(stages: Stages, guess: np.ndarray, correction: Correction) -> tuple[Ground, Bands]:
    on_lattice = stages.on_lattice(correction)
    ground = stages.density(guess, on_lattice)
    return ground, stages.states(ground.density, on_lattice)


def _damping(store: RunStore, change: float) -> float:
    """Smaller steps after each rise of the change.

    A state close to a pole of Σ, as coarse meshes have them, would otherwise swing across it.
    """
    changes = [*(each["change"] for each in store.history if each["change"] is not None), change]
    return max(0.3, 0.6 ** sum(after > before for before, after in pairwise(changes)))


def _given(store: RunStore, iteration: int) -> np.ndarray:
    """The ΔVxc in an iteration's Hamiltonian, as a vector; the start has none."""
    return store.read(iteration, "correction") if iteration else np.zeros(1)


def _stored_mixer(store: RunStore) -> Anderson:
    """A whole residual is added, so the first update is taken as it is."""
    mixer = Anderson(share=1.0, depth=5)
    for iteration, summary in enumerate(store.history):
        if summary["change"] is not None:
            given, result = _given(store, iteration - 1), store.read(iteration, "unmixed")
            mixer = mixer.record(np.broadcast_to(given, result.shape), result)
    return mixer


def _finish(
    stages: Stages, ground: Ground, bands: Bands, change: float | None, **arrays: Labelled
) -> dict[str, Any]:
    summary = {
        "gap": ground.filling.gap,
        "fermi": ground.filling.fermi,
        "moment": ground.moment,
        "density_steps": ground.steps,
        "change": change,
        "converged": change is not None and change < TOLERANCE,
        "kept": stages.problem.settings.keep,
        "seconds": stages.runner.take_seconds(),
    }
    energy_skn = bands.levels.energy_skn[:, : stages.problem.irreducible]
    arrays |= density_arrays(stages.problem.cell, ground.density)
    stages.store.finish_iteration(summary, {"energy": energy_array(energy_skn), **arrays})
    return summary

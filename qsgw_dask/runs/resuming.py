"""What a later command rebuilds from a store, and checks, before the cycle goes on."""

from collections.abc import Mapping

import numpy as np

from qsgw_dask.dft.model import Model
from qsgw_dask.io.store.arrays import Labelled
from qsgw_dask.io.store.axes import product_arrays
from qsgw_dask.io.store.iterations import read_correction, read_density, read_update
from qsgw_dask.io.store.levels import check_levels
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.methods.mixers import Mixer
from qsgw_dask.methods.problem import Problem
from qsgw_dask.methods.qsgw import StoppingRule
from qsgw_dask.parallel.graphs.states import HeldStates
from qsgw_dask.parallel.progress.display import notify
from qsgw_dask.parallel.solver import Solver
from qsgw_dask.parallel.tasks import task
from qsgw_dask.products.spheres import make_product_basis

_SAME_FUNCTIONS = 1e-5


def is_finished(store: RunStore, rule: StoppingRule) -> bool:
    history = store.history
    return bool(history) and rule.is_met(len(history) - 1, history[-1]["converged"])


def stored_states(store: RunStore, solver: Solver, iteration: int) -> HeldStates:
    problem = solver.job.problem
    density = read_density(store, problem.cell, iteration)
    states = solver.states(density, read_correction(store, problem, iteration))
    check_levels(store, iteration, states.levels.irreducible_skn)
    return states


def stored_mixer(store: RunStore, problem: Problem) -> Mixer:
    mixer, given = Mixer(), None
    for iteration, summary in list(enumerate(store.history))[1:]:
        update = read_update(store, problem, iteration)
        if summary.get("draft"):
            # What the draft lacked is not stored, so the past would be that of another map.
            mixer = Mixer(rises=mixer.rises)
        elif summary["change"] is not None:
            mixer = mixer.record(given, update.unmixed, summary["change"])
        given = update.correction
    return mixer


def label_products(store: RunStore, solver: Solver) -> None:
    """Record the mixed basis. Arrays in any other, or in an unknown one, make room."""
    qpoints_qx = np.array([each.vector for each in solver.job.problem.qpoints])
    [labels] = solver.runner.compute([task("products", _labels, solver.model, qpoints_qx)])
    if _holds(store, "arrays/basis", labels):
        return
    if folder := store.retire_arrays():
        notify(f"The arrays kept so far are in other functions, and have moved to {folder}")
    store.save("arrays/basis", labels)


def _labels(model: Model, qpoints_qx: np.ndarray) -> dict[str, Labelled]:
    return product_arrays(make_product_basis(model), qpoints_qx)


def _holds(store: RunStore, group: str, arrays: Mapping[str, Labelled]) -> bool:
    stored = {name: store.array(f"{group}/{name}") for name in arrays}
    return all(
        each.is_whole()
        and each.shape == arrays[name].values.shape
        and np.allclose(each.read(), arrays[name].values, 0, _SAME_FUNCTIONS)
        for name, each in stored.items()
    )

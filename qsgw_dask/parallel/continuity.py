"""Large arrays are continued only in the functions and the states that they were begun in."""

from collections.abc import Mapping

import numpy as np

from qsgw_dask.dft.gauge import fingerprint, same_gauge
from qsgw_dask.dft.model import Model
from qsgw_dask.dft.states import States
from qsgw_dask.errors import CalculationError
from qsgw_dask.io.store.arrays import Labelled, StoredArray
from qsgw_dask.io.store.axes import product_arrays
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.parallel.graphs.pairs import Step
from qsgw_dask.parallel.graphs.selfenergy import Update
from qsgw_dask.parallel.progress.display import notify
from qsgw_dask.parallel.stages import Stages
from qsgw_dask.parallel.tasks import task
from qsgw_dask.products.spheres import make_product_basis

_SAME_FUNCTIONS = 1e-5
_MOST_ATTEMPTS = 3


def label_products(stages: Stages) -> None:
    """Record the mixed basis. Arrays in any other, or in an unknown one, make room."""
    store = stages.store
    qpoints_qx = np.array([each.qpoint for each in stages.problem.transfers])
    [labels] = stages.runner.compute([task("products", _labels, stages.model, qpoints_qx)])
    if _holds(store, "arrays/basis", labels):
        return
    if folder := store.retire_arrays():
        notify(f"The arrays kept so far are in other functions, and have moved to {folder}")
    store.save("arrays/basis", labels)


def self_energy_in_one_gauge(
    stages: Stages, step: Step, dielectric_oxw: np.ndarray, density: np.ndarray
) -> Update:
    """The shares of Σ are matrices between states, which a later command solves for again, and so
    does the worker that replaces a lost one."""
    _continues_gauge(stages, step)
    for _ in range(_MOST_ATTEMPTS):
        update = stages.self_energy(step, dielectric_oxw, density)
        if _continues_gauge(stages, step):
            return update
    raise CalculationError("stage 'self_energy' failed: the workers keep losing its states")


def _continues_gauge(stages: Stages, step: Step) -> bool:
    """If not, the stored shares are dropped, and the present gauge is recorded."""
    store, group = stages.store, f"arrays/sigma/{step.iteration}"
    states_k = step.bands.states_k[: stages.problem.irreducible]
    present_xn = np.hstack(stages.runner.compute([task("gauge", _gauge, s) for s in states_k]))
    recorded = StoredArray(store.path / group / "gauge")
    if recorded.is_whole() and same_gauge(recorded.read(), present_xn):
        return True
    store.remove(group)
    store.save(group, {"gauge": Labelled(present_xn, ("probe", "state"))})
    return False


def _labels(model: Model, qpoints_qx: np.ndarray) -> dict[str, Labelled]:
    return product_arrays(make_product_basis(model), qpoints_qx)


def _gauge(states_s: list[States]) -> np.ndarray:
    return np.hstack([fingerprint(each.masked.sphere_un) for each in states_s])


def _holds(store: RunStore, group: str, arrays: Mapping[str, Labelled]) -> bool:
    stored = {name: StoredArray(store.path / group / name) for name in arrays}
    return all(
        each.is_whole()
        and each.shape == arrays[name].values.shape
        and np.allclose(each.read(), arrays[name].values, 0, _SAME_FUNCTIONS)
        for name, each in stored.items()
    )

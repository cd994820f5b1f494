"""Bring a store of format 1 to the present format, in place.

The labelled arrays are written beside the old vectors, with the plane waves in the same order.
Then the root changes its format in one step, and only then do the vectors go. So the run is
whole at any moment, and the next command completes a migration that was cut short.
"""

from qsgw_dask.io.store.arrays import Labelled, StoredArray
from qsgw_dask.io.store.format_1 import check_one_order
from qsgw_dask.io.store.iterations import (
    VECTORS,
    density_arrays,
    energy_array,
    read_density,
    read_update,
    update_arrays,
)
from qsgw_dask.io.store.restore import description
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.methods.problem import CycleProblem


def migrate(store: RunStore, problem: CycleProblem) -> None:
    """`problem` is the stored one, and the store is locked."""
    with store.writing():
        if store.format == 1:
            check_one_order(store, problem.cell)
            _label(store, problem)
            new = description(problem)
            store.upgrade(new["axes"], division=new["division"], spin=new["spin"], migrated_from=1)
        for group in ("reference", *(f"iterations/{n}" for n in range(len(store.history)))):
            for name in VECTORS:
                # Without its record, what is left of a vector is no longer read.
                (store.path / group / name / "zarr.json").unlink(missing_ok=True)
                store.remove(f"{group}/{name}")


def _label(store: RunStore, problem: CycleProblem) -> None:
    cell, count = problem.cell, len(store.history)
    store.save("reference", density_arrays(read_density(store, cell, None)))
    for iteration in range(count):
        arrays: dict[str, Labelled] = {"energy": energy_array(store.read(iteration, "energy"))}
        if iteration:
            arrays |= update_arrays(read_update(store, problem, iteration))
        group = f"iterations/{iteration}"
        # These keep their names, and must not be missing for a moment.
        for name in {"energy", "diagonals"} & set(arrays):
            array = arrays.pop(name)
            StoredArray(store.path / group / name).label(array.axes, array.attributes)
        store.save(group, arrays | density_arrays(read_density(store, cell, iteration)))
    # The vectors of an unfinished iteration would be read in place of its new arrays.
    store.remove(f"iterations/{count}")

"""The order of the plane waves in a store of format 1, which does not record it.

Each order that some processor would have chosen is a candidate. The right one makes the stored
densities real and symmetric, and gives the stored levels again.
"""

from collections.abc import Iterator

import numpy as np

from qsgw_dask.dft.cell import Cell
from qsgw_dask.dft.field import symmetric_planes
from qsgw_dask.dft.model import make_model, potential_change
from qsgw_dask.errors import InputError
from qsgw_dask.io.store.iterations import read_density
from qsgw_dask.io.store.levels import TOLERANCE, gamma_levels, level_error
from qsgw_dask.io.store.rounding import orderings
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.units import HARTREE

# Of the largest coefficient; the noise of single precision in a density is far below this.
_NOISE = 1e-6
# Most candidates fail among so many plane waves, however large the cell.
_FIRST_WAVES = 1000
# Levels this close to the stored ones differ only by single precision, and end the search.
_SAME_LEVELS = 5e-5 / HARTREE


def recovered_cell(store: RunStore, cell: Cell) -> Cell:
    """The cell with its plane waves in the order of the reference and the start."""
    if not store.history:
        raise InputError(f"{store.path} has no finished iteration yet")
    reference, start = read_density(store, cell, None), read_density(store, cell, 0)
    fermi = store.attributes()["reference_fermi"]
    tried = []
    for candidate in _symmetric_cells(cell, np.concatenate([reference.planes_sg, start.planes_sg])):
        model = make_model(candidate, reference, fermi)
        error = level_error(store, 0, gamma_levels(model, potential_change(model, start), None))
        tried.append((error, candidate))
        if error < _SAME_LEVELS:
            break
    error, best = min(tried, key=lambda each: each[0], default=(np.inf, cell))
    if error <= TOLERANCE:
        return best
    test = "gives its stored levels again" if tried else "makes its density symmetric"
    raise InputError(
        f"{store.path} has format 1, which lacks the order of its plane waves, and no known order"
        f" {test}; repeat its command on the machine that began it, which brings it to the present"
        " format, or run it again with --overwrite"
    )


def check_one_order(store: RunStore, cell: Cell) -> None:
    """Every iteration has the order of this recovered cell."""
    for iteration in range(len(store.history)):
        if not _are_symmetric(cell, read_density(store, cell, iteration).planes_sg):
            raise InputError(
                f"iteration {iteration} of {store.path} has its plane waves in another order than"
                " the start: release 0.1.0 resumed the run on another processor and misread it, so"
                " it is wrong from there on; run it again with --overwrite"
            )


def _are_symmetric(cell: Cell, planes_xg: np.ndarray) -> bool:
    """Whether these coefficients make real functions with the symmetry of the crystal."""
    order = np.argsort(cell.grid.position_g)
    opposite_g = order[::-1][np.argsort(order)]
    noise = _NOISE * np.abs(planes_xg).max()
    return bool(
        np.abs(planes_xg[:, opposite_g].conj() - planes_xg).max() < noise
        and np.abs(symmetric_planes(cell, planes_xg) - planes_xg).max() < noise
    )


def _symmetric_cells(cell: Cell, stored_xg: np.ndarray) -> Iterator[Cell]:
    """One for each distinct way in which a candidate makes the densities symmetric."""
    miller_gx = cell.grid.miller_gx
    ends = np.flatnonzero(np.diff(cell.grid.length_g, append=np.inf) > 1e-9) + 1
    first = ends[min(int(np.searchsorted(ends, _FIRST_WAVES)), len(ends) - 1)]
    tests = cell.with_plane_waves(miller_gx[:first]), cell
    found: list[np.ndarray] = []
    for ordering in orderings(cell.crystal.lattice):
        for test in tests:
            order = ordering(test.grid.miller_gx)
            planes_xg = stored_xg[:, np.argsort(order)]
            if not _are_symmetric(test, planes_xg):
                break
        else:
            if not any(np.abs(planes_xg - each).max() < 1e-14 for each in found):
                found.append(planes_xg)
                yield cell.with_plane_waves(miller_gx[order])

"""A problem as a store describes it, and the Hamiltonian of a stored iteration."""

from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from typing import Any

import numpy as np

from qsgw_dask.atoms.radial import STEP
from qsgw_dask.atoms.species import Recipe
from qsgw_dask.crystal.structure import Crystal
from qsgw_dask.dft.augmentation import KAPPA_SQUARED
from qsgw_dask.dft.cell import Cell, Division
from qsgw_dask.errors import InputError
from qsgw_dask.io.store.axes import axis_arrays, read_choices
from qsgw_dask.io.store.format_1 import recovered_cell
from qsgw_dask.io.store.iterations import density_arrays
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.io.store.vectors import read_array
from qsgw_dask.methods.problem import Problem, make_problem
from qsgw_dask.selfenergy.interpolation import Correction
from qsgw_dask.settings import PHYSICS, Settings, make_settings
from qsgw_dask.settings.cutoffs import Cutoffs
from qsgw_dask.version import __version__

# The part of the basis that no run can choose.
_CONSTANTS = {"radial_step": STEP, "kappa_squared": KAPPA_SQUARED.tolist()}
_PACKAGES = ("numpy", "scipy", "dask", "distributed", "zarr", "numba", "spglib", "ase")


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What defines H⁰ at one iteration. The radial functions follow from `reference`."""

    problem: Problem
    reference: np.ndarray
    reference_fermi: float
    density: np.ndarray
    correction: Correction | None


def description(problem: Problem) -> dict[str, Any]:
    """The root attributes and the axes of a new store, from which `stored_problem` rebuilds it."""
    cell = problem.cell
    formula = cell.crystal.formula(empirical=True)
    return {
        "structure": {"formula": formula, **_structure(cell.crystal)},
        "settings": {name: getattr(problem.settings, name) for name in PHYSICS},
        "cutoffs": asdict(cell.cutoffs),
        "division": _division(cell.division),
        "versions": {"qsgw-dask": __version__} | {name: version(name) for name in _PACKAGES},
        "kpoints": problem.mesh.kpoints_kx.tolist(),
        "weights": problem.mesh.weights_k.tolist(),
        "axes": axis_arrays(cell, problem.mesh, problem.offsets),
    }


def stored_problem(store: RunStore, settings: Settings | None = None) -> Problem:
    """`settings` may differ from the stored ones in anything but the physics."""
    attributes = store.attributes()
    names = "lattice", "fractions", "numbers", "moments"
    crystal = Crystal(*(np.array(attributes["structure"][name]) for name in names))
    stored = attributes["division"]
    division = Division(
        {int(number): radius for number, radius in stored["radii"].items()},
        {int(number): shells for number, shells in stored["cores"].items()},
        tuple(stored["wave_cutoffs"]),
    )
    given = crystal, settings or make_settings(attributes["settings"])
    cutoffs = Cutoffs(**attributes["cutoffs"])
    if store.format == 1:
        problem = make_problem(*given, cutoffs, division)
        return replace(problem, cell=recovered_cell(store, problem.cell))
    if stored["constants"] != _CONSTANTS:
        raise InputError(
            f"{store.path} has a basis with {stored['constants']}, which this release cannot make"
        )
    miller_gx, group, offsets = read_choices(store.path / "axes", crystal)
    recipes = {int(number): Recipe(**each) for number, each in stored["recipes"].items()}
    division = replace(
        division, recipes=recipes, box_cutoff=stored["box_cutoff"], miller_gx=miller_gx
    )
    return make_problem(*given, cutoffs, division, group, offsets)


def _division(division: Division) -> dict[str, Any]:
    """The Miller indices are among the axes."""
    attribute = asdict(replace(division, miller_gx=None))
    del attribute["miller_gx"]
    return attribute | {"constants": _CONSTANTS}


def check_same_physics(store: RunStore, crystal: Crystal, settings: Settings) -> None:
    stored = store.attributes()
    advice = "choose another output, or replace it with --overwrite"
    if what := other_structure(store, crystal):
        raise InputError(f"{store.path} holds a run with {what}; {advice}")
    for name in PHYSICS:
        before, now = stored["settings"][name], getattr(settings, name)
        if not np.array_equal(before, now):
            raise InputError(f"{store.path} was run with {name} = {before}, not {now}; {advice}")


def other_structure(store: RunStore, crystal: Crystal) -> str | None:
    """What the stored crystal has in place of this one, if they differ."""
    stored, given = store.attributes()["structure"], _structure(crystal)
    if sorted(stored["numbers"]) != sorted(given["numbers"]):
        return "another structure (other atoms)"
    for name, what in (
        ("numbers", "another structure (the same elements in another order)"),
        ("lattice", "another structure (other lattice vectors)"),
        ("fractions", "another structure (other positions)"),
        ("moments", "other moments"),
    ):
        if not np.allclose(stored[name], given[name], 0, 1e-8):
            return what
    return None


def _structure(crystal: Crystal) -> dict[str, list[Any]]:
    return {
        "numbers": crystal.numbers_a.tolist(),
        "lattice": crystal.lattice.tolist(),
        "fractions": crystal.fractions_ax.tolist(),
        "moments": crystal.moments_a.tolist(),
    }


def has_reference(store: RunStore) -> bool:
    return "reference_fermi" in store.attributes()


def save_reference(store: RunStore, cell: Cell, density: np.ndarray, fermi: float) -> None:
    store.save("reference", density_arrays(cell, density))
    store.update(reference_fermi=fermi)


def read_reference(store: RunStore, cell: Cell) -> tuple[np.ndarray, float]:
    """The density and the Fermi level that fix the radial functions."""
    return read_array(store.path / "reference", "density"), store.attributes()["reference_fermi"]


def snapshot(store: RunStore, problem: Problem, iteration: int) -> Snapshot:
    shape = problem.cell.spins, problem.irreducible
    return Snapshot(
        problem,
        *read_reference(store, problem.cell),
        store.read(iteration, "density"),
        Correction.of(store.read(iteration, "correction"), shape) if iteration else None,
    )

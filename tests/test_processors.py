"""A run gives the same on any processor, however it is shared among them.

`pytest -m "slow or not slow" tests/test_processors.py -rP` prints each difference.
"""

import shutil
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from ase.build import bulk
from ase.io import read
from processors import mixed_client, on, order_of_format_1, processors, write_format_1
from workflow_runs import MEV, client_in_process, contents, slow, without_symmetry

import qsgw_dask
from qsgw_dask import CalculationError
from qsgw_dask.io.inputs import load_input
from qsgw_dask.io.store.rounding import imitated_orderings
from qsgw_dask.methods import static_sigma
from qsgw_dask.methods.problem import make_problem

EXAMPLES = Path(__file__).parents[1] / "examples"
SETTINGS = {"accuracy": "fast", "kmesh": (2, 2, 2), "density_kmesh": (4, 4, 4), "edges": False}


CRYSTALS = {
    "InAs": (EXAMPLES / "InAs.vasp", SETTINGS),
    "Fe": (EXAMPLES / "Fe.vasp", SETTINGS | {"moments": [2.2]}),
    "P1": (without_symmetry(), SETTINGS | {"density_kmesh": (2, 2, 2)}),
}


def run(name, out, iterations, **more):
    structure, settings = CRYSTALS[name]
    with client_in_process() as client:
        qsgw_dask.run(structure, out, client=client, iterations=iterations, **settings | more)
    return out


def run_until_the_sums_are_stored(name, out):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(static_sigma, "static_terms", lambda *_: 1 / 0)
        run(name, out, 2)


def bands(path):
    kpoints = [[0.1, 0.2, 0.35], [0.5, 0.25, 0.0]]
    dataset = qsgw_dask.open_run(path).bands(kpoints, points=0, orbitals=None)
    return dataset[["energy", "start_energy"]].isel(band=slice(16))


def other_results(path):
    stored = qsgw_dask.open_run(path)
    with client_in_process() as client:
        g0w0, lifetimes = stored.g0w0(client=client), stored.lifetimes(client=client)
        optics = stored.optics((2, 2, 2), client=client)
    dos = stored.dos(kmesh=(4, 4, 4), orbitals=None).total.sel(energy=slice(-10, 10))
    spinors = stored.bands([[0.1, 0.2, 0.35]] * 2, points=0, orbitals=None, spin_orbit=True)
    energies = {
        "G0W0": g0w0.energy.where(abs(g0w0.start_energy) < 20),
        "linewidths": lifetimes.linewidth.where(abs(lifetimes.energy) < 20),
        "spin-orbit bands": spinors.energy[..., :24],
        "core levels": stored.core_levels().energy,
        "band edges": stored.band_edges().gap,
        "another fraction": stored.report(fraction=0.8)["gap"],
    }
    others = {
        "ε": optics.epsilon,
        "states below an energy": dos.cumsum("energy"),
        "masses": 1 / stored.effective_masses([0.1, 0.2, 0.35]).mass,
        "moment": stored.moments().total,
    }
    return energies, others


def assert_within_1_mev(what, ours, theirs):
    assert np.array_equal(np.isnan(ours), np.isnan(theirs))
    error = np.nanmax(np.abs(np.asarray(ours) - np.asarray(theirs)))
    print(f"{what}: {error / MEV:.4f} meV")
    assert error < MEV


def assert_same_run(path, expected):
    ours, theirs = qsgw_dask.open_run(path).dataset, qsgw_dask.open_run(expected).dataset
    watched = abs(theirs.energy - theirs.fermi_energy) < 20
    assert ours.sizes["iteration"] == theirs.sizes["iteration"]
    assert_within_1_mev("levels", ours.energy.where(watched), theirs.energy.where(watched))
    assert_within_1_mev("gap", ours.gap, theirs.gap)
    np.testing.assert_allclose(ours.moment, theirs.moment, rtol=0, atol=1e-4)


@pytest.fixture(scope="module")
def machines():
    with processors() as pools:
        yield list(pools.values())


@pytest.fixture(scope="module")
def stores(machines, tmp_path_factory):
    """What the first processor alone gives after one and two updates, and the one in format 1."""

    @cache
    def make(name):
        folder = tmp_path_factory.mktemp(name)
        one = on(machines[0], run, name, folder / "one.zarr", 1)
        two = on(machines[0], run, name, shutil.copytree(one, folder / "two.zarr"), 2)
        orders = [
            on(machine, write_format_1, one, folder / f"old-{number}.zarr")
            for number, machine in enumerate(machines)
        ]
        assert not np.array_equal(orders[0], orders[-1]), "the processors round alike"
        return SimpleNamespace(one=one, two=two, old=folder / "old-0.zarr")

    return make


# The second processor is the next older one, or the oldest, which has no fused multiply-add.
CASES = [
    ("InAs", 1),
    slow("Fe", -1),
    slow("P1", -1),
    slow("InAs", -1),
    slow("Fe", 1),
    slow("P1", 1),
]
ONCE_EACH = [("InAs", 1), slow("Fe", -1), slow("P1", -1)]


@pytest.mark.parametrize("stored", [slow("one"), "old"], ids=["format 2", "format 1"])
@pytest.mark.parametrize(("name", "other"), CASES)
def test_another_processor_resumes_a_run(machines, stores, tmp_path, name, other, stored):
    path = shutil.copytree(getattr(stores(name), stored), tmp_path / "run.zarr")
    assert_same_run(on(machines[other], run, name, path, 2), stores(name).two)


@pytest.mark.parametrize(("name", "other"), ONCE_EACH)
def test_another_processor_resumes_in_the_middle_of_a_step(machines, stores, tmp_path, name, other):
    path = shutil.copytree(stores(name).one, tmp_path / "run.zarr")
    with pytest.raises(CalculationError, match="division by zero"):
        on(machines[0], run_until_the_sums_are_stored, name, path)
    shutil.rmtree(path / "arrays/sigma/1/1")
    # Σ of one q is computed again with the stored W, and joins the stored Σ of the others.
    assert_same_run(on(machines[other], run, name, path, 2), stores(name).two)


@pytest.mark.parametrize(
    ("name", "stored"),
    [
        ("InAs", "old"),
        *(slow(name, "old") for name in ("Fe", "P1")),
        *(slow(name, None) for name in CRYSTALS),
    ],
)
def test_workers_on_different_processors_share_a_run(machines, stores, tmp_path, name, stored):
    (structure, settings), path, expected = CRYSTALS[name], tmp_path / "run.zarr", stores(name).two
    if stored:
        shutil.copytree(stores(name).old, path)
    with mixed_client(*machines) as client:
        qsgw_dask.run(structure, path, client=client, iterations=2, **settings)
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(counts.values()) > 10
    assert_same_run(path, expected)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "other"), CASES)
def test_another_processor_gives_the_same_bands(machines, stores, name, other):
    expected, before = on(machines[0], bands, stores(name).one), contents(stores(name).old)
    for path in (stores(name).one, stores(name).old):
        found = on(machines[other], bands, path)
        assert_within_1_mev(path.name, found.to_array(), expected.to_array())
    assert contents(stores(name).old) == before


@pytest.mark.slow
@pytest.mark.parametrize("name", CRYSTALS)
def test_another_processor_gives_the_same_of_every_result(machines, stores, name):
    expected_energies, expected_others = on(machines[0], other_results, stores(name).one)
    for machine, path in ((machines[1], stores(name).one), (machines[-1], stores(name).old)):
        energies, others = on(machine, other_results, path)
        for what, expected in expected_energies.items():
            assert_within_1_mev(f"{path.name}, {what}", energies[what], expected)
        for what, expected in expected_others.items():
            error, size = abs(others[what].values - expected.values).max(), abs(expected).max()
            print(f"{path.name}, {what}: {error:.1e} of {size.item():.1e}")
            assert error <= 1e-3 * size + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("name", CRYSTALS)
def test_another_processor_takes_a_warm_start(machines, stores, tmp_path, name):
    expected = on(machines[0], run, name, tmp_path / "same.zarr", 1, warm_start=stores(name).one)
    found = on(machines[-1], run, name, tmp_path / "other.zarr", 1, warm_start=stores(name).old)
    assert_same_run(found, expected)


def choices(atoms):
    """All that is decided from the input alone."""
    crystal, settings, _ = load_input(atoms, {"accuracy": "fast"})
    problem = make_problem(crystal, settings)
    grid, operations = problem.cell.grid, problem.mesh.operations
    return {
        "lattice": crystal.lattice,
        "fractions": crystal.fractions_ax,
        "meshes": [problem.mesh.shape, problem.density_mesh.shape, problem.coarse_mesh.shape],
        "box": grid.shape,
        "plane waves": grid.miller_gx,
        "radial points": [len(each.atom.mesh) for each in problem.cell.species_a],
        "rotations": [each.rotation_k for each in operations],
        "translations": [each.translation for each in operations],
        "points": problem.kpoints_kx,
        "tetrahedra": problem.tetrahedra.steps_hcx,
    }


def turned(atoms):
    atoms.rotate(37, (1, 2, 3), rotate_cell=True)
    return atoms


STRUCTURES = {
    "conventional fcc": bulk("BN", "zincblende", a=3.615, cubic=True),
    "conventional bcc": turned(bulk("Li", cubic=True)),
    "wurtzite supercell": bulk("BN", "wurtzite", a=2.55, c=4.2).repeat((2, 1, 1)),
    "turned hcp": turned(bulk("Be")),
    "P1": without_symmetry(),
}


@pytest.mark.parametrize(
    "atoms",
    [*STRUCTURES.values(), *(slow(read(each)) for each in sorted(EXAMPLES.glob("*.vasp")))],
    ids=[*STRUCTURES, *(each.stem for each in sorted(EXAMPLES.glob("*.vasp")))],
)
def test_every_processor_makes_the_same_choices(machines, atoms):
    expected, *others = (on(machine, choices, atoms) for machine in machines)
    for found in others:
        for what, values in expected.items():
            np.testing.assert_allclose(found[what], values, rtol=0, atol=1e-12, err_msg=what)

    lattice, miller_gx = expected["lattice"], expected["plane waves"]
    for machine in machines:
        order = on(machine, order_of_format_1, lattice, miller_gx)
        assert any(np.array_equal(each(miller_gx), order) for each in imitated_orderings(lattice))

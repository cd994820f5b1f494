"""A store of format 1 is read in its own order of plane waves, or refused; it is never misread."""

import itertools
import shutil
from fractions import Fraction

import numpy as np
import pytest
import xarray
from processors import write_format_1
from workflow_runs import (
    MEV,
    boron_nitride,
    contents,
    copy_of,
    shared_run,
    slow,
    small_run,
    without_symmetry,
)

import qsgw_dask
from qsgw_dask import CalculationError, InputError
from qsgw_dask.io.store import format_1, rounding
from qsgw_dask.io.store.iterations import read_density, read_update
from qsgw_dask.io.store.restore import stored_problem
from qsgw_dask.io.store.run_store import RunStore


def foreign_order(lattice, miller_gx):
    """That of a processor that rounds unlike this one."""
    own, *others = (each(miller_gx) for each in rounding.orderings(lattice))
    return next(each for each in reversed(others) if not np.array_equal(each, own))


def own_order(lattice, miller_gx):
    return next(rounding.orderings(lattice))(miller_gx)


def levels(path):
    return qsgw_dask.open_run(path).bands([[0.1, 0.2, 0.3]] * 2, points=0).energy[..., :8]


@pytest.fixture
def old(tmp_path):
    write_format_1(shared_run(1).path, tmp_path / "old.zarr", foreign_order)
    return tmp_path / "old.zarr"


def test_fused_sum_rounds_once():
    rng = np.random.default_rng(0)
    whole, factor = rng.integers(-60, 60, 3000), rng.normal(size=3000)
    value = rng.normal(size=3000) * 10.0 ** rng.choice([1, 0, -16, -33], 3000)
    exact = [
        float(Fraction(c) + int(a) * Fraction(b))
        for a, b, c in zip(whole, factor, value, strict=True)
    ]
    assert np.array_equal(rounding._fused_sum(whole, factor, value), exact)
    assert not np.array_equal(value + whole * factor, exact)


def test_order_is_recovered_without_any_symmetry(tmp_path):
    new = small_run(without_symmetry(), tmp_path / "new.zarr", iterations=0, kmesh=(1, 1, 1)).path
    order = write_format_1(new, tmp_path / "old.zarr", foreign_order)
    expected, found = (stored_problem(RunStore(x)).cell.grid for x in (new, tmp_path / "old.zarr"))
    assert np.array_equal(found.miller_gx, expected.miller_gx[order])


def test_levels_tell_apart_the_orders_that_symmetry_cannot(old, monkeypatch):
    """The inverted crystal has the same space group."""

    def with_an_inverted_one_first(lattice):
        yield lambda miller_gx: foreign_order(lattice, -miller_gx)
        yield lambda miller_gx: foreign_order(lattice, miller_gx)

    monkeypatch.setattr(format_1, "orderings", with_an_inverted_one_first)
    np.testing.assert_allclose(levels(old), levels(shared_run(1).path), rtol=0, atol=0.01 * MEV)


@pytest.mark.parametrize(
    ("ordering", "cause"),
    [
        (lambda _, miller_gx: np.arange(len(miller_gx))[::-1], "makes its density symmetric"),
        (lambda lattice, miller_gx: own_order(lattice, -miller_gx), "gives its stored levels"),
    ],
    ids=["reversed", "inverted"],
)
def test_an_order_that_no_processor_gives_is_refused(tmp_path, ordering, cause):
    path = tmp_path / "old.zarr"
    write_format_1(shared_run(1).path, path, ordering)
    before = contents(path)
    for use in (levels, lambda path: small_run(boron_nitride(), path, iterations=2)):
        with pytest.raises(InputError, match=f"format 1.*no known order {cause}"):
            use(path)
    assert contents(path) == before
    assert qsgw_dask.open_run(path).gap == shared_run(1).gap


def test_a_run_that_changed_its_processor_is_refused_from_there_on(old, tmp_path):
    write_format_1(shared_run(1).path, tmp_path / "other.zarr", own_order)
    shutil.copytree(tmp_path / "other.zarr/iterations/1", old / "iterations/1", dirs_exist_ok=True)
    for use in (levels, lambda path: small_run(boron_nitride(), path, iterations=2)):
        with pytest.raises(InputError, match=r"iteration 1 of .* on another processor"):
            use(old)
    assert RunStore(old).format == 1
    start = qsgw_dask.open_run(old).core_levels(iteration=0).energy
    np.testing.assert_allclose(start, shared_run(1).core_levels(iteration=0).energy, atol=1e-6)


@pytest.mark.parametrize(("method", "call"), [slow("save", 2), ("update", 0), slow("remove", 3)])
def test_a_migration_that_is_cut_short_loses_nothing(old, monkeypatch, method, call):
    store, original, count = RunStore(old), getattr(RunStore, method), itertools.count()
    problem = stored_problem(store)

    def arrays():
        mixed, unmixed, diagonal_xskn = read_update(store, problem, 1)
        vectors = (each.vector() for each in (read_density(store, problem.cell, 1), mixed, unmixed))
        return *vectors, diagonal_xskn, store.read(1, "energy")

    before, miller_gx = arrays(), problem.cell.grid.miller_gx

    def assert_unchanged():
        assert all(map(np.array_equal, arrays(), before))
        assert np.array_equal(stored_problem(store).cell.grid.miller_gx, miller_gx)

    def failing(*arguments, **options):
        if next(count) == call:
            raise OSError("No space left on device")
        return original(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(RunStore, method, failing)
        with pytest.raises(CalculationError, match="No space"):
            small_run(boron_nitride(), old)
    assert_unchanged()
    small_run(boron_nitride(), old)
    assert store.format == 2 and not list(old.glob("**/density"))
    assert_unchanged()


@pytest.mark.slow
def test_a_store_without_a_finished_iteration_begins_again(old):
    RunStore(old).update(history=[])
    run = small_run(boron_nitride(), old, iterations=0)
    assert run.gap == pytest.approx(shared_run(1).dataset.gap[0].item(), abs=0.01 * MEV)


@pytest.mark.filterwarnings("ignore:Object at .lock")
def test_kept_arrays_are_neither_lost_nor_mixed_with_later_ones(tmp_path, capsys):
    new, old = copy_of(shared_run(0), tmp_path), tmp_path / "old"
    small_run(boron_nitride(), new, keep=["w"])
    write_format_1(new, old, foreign_order)

    def files(folder):
        return {path.relative_to(folder): data for path, data in contents(folder).items()}

    kept = files(old / "arrays")
    run = small_run(boron_nitride(), old, iterations=2, keep=["w"])
    assert run.gap == pytest.approx(shared_run(2).gap, abs=MEV)
    assert files(old / "earlier_arrays/1") == kept
    assert f"moved to {old / 'earlier_arrays/1'}" in capsys.readouterr().err

    tree = xarray.open_datatree(old, engine="zarr", consolidated=False)
    assert set(tree["arrays/w"]) == {"1"}
    basis = tree["arrays/basis"]
    for q in range(3):
        products, modes = tree["arrays/modes"][str(q)].shape
        assert products == basis.sizes["sphere"] + np.count_nonzero(basis.wave_q == q)
        assert tree["arrays/w/1"][str(q)].shape[1:] == (modes, modes)

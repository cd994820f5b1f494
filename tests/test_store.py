"""The store never passes damage off as numbers, and never touches what is not its own."""

import subprocess
import sys

import numpy as np
import pytest
import zarr
from workflow_runs import SMALL_OPTIONS, contents, refusal, structure_file

import qsgw_dask
from qsgw_dask import CalculationError, InputError
from qsgw_dask.io.store.arrays import Labelled, StoredArray
from qsgw_dask.io.store.run_store import FORMAT, RunStore

HOLD_LOCK = """
import pathlib, sys
from qsgw_dask.io.store.run_store import RunStore
with RunStore(pathlib.Path(sys.argv[1])).locked():
    print("locked", flush=True)
    sys.stdin.read()
"""


def vectors(**values):
    return {name: Labelled(each, (name,)) for name, each in values.items()}


@pytest.fixture(params=[np.float64, np.complex64])
def values(request):
    """Three chunks of two rows; the last is truly zero."""
    values = np.arange(24).reshape(6, 4).astype(request.param)
    values[4:] = 0
    return values * (1 - 2j) if np.iscomplexobj(values) else values


@pytest.fixture
def array(tmp_path, values):
    array = StoredArray(tmp_path / "array")
    array.create(values.shape, values.dtype, (2, 4), ("row", "column"))
    for start in range(0, 6, 2):
        array.write(slice(start, start + 2), values[start : start + 2])
    return array


@pytest.fixture
def store(tmp_path):
    store = RunStore(tmp_path / "run.zarr")
    with store.locked():
        store.create({})
        store.finish_iteration({"gap": 1.0}, vectors(energy=np.ones(3)))
    return store


@pytest.fixture
def refused_output(tmp_path, capsys):
    command = "run", structure_file(tmp_path), *SMALL_OPTIONS, "--iterations=0", "--overwrite"
    return lambda out: refusal(capsys, *command, "-o", out)


def test_array_reads_back_here_and_in_plain_zarr(array, values):
    np.testing.assert_array_equal(array.read(), values, strict=True)
    np.testing.assert_array_equal(array.read(slice(1, 5)), values[1:5], strict=True)
    plain = zarr.open_array(array.path, mode="r")
    np.testing.assert_array_equal(plain[...], values, strict=True)
    assert plain.metadata.dimension_names == ("row", "column")


def test_missing_chunk_is_an_error(array, values):
    (array.path / "c/1/0").unlink()
    with pytest.raises(CalculationError, match="lacks a chunk"):
        array.read()
    np.testing.assert_array_equal(array.read(slice(0, 2)), values[:2])


@pytest.mark.parametrize("dtype", [np.int32, np.float32])
@pytest.mark.parametrize("chunk", ["0/0", "0/1", "1/2"])
def test_any_missing_chunk_of_a_row_is_an_error(tmp_path, dtype, chunk):
    array, zeros = StoredArray(tmp_path / "array"), np.zeros((3, 7), dtype)
    array.create(zeros.shape, zeros.dtype, (2, 3))
    array.write(slice(None), zeros)
    np.testing.assert_array_equal(array.read(slice(1, 3)), zeros[1:], strict=True)
    (array.path / "c" / chunk).unlink()
    with pytest.raises(CalculationError, match="lacks a chunk"):
        array.read(slice(1, 3))


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-9],
        lambda data: bytes(len(data)),
        lambda data: bytes([data[0] ^ 1]) + data[1:],
    ],
    ids=["empty", "truncated", "zeroed", "one bit"],
)
@pytest.mark.parametrize("name", ["c/1/0", "zarr.json"])
def test_damaged_file_is_an_error(array, name, damage):
    file = array.path / name
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(CalculationError, match="damaged"):
        array.read()


def test_missing_array_is_an_error(tmp_path):
    with pytest.raises(CalculationError, match="missing"):
        StoredArray(tmp_path / "absent").read()


def test_array_created_again_forgets_its_old_chunks(array, values):
    array.create(values.shape, values.dtype, (2, 4))
    with pytest.raises(CalculationError, match="lacks a chunk"):
        array.read()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_values_that_are_not_finite_are_not_written(array, values, bad):
    spoilt = values.copy()
    spoilt[0, 0] = bad
    with pytest.raises(CalculationError, match="not finite"):
        array.save(spoilt)
    with pytest.raises(CalculationError, match="not finite"):
        array.write(slice(0, 2), spoilt[:2])
    np.testing.assert_array_equal(array.read(), values)


def test_iteration_counts_only_once_all_its_arrays_are_written(store):
    with pytest.raises(CalculationError):
        store.finish_iteration({"gap": 2.0}, vectors(energy=np.zeros(3), last=np.full(2, np.nan)))
    assert store.history == [{"gap": 1.0}]
    store.finish_iteration({"gap": 3.0}, vectors(energy=np.full(3, 3.0)))
    assert store.history == [{"gap": 1.0}, {"gap": 3.0}]
    assert [store.read(number, "energy")[0] for number in range(2)] == [1, 3]


def test_new_run_replaces_the_old_one_but_not_the_users_files(store):
    (store.path / "notes.txt").write_text("mine")
    store.create({})
    assert store.history == []
    assert not (store.path / "iterations").exists()
    assert (store.path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["w", "hermitian_w"])
def test_arrays_of_a_step_stay_only_while_it_is_interrupted(store, name):
    store.save(f"arrays/{name}/0", vectors(first=np.ones(2)))
    store.prune_arrays(spare_step=True)
    assert (store.path / "arrays" / name / "0/first").exists()
    store.prune_arrays()
    assert not (store.path / "arrays" / name).exists()


def test_store_of_a_later_format_is_refused(store):
    store.update(qsgw_dask_format=FORMAT + 1)
    with pytest.raises(InputError, match="upgrade"):
        qsgw_dask.open_run(store.path)


def test_store_in_use_is_refused_until_its_holder_dies(store, refused_output):
    before = contents(store.path)
    command = [sys.executable, "-c", HOLD_LOCK, store.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline().strip() == b"locked"
        assert "in use by another run" in refused_output(store.path)
        holder.kill()
    with store.locked():
        assert contents(store.path) == before


@pytest.mark.parametrize("kind", ["file", "folder", "zarr group", "link"])
def test_overwrite_never_deletes_what_is_not_a_run(tmp_path, refused_output, kind):
    folder = tmp_path / "mine"
    file = folder / "iterations" / "thesis.tex"
    file.parent.mkdir(parents=True)
    file.write_text("three years of work")
    if kind == "zarr group":
        zarr.open_group(folder, mode="a").attrs["history"] = []
    (tmp_path / "link").symlink_to(folder)
    before = contents(folder)
    out = {"file": file, "link": tmp_path / "link"}.get(kind, folder)
    assert "not a qsgw-dask run" in refused_output(out)
    assert contents(folder) == before

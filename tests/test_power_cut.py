"""Records that a power cut has emptied, and file systems without locks."""

import errno
import os

import pytest
import xarray
from test_faults import assert_undisturbed
from workflow_runs import (
    SMALL_OPTIONS,
    boron_nitride,
    contents,
    copy_of,
    refusal,
    shared_run,
    small_run,
    structure_file,
)


def test_empty_records_of_what_is_unfinished_are_rebuilt(tmp_path):
    store = copy_of(shared_run(0), tmp_path)
    series = ["basis", "modes", *(f"{x}/0" for x in ("pi", "w", "hermitian_w", "epsilon", "sigma"))]
    for array in ("iterations/1/energy", *(f"arrays/{name}/0" for name in series)):
        (store / array).mkdir(parents=True)
        for folder in (store / array, *(store / array).parents):
            if store in folder.parents:
                (folder / "zarr.json").write_bytes(b"")
    assert_undisturbed(small_run(boron_nitride(), store), 1)
    assert "energy" in xarray.open_zarr(store, group="iterations/1", consolidated=False)


@pytest.mark.parametrize(
    "content", [b"", b'{"attributes": {"hist', bytes(99), b"[]", None], ids=range(5)
)
def test_damaged_root_is_called_damaged_and_left_alone(tmp_path, capsys, content):
    store = copy_of(shared_run(0), tmp_path)
    (store / "zarr.json").unlink()
    if content is not None:
        (store / "zarr.json").write_bytes(content)
    before = contents(store)
    run = "run", structure_file(tmp_path), *SMALL_OPTIONS
    for command in ((*run, "-o"), ("report",), (*run, "-o", tmp_path / "new", "--warm-start")):
        assert f"{store} is damaged" in refusal(capsys, *command, store)
    assert contents(store) == before


@pytest.mark.slow
def test_damaged_root_can_be_overwritten_as_its_message_says(tmp_path):
    store = copy_of(shared_run(1), tmp_path)
    (store / "zarr.json").write_bytes(b"")
    assert_undisturbed(small_run(boron_nitride(), store, iterations=0, overwrite=True), 0)


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_file_system_without_locks_is_named(tmp_path, capsys, monkeypatch, number):
    def flock(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("fcntl.flock", flock)
    command = "run", structure_file(tmp_path), *SMALL_OPTIONS, "-o", tmp_path / "new/BN.zarr"
    assert "its file system has no flock" in refusal(capsys, *command)
    assert not (tmp_path / "new").exists()

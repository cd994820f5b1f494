"""Files are written whole or not at all, labels stay text, and a closed pipe is no error."""

import csv
import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from unittest.mock import patch
from xml.etree import ElementTree

import matplotlib.font_manager
import pytest
from workflow_runs import (
    SMALL_OPTIONS,
    boron_nitride,
    contents,
    copy_of,
    qsgw,
    shared_run,
    small_run,
    structure_file,
)

import qsgw_dask
from qsgw_dask.io.output import Column, write_table


@contextmanager
def files_limited(size):
    """A write beyond this size fails, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        # Python would cache a module in a file that is cut short.
        with patch.object(sys, "dont_write_bytecode", True):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("name", ["old.csv", "old.svg", "new.csv"])
def test_full_disk_leaves_no_fragment(tmp_path, capsys, name):
    store = shared_run(0).path
    if name.startswith("old"):
        (tmp_path / name).write_text("last week's")
    before = contents(tmp_path)
    capsys.readouterr()
    with files_limited(40):
        assert qsgw("report", store, "-o", tmp_path / name) == 1
    assert contents(tmp_path) == before
    assert len(os.listdir(tmp_path)) == len(before)
    [line] = capsys.readouterr().err.splitlines()
    assert f"cannot write '{tmp_path / name}': File too large" in line


@pytest.mark.slow
def test_full_disk_leaves_the_old_performance_report(tmp_path, capsys):
    store, report = copy_of(shared_run(0), tmp_path), tmp_path / "r.html"
    report.write_text("last week's")
    # The run's largest file has 1.3 MB, and the report 1.7 MB.
    with files_limited(1_500_000):
        small_run(boron_nitride(), store, iterations=0, overwrite=True, performance_report=report)
    assert "report was not written" in capsys.readouterr().err
    assert report.read_text() == "last week's"


def test_a_table_in_a_pipe_gets_no_file_of_units(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.csv")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_table(pipe, [[Column("energy", "eV")], [1.5]])
    assert os.read(reader, 100) == b"energy\n1.5\n" and os.listdir(tmp_path) == ["pipe.csv"]
    os.close(reader)


def test_file_keeps_its_link_and_its_permissions(tmp_path):
    file, link = tmp_path / "private.csv", tmp_path / "link.csv"
    file.touch(0o600)
    link.symlink_to(file)
    assert qsgw("report", shared_run(0).path, "-o", link) == 0
    assert file.read_text().startswith("iteration,")
    assert (link.is_symlink(), file.stat().st_mode & 0o777) == (True, 0o600)


def bands(out, *labels):
    path = [f"{label}={n / 10},0,0" for n, label in enumerate(labels)]
    return qsgw("bands", shared_run(0).path, "-o", out, "--points=1", f"--path={' '.join(path)}")


def test_labels_are_no_formulas_in_a_table(tmp_path):
    assert bands(tmp_path / "b.csv", "=A1", "+X", "-X", "@X", "X-1", os.fsdecode(b"\xff")) == 0
    with (tmp_path / "b.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["label"] for row in rows[:6]] == ["'=A1", "'+X", "'-X", "'@X", "X-1", r"\udcff"]
    assert float(rows[0]["energy"]) < 0


def test_labels_are_no_formulas_in_a_picture(tmp_path):
    labels = r"$\foo$", "$x$", "5$", r"a\_1"
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert bands(tmp_path / "b.svg", *labels, "X_1", "$_2", os.fsdecode(b"\xff")) == 0
    texts = ElementTree.parse(tmp_path / "b.svg").iterfind(".//{*}text")
    shown = ["".join(map(str.strip, each.itertext())) for each in texts]
    assert shown[:7] == [*labels, "X1", "$2", r"\udcff"]


def without_reader(*arguments, errors_too=False):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing) as pipe:
        command = [sys.executable, "-m", "qsgw_dask", *arguments]
        return subprocess.run(command, stdout=pipe, stderr=pipe if errors_too else subprocess.PIPE)


def test_closed_pipe_is_no_error():
    result = without_reader("report", shared_run(0).path, "--json")
    assert (result.returncode, result.stderr) == (0, b"")
    assert without_reader("report", "absent.zarr", errors_too=True).returncode == 2


@pytest.mark.slow
def test_run_goes_on_without_a_reader(tmp_path):
    options = *SMALL_OPTIONS, "--iterations=0", "--workers=1", "-o", tmp_path / "BN.zarr"
    result = without_reader("run", structure_file(tmp_path), *options, errors_too=True)
    assert result.returncode == 0
    assert qsgw_dask.open_run(tmp_path / "BN.zarr").gap > 0


def test_full_standard_output_is_one_line():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "qsgw_dask", "report", shared_run(0).path]
        result = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    [line] = result.stderr.splitlines()
    assert (result.returncode, "No space left" in line) == (1, True)

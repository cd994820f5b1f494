"""The time left, the summary of a run, and what a run that stops early leaves behind."""

import html
import os
import re
import socket
import subprocess
import sys
import time

import pytest
from workflow_runs import (
    SMALL,
    boron_nitride,
    client_in_process,
    contents,
    copy_of,
    shared_run,
    small_run,
)

import qsgw_dask
from qsgw_dask import InputError
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.parallel.clusters import connection
from qsgw_dask.parallel.progress.forecast import time_left
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.parallel.tasks import task


def history(*changes):
    """Updates of 10 s each, after a long set-up."""
    entries = [{"change": each, "seconds": {"screening": 4, "density": 6}} for each in changes]
    for entry in entries[:1]:
        entry["seconds"] |= {"basis": 500, "coulomb": 500}
    return [{"change": None, "seconds": {"density": 700}}, *entries]


@pytest.mark.parametrize(
    ("changes", "limit", "spent", "expected"),
    [
        ((), 25, 0, "unknown until iteration 1 has finished"),
        ((1000,), 25, 0, "unknown: the change has only one value yet; about 4 min if .* 25"),
        ((1000,), 2, 3, "about 7 s, to iteration 2"),
        ((1000, 100), 25, 0, "about 20 s, to iteration 4"),
        ((1000, 100), 25, 4, "about 16 s, to iteration 4"),
        ((1000, 100), 25, 15, "about 10 s, to iteration 4"),
        ((1000, 100), 25, 21, "unknown: this iteration is taking far longer .* 10 s"),
        ((1000, 990), 6, 0, "about 40 s, to iteration 6"),
        ((9000, 240, 120, 60, 30), 25, 0, "about 30 s, to iteration 8"),
        ((9000, 20, 10, 15, 20), 8, 0, "unknown: the change is not falling; about 30 s if .* 8"),
    ],
)
def test_time_left(changes, limit, spent, expected):
    assert re.fullmatch(expected, time_left(history(*changes), 5, limit, spent))


def test_summary_shows_each_iteration_and_escapes_its_text(tmp_path):
    path = copy_of(shared_run(1), tmp_path).rename(tmp_path / os.fsdecode(b'<b>"&\xff.zarr'))
    store = RunStore(path)
    store.update(structure=store.attributes()["structure"] | {"formula": "<script>"})
    summary = qsgw_dask.open_run(path)._repr_html_().encode().decode()
    for entry in shared_run(1).report()["history"]:
        assert f"{entry['gap']:.3f} eV" in summary
    assert "not converged after iteration 1" in summary
    for text in ('<b>"&', "<script>"):
        assert text not in summary
        assert html.escape(text) in summary
    store.update(history=[])
    assert "no iteration is finished" in qsgw_dask.open_run(path)._repr_html_()


def test_run_imports_neither_ipython_nor_bokeh_for_its_displays():
    script = "import sys, qsgw_dask.parallel.progress.monitor; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "distributed" in modules
    assert not {"IPython", "bokeh"} & set(modules)


def test_unreachable_scheduler_leaves_no_folder(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        settings = SMALL | {"scheduler": f"tcp://127.0.0.1:{deaf.getsockname()[1]}"}
        with pytest.raises(InputError, match="no Dask scheduler"):
            qsgw_dask.run(boron_nitride(), tmp_path / "new" / "BN.zarr", **settings)
    assert list(tmp_path.iterdir()) == []


def test_refused_workers_leave_an_empty_folder_and_an_old_run_as_they_were(tmp_path, monkeypatch):
    def refuse(client, path):
        assert path.is_dir()
        raise InputError("a worker does not see the store")

    old, empty = copy_of(shared_run(1), tmp_path), tmp_path / "empty"
    empty.mkdir()
    before = contents(tmp_path)
    monkeypatch.setattr(connection, "workers_checked", refuse)
    for out in (old, empty, tmp_path / "new"):
        with pytest.raises(InputError, match="does not see"):
            small_run(boron_nitride(), out, overwrite=True, performance_report=tmp_path / "r.html")
    assert contents(tmp_path) == before
    assert set(tmp_path.iterdir()) == {old, empty}


def test_interrupted_stage_takes_its_tasks_off_the_users_cluster():
    def wait_for_tasks(count):
        deadline = time.monotonic() + 300
        while len(client.cluster.scheduler.tasks) != count:
            assert time.monotonic() < deadline
            time.sleep(0.01)

    with client_in_process() as client:
        runner = Runner(client)
        with pytest.raises(KeyboardInterrupt), runner.stage("screening"):
            held = runner.persist([task("states", abs, -1)])
            held += runner.persist([task("W", abs, task("Imχ0", abs, held[0]))])
            wait_for_tasks(3)
            raise KeyboardInterrupt
        wait_for_tasks(0)
        assert client.submit(abs, -2).result() == 2

"""Clusters of the user's own: the checks of their workers, TLS, and what blocks are planned for."""

import os
import shutil
import subprocess
import sys
import sysconfig
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import dask
import pytest
from distributed import Client, LocalCluster, Security
from workflow_runs import (
    MEV,
    SMALL,
    SMALL_OPTIONS,
    boron_nitride,
    client_in_process,
    cluster_in_process,
    qsgw,
    refusal,
    shared_run,
    structure_file,
)

import qsgw_dask
from qsgw_dask import InputError
from qsgw_dask.parallel.clusters.connection import cluster_resources, connect
from qsgw_dask.parallel.clusters.local import spill_folder
from qsgw_dask.parallel.clusters.worker_plugins import fault, installed_version
from qsgw_dask.settings.groups import Resources

NO_DASHBOARD = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def worker_process(client, folder, *options):
    """`python -m` looks for packages in its working directory first."""
    command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
    command += ["--host", "127.0.0.1", "--nthreads", "1", *NO_DASHBOARD, *options]
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            yield process
        finally:
            process.terminate()


def until(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.1)
    raise TimeoutError


@pytest.fixture
def other_version(tmp_path):
    """A folder with a copy of the package that differs in one line."""
    package = Path(qsgw_dask.__file__).parent
    ignore = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(package, tmp_path / "other" / package.name, ignore=ignore)
    with (copy / "units.py").open("a") as file:
        file.write("HARTREE = 27.0\n")
    return copy.parent


def test_worker_of_another_version_stops_the_start(tmp_path, other_version):
    with client_in_process() as client, worker_process(client, other_version, "--no-nanny"):
        client.wait_for_workers(2)
        with pytest.raises(InputError, match=r"worker tcp://\S+ has qsgw-dask .* the run needs"):
            qsgw_dask.run(boron_nitride(), tmp_path / "out.zarr", client=client, **SMALL)
        assert len(client.nthreads()) == 2
    assert not (tmp_path / "out.zarr").exists()


def test_worker_without_the_package_is_told_so(tmp_path):
    hide = "import sys; sys.modules['qsgw_dask'] = None"
    options = "--no-nanny", "--preload", hide
    with client_in_process() as client, worker_process(client, tmp_path, *options):
        client.wait_for_workers(2)
        with pytest.raises(InputError, match="lacks qsgw-dask"):
            qsgw_dask.run(boron_nitride(), tmp_path / "out.zarr", client=client, **SMALL)


def test_a_checkout_runs_without_being_installed(tmp_path):
    libraries = tmp_path / "libraries"
    libraries.mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "qsgw" not in entry.name:
            (libraries / entry.name).symlink_to(entry)
    path = os.pathsep.join([str(Path(qsgw_dask.__file__).parents[1]), str(libraries)])

    def bare(*arguments):
        command = [sys.executable, "-S", "-m", "qsgw_dask", *map(str, arguments)]
        environment = os.environ | {"PYTHONPATH": path}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    assert installed_version().startswith(f"{bare('--version').strip()} (source ")
    bare("run", structure_file(tmp_path), "--iterations", 0, "--workers", 1, *SMALL_OPTIONS)


def test_fork_server_loads_the_tasks_and_leaves_the_collector_on():
    """The server passes over an ImportError in silence, wherever that leaves it."""
    script = "import gc, sys, qsgw_dask.parallel.clusters.preload"
    script += "; print(gc.isenabled(), *sys.modules)"
    collecting, *modules = subprocess.check_output([sys.executable, "-c", script]).split()
    assert collecting == b"True"
    assert b"qsgw_dask.parallel.graphs.screening" in modules


def test_folder_at_the_same_path_is_not_the_store(tmp_path):
    token = tmp_path / "token"
    assert f"does not see the store {tmp_path}," in fault(installed_version(), str(token))
    token.touch()
    assert fault(installed_version(), str(token)) is None


def test_late_worker_at_fault_gets_no_task_and_a_sound_one_does(tmp_path, other_version, capsys):
    store = tmp_path / "store"
    store.mkdir()

    def mark(number):
        (tmp_path / f"ran-in-{os.getpid()}").touch()

    with client_in_process() as client, connect(Resources(), client, store):
        waiting = client.map(mark, range(4), resources={"late": 1})
        with worker_process(client, other_version, "--resources", "late=1") as process:
            process.wait(120)
        assert not list(tmp_path.glob("ran-in-*"))
        assert "is turned away: it has qsgw-dask" in capsys.readouterr().err
        with worker_process(client, tmp_path, "--resources", "late=1", "--no-nanny") as process:
            client.gather(waiting)
            assert (tmp_path / f"ran-in-{process.pid}").exists()
    assert not list(store.iterdir())


@pytest.mark.parametrize("killed", [False, True])
def test_the_check_ends_with_the_run(tmp_path, killed):
    with cluster_in_process() as cluster:
        scheduler = cluster.scheduler

        def checks():
            return [x for x in (*scheduler.worker_plugins, *scheduler.plugins) if "check" in x]

        with (
            Client(cluster, set_as_default=False) as client,
            connect(Resources(), client, tmp_path),
        ):
            assert len(checks()) == 2
            if killed:
                client.close()
                until(lambda: not checks())
        assert not checks()


def test_results_are_not_spilled_to_a_folder_in_memory(tmp_path, monkeypatch):
    kinds = {"/": "ext4", str(tmp_path): "ext4"}
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(
        "psutil.disk_partitions",
        lambda all: [SimpleNamespace(mountpoint=x, fstype=kind) for x, kind in kinds.items()],
    )
    assert spill_folder() == str(tmp_path)
    kinds[str(tmp_path)] = "tmpfs"
    assert spill_folder() == os.path.realpath("/var/tmp")
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        assert spill_folder() == str(tmp_path)


def test_workers_that_are_expected_count_in_the_plan(capsys):
    with client_in_process() as client:
        for settings, tasks in ((Resources(), 1), (Resources(workers=12), 12)):
            with connect(settings, client):
                assert cluster_resources(client, settings)[0] == tasks
            assert ("blocks are planned for 12" in capsys.readouterr().err) == (tasks == 12)


def test_adaptive_cluster_is_woken_and_planned_at_its_largest(tmp_path):
    with cluster_in_process() as cluster:
        cluster.scale(0)
        until(lambda: not cluster.scheduler.workers)
        cluster.adapt(minimum=0, maximum=5, wait_count=1000)
        with connect(Resources(), cluster, tmp_path) as client:
            assert cluster_resources(client, Resources())[0] == 5
        assert cluster.status.name == "running"


def test_what_is_given_as_client_is_checked(tmp_path):
    def run(client, **settings):
        qsgw_dask.run(boron_nitride(), tmp_path / "out.zarr", client=client, **SMALL, **settings)

    with pytest.raises(InputError, match="must be a Dask client or cluster, not 'tcp"):
        run("tcp://127.0.0.1:8786")
    with client_in_process() as client:
        for name, value in {
            "cluster": {"memory": "2GB"},
            "scheduler": client.scheduler.address,
        }.items():
            with pytest.raises(InputError, match=f"client or {name}, not both"):
                run(client, **{name: value})
    with pytest.raises(InputError, match="is closed"):
        run(client)


def test_scheduler_with_tls(tmp_path, monkeypatch, capsys):
    pytest.importorskip("cryptography")
    monkeypatch.chdir(tmp_path)
    ours, theirs = Security.temporary(), Security.temporary()
    for name, keys in {"ours": ours, "theirs": theirs}.items():
        Path(f"{name}.crt").write_text(keys.tls_client_cert)
        Path(f"{name}.key").write_text(keys.tls_client_key)
    with LocalCluster(
        processes=False,
        n_workers=1,
        threads_per_worker=1,
        protocol="tls",
        security=ours,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        command = ["run", structure_file(tmp_path), *SMALL_OPTIONS, "--iterations=0"]
        command += ["--scheduler", cluster.scheduler_address]
        assert "give --tls" in refusal(capsys, *command)
        for certificate, key, cause in (
            ("ours.crt", "absent.key", "cannot read the file absent.key"),
            ("ours.crt", "theirs.key", "the second one's key"),
            ("theirs.crt", "theirs.key", "answers to these certificates"),
        ):
            assert cause in refusal(capsys, *command, "--tls", certificate, certificate, key)
        assert qsgw(*command, "--tls", "ours.crt", "ours.crt", "ours.key") == 0
    difference = qsgw_dask.open_run("BN.zarr").dataset.energy - shared_run(1).dataset.energy[0]
    assert abs(difference).max() < MEV


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"logs": "a\\b"}, "backslash"),
        ({"logs": "/dev/null/logs"}, "cannot make the folder"),
        ({"interface": "absent0"}, "but no absent0"),
    ],
)
def test_cluster_that_cannot_be_set_up(tmp_path, monkeypatch, table, cause):
    pytest.importorskip("qsgw_dask.parallel.clusters.slurm", exc_type=ModuleNotFoundError)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    table = {"memory": "2GB", "interface": "lo"} | table
    with pytest.raises(InputError, match="sbatch, which is not on the PATH"):
        qsgw_dask.run(boron_nitride(), **SMALL, cluster=table)
    (tmp_path / "sbatch").touch(0o755)
    with pytest.raises(InputError, match=cause):
        qsgw_dask.run(boron_nitride(), **SMALL, cluster=table)


def test_cluster_without_its_extra(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "qsgw_dask.parallel.clusters.slurm", raising=False)
    monkeypatch.setitem(sys.modules, "dask_jobqueue.slurm", None)
    with pytest.raises(InputError, match=r"extra \[slurm\]"):
        qsgw_dask.run(boron_nitride(), tmp_path, **SMALL, cluster={"memory": "2GB"})

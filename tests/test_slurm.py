"""Runs on a real SLURM, which deploy/local-slurm.sh starts on loopback."""

import json
import os
import re
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import psutil
import pytest
from distributed import get_worker
from stand_in import stand_in_for_children
from workflow_runs import MEV, SMALL, SMALL_OPTIONS, boron_nitride, structure_file

import qsgw_dask
from qsgw_dask import CalculationError, InputError
from qsgw_dask.parallel.clusters.connection import cluster_resources, connect
from qsgw_dask.parallel.clusters.resources import DEVICE, HOST, STORE, offered
from qsgw_dask.parallel.dask_internals import slurm_job_class
from qsgw_dask.settings import make_settings

pytestmark = pytest.mark.slurm
DEPLOY = Path(__file__).parents[1] / "deploy"
# Without an interface, Dask's workers listen on every network of the machine.
JOB = {"memory": "2GB", "interface": "lo"}
AWKWARD = """it's "$HOME" $(touch made) `touch made`; 100%j #"""


@pytest.fixture(scope="module", autouse=True)
def slurm():
    """It stops when its input closes, so also if the tests are killed."""
    command = [DEPLOY / "local-slurm.sh", "sh", "-c", 'echo "$SLURM_CONF"; cat']
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as daemons, pytest.MonkeyPatch.context() as patch:
        configuration = daemons.stdout.readline().strip()
        assert configuration, "SLURM did not start"
        patch.setenv("SLURM_CONF", configuration)
        patch.setenv("QSGW_INTERFACE", "lo")
        patch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        yield


@pytest.fixture(autouse=True)
def folder(slurm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    left = jobs("PENDING,RUNNING")
    shell("scancel", "--me")
    until(lambda: not jobs("COMPLETING"))
    assert not left


@pytest.fixture(scope="module")
def local_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("local")
    return qsgw_dask.run(boron_nitride(), out, **SMALL, iterations=2, workers=2)


def shell(*command):
    return subprocess.check_output(command, text=True).strip()


def jobs(states, field="%i"):
    return shell("squeue", "--noheader", f"--states={states}", f"--format={field}").splitlines()


def until(condition):
    for _ in range(6000):
        if result := condition():
            return result
        time.sleep(0.1)
    raise TimeoutError


def assert_agrees(run, reference):
    data = run.dataset
    expected = reference.dataset.sel(iteration=data.iteration)
    worst = {
        name: abs(data[name] - expected[name]).max().item()
        for name in ("energy", "gap", "sigma_x", "sigma_c")
        if data[name].notnull().any()
    }
    print(f"largest differences in eV: {worst}")
    assert "energy" in worst and all(each < MEV for each in worst.values())


def test_toml_run_outlives_its_cancelled_jobs(folder, local_run):
    """Both jobs go at once, while W is being made, so every result in memory is lost."""
    home = folder / AWKWARD
    home.mkdir()
    structure_file(home)
    python = home / "python"
    python.write_text(f'#!/bin/sh\nexec {sys.executable} "$@"\n')
    python.chmod(0o755)
    table = JOB | {"jobs": 2, "name": AWKWARD, "logs": "logs", "python": str(python)}
    lines = [f"{name} = {json.dumps(value)}" for name, value in table.items()]
    (home / "in.toml").write_text("\n".join(['structure = "BN.vasp"', "[cluster]", *lines]))
    store = home / "out.zarr"
    command = [sys.executable, "-m", "qsgw_dask", "run", home / "in.toml", "-o", store]
    command += [*SMALL_OPTIONS, "--iterations=2"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            until(lambda: process.poll() is not None or any(store.glob("arrays/hermitian_w/0/*/c")))
            cancelled, names = jobs("RUNNING"), jobs("RUNNING", "%j")
            scripts = [shell("scontrol", "write", "batch_script", job, "-") for job in cancelled]
            files = [each.read_bytes() for each in home.glob("logs/*")]
            shell("scancel", "--me")
            errors = process.communicate(timeout=900)[1]
        finally:
            process.kill()
    assert process.returncode == 0, errors
    assert names == [AWKWARD] * 2
    for job in cancelled:
        assert errors.index(f"job {job} ended (CANCELLED)") < errors.index("Iteration 2")
        assert re.search(r"worker at: +tls://127\.", (home / f"logs/{job}.log").read_text())
    assert "PRIVATE KEY" not in str(scripts + files)
    assert list(folder.iterdir()) == [home]
    assert {x.name for x in home.iterdir()} == {"BN.vasp", "python", "in.toml", "logs", "out.zarr"}
    run = qsgw_dask.open_run(store)
    assert run.dataset.sizes["iteration"] == 3
    assert_agrees(run, local_run)


def test_single_allocation_is_an_outside_scheduler_with_tls(folder, local_run):
    size = "--nodes=2", "--ntasks-per-node=1", "--mem-per-cpu=2G", "--output=run.log"
    arguments = structure_file(folder), *SMALL_OPTIONS, "--iterations=2", "-o", "my run.zarr"
    job = shell("sbatch", "--parsable", *size, DEPLOY / "allocation.sh", *arguments)
    until(lambda: job not in jobs("PENDING,RUNNING,COMPLETING"))
    assert job in jobs("COMPLETED"), (folder / "run.log").read_text()
    log = (folder / f"qsgw-workers-{job}.log").read_text()
    assert len(re.findall(r"Start worker at: +tls://127\.", log)) == 2
    assert_agrees(qsgw_dask.open_run(folder / "my run.zarr"), local_run)


def test_own_slurm_cluster_is_planned_whole_and_outlives_a_wall_time(folder, local_run, capsys):
    slurm_job_class()  # or the next line would take over Ctrl-C
    from dask_jobqueue import SLURMCluster

    with SLURMCluster(
        cores=2,
        processes=2,
        memory="4GB",
        interface="lo",
        security=True,
        shared_temp_directory=str(folder),
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
        job_extra_directives=["--nodelist=node1"],
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        with pytest.raises(InputError, match="has no jobs"):
            qsgw_dask.run(boron_nitride(), client=cluster, **SMALL)
        # One job fills the node, so the second comes late.
        cluster.scale(jobs=2)
        with connect(make_settings({}).resources, cluster) as client:
            assert cluster_resources(client, make_settings({}).resources)[0] == 4
            [first] = jobs("RUNNING")
            shell("scontrol", "update", f"JobId={first}", "EndTime=now")
            until(lambda: first in jobs("TIMEOUT"))
            until(lambda: len(jobs("PENDING,RUNNING")) == 2)
        assert f"job {first} ended (TIMEOUT); submitting another" in capsys.readouterr().err
        run = qsgw_dask.run(boron_nitride(), client=cluster, **SMALL, iterations=0)
        assert len(jobs("PENDING,RUNNING")) == 2
    assert_agrees(run, local_run)


def test_cpu_set_up_gives_workers_of_one_thread_on_tls_and_on_its_interface(folder):
    table = tomllib.loads((DEPLOY / "cpu.toml").read_text())["cluster"]
    small = {"jobs": 3, "cores": 2, "memory": "4GB", "interface": "lo"}
    settings = make_settings({"cluster": table | small}).resources
    with connect(settings, None, folder) as client:
        assert cluster_resources(client, settings) == (6, 2e9)
        found = client.submit(lambda: (os.getpid(), dict(os.environ))).result()
        assert found[1]["NUMBA_NUM_THREADS"] == "1"
        assert client.submit(lambda: get_worker().data.fast.n).result() == pytest.approx(5e8, 0.01)
        assert jobs("PENDING,RUNNING", "%l %C") == ["2:00:00 2"] * 3
        workers = client.scheduler_info()["workers"]
        assert all(each["nthreads"] == 1 for each in workers.values())
        assert all(each.startswith("tls://") for each in [client.scheduler.address, *workers])
        for process in (psutil.Process(), psutil.Process(found[0])):
            sockets = [each for each in process.net_connections() if each.status == "LISTEN"]
            assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}


@pytest.mark.parametrize(
    ("table", "kind", "cause"),
    [
        ({"partition": "absent"}, InputError, "sbatch refused.*invalid partition.*absent"),
        ({"memory": "1TB"}, InputError, "sbatch refused.*Memory specification"),
        ({"walltime": "2-00:00:00", "jobs": 2}, InputError, "never start: PartitionTimeLimit"),
        ({"options": "--hold", "patience": "0:00:05"}, CalculationError, "no worker.*JobHeld"),
        ({"setup": "echo no module; exit 7"}, CalculationError, "3 SLURM jobs.*says: no module"),
    ],
)
def test_jobs_that_give_no_worker_are_an_error(folder, table, kind, cause):
    with pytest.raises(kind, match=cause):
        qsgw_dask.run(boron_nitride(), "out.zarr", **SMALL, cluster=JOB | table)
    assert not (folder / "out.zarr").exists()


def test_task_that_outlasts_every_job_is_an_error():
    def outlast():
        subprocess.run(["scancel", os.environ["SLURM_JOB_ID"]])
        time.sleep(600)

    cause = r"3 SLURM jobs in a row ended without advancing the run; job \d+ ended \(CANCELLED"
    settings = make_settings({"cluster": JOB}).resources
    with pytest.raises(CalculationError, match=cause), connect(settings, None) as client:
        client.submit(outlast).result()


@pytest.fixture
def stand_in_jobs(tmp_path_factory, monkeypatch):
    """Jobs import the stand-in for CuPy, and the real dask-cuda."""
    pytest.importorskip("dask_cuda")
    modules = tmp_path_factory.mktemp("modules")
    stand_in_for_children(modules, monkeypatch)
    path = os.pathsep.join([str(modules), str(Path(__file__).parent)])
    monkeypatch.setenv("PYTHONPATH", path, prepend=os.pathsep)
    monkeypatch.setenv("CUPY_TF32", "1")


@pytest.mark.parametrize("cores", [1, 2])
def test_gpu_jobs_have_workers_of_both_kinds(folder, stand_in_jobs, cores):
    def describe():
        worker = get_worker()
        limit = worker.memory_manager.memory_limit
        return {
            "gpu": os.environ["CUDA_VISIBLE_DEVICES"],
            "tf32": os.environ["CUPY_TF32"],
            "threads": worker.state.nthreads,
            "memory": round(limit, -8),
            "spills above": round(worker.data.fast.n / limit, 2),
            "spills to": Path(worker.local_directory).parents[1],
            "listens": {x.laddr.ip for x in psutil.Process().net_connections() if not x.raddr},
        }

    options = tomllib.loads((DEPLOY / "gpu.toml").read_text())
    small = {"jobs": 2, "gpus": 1, "cores": cores, "memory": "6GB"}
    setup = {"setup": "export DASK_TEMPORARY_DIRECTORY=$PWD/spill"}
    table = options["cluster"] | JOB | small | setup
    settings = make_settings({"device": options["device"], "cluster": table}).resources
    with connect(settings, None) as client:
        assert offered(client) == {DEVICE, STORE, HOST}
        assert cluster_resources(client, settings) == (2, 4.2e9)
        client.wait_for_workers(4, timeout=300)
        assert all(each.startswith("tls://") for each in client.nthreads())
        for name, expected in {
            DEVICE: {"gpu": "0", "tf32": "0", "threads": 2, "memory": 4.2e9, "spills above": 0.6},
            HOST: {"gpu": "", "threads": 1, "memory": 2e9, "spills above": 0.25},
        }.items():
            expected |= {"spills to": folder / "spill", "listens": {"127.0.0.1"}}
            found = client.submit(describe, resources={name: 1}, pure=False).result()
            assert {key: found[key] for key in expected} == expected


def test_job_that_loses_its_gpu_worker_is_replaced(stand_in_jobs, capsys):
    settings = make_settings({"device": "gpu", "cluster": JOB | {"cores": 1}}).resources
    with connect(settings, None) as client:
        client.wait_for_workers(2, timeout=300)
        [first] = jobs("RUNNING")
        on_gpu = {"resources": {DEVICE: 1}, "pure": False}
        client.retire_workers([client.submit(lambda: get_worker().address, **on_gpu).result()])
        assert client.submit(os.getenv, "SLURM_JOB_ID", **on_gpu).result(300) != first
    assert f"job {first} ended" in capsys.readouterr().err


def test_job_without_its_gpu_says_so(stand_in_jobs):
    table = JOB | {"cores": 1, "setup": "export CUDA_VISIBLE_DEVICES="}
    with pytest.raises(
        CalculationError, match=r"says: .*gpus is 1, but CUDA_VISIBLE_DEVICES is ''"
    ):
        qsgw_dask.run(boron_nitride(), **SMALL, device="gpu", cluster=table)


def test_single_allocation_with_gpus(folder, stand_in_jobs, local_run):
    size = "--nodes=1", "--ntasks-per-node=1", "--gpus-per-task=1", "--cpus-per-task=2"
    arguments = structure_file(folder), *SMALL_OPTIONS, "--iterations=0", "-o", "run.zarr"
    options = *size, "--mem-per-cpu=2G", "--output=run.log"
    job = shell("sbatch", "--parsable", *options, DEPLOY / "allocation.sh", *arguments)
    until(lambda: job not in jobs("PENDING,RUNNING,COMPLETING"))
    assert job in jobs("COMPLETED"), (folder / "run.log").read_text()
    log = (folder / f"qsgw-workers-{job}.log").read_text()
    assert sorted(re.findall(r"Threads: +(\d+)", log)) == ["1", "2"]
    assert_agrees(qsgw_dask.open_run(folder / "run.zarr"), local_run)


def test_memory_may_be_asked_for_by_the_core():
    table = JOB | {"options": ["--mem-per-cpu=1G", "--hold"]}
    with connect(make_settings({"cluster": table}).resources, None):
        [job] = jobs("PENDING")
        assert "--mem=" not in shell("scontrol", "write", "batch_script", job, "-")
        assert "MinMemoryCPU=1G" in shell("scontrol", "show", "job", job)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_interrupt_cancels_the_jobs(folder, name):
    structure_file(folder)
    (folder / "in.toml").write_text(
        'structure = "BN.vasp"\ncluster = {memory = "2GB", interface = "lo", options = "--hold"}'
    )
    command = [sys.executable, "-m", "qsgw_dask", "run", "in.toml", *SMALL_OPTIONS]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert any("wait for: JobHeld" in line for line in process.stderr)
        process.send_signal(signal.Signals[name])
        assert "interrupted" in process.communicate(timeout=300)[1]
    assert process.returncode == 1

"""The notebooks, and a run in a real Jupyter kernel."""

import html
import json
import re
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from workflow_runs import MEV, SMALL, shared_run

import qsgw_dask
from qsgw_dask.io.store.run_store import RunStore

FOLDER = Path(__file__).parents[1] / "notebooks"
NAMES = "silicon", "iron", "cluster"
PATIENCE = 900
STORE = "<img src=x> & 'BN'.zarr"
SET_UP = "import qsgw_dask, ase.build; atoms = ase.build.bulk('BN', 'zincblende', a=3.615)"
RUN = f"run = qsgw_dask.run(atoms, {STORE!r}, iterations=2, workers=1, **{SMALL})"


@pytest.mark.parametrize("name", NAMES)
def test_notebook_has_no_outputs_and_no_broken_link(name):
    cells = json.loads((FOLDER / f"{name}.ipynb").read_bytes())["cells"]
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)
    links = re.findall(r"\]\((\.\./[^)#]+)", "".join("".join(cell["source"]) for cell in cells))
    assert links
    assert [link for link in links if not (FOLDER / link).exists()] == []


def only_warns_of_its_mesh(text):
    return all(re.fullmatch("Warning: .*; compare a finer kmesh", x) for x in text.splitlines())


def executed(name, folder, coarse=False):
    """What the notebook prints. Each has a picture; only a `coarse` one writes to stderr."""
    import nbclient
    import nbformat

    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=folder, timeout=PATIENCE)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    errors = "".join(output.text for output in outputs if output.get("name") == "stderr")
    assert bool(errors) == coarse and only_warns_of_its_mesh(errors)
    return "".join(each.get("text") or each.data.get("text/plain", "") for each in outputs)


@pytest.mark.notebook
def test_silicon_notebook_opens_the_gap(tmp_path):
    text = executed("silicon", tmp_path)
    assert "QSGW run of Si: converged" in text
    lda, one_shot, qsgw = map(float, re.findall(r"(\S+) eV, from Γ to", text))
    assert 0.4 < lda < 0.6
    assert 1.1 < one_shot < qsgw < 1.6


@pytest.mark.notebook
def test_iron_notebook_finds_the_moment_in_its_dos(tmp_path):
    text = executed("iron", tmp_path, coarse=True)
    moment = float(re.search(r"QSGW +(\S+) μB", text)[1])
    assert 1.8 < moment < 2.2
    assert float(re.search(r"included: (\S+) μB", text)[1]) == pytest.approx(moment, abs=0.2)


@pytest.mark.notebook
def test_cluster_notebook_resumes_on_a_scheduler(tmp_path):
    assert "Σx+Σc" in executed("cluster", tmp_path, coarse=True)
    assert qsgw_dask.open_run(tmp_path / "Si-cluster.zarr").report()["iterations"] == 2


class Kernel:
    def __init__(self, folder):
        from jupyter_client.manager import start_new_kernel

        self.manager, self.client = start_new_kernel(startup_timeout=PATIENCE, cwd=folder)

    def execute(self, code, interrupt_when=None):
        """The name of the cell's error if it has one, and the messages of its outputs."""
        sent, outputs = self.client.execute(code, stop_on_error=False), []
        while True:
            message = self.client.get_iopub_msg(timeout=PATIENCE)
            if message["parent_header"].get("msg_id") != sent:
                continue
            kind, content = message["msg_type"], message["content"]
            if content.get("execution_state") == "idle":
                errors = [each["ename"] for each in outputs if each["kind"] == "error"]
                return next(iter(errors), None), outputs
            if kind not in ("status", "execute_input"):
                shown = content.get("data", {}).get("text/html", "")
                outputs.append({"kind": kind, "html": shown, **content})
                if interrupt_when is not None and interrupt_when(shown):
                    self.manager.interrupt_kernel()
                    interrupt_when = None

    def workers(self):
        found = []
        for child in psutil.Process(self.manager.provisioner.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                found += [child] if "spawn_main" in " ".join(child.cmdline()) else []
        return found


@pytest.fixture
def kernel(tmp_path):
    kernel = Kernel(tmp_path)
    try:
        assert kernel.execute(SET_UP)[0] is None
        yield kernel
    finally:
        kernel.client.stop_channels()
        kernel.manager.shutdown_kernel()


def panels(outputs):
    """The states of a cell's one display."""
    assert only_warns_of_its_mesh("".join(x["text"] for x in outputs if x["kind"] == "stream"))
    shown = [each for each in outputs if each["kind"] not in ("error", "stream")]
    assert [each["kind"] for each in shown] == (
        ["display_data"] + ["update_display_data"] * (len(shown) - 1)
    )
    assert len({each["transient"]["display_id"] for each in shown}) == 1
    return [each["html"] for each in shown]


@pytest.mark.notebook
def test_interrupted_cell_leaves_nothing_running_and_continues(kernel, tmp_path):
    workers = []

    def in_first_update(shown):
        workers.extend(kernel.workers())
        return ">1 of at most 2<" in shown

    error, outputs = kernel.execute(RUN, in_first_update)
    assert error == "KeyboardInterrupt"
    assert "interrupted" in panels(outputs)[-1]
    assert workers
    assert not kernel.workers()
    assert not any(each.is_running() for each in workers)
    with RunStore(tmp_path / STORE).locked():
        before = qsgw_dask.open_run(tmp_path / STORE).report()["history"]
    assert 1 <= len(before) < 3

    error, outputs = kernel.execute(RUN)
    assert error is None
    shown = panels(outputs)
    assert any(re.search(r"\d+ of \d+ tasks", each) for each in shown)
    assert "Resuming" in shown[-1]
    run = qsgw_dask.open_run(tmp_path / STORE)
    assert run.report()["history"][: len(before)] == before
    assert run.gap == pytest.approx(shared_run(2).gap, abs=MEV)

    [summary] = kernel.execute("run")[1]
    for each in (shown[-1], summary["html"]):
        assert f"{run.gap:.3f} eV" in each
        assert html.escape(STORE) in each
        assert "<img" not in each


@pytest.mark.notebook
def test_interrupt_while_the_workers_start_leaves_nothing(kernel, tmp_path):
    def once_a_worker_exists(shown):
        deadline = time.monotonic() + PATIENCE
        while not kernel.workers() and time.monotonic() < deadline:
            time.sleep(0.02)
        return True

    assert kernel.execute(RUN, once_a_worker_exists)[0] == "KeyboardInterrupt"
    assert not kernel.workers()
    assert not (tmp_path / STORE).exists()

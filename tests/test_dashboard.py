"""The QSGW page of the dashboard, and the performance report."""

import html
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from shutil import which
from urllib.request import ProxyHandler, build_opener

import pytest
from dask.utils import key_split
from distributed import Client, get_task_stream
from workflow_runs import (
    SMALL,
    SMALL_OPTIONS,
    boron_nitride,
    client_in_process,
    contents,
    copy_of,
    refusal,
    shared_run,
    small_run,
    structure_file,
)

import qsgw_dask
from qsgw_dask.parallel.gw_step import ParallelStep
from qsgw_dask.parallel.progress import dashboard
from qsgw_dask.parallel.solver import Solver

PATIENCE = 600
STORE = "<img src=x onerror=\"document.title='changed'\"> & {{ 7 * 7 }}.zarr"


def printed_address(capsys):
    return re.search(r"^QSGW page: (http://127\.0\.0\.1:\S+)$", capsys.readouterr().err, re.M)[1]


def fetch(address):
    with build_opener(ProxyHandler({})).open(address, timeout=PATIENCE) as answer:
        return answer.read().decode()


@pytest.mark.parametrize("prefix", ["", "behind/proxy"])
def test_page_keeps_each_run_of_an_outside_scheduler(tmp_path, capsys, prefix):
    with client_in_process(dashboard=True, http_prefix=prefix) as client:
        for name in (STORE, "second.zarr"):
            settings = SMALL | {"iterations": 0, "scheduler": client.scheduler.address}
            run = qsgw_dask.run(boron_nitride(), tmp_path / name, **settings)
        page = fetch(printed_address(capsys))
    assert page.count("finished") == 2 and "not converged" not in page
    assert page.index("second.zarr") < page.index(html.escape(STORE))
    assert f"{run.gap:.3f} eV" in page
    assert page.count('href="qsgw"') == 1
    assert "<img src=x" not in page
    assert "has gone" not in page


def test_page_tells_when_the_process_of_a_run_has_gone():
    with client_in_process(dashboard=True) as client:
        address = dashboard.add_page(client)["QSGW page"]
        with Client(client.scheduler.address, set_as_default=False) as other:
            dashboard.publish(other, "run", "its panel", running=True)
            assert fetch(f"{address}/runs") == "its panel"
            client.run_on_scheduler(
                lambda dask_scheduler, id: dask_scheduler.remove_client(id), id=other.id
            )
            assert "has gone" in fetch(address)


def test_scheduler_without_a_dashboard_runs_and_prints_no_address(tmp_path, capsys):
    assert small_run(boron_nitride(), tmp_path, iterations=0).gap > 0
    assert "http" not in capsys.readouterr().err


def cannot_import(dask_scheduler, name, handler):
    raise ModuleNotFoundError("No module named 'qsgw_dask'")


def test_scheduler_that_cannot_add_the_page_runs_all_the_same(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(dashboard, "add_tab", cannot_import)
    with client_in_process(dashboard=True) as client:
        assert qsgw_dask.run(boron_nitride(), tmp_path, client=client, **SMALL, iterations=0).gap
    errors = capsys.readouterr().err
    assert "Dashboard: http" in errors
    assert "QSGW page" not in errors


def test_task_stream_and_report_name_the_physics(tmp_path):
    report = tmp_path / "report *.html"
    settings = SMALL | {"iterations": 1, "performance_report": report}
    with client_in_process(dashboard=True) as client, get_task_stream(client) as stream:
        qsgw_dask.run(boron_nitride(), tmp_path / STORE, client=client, **settings)
    names = {key_split(task["key"]) for task in stream.data}
    assert names == {task["key"].rpartition("-")[0] for task in stream.data}
    for physics in ("Imχ0", "W", "Σc"):
        assert any(physics in name for name in names)
    page = report.read_text(encoding="utf-8")
    assert f"number of tasks: {len(stream.data)} " in page
    # Bokeh escapes its whole document once more.
    assert "&amp;lt;img src=x" in page
    assert "&lt;img src=x" not in page


def test_report_of_an_interrupted_run_is_written(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Solver, "_states", interrupt)
    with pytest.raises(KeyboardInterrupt):
        small_run(boron_nitride(), tmp_path / "BN.zarr", performance_report=tmp_path / "r.html")
    assert "Dask Performance Report" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_finished_run_leaves_its_report_alone(tmp_path, capsys):
    store, report = copy_of(shared_run(1), tmp_path), tmp_path / "r.html"
    report.write_text("of the real run")
    small_run(boron_nitride(), store, performance_report=report)
    assert report.read_text() == "of the real run"
    assert "no performance report" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["missing/r.html", "folder.html", "BN.vasp", "BN.vasp/r.html"])
def test_unwritable_report_is_refused_before_the_run(tmp_path, capsys, name):
    (tmp_path / "folder.html").mkdir()
    command = "run", structure_file(tmp_path), "-o", tmp_path / "BN.zarr", *SMALL_OPTIONS
    before = contents(tmp_path)
    line = refusal(capsys, *command, "--performance-report", tmp_path / name)
    assert "cannot write the performance report" in line
    assert contents(tmp_path) == before


@pytest.fixture
def browser():
    from selenium import webdriver

    binary, driver = which("chromium"), which("chromedriver")
    assert binary and driver, "install Debian's chromium and chromium-driver"
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in (
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-dev-shm-usage",
        "--disable-background-networking",
        "--disable-component-update",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--window-size=1100,900",
    ):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        yield chromium


@pytest.mark.notebook
def test_page_follows_a_real_run_in_chromium(tmp_path, capsys, monkeypatch, browser):
    from selenium.webdriver.support.wait import WebDriverWait

    def wait_until(condition):
        return WebDriverWait(browser, PATIENCE).until(lambda _: condition())

    def facts():
        rows = "[...document.querySelectorAll('.facts tr')]"
        script = f"return {rows}.map(row => [...row.cells].map(cell => cell.textContent))"
        return dict(browser.execute_script(script))

    def facts_at(iteration):
        wanted = {"iteration": f"{iteration} of at most 3", "stage": "self_energy"}
        wait_until(lambda: wanted.items() <= facts().items())
        return facts()

    # The run waits at the end of each self-energy until the browser has seen it.
    arrived, seen, change = threading.Event(), threading.Semaphore(0), ParallelStep.largest_shift

    def held(*arguments):
        arrived.set()
        assert seen.acquire(timeout=PATIENCE)
        return change(*arguments)

    monkeypatch.setattr(ParallelStep, "largest_shift", held)
    store, settings = tmp_path / STORE, SMALL | {"iterations": 3, "workers": 1}
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(qsgw_dask.run, boron_nitride(), store, **settings)
        try:
            wait_until(lambda: arrived.is_set() or running.done())
            address = printed_address(capsys)
            browser.get(address)
            first = facts_at(1)
            browser.find_element("link text", "Status").click()
            wait_until(lambda: browser.find_element("link text", "Qsgw")).click()
            wait_until(lambda: browser.title == "QSGW")
            assert browser.current_url == address
            seen.release(2)
            third = facts_at(3)
            assert not browser.find_elements("css selector", "#runs img")
            assert not browser.find_element("id", "closed").is_displayed()
        finally:
            seen.release(3)
        history = running.result().report()["history"]
    assert first["gap"] == f"{history[0]['gap']:.3f} eV"
    assert first["time left"].startswith("unknown")
    assert third["gap"] == f"{history[2]['gap']:.3f} eV"
    assert third["change"].startswith(f"{1000 * history[2]['change']:.1f} meV")
    assert re.fullmatch(r"about \d+ \w+, to iteration 3|unknown: .* longer .*", third["time left"])
    assert third["store"] == STORE
    wait_until(lambda: browser.find_element("id", "closed").is_displayed())

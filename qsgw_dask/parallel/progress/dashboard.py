"""The QSGW page of the Dask dashboard.

A run leaves its panel in the scheduler's metadata, and the page shows the panels that it finds.
"""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urljoin

import distributed
from distributed import Client, Scheduler
from tornado.web import RequestHandler

_NAME = "qsgw"
_MOST_RUNS = 10
_PATIENCE = 5  # seconds, for a scheduler that is busy or gone
_PAGE = """
{% extends "base.html" %}
{% block content %}
<p id="closed" hidden><b>The scheduler no longer answers; this is the last that it said.</b>
A local cluster closes when its run ends.</p>
<div id="runs">{{ runs }}</div>
<div style="display: flex; height: 440px">
  <iframe src="individual-task-stream" style="flex: 1; border: 0"></iframe>
  <iframe src="individual-progress" style="flex: 1; border: 0"></iframe>
</div>
<script>
  document.title = "QSGW";
  async function refresh() {
    const answer = await fetch("qsgw/runs").then(r => r.ok ? r.text() : null).catch(() => null);
    document.getElementById("closed").hidden = answer !== null;
    if (answer !== null) document.getElementById("runs").innerHTML = answer;
    setTimeout(refresh, 1000);
  }
  refresh();
</script>
{% endblock %}
"""


def add_page(client: Client) -> dict[str, str]:
    """The addresses of the dashboard and of its QSGW page, as far as the scheduler has them."""
    links = {}
    # Nothing that goes wrong with the page is a reason to stop a run.
    with suppress(Exception):
        links["Dashboard"] = link = client.dashboard_link
        prefix = client.run_on_scheduler(_install)
        if prefix is None:
            return {}
        # The link holds the scheduler's prefix only if it was configured to, as behind a proxy.
        links["QSGW page"] = urljoin(link, _NAME if prefix in link else f"{prefix}/{_NAME}")
    return {name: link for name, link in links.items() if link}


def publish(client: Client, name: str, panel: str, running: bool) -> None:
    """Replace the panel of the run with this name."""
    entry = {"panel": panel, "client": client.id if running else None, "time": time.time()}
    with suppress(Exception):
        send = client.scheduler.set_metadata
        client.sync(send, keys=[_NAME, name], value=entry, callback_timeout=_PATIENCE)


def _install(dask_scheduler: Scheduler) -> str | None:
    """Runs on the scheduler, and returns the prefix of its dashboard if it has one."""
    server = dask_scheduler.http_application
    bokeh = next((each for each in server.applications if hasattr(each, "app_paths")), None)
    if bokeh is None:
        return None
    from distributed.dashboard.scheduler import template_variables

    navigation = template_variables(dask_scheduler)
    if _NAME not in navigation["pages"]:
        shared = {"scheduler": dask_scheduler, "navigation": navigation}
        server.add_handlers(".*", [(f"{bokeh.prefix}/{_NAME}(/runs)?", _Page, shared)])
        navigation["pages"].insert(1, _NAME)
    return bokeh.prefix


class _Page(RequestHandler):
    def initialize(self, scheduler: Scheduler, navigation: dict[str, Any]) -> None:
        self.scheduler, self.navigation = scheduler, navigation

    def get(self, only_runs: str | None) -> None:
        self.write(self._runs() if only_runs else self._whole_page())

    def _whole_page(self) -> str:
        from jinja2 import Environment, FileSystemLoader

        loader = FileSystemLoader(Path(distributed.__file__).parent / "http" / "templates")
        template = Environment(loader=loader).from_string(_PAGE)
        return template.render(self.navigation, runs=self._runs())

    def _runs(self) -> str:
        """Those that were heard from last, with the newest on top."""
        entries = list(self.scheduler.get_metadata([_NAME], default={}).values())
        oldest = min(sorted(each["time"] for each in entries)[-_MOST_RUNS:], default=0)
        parts = []
        for entry in reversed(entries):
            if entry["time"] >= oldest:
                parts.append(entry["panel"])
                if entry["client"] not in (None, *self.scheduler.clients):
                    parts.append("<p><b>The process of this run has gone.</b></p>")
        return "".join(parts)

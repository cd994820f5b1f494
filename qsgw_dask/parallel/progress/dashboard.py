"""The QSGW page of the Dask dashboard.

A run leaves its panel in the scheduler's metadata, and the page shows the panels that it finds.
"""

import time
from contextlib import suppress
from urllib.parse import urljoin

from distributed import Client, Scheduler
from tornado.web import RequestHandler

from qsgw_dask.parallel.dask_internals import add_tab, framed

_NAME = "qsgw"
_MOST_RUNS = 10
_PATIENCE = 5  # seconds, for a scheduler that is busy or gone
_PAGE = """
<p id="closed" hidden><b>The scheduler no longer answers; this is the last that it said.</b>
A local cluster closes when its run ends.</p>
<div id="runs">%s</div>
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
"""


def add_page(client: Client) -> dict[str, str]:
    """The addresses of the dashboard and of its QSGW page, as far as the scheduler has them."""
    links = {}
    # Nothing that goes wrong with the page is a reason to stop a run.
    with suppress(Exception):
        links["Dashboard"] = link = client.dashboard_link
        prefix = client.run_on_scheduler(add_tab, name=_NAME, handler=_Page)
        if prefix is None:
            return {}
        # The link holds the scheduler's prefix only if it was configured to, as behind a proxy.
        links["QSGW page"] = urljoin(link, _NAME if prefix in link else f"{prefix}/{_NAME}")
    return {name: link for name, link in links.items() if link}


def publish(client: Client, name: str, panel: str, running: bool) -> None:
    """Replace the panel of the run with this name."""
    entry = {"panel": panel, "client": client.id if running else None, "time": time.time()}
    with suppress(Exception):
        client.sync(client.set_metadata, [_NAME, name], entry, callback_timeout=_PATIENCE)


class _Page(RequestHandler):
    def initialize(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler

    def get(self, only_runs: str | None) -> None:
        self.write(self._runs() if only_runs else framed(self.scheduler, _PAGE % self._runs()))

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

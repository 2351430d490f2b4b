"""One small plant, as `replay` sees it and as a live service, and a browser to look at it."""

import csv
import json
import socket
import subprocess
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from softgauge.demo.plant import Scenario, simulate
from support import north
from support.broker import HOST, Mosquitto, eventually, need
from support.service import SOFTGAUGE, Running

MARKUP = "=<img src=x onerror=alert(1)></script>\"'&amp;"
# The tank `quiet` loses its air meter, and the clocks go back at 01:00 UTC.
PLANT = f"""
[plant]
name = "north"
timezone = "Europe/Oslo"

[tags]
AIR = {{ unit = "Nm3/h", sigma = "1%" }}
AIR_B = {{ unit = "Nm3/h", sigma = "1%" }}
AIR_C = {{ unit = "Nm3/h", sigma = "1%" }}
AIR_TOTAL = {{ unit = "Nm3/h", sigma = "1%" }}
AIR_2 = {{ unit = {json.dumps(MARKUP)}, max_age = "5min" }}

[balance.air]
equations = ["AIR + AIR_B + AIR_C = AIR_TOTAL"]

[estimator.tank]
model = "aeration"
signals = {{ do = "DO", air = "AIR", do_in = "DO_IN", flow = "FLOW" }}
constants = {{ volume = 1333, saturation = 8.0, air_ref = 1000, air_exponent = 1 }}
limits = {{ kla_ref = {{ low = 8, priority = "high" }} }}

[estimator.quiet]
model = "aeration"
signals = {{ do = "DO", air = "AIR_2", do_in = "DO_IN", flow = "FLOW" }}
constants = {{ volume = 1333, saturation = 8.0, air_ref = 1000, air_exponent = 1 }}
"""
_KINDS = ("estimate", "balance", "alarm")
_FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
_PATIENCE = 60_000  # ms


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    (plant_file := folder / "plant.toml").write_text(PLANT)
    start = pd.Timestamp("2025-10-25T16:00Z").value // 10**6
    # The five minutes beyond the last record close its grid point without a wait.
    data = simulate(Scenario(seed=1, start_ms=start, upset_at=None, fault_at=10), 14 + 5 / 60)[0].round(3)
    data["AIR_2"] = data.AIR[:"2025-10-26T03:00Z"]
    records = [json.loads(line) for line in north.replayed(plant_file, data)]

    def records_of(kind, source=None):
        return [record for record in records if record["kind"] == kind and source in (None, record["source"])]

    return SimpleNamespace(
        plant_file=plant_file, table=folder / "data.csv", data=data, records=records_of, markup=MARKUP
    )


@pytest.fixture(scope="session")
def report(site):
    path = site.plant_file.with_name("report.html")
    done = subprocess.run([*SOFTGAUGE, "replay", site.plant_file, site.table, "--report", path], capture_output=True)
    assert (done.returncode, done.stdout) == (0, b""), done.stderr
    return path


class Live:
    """A service that has had the site's data, and comes back on the same port."""

    def __init__(self, site, folder, broker, stack):
        self._plant_file, self._broker, self._stack = folder / "plant.toml", broker, stack
        self._plant_file.write_text(PLANT)
        with socket.create_server((HOST, 0)) as probe:
            self._listen = f"{HOST}:{probe.getsockname()[1]}"
        self.url = f"http://{self._listen}/"
        self.start()
        broker.client().publish([message for message in north.messages(site.data) if "NaN" not in message[1]])
        eventually(lambda: self.api("plant")["time"] == "2025-10-26T06:05:00Z", 120)
        eventually(lambda: self.api("plant")["revision"] == sum(map(len, map(site.records, _KINDS))))

    def start(self, *overrides):
        running = Running(self._plant_file, self._broker, f"http.listen={self._listen}", *overrides, any_port=False)
        self.service = self._stack.enter_context(running)
        self.service.wait_until_ready()

    def stop(self):
        self.service.process.terminate()
        self.service.process.wait()

    def api(self, path, status=200):
        answer = self.service.get(f"/api/{path}")
        assert answer[0] == status, answer
        return json.loads(answer[1])


@pytest.fixture(scope="module")
def live(site, tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    broker = Mosquitto(folder, "max_queued_messages 100000")
    broker.start()
    with ExitStack() as stack:
        stack.callback(broker.stop)
        yield Live(site, folder, broker, stack)


# No wider a scope: while Playwright runs, its event loop keeps other tests from starting theirs.
@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=_PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=need("chromium", "chromium"), args=_FLAGS)


@pytest.fixture
def errors():
    """What the browser has complained of. A test takes out what it has provoked."""
    found = []
    yield found
    assert found == []


@pytest.fixture
def page(browser, errors):
    """In a zone that is neither the plant's nor UTC."""
    with browser.new_context(timezone_id="Asia/Tokyo", viewport={"width": 1280, "height": 900}) as context:
        page = context.new_page()
        page.set_default_timeout(_PATIENCE)
        page.on("console", lambda message: message.type in ("error", "warning") and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error.stack))
        yield page


@pytest.fixture
def export(page):
    """The rows of the file that a panel's button saves."""

    def rows(panel):
        with page.expect_download() as download:
            page.get_by_role("region", name=panel, exact=True).get_by_role("button", name="Export CSV").click()
        text = Path(download.value.path()).read_text("utf-8")
        assert text[0] == "\ufeff"
        return list(csv.DictReader(text[1:].splitlines()))

    return rows

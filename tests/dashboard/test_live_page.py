"""The page in Chromium, on the demo and on a real service."""

import re
import subprocess

import pytest
from playwright.sync_api import expect

from support.broker import eventually
from support.service import SOFTGAUGE


def alarm(page, name):
    return page.locator(".alarm", has_text=name)


def stored(live, name):
    return next(alarm for alarm in live.api("alarms")["alarms"] if alarm["name"] == name)


def forgive(errors, pattern):
    """The browser itself logs each request that fails."""
    errors[:] = [error for error in errors if not re.match(f"Failed to load resource: .*({pattern})", error)]


@pytest.fixture
def demo_url(tmp_path):
    log = tmp_path / "demo.log"
    with (
        log.open("w") as file,
        subprocess.Popen([*SOFTGAUGE, "demo", "--speed=30000"], stdout=file, stderr=file) as demo,
    ):
        try:
            yield eventually(lambda: re.search(r"Dashboard: (\S+)", log.read_text()), 240)[1]
        finally:
            demo.terminate()


def test_the_demo_moves_beside_its_truth_and_its_alarm_is_acknowledged(demo_url, page):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(demo_url)
    page.get_by_role("link", name="tank", exact=True).first.click()
    expect(page.locator(".tile").first).to_contain_text(re.compile(r"Truth: [345]\.\d"))
    chart = page.locator("trend-chart").first
    line = chart.locator(".surface .line.main")
    expect(line).to_have_attribute("d", re.compile("L"))
    expect(chart.locator(".surface .line.reference")).to_have_attribute("d", re.compile("L"))

    # New records move the chart, and leave the focus, a dialog and the zoom as they were.
    chart.locator(".surface").focus()
    expect(line).not_to_have_attribute("d", line.get_attribute("d"))
    expect(chart.locator(".surface")).to_be_focused()
    page.get_by_role("button", name="New baseline…").first.click()
    expect(line).not_to_have_attribute("d", line.get_attribute("d"))
    page.get_by_role("dialog").get_by_role("button", name="Cancel").click()
    page.get_by_role("button", name="Zoom in").click()
    page.get_by_role("button", name="Earlier").click()
    period = page.locator(".period", has_text="Not following").text_content()

    shift = alarm(page, "kla_ref_shift")
    shift.get_by_role("button", name="Acknowledge", exact=True).click(timeout=180_000)
    expect(shift.get_by_role("button", name="Acknowledged")).to_be_focused()
    expect(page.locator(".period").first).to_have_text(period)
    alarms = page.request.get(f"{demo_url}api/alarms").json()["alarms"]
    assert [a["acknowledged"] for a in alarms if a["name"] == "kla_ref_shift"] == [True]
    expect(page.locator("#notes")).not_to_contain_text("behind")
    assert all(url.startswith(demo_url) for url in requests)


def test_markup_in_a_unit_stays_text_and_is_no_formula(live, site, page, export):
    page.goto(f"{live.url}#/tags")
    expect(page.get_by_role("row", name="AIR_2")).to_contain_text(site.markup)
    expect(page.locator("#notes")).to_contain_text("behind this computer’s clock")
    assert {row["name"]: row["unit"] for row in export("Worst first")}["AIR_2"] == f"'{site.markup}"
    page.get_by_role("link", name="quiet").first.click()
    expect(page.locator("trend-chart h3", has_text="AIR_2")).to_contain_text(site.markup)
    expect(page.locator("img")).to_have_count(0)


def test_a_history_is_exported_whole_over_several_pages(live, site, page, export):
    def in_pages(route):
        """As the service does beyond 5,000 records."""
        start = re.search(r"from=([^&]+)", route.request.url)[1]
        times = live.api(f"records/estimate/tank?from={start}&limit=20")
        history = live.api(f"history/estimate/tank?from={start}&to={times['records'][-1]['time']}&points=all")
        route.fulfill(json=history | {"next": times["next"]})

    page.route(re.compile("points=all"), in_pages)
    page.goto(f"{live.url}#/estimators/tank")
    rows, records = export("History"), site.records("estimate", "tank")
    assert [row["time_utc"] for row in rows] == [record["time"] for record in records]
    values = [float(text) if (text := row["kla_ref value (1/h)"]) else None for row in rows]
    assert values == pytest.approx([record["values"]["kla_ref"]["value"] for record in records])


def test_an_alarm_is_shelved_and_unshelved_by_keyboard(live, page):
    page.goto(f"{live.url}#/alarms")
    alarm(page, "stale").get_by_role("button", name="Shelve…").press("Enter")
    expect(page.get_by_role("combobox")).to_be_focused()
    for key in ("ArrowDown", "Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.get_by_role("region", name="Shelved")).to_contain_text("shelved until 2025-10-27 07:")
    expect(page.get_by_role("region", name="Open")).not_to_contain_text("stale")
    assert stored(live, "stale")["shelved_until"].startswith("2025-10-27T06:")
    page.get_by_role("button", name="Unshelve").press("Enter")
    expect(page.get_by_role("region", name="Open")).to_contain_text("stale")


def test_a_new_baseline_is_explained_and_set_only_when_confirmed(live, page):
    page.goto(f"{live.url}#/balances/air")
    page.get_by_role("button", name="New baseline…").click()
    expect(page.get_by_role("dialog")).to_contain_text("The present imbalance counts as normal")
    page.keyboard.press("Escape")
    page.get_by_role("button", name="New baseline…").click()
    assert stored(live, "meter")["active"]
    page.get_by_role("button", name="Set baseline").click()
    expect(alarm(page, "air / meter")).to_have_count(0)
    assert not stored(live, "meter")["active"]


def test_a_sudden_gain_offers_to_count_from_a_cleaning(live, page):
    gain = stored(live, "kla_ref_low") | {"name": "kla_ref_shift", "details": {"before": 4, "now": 5}}
    page.route("**/api/alarms", lambda route: route.fulfill(json={"alarms": [gain]}))
    page.goto(live.url)
    expect(page.get_by_role("region", name="Is anything wrong?")).to_contain_text("old by this computer’s clock")
    alarm(page, "Oxygen transfer has risen").get_by_role("button", name="Diffusers were cleaned…").click()
    expect(page.get_by_role("dialog")).to_contain_text("Were the diffusers of tank cleaned")
    with page.expect_response("**/api/command/baseline") as response:
        page.get_by_role("button", name="Yes, count from now").click()
    assert (response.value.ok, response.value.request.post_data_json) == (True, {"source": "tank"})


# The last of this file, as it leaves the service with a token.
def test_the_page_outlives_a_restart_and_then_asks_for_the_new_token(live, page, errors, tmp_path):
    page.goto(live.url)
    page.get_by_role("searchbox").fill("tan")
    value = page.locator("td .value")
    expect(value).to_have_count(1)
    before = value.text_content()
    live.stop()
    expect(page.get_by_role("alert")).to_contain_text("No connection to the service")
    expect(value).to_have_css("text-decoration-line", "line-through")
    expect(page.locator(".first h2")).to_have_text("Not known: this page is not current")
    acknowledge = alarm(page, "kla_ref_low").get_by_role("button", name="Acknowledge")
    expect(acknowledge).to_be_disabled()

    (token := tmp_path / "token.txt").write_text("the-right-token-123")
    live.start(f"http.token_file={token}")
    expect(page.get_by_role("alert")).to_be_empty()
    expect(value).to_have_css("text-decoration-line", "none")
    expect(value).to_have_text(before)
    expect(page.get_by_role("searchbox")).to_be_focused()

    acknowledge.click()
    for typed, asked in (("a-wrong-token", "only with its token"), (token.read_text(), "not accepted")):
        expect(page.get_by_role("dialog")).to_contain_text(asked)
        assert not stored(live, "kla_ref_low")["acknowledged"]
        page.get_by_label("Token", exact=True).fill(typed)
        page.keyboard.press("Enter")
    expect(acknowledge).to_have_text("Acknowledged")
    assert stored(live, "kla_ref_low")["acknowledged"]
    forgive(errors, "ERR_CONNECTION|ERR_EMPTY_RESPONSE|ERR_SOCKET|401")

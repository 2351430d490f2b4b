"""Is anything wrong, since when, and what to check? The real views, on records that would take weeks to come."""

import re
import tomllib

import pytest
from playwright.sync_api import expect

from softgauge.dashboard.labels import agreed_labels
from softgauge.dashboard.report import open_report
from softgauge.engine.engine import Engine
from softgauge.engine.records import iso, time_of
from softgauge.plant import parse_plant

STILL = "The inputs moved too little to show kla_ref. Step the DO setpoint."
LEARNING = "It is still learning what is usual for this plant, and is 40% done."


def known(value, low, high, unit="%"):
    return {"value": value, "low": low, "high": high, "unit": unit, "status": "ok"}


def unknown(reason, unit="%"):
    return {"value": None, "low": None, "high": None, "unit": unit, "status": "unobservable", "reason": reason}


HEALTHY = {
    "kla_ref": known(5, 4.5, 5.5, "1/h"),
    "our": known(50, 45, 55, "mg/L/h"),
    "kla_change": known(-1, -5, 3),
    "extra_air": known(1, -4, 6),
    "air_demand": known(2, -8.2, 12.2),
}
NO_KLA = {name: unknown(STILL, entry["unit"]) for name, entry in HEALTHY.items()}
FOULED = HEALTHY | {
    "kla_change": known(-21.3, -26, -16),
    "kla_trend": known(-0.7, -0.9, -0.5, "%/d"),
    "extra_air": known(32.4, 24, 41),
    "extra_energy": known(312, 230, 400, "kWh/d"),
    "extra_cost": known(46.8, 34, 60, "per day"),
}


def alarm(name, about, priority="high", **fields):
    check = "Check the diffusers."
    return {
        "kind": "alarm",
        "source": "tank",
        "name": name,
        "about": about,
        "priority": priority,
        "cause": "process",
        "time": "2025-10-25T18:30:00Z",
        "id": f"tank/{name}/2025-10-25T18:30:00Z",
        "event": "raised",
        "tags": [],
        "active": True,
        "acknowledged": False,
        "shelved_until": None,
        "folded_under": None,
        "check": check,
        "message": f"It fell 16%, from 5.03 1/h to 4.22 1/h. {check}",
        "details": {"onset": "2025-10-25T17:15:00Z", "before": 5.03, "now": 4.22},
        **fields,
    }


@pytest.fixture(scope="module")
def tank(site):
    """An engine that has had three hours of one healthy tank, up to 21:05 by the plant's clocks, and its estimates."""
    document = tomllib.loads(site.plant_file.read_text())
    estimator = document["estimator"]["tank"] | {"limits": {}}
    tags = {"AIR": document["tags"]["AIR"]}
    engine = Engine(parse_plant({"plant": document["plant"], "tags": tags, "estimator": {"tank": estimator}}))
    samples = site.data[:"2025-10-25T19:05Z"][engine.tags].set_axis(range(len(engine.tags)), axis=1).stack()
    times, places = (samples.index.get_level_values(level) for level in (0, 1))
    records = engine.feed(places.to_numpy(), times.as_unit("ms").astype("int64").to_numpy(), samples.to_numpy())
    return engine, [record for record in records if record["kind"] == "estimate"]


@pytest.fixture
def show(tank, page, tmp_path_factory):
    """Opens a report whose estimates all have these `values`, or their own. Gives the top of the first view."""

    def opened(values=None, *alarms, late=0):
        engine, records = tank
        changed = [r | {"values": values or r["values"]} for r in records]
        changed[-1]["valid_until"] = iso(time_of(changed[-1]["valid_until"]) - late)
        with open_report(engine) as report:
            report.add([*changed, *alarms])
            (path := tmp_path_factory.mktemp("first") / "report.html").write_text(report.html())
        page.goto(path.as_uri())
        return page.get_by_role("region", name="Is anything wrong?")

    return opened


def test_a_watched_plant_is_called_well_and_its_values_have_an_operators_words(show, page):
    first = show(HEALTHY, alarm("our_shift", "our", active=False, event="cleared"))
    expect(first.locator("h2")).to_have_text("Nothing wrong is seen")
    expect(first).to_contain_text("over by 2025-10-25 20:30. tank: Oxygen uptake has fallen")
    expect(page.locator("tbody tr")).to_contain_text(re.compile("Oxygen transfer kla_ref.*5.00per hour"))
    page.locator("td.name a").click()
    expect(page.locator(".tile", has_text="Oxygen uptake our")).to_contain_text("mg/L per hour")
    expect(page.get_by_role("region", name="Fouling")).to_contain_text("shows no sure change from its baseline.")


def test_a_plant_that_is_not_seen_is_not_called_well(show):
    shelved = alarm("kla_ref_shift", "kla_ref", shelved_until="2025-10-26T18:00:00Z")
    gap = unknown("Too few samples of AIR in this window.")
    for arguments, late, headline, detail in [
        ((), 0, "Softgauge is still learning", "may miss a fault"),
        ((HEALTHY,), 3_600_000, "data are missing", "none since 2025-10-25 21:00"),
        ((NO_KLA | {"air_demand": gap},), 0, "not everything can be seen", "Too few samples of AIR"),
        ((HEALTHY | {"kla_change": unknown(STILL)},), 0, "the loss from fouling is not known", "tank cannot tell"),
        ((FOULED | NO_KLA | {"air_demand": known(0, -9, 9)},), 0, "the loss from fouling is not known", "tank"),
        ((FOULED,), 0, "oxygen transfer is down", "tank is clearly below its baseline"),
        ((HEALTHY, shelved), 0, "1 alarm is shelved", "still there"),
    ]:
        first = show(*arguments, late=late)
        expect(first.locator("h2")).to_have_text(f"No open alarm, but {headline}")
        expect(first).to_contain_text(detail)


def test_one_upset_is_one_alarm_that_says_what_since_when_and_what_to_check(show, page, site):
    head = alarm("kla_ref_shift", "kla_ref")
    sign = alarm("air_demand_rise", "air_demand", folded_under=head["id"], message=site.markup, check=site.markup)
    first = show(HEALTHY, head, sign)
    expect(first.locator("h2")).to_have_text("1 alarm needs attention")
    expect(page.locator("nav .count")).to_have_text("1")
    expect(first.locator(".alarm h3")).to_have_text(["tank: Oxygen transfer has fallen"])
    told = ["It fell 16%, from 5.03 per hour to 4.22 per hour.", "2025-10-25 19:15, for 1 h 50 min", head["check"]]
    expect(first.locator(".told > dl dd")).to_have_text(told)
    expect(first.get_by_text(site.markup)).to_be_hidden()
    first.get_by_text(re.compile("1 more sign of the same upset: Air demand is higher than usual")).click()
    expect(first.get_by_text(site.markup)).to_be_visible()
    page.set_viewport_size({"width": 360, "height": 700})
    for shown in (first.locator(".check").first, page.locator("td .value")):
        box = shown.bounding_box()
        assert box["x"] + box["width"] <= 360


def test_a_fold_hides_no_alarm_that_asks_for_more_than_the_first(show, page):
    for weaker in ({"shelved_until": "2025-10-26T18:00:00Z"}, {"priority": "low"}, {"acknowledged": True}):
        head = alarm("kla_ref_shift", "kla_ref") | weaker
        first = show(HEALTHY, head, alarm("do_probe", "do", cause="meter", folded_under=head["id"]))
        expect(first.locator(".alarm h3").first).to_have_text("tank: The DO probe is in doubt")
        expect(page.locator("nav .count")).to_have_text(str(first.locator(".alarm").count()))
    expect(first.locator(".alarm a").first).to_have_attribute("href", "#/estimators/tank")


def test_an_upset_of_a_whole_plant_names_its_other_tanks_and_stays_short(show):
    head = alarm("air_demand_fall", "air_demand")
    signs = [head | {"source": f"b{n}", "id": f"b{n}/{head['id']}", "folded_under": head["id"]} for n in range(500)]
    first = show(HEALTHY, head, *signs)
    expect(first.locator("summary")).to_contain_text("500 more signs of the same upset: b0: Air demand is lower")
    expect(first.locator(".folded li")).to_have_count(10)
    expect(first.locator(".folded")).to_contain_text("490 more")


def test_an_alarm_of_an_earlier_release_gives_the_same_answers(show):
    old = alarm("kla_ref_drift", "kla_ref", details={"baseline": 5, "now": 4})
    del old["check"], old["folded_under"]
    first = show(HEALTHY, old)
    expect(first.locator("h3")).to_have_text("tank: Oxygen transfer is slowly falling")
    expect(first.locator("dd")).to_contain_text(["It fell", "20:30, for 35 min. It built up", "Check the diffusers."])


def test_a_tank_with_no_kla_shows_its_air_demand_against_the_usual_band(show, page):
    first = show(NO_KLA | {"air_demand": known(25, 12.5, 37.5)})
    expect(first).to_contain_text("Only the air demand is watched")
    expect(page.locator("tbody td")).to_contain_text(["air_demand", "Above usual", "+25%", "Usual: −10 to +10"])
    page.locator("td.name a").click()
    expect(page.locator(".tile")).to_have_count(1)
    expect(page.locator(".notice")).to_contain_text("too little to show oxygen transfer")
    chart = page.get_by_role("region", name="History").locator("trend-chart")
    expect(chart.locator("h3")).to_contain_text(["air_demand"])
    chart.locator(".surface").press("End")
    expect(chart.locator(".readout")).to_contain_text("Usual −10 to 10")
    band, line = (chart.locator(f".surface {part}").bounding_box() for part in (".band", ".line.main"))
    assert line["y"] < band["y"]


def test_while_the_usual_air_is_learned_that_is_said_and_no_chart_is_empty(show, page):
    expect(show(NO_KLA | {"air_demand": unknown(LEARNING)})).to_contain_text(LEARNING)
    page.locator("td.name a").click()
    expect(page.locator(".notice").first).to_contain_text(LEARNING)
    expect(page.get_by_role("region", name="History").locator("trend-chart")).to_have_count(0)


def test_fouling_is_told_as_loss_rate_air_energy_and_money_as_far_as_they_are_sure(show, page):
    loss, air = "Oxygen transfer is about 21% below its baseline", "That takes about 32% more air"
    show(FOULED)
    whole = f"{loss}, falling by about 0.7% a day. {air}: 310 kWh and a cost of 47 a day."
    expect(page.locator("td .loss")).to_have_text(whole)
    page.locator("td.name a").click()
    units = page.get_by_role("region", name="Fouling").locator(".unit")
    expect(units).to_have_text(["%", "% per day", "%", "kWh per day", "per day"])
    unpriced = {name: entry for name, entry in FOULED.items() if name not in ("extra_energy", "extra_cost")}
    show(unpriced | {"kla_trend": known(-0.3, -0.9, 0.3, "%/d")})
    expect(page.locator("td .loss")).to_have_text(f"{loss}. {air}.")
    show(unpriced | {"kla_change": unknown(STILL), "extra_air": unknown(STILL)})
    expect(page.locator("td .loss")).to_have_text(re.compile("falling by about 0.7% a day. The loss so far is not"))


def test_units_are_written_as_operators_do_and_unknown_ones_are_left(report, page):
    page.goto(report.as_uri())
    units = {"1/h": "per hour", "degC": "°C", "m3/h": "m³/h", "Nm3/h": "Nm³/h", "mg/L": "mg/L", "cm3x": "cm3x"}
    script = "async (units) => units.map((await import('softgauge/units.js')).plainUnit)"
    assert page.evaluate(script, list(units)) == list(units.values())


def test_a_name_that_two_models_label_differently_gets_no_label(tank):
    table = tank[0].supervisor.estimators["tank"].tracker.binding.table
    other = table.model_copy(update={"labels": table.labels | {"air": "Purge"}})
    assert agreed_labels([table])["air"] == "Air flow"
    assert "air" not in (agreed := agreed_labels([table, other])) and agreed["our"] == "Oxygen uptake"

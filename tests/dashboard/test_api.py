"""Each route of a real service, against what `replay` makes of the same data."""

from datetime import datetime

import numpy as np
import pytest
from statsmodels.tsa.stattools import acf

END = "2025-10-26T06:00:00Z"


def ms(time):
    return round(datetime.fromisoformat(time).timestamp() * 1000)


def names(answer):
    return [item["name"] for item in answer["items"]]


def test_the_plant_counts_its_parts_and_its_open_alarms(live, site):
    newest = {(alarm["source"], alarm["name"]): alarm for alarm in site.records("alarm")}
    active = sum(alarm["active"] for alarm in newest.values())
    expected = {"name": "north", "timezone": "Europe/Oslo", "simulated": False, "problem": None, "commands": "open"}
    expected |= {"estimators": 2, "balances": 1, "tags": 8}
    expected["alarms"] = {"active": active, "unacknowledged": active, "priority": "high"}
    assert expected.items() <= live.api("plant").items()
    alarms = live.api("alarms")["alarms"]
    assert {(alarm["source"], alarm["name"]): alarm for alarm in alarms} == newest
    assert alarms[0]["name"] == "kla_ref_low"


def test_estimators_come_worst_first_with_their_newest_value_and_trend(live, site):
    answer, records = live.api("estimators"), site.records("estimate", "tank")
    tank, quiet = answer["items"]
    assert (tank["name"], tank["alarm"], quiet["alarm"], quiet["state"]) == ("tank", "high", "medium", "held")
    assert records[-1]["values"]["kla_ref"].items() <= tank.items()
    assert (tank["label"], tank["limits"]) == ("Oxygen transfer", {"low": 8, "high": None})
    values = {ms(record["time"]): record["values"]["kla_ref"]["value"] for record in records}
    assert tank["trend"]["time"][-1] == ms(END)
    assert tank["trend"]["value"] == pytest.approx([values[time] for time in tank["trend"]["time"]])


def test_a_list_is_searched_and_paged_but_counts_all(live):
    found = live.api("tags?search=air_&offset=1&limit=2")
    assert names(found) == [name for name in names(live.api("tags")) if "AIR_" in name][1:3]
    assert (found["total"], sum(found["counts"].values())) == (4, 8)


def test_a_tag_has_its_last_value_its_age_and_its_health(live, site):
    tags = {tag["name"]: tag for tag in live.api("tags")["items"]}
    silent = tags["AIR_2"]
    assert (silent["state"], silent["time"], silent["unit"]) == ("stale", "2025-10-26T03:00:00Z", site.markup)
    assert silent["value"] == site.data.AIR_2.dropna().iloc[-1]
    assert silent["age"] == ms(live.api("plant")["time"]) - ms(silent["time"])
    assert silent["used_by"] == [{"kind": "estimate", "name": "quiet"}]
    assert (tags["AIR_B"]["state"], tags["DO"]["state"]) == ("suspect", "ok")


def test_a_balance_has_its_newest_record_and_its_alarm(live, site):
    record, (row,), full = site.records("balance")[-1], live.api("balances")["items"], live.api("balances/air")
    assert (row["state"], row["suspects"], row["check"]) == ("failed", record["suspects"], record["checks"]["global"])
    assert (full["record"], full["equations"]) == (record, ["AIR + AIR_B + AIR_C = AIR_TOTAL"])
    assert [alarm["name"] for alarm in full["alarms"]] == ["meter"]


def test_the_fit_is_of_the_newest_window(live, site):
    answer = live.api("estimators/tank")
    assert answer["record"] == site.records("estimate", "tank")[-1]
    times, (output,) = answer["fit"]["time"], answer["fit"]["outputs"]
    assert (times[0], times[-1]) == (ms(END) - answer["window"], ms(END))
    assert output["measured"] == pytest.approx(site.data.DO[:END][-len(times) :].tolist())
    errors = np.array(output["measured"], float) - np.array(output["predicted"], float)
    assert 0.02 < np.nanstd(errors) < 0.1, "the probe's noise is 0.04"
    residuals, correlation = np.array(output["residual"], float), output["autocorrelation"]
    assert correlation["lag"] == [60_000 * lag for lag in range(1, 21)]
    assert correlation["value"] == pytest.approx(acf(residuals[np.isfinite(residuals)], nlags=20)[1:], abs=0.03)


def test_a_history_holds_each_record_with_its_reason_and_the_alarms(live, site):
    history, records = live.api("history/estimate/quiet?points=all"), site.records("estimate", "quiet")
    assert history["time"] == [ms(record["time"]) for record in records]
    assert (history["first"], history["last"], history["stride"]) == (records[0]["time"], END, 1)
    for name, column in history["values"].items():
        entries = [record["values"][name] for record in records]
        for field in ("value", "low", "high", "status"):
            assert column[field] == pytest.approx([entry[field] for entry in entries])
        reasons = [None if place is None else history["reasons"][place] for place in column["reason"]]
        assert reasons == [entry.get("reason") for entry in entries]
    (stale,) = (alarm for alarm in history["alarms"] if alarm["name"] == "stale")
    assert (stale["raised"], stale["cleared"]) == (ms(site.records("alarm", "AIR_2")[0]["time"]), None)


def test_a_period_includes_both_ends_and_is_thinned_from_the_newest(live, site):
    period = f"history/balance/air?from=2025-10-26T03:00:00+02:00&to={ms('2025-10-26T05:00:00Z')}"
    records = [record for record in site.records("balance") if "2025-10-26T01" < record["time"] < "2025-10-26T05:01"]
    whole, thinned = live.api(period), live.api(f"{period}&points=6")
    column = whole["values"]["AIR_B"]
    assert column["measured"] == pytest.approx([record["values"]["AIR_B"]["measured"] for record in records])
    assert column["suspect"] == ["AIR_B" in record["suspects"] for record in records]
    assert (thinned["stride"], thinned["time"]) == (3, whole["time"][1::3])


@pytest.mark.parametrize(("kind", "source"), [("estimate", "tank"), ("balance", "air"), ("probe", "tank")])
def test_the_pages_of_records_add_up_to_what_was_published(live, site, kind, source):
    records, start = [], ""
    while start is not None:
        page = live.api(f"records/{kind}/{source}?limit=20&from={start}")
        records, start = records + page["records"], page["next"]
    assert records == site.records(kind, source)


def test_the_alarm_history_is_paged_newest_first_and_searched(live, site):
    records, before = [], ""
    while before is not None:
        page = live.api(f"alarms/history?limit=2&before={before}")
        records, before = records + page["records"], page["next"]
    assert records == site.records("alarm")[::-1]
    assert live.api("alarms/history?search=AIR/MET")["records"] == site.records("alarm", "air")[::-1]


def test_a_wrong_request_is_told_the_cure(live):
    for path, status, cure in [
        ("estimators/tnak", 404, "Did you mean 'tank'"),
        ("history/balance/tank", 404, "no balance 'tank'"),
        ("tags?limt=1", 400, "Did you mean 'limit'"),
        ("tags?limit=1001", 400, "from 1 to 1000"),
        ("plant?x=1", 400, "takes none"),
        ("history/estimate/tank?points=1", 400, "from 2 to 10000"),
        ("history/estimate/tank?from=2025-10-26T02:30", 400, "give a time such as"),
    ]:
        assert cure in live.api(path, status)["error"]
    assert live.service.get("/static/views.py")[0] == 404

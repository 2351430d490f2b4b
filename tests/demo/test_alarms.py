import io

import pytest
from rich.console import Console

from softgauge.demo.plant import Scenario, SimulatedPlant, plant_document, simulate
from softgauge.demo.view import _Lines, _Screen
from support.engine import run


@pytest.fixture(scope="module")
def alarms():
    document = plant_document(Scenario())
    document["estimator"]["tank"]["constants"]["air_exponent"] = 1
    return run(document, simulate(Scenario(), 72)[0], "alarm")


def test_the_upset_and_the_meter_fault_each_raise_their_alarm_and_no_other(alarms):
    upset, fault = (alarm for alarm in alarms if alarm["event"] == "raised")
    assert (upset["name"], upset["cause"]) == ("kla_ref_shift", "process")
    assert "2025-03-04T06:00" < upset["time"] < "2025-03-04T08:01"
    assert (fault["source"], fault["cause"]) == ("air", "meter")
    assert "2025-03-05T06:00" < fault["time"] < "2025-03-05T07:01"
    assert all("AIR_B" in alarm["tags"] for alarm in alarms if alarm["id"] == fault["id"])


def test_both_views_show_an_alarm_and_the_screen_drops_it_when_it_clears(alarms, capsys):
    _Lines(Scenario()).alarm(alarms[0])
    assert f"ALARM tank/kla_ref_shift raised: {alarms[0]['message']}" in capsys.readouterr().out
    screen = _Screen(Scenario())
    screen.reading(SimulatedPlant(Scenario()).step())
    for active in (True, False):
        screen.alarm({**alarms[0], "active": active})
        Console(file=(page := io.StringIO()), width=80).print(screen)
        assert (alarms[0]["message"] in " ".join(page.getvalue().split())) == active

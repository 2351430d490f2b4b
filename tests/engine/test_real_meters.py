"""The meter alarm on pumped lines, with the simulator of benchmarks/meters.py."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from softgauge.engine.engine import Engine
from softgauge.engine.saving import restore, save
from softgauge.plant import parse_plant

bench = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "meters.py")))
Fault, GOOD = bench.Fault, bench.METERS["good"]


def new_engine():
    return Engine(parse_plant(bench.PLANT))


def steady(days=3):
    """Lines that never stop, read with just the stated noise."""
    rng, count = np.random.default_rng(0), days * 288
    lines = [900, 2500, 2100] * np.exp(0.1 * rng.normal(size=(count, 3)))
    return np.column_stack((lines, lines.sum(axis=1))) * rng.normal(1, 0.005, (count, 4))


def watch(*faults, seed=0, days=7, meters=GOOD):
    return bench.alarms_of(bench.simulate(seed, days, meters, faults))


def raised_at(alarms):
    return [bench.hour_of(alarm) for alarm in bench.raised(alarms)]


def within_the_hour(*hours):
    return pytest.approx([hour + 0.5 for hour in hours], abs=0.5)


@pytest.mark.parametrize("in_a_row", [1, 2, 3])
def test_each_stray_is_counted_and_none_raises_an_alarm(in_a_row):
    readings, engine, starts = steady(), new_engine(), range(100, 800, 50)
    for start in starts:
        readings[start : start + in_a_row, 3] *= 0.7
    assert bench.feed(engine, readings) == []
    assert engine.refused["stray"] == in_a_row * len(starts)


def test_a_lasting_fault_is_not_taken_for_strays_but_a_stray_within_it_is():
    readings, engine = steady(), new_engine()
    readings[400:, 1] *= 0.7
    readings[600, 1] /= 0.7
    alarms = bench.feed(engine, readings)
    assert (raised_at(alarms), engine.refused["stray"]) == (within_the_hour(400 / 12), 1)
    assert int(re.search(r"LINE_2 reads (\d+)% low", alarms[-1]["message"])[1]) == pytest.approx(30, abs=1)
    assert alarms[-1]["check"] == "Check that meter, and look for a leak or an unmetered flow."


def test_a_meter_that_is_wrong_at_every_other_sample_is_not_screened_for_ever():
    readings = steady()
    readings[400::2, 1] *= 0.7
    assert 400 / 12 < raised_at(bench.alarms_of(readings))[0] < 400 / 12 + 10


@pytest.mark.parametrize("kind", bench.METERS)
def test_healthy_meters_are_silent_once_a_day_of_flows_has_been_seen(kind):
    assert [hour for hour in raised_at(watch(days=14, meters=bench.METERS[kind])) if hour > 24] == []


def test_offsets_that_show_while_all_pumps_rest_are_no_fault():
    readings = steady()
    readings[500:560] = np.random.default_rng(1).normal([3, 6, 5, 2], 0.5, (60, 4))
    assert bench.alarms_of(readings) == []


@pytest.mark.parametrize("first", [Fault("LINE_1", 0.6, 60), Fault("LINE_1", 0.6, 105), Fault("LINE_2", 0.8, 60)])
def test_a_second_fault_is_raised_anew_and_its_end_leaves_the_first_standing(first):
    alarms = watch(first, Fault("LINE_2", 0.3, 108, 132))
    assert raised_at(alarms) == within_the_hour(first.start, 108)
    assert [alarm["tags"] for alarm in alarms if bench.hour_of(alarm) < 130][-1] == ["LINE_2"]
    assert (alarms[-1]["active"], alarms[-1]["tags"]) == (True, [first.tag])


@pytest.mark.parametrize("factor", [0.0, 0.2, 1.5])
def test_a_wrong_meter_on_a_pump_that_stops_and_starts_is_one_alarm_until_it_is_mended(factor):
    alarms = watch(Fault("LINE_2", factor, 60, 132))
    assert raised_at(alarms) == within_the_hour(60)
    assert all("LINE_2" in alarm["tags"] for alarm in alarms)
    assert (alarms[-1]["event"], bench.hour_of(alarms[-1])) == ("cleared", pytest.approx(133, abs=1))


def test_a_drift_is_one_alarm():
    alarms = watch(Fault("LINE_2", 0.7, 60, ramp=24), meters=bench.METERS["worn"])
    assert (len(raised_at(alarms)), alarms[-1]["tags"]) == (1, ["LINE_2"])


def test_neither_batches_nor_restarts_change_the_alarms_or_the_count():
    readings = bench.simulate(0, 4, GOOD, [Fault("LINE_1", 0.6, 50), Fault("LINE_2", 0.0, 60, 80)])
    whole, engine, alarms, strays = new_engine(), new_engine(), [], 0
    for first in range(0, len(readings), 7):
        alarms += bench.feed(engine, readings[first : first + 7], first)
        strays, parts, engine = strays + engine.refused["stray"], list(save(engine)), new_engine()
        restore(engine, parts)
    assert (alarms, strays) == (bench.feed(whole, readings), whole.refused["stray"])
    assert raised_at(alarms) == within_the_hour(50, 60)

"""Activated sludge plants that break the model's assumptions, one way at a time. They share no code with it."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from simulator import Plant, draw, record
from watching import watch

PLAIN = Plant(seed=3, days=3, exponent=0.8)


@functools.cache
def recorded(**changes):
    plant = replace(PLAIN, **changes)
    return plant, *record(plant)


def watched(constants=None, **changes):
    return watch(*recorded(**changes), air_exponent=PLAIN.exponent, **(constants or {}))


def assert_true(kla, within, share=0.8):
    given = kla.dropna(subset="value")
    assert len(given) > share * len(kla)
    assert (given.value / given.true).median() == pytest.approx(1, abs=within)
    assert given.true.between(given.low, given.high).mean() > 0.95
    assert (given.high <= 2.0001 * given.low).all()


@pytest.mark.parametrize(
    ("changes", "within"),
    [
        ({}, 0.07),
        ({"dead_time_s": 120}, 0.07),
        ({"cells": 2}, 0.1),
        ({"cells": 3}, 0.12),
        ({"logging": "deadband", "eddy_s": 40}, 0.1),
        ({"logging": "swinging_door"}, 0.12),
        ({"logging": "mean", "air_skew_s": 45, "do_digits": 1}, 0.1),
        ({"step_min": 5, "control": "timer", "half_period_min": 30}, 0.12),
        ({"control": "ammonia_cycles"}, 0.2),
    ],
    ids=str,
)
def test_the_limits_hold_the_true_kla_and_no_alarm_is_raised(changes, within):
    found = watched(**changes)
    assert_true(found.kla.loc[1:], within, 0.5 if changes.get("control") == "ammonia_cycles" else 0.8)
    assert found.alarms == []


def test_a_dead_time_is_learned_and_a_stated_one_is_kept():
    learned = watched({"probe_lag": "30s"}, dead_time_s=120).estimates[-1]["constants"]
    assert learned["dead_time"] * 3600 == pytest.approx(120, abs=20)
    stated = watched({"dead_time": "2min", "cells": 1}, dead_time_s=120)
    assert stated.estimates[-1]["constants"]["dead_time"] == 2 / 60
    assert_true(stated.kla.loc[1:], 0.05)
    assert (stated.kla.high / stated.kla.low).median() < 1.25


def test_a_stepped_plant_has_a_value_within_three_hours():
    kla = watch(*recorded(dead_time_s=120)).kla.dropna(subset="value")
    assert kla.index[0] <= 3 / 24
    assert kla.low.iloc[0] < kla.true.iloc[0] < kla.high.iloc[0]


@pytest.mark.parametrize("logging", ["snapshot", "deadband", "swinging_door"])
@pytest.mark.parametrize("control", ["constant", "ammonia_cascade"])
def test_air_that_only_follows_the_load_gives_no_value_however_it_is_compressed(control, logging):
    found = watched(control=control, logging=logging, do_noise=0.025)
    assert all(value["value"] is None for estimate in found.estimates for value in estimate["values"].values())
    reasons = found.kla.reason.loc[1:]
    assert reasons.str.contains("only followed the load").mean() > 0.5
    assert (reasons.str.contains("compresses").mean() > 0.5) == (logging != "snapshot")


@pytest.mark.parametrize("minutes", [15, 60])
def test_a_coarse_record_is_declined_with_the_cure(minutes):
    found = watched(step_min=minutes, control="timer", half_period_min=45, days=8)
    assert found.kla.value.isna().all()
    assert "Log AIR and DO every 1min" in found.kla.reason.iloc[-1]
    assert found.alarms == []


@pytest.mark.parametrize(("tag", "value"), [("DO", 9.0), ("DO", 2.0), ("AIR", 0.0), ("AIR", 9e4)])
@pytest.mark.parametrize("first", [20, 100, 2000])
def test_a_stuck_or_absurd_hour_poisons_nothing(tag, value, first):
    plant, data, truth = recorded()
    data = data.copy()
    data.loc[data.index[first : first + 55], tag] = value
    found = watch(plant, data, truth, air_exponent=PLAIN.exponent)
    assert_true(found.kla.loc[1.7:], 0.08)
    assert found.alarms == []
    assert max(estimate["values"]["our"]["value"] or 0 for estimate in found.estimates) < 300


def test_a_fouling_probe_leaves_the_level_within_its_limits():
    assert_true(watched(probe_fouling=(1, 0.04, 9)).kla.loc[1:], 0.12)


def test_the_change_is_far_narrower_than_the_level_and_holds_a_true_fall():
    found = watch(*recorded(days=4, cells=2, dead_time_s=90, drop=(3, 0.25)))
    before, after = (found.estimates[place]["values"] for place in (3 * 96 - 1, -1))
    assert before["kla_change"]["low"] < 0 < before["kla_change"]["high"]
    assert after["kla_change"]["low"] < -25 < after["kla_change"]["high"] < -15
    assert (
        np.ptp([before["kla_change"][end] for end in ("low", "high")])
        < 40 * np.log(found.kla.high / found.kla.low).iloc[280]
    )
    assert [alarm["name"] for alarm in found.alarms] == ["kla_ref_shift"]


def test_what_limits_the_accuracy_is_named_with_its_cure():
    plant, data, truth = recorded(logging="deadband", eddy_s=40)
    cures = " ".join(part.cure for part in watch(plant, data, truth).engine.accuracy("zone")["kla_ref"])
    for words in ("State air_exponent", "State cells", "State dead_time", "Turn compression off for AIR and DO"):
        assert words in cures
    known = watched({"cells": 1, "dead_time": "0s"}).engine.accuracy("zone")["kla_ref"]
    assert not any(word in part.cure for part in known for word in ("cells", "dead_time", "exponent", "compression"))


def test_steps_of_three_readings_are_declined_as_they_would_read_far_too_high():
    plant = replace(draw(2088), days=3)
    kla = watch(plant, *record(plant)).kla.loc[1:]
    assert (plant.control, plant.half_period_min, plant.step_min) == ("stepped", 15, 5)
    assert kla.value.isna().all()
    assert "Log AIR and DO every 1min" in kla.reason.iloc[-1]

from dataclasses import replace

import numpy as np
import pytest

from softgauge.demo.plant import HEALTHY, plant_document, simulate
from support.engine import hours, run, series


def track(length, edit=None, constants=None, **scenario):
    scenario = replace(HEALTHY, **scenario)
    data, truth = simulate(scenario, length)
    document = plant_document(scenario)
    document["estimator"]["tank"]["constants"] |= {"air_exponent": 1} if constants is None else constants
    if edit:
        edit(data, document, truth)
    records = run(document, data)
    kla = series(records, "kla_ref")
    kla["truth"] = truth.kla_ref
    kla["covered"] = (kla.low <= kla.truth) & (kla.truth <= kla.high)
    kla["error"] = (kla.value / kla.truth - 1).abs()
    return kla, records, truth


def test_kla_and_uptake_follow_a_fouling_tank():
    figures = []
    for seed in range(6):
        kla, records, truth = track(48, seed=seed, fouling_per_day=0.04)
        uptake_error = (series(records, "our").value[hours(6) :] / truth.our - 1).abs()
        figures.append((kla.error[hours(6) :].median(), uptake_error.median(), kla.covered[hours(6) :].mean()))
    error, uptake_error, coverage = np.mean(figures, axis=0)
    assert error < 0.04
    assert uptake_error < 0.04
    assert coverage > 0.9


@pytest.mark.parametrize("load_swing", [1.0, 2.5])
def test_a_constant_setpoint_shows_nothing_and_says_what_would(load_swing):
    kla, _, _ = track(48, setpoint_step=0, load_swing=load_swing)
    assert (kla.status == "unobservable").all()
    assert "Step the DO setpoint" in kla.reason.iloc[-1]


def test_a_setpoint_signal_that_never_moves_closes_the_gate():
    def claim_constant(data, document, _):
        data["SP"] = 2.0
        document["estimator"]["tank"]["signals"]["setpoint"] = "SP"

    kla, _, _ = track(8, claim_constant)
    assert (kla.status == "unobservable").all()


def test_a_sudden_fall_is_followed_within_two_hours():
    kla, _, _ = track(36, upset_at=24.0, upset_size=0.3)
    assert kla.covered[hours(26) :].mean() > 0.9
    assert kla.error[hours(26) :].median() < 0.05


def test_the_air_exponent_and_the_probe_lag_are_learned():
    kla, records, _ = track(
        96, constants={"dead_time": "0s", "cells": 1}, air_exponent=0.72, kla_ref=6.5, probe_lag_seconds=70
    )
    learned = records[-1]["constants"]
    assert learned["air_exponent"] == pytest.approx(0.72, abs=0.07)
    assert learned["probe_lag"] * 3600 == pytest.approx(70, rel=0.2)
    # The errors of one plant are shared by all its records, and this one lies near the edge of its limits.
    assert kla.error[hours(6) :].median() < 0.1
    assert kla.covered[hours(6) :].mean() > 0.75


def test_a_gap_holds_the_value_with_widening_limits_and_names_the_tag():
    def lose_air(data, *_):
        data.loc[hours(10) : hours(16), "AIR"] = np.nan

    kla, _, _ = track(20, lose_air)
    held = kla[hours(12) : hours(16)]
    assert (held.status == "held").all()
    assert held.reason.str.contains("AIR").all()
    assert (np.diff(held.high - held.low) > 0).all()
    assert (kla.status.iloc[-1], kla.covered.iloc[-1]) == ("ok", True)


def test_spikes_and_a_coarse_probe_do_little_harm():
    def spoil(data, *_):
        data["DO"] = data.DO.round(1)
        data.loc[data.index[100::97], "DO"] += 4

    kla, _, _ = track(36, spoil)
    assert kla.error[hours(8) :].median() < 0.04
    assert kla.covered[hours(8) :].mean() > 0.9


def test_units_are_converted_and_kla_is_given_at_20_degrees():
    def warm(data, document, _):
        data["FLOW"] *= 24
        data["TEMP"] = 86.0
        document["tags"] |= {"FLOW": {"unit": "m3/d", "sigma": "2%"}, "TEMP": {"unit": "degF"}}
        document["estimator"]["tank"]["signals"]["temperature"] = "TEMP"

    assert track(12, warm)[0].value.iloc[-1] * 1.024**10 == pytest.approx(track(12)[0].value.iloc[-1], rel=3e-3)


def test_do_and_air_alone_are_enough_and_the_record_states_what_was_assumed():
    def bare(_, document, __):
        document["estimator"]["tank"] |= {"signals": {"do": "DO", "air": "AIR"}, "constants": {"saturation": 8}}

    kla, records, _ = track(36, bare)
    (reference,) = {r["constants"]["air_ref"] for r in records if r["values"]["kla_ref"]["value"]}
    assert reference in (1000, 1500, 2000)
    assert kla.low.iloc[-1] < 5 * reference / 1000 < kla.high.iloc[-1]
    assert any("net oxygen demand" in note for note in records[-1]["notes"])


def test_a_batch_tank_may_state_no_washout():
    def batch(_, document, __):
        document["estimator"]["tank"]["signals"] = {"do": "DO", "air": "AIR"}

    assert track(3, batch, {"washout": 0})[1][-1]["constants"]["washout"] == 0


def test_a_dead_probe_is_named_at_a_coarse_step_too():
    def lose_probe(data, document, _):
        data["DO"] = np.nan
        document["estimator"]["tank"]["window"] = "6h"

    assert "Too few samples of DO" in track(12, lose_probe, step_seconds=900)[0].reason.iloc[-1]

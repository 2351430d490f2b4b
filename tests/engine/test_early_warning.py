"""Warnings on simulated activated sludge plants, which share no code with the product."""

import functools
from dataclasses import replace

import pytest

from simulator import Plant, draw, record
from softgauge.engine.engine import Engine
from softgauge.engine.saving import restore, save
from softgauge.plant import parse_plant
from support.engine import run, samples, series
from watching import watch

CONSTANT = Plant(seed=5, days=9, control="constant", zone=1, exponent=0.8, step_min=2, cells=2, dead_time_s=60)
ONSET = 8.4


@functools.cache
def recorded(**changes):
    plant = replace(CONSTANT, **changes)
    return plant, *record(plant)


def raised(found):
    return [event for event in found.events if event["event"] == "raised"]


def last(found, name):
    return found.estimates[-1]["values"][name]


def document(signals=None, **constants):
    signals = {"do": "DO", "air": "AIR"} | (signals or {})
    estimator = {"model": "aeration", "every": "30min", "signals": signals, "constants": {"depth": 4, **constants}}
    return {"plant": {"step": "2min"}, "tags": {"AIR": {"unit": "Nm3/h"}}, "estimator": {"zone": estimator}}


def test_at_a_constant_setpoint_it_learns_for_a_week_and_says_so_and_then_is_quiet():
    found = watch(*recorded(), "ammonia", "flow")
    demand = series(found.estimates, "air_demand")
    assert "still learning what is usual for this plant, and is 49% done" in demand.reason.iloc[168]
    assert set(demand.status[: 7 * 48]) == {"unobservable"}
    assert set(demand.status[7 * 48 + 1 :]) == {"ok"}
    assert demand.value.abs().median() < 6
    assert (raised(found), last(found, "kla_ref")["value"]) == ([], None)


def test_a_loss_of_transfer_is_found_without_kla_with_its_true_size_and_both_causes():
    found = watch(*recorded(drop=(ONSET, 0.25)), "ammonia")
    (alarm,) = raised(found)
    assert (alarm["name"], alarm["cause"], alarm["details"]["changed"]) == ("air_demand_rise", "process", None)
    assert 24 * (alarm["day"] - ONSET) < 3
    assert "Either oxygen transfer has fallen, or the load has risen" in alarm["check"]
    assert series(found.estimates[-24:], "air_demand").value.median() == pytest.approx(100 * 0.75**-1.25 - 100, abs=12)


def test_ammonia_marks_a_toxic_load_even_from_a_late_analyser():
    plant, data, truth = recorded(toxic=ONSET)
    (alarm,) = raised(watch(plant, data.assign(NH4=data.NH4.shift(10)), truth, "ammonia"))
    assert (alarm["name"], alarm["priority"], 24 * (alarm["day"] - ONSET) < 3) == ("air_demand_fall", "high", True)
    assert "Ammonia rose" in alarm["message"]
    assert "toxic load" in alarm["check"]
    assert "cleaned" not in alarm["message"]


def test_a_stated_delay_puts_the_analyser_back_in_step():
    data, plant = recorded()[1], document({"ammonia": "NH4"})
    prompt = series(run(plant, data), "air_demand").value
    plant["tags"]["NH4"] = {"delay": "1h"}
    late = series(run(plant, data.assign(NH4=data.NH4.shift(30))), "air_demand").value
    assert list(late.shift(-2)[-40:-2]) == pytest.approx(list(prompt[-40:-2]), abs=0.5)


def test_a_silent_analyser_holds_the_value_and_is_named():
    data = recorded()[1].copy()
    data.loc[data.index[-120:], "NH4"] = None
    entry = run(document({"ammonia": "NH4"}), data)[-1]["values"]["air_demand"]
    assert (entry["status"], "Too few samples of NH4" in entry["reason"]) == ("held", True)


def test_where_kla_is_seen_one_upset_makes_one_alarm_that_names_the_transfer():
    found = watch(*recorded(control="stepped", step_min=1, drop=(ONSET, 0.25)), "ammonia")
    first, second = raised(found)
    assert (first["about"], second["about"], second["folded_under"]) == ("air_demand", "kla_ref", first["id"])
    told = [event for event in found.events if event["id"] == first["id"]][-1]
    assert (told["details"]["changed"], told["check"].startswith("Check the diffusers")) == ("kla_ref", True)
    assert last(found, "air_demand")["low"] > 10


def test_where_kla_has_not_moved_the_alarm_names_the_uptake():
    plant, data, truth = recorded(control="stepped", step_min=1, toxic=ONSET)
    engine = watch(plant, data[: 8 * 1440], truth, "ammonia").engine
    engine.supervisor.estimators["zone"]._states["our"].restart()  # so that the air's alarm is the first
    records = engine.feed(*samples(engine, data[8 * 1440 :]))
    alarms = [r for r in records if r["kind"] == "alarm" and r["name"] == "air_demand_fall"]
    assert [alarm["details"]["changed"] for alarm in alarms] == [None, "our"]
    assert "Oxygen transfer has not changed" in alarms[-1]["message"]


def test_two_tanks_that_one_toxic_load_reaches_make_one_alarm_with_the_other_folded():
    plant = document({"ammonia": "NH4"})
    plant["estimator"]["twin"] = plant["estimator"]["zone"]
    first, second = run(plant, recorded(toxic=ONSET)[1], "alarm")
    assert (first["folded_under"], second["source"], second["folded_under"]) == (None, "twin", first["id"])


@pytest.mark.parametrize("control", ["constant", "ammonia_cascade", "timer"])
def test_off_gas_gives_kla_and_the_efficiency_under_any_control(control):
    plant, data, truth = recorded(control=control, days=2)
    found = watch(plant, data, truth, "offgas", clean_efficiency=25)
    kla = found.kla.loc[0.5:]
    assert (kla.value / kla.true).median() == pytest.approx(1, abs=0.05)
    assert kla.true.between(kla.low, kla.high).all()
    assert raised(found) == []
    air_ref = found.estimates[-1]["constants"]["air_ref"]
    standard = 100 * kla.true.iloc[-1] * 9.092 * (1 + 0.03858 * plant.depth) * 1333 / (299 * air_ref)
    assert last(found, "alpha_f")["low"] < standard / 25 < last(found, "alpha_f")["high"]
    if control != "timer":
        gas = data.OFFGAS_O2[-720:].median() / 100
        removed = 100 * (0.2095 - gas) / (0.2095 * (1 - gas))
        assert series(found.estimates[-48:], "transfer_efficiency").value.median() == pytest.approx(removed, rel=0.06)


def test_off_gas_without_a_volume_or_a_standard_unit_is_refused_with_the_cure():
    with pytest.raises(ValueError, match=r"needs volume\. Add volume"):
        Engine(parse_plant(document({"offgas": "GAS"})))
    with pytest.raises(ValueError, match=r"tags\.AIR\.unit: .*Nm3/h"):
        Engine(parse_plant(document({"offgas": "GAS"}, volume=100) | {"tags": {}}))


def test_slow_fouling_is_given_with_its_rate_and_its_cost():
    changes = {"control": "stepped", "days": 16, "fouling_per_day": 0.01, "swing": 0.08}
    found = watch(*recorded(**changes), blower_power="40 kW", energy_price=0.2)
    assert [alarm["name"] for alarm in raised(found)] == ["kla_ref_drift"]
    trend, air = last(found, "kla_trend"), last(found, "extra_air")["value"]
    assert trend["low"] < -1 < trend["high"] < -0.3
    assert air == pytest.approx(100 * 0.99 ** (-15.25 / 0.8) - 100, abs=6)
    assert last(found, "extra_energy")["value"] == pytest.approx(24 * 40 * air / 100)
    assert last(found, "extra_cost")["value"] == pytest.approx(0.2 * 24 * 40 * air / 100)


def test_a_new_price_or_analyser_costs_the_estimator_nothing_that_it_has_learned():
    data = recorded(control="stepped", days=16, fouling_per_day=0.01, swing=0.08)[1][:2880]
    expected, engine = run(document(), data)[-1], Engine(parse_plant(document()))
    later = document(blower_power=40, energy_price=0.2), document({"ammonia": "NH4"}, blower_power=40, energy_price=0.3)
    for part, plant in zip((data[:1440], data[1440:2160]), later, strict=True):
        engine.feed(*samples(engine, part))
        engine, before = Engine(parse_plant(plant)), engine
        assert restore(engine, save(before)) == []
    record = (engine.feed(*samples(engine, data[2160:])) + engine.flush())[-1]
    assert record["values"]["kla_change"] == pytest.approx(expected["values"]["kla_change"])
    assert record["values"]["extra_cost"]["value"] == pytest.approx(0.3 * record["values"]["extra_energy"]["value"])


def test_a_probe_that_fouls_is_named_against_its_neighbour_and_not_as_the_process():
    found = watch(*recorded(days=13, probe_fouling=(7, 0.05, 12)), "ammonia", "do_neighbour")
    (alarm,) = raised(found)
    assert (alarm["name"], alarm["cause"], alarm["tags"]) == ("do_probe", "meter", ["DO", "DO_2"])
    assert 8.5 < alarm["day"] < 10.5


def test_a_probe_that_slows_is_named_in_place_of_the_diffusers():
    found = watch(*recorded(control="stepped", step_min=1, days=12, probe_fouling=(4, 0.005, 99), film_lag_s=600))
    ((key, finding),) = found.engine.supervisor.book.active()
    assert (key[1], finding.tags, "answers more slowly" in finding.message) == ("do_probe", ("DO",), True)
    assert "fouled" in found.estimates[-1]["notes"][-1]


def test_a_leap_with_less_air_and_no_more_ammonia_is_a_cleaned_probe():
    found = watch(*recorded(step_min=1, probe_fouling=(-60, 0.005, ONSET)), "ammonia")
    (alarm,) = raised(found)
    assert (alarm["name"], alarm["cause"], alarm["priority"]) == ("do_probe", "meter", "low")
    assert "had read about" in alarm["message"]


def test_any_model_can_have_a_usual_value():
    model = {
        "inputs": ["load"],
        "outputs": {"blown": "load"},
        "usual": {"effort": {"of": "blown", "rises_with": ["load / (1 + load)"], "on_rise": "Look at the <fan>."}},
    }
    estimator = {"model": "fan", "signals": {"blown": "AIR", "load": "NH4"}, "limits": {"effort": {"high": 20}}}
    plant = {"plant": {"step": "2min"}, "model": {"fan": model}, "estimator": {"fan": estimator}}
    alarms = {a["name"]: a for a in run(plant, recorded(drop=(ONSET, 0.25))[1], "alarm") if a["cause"] == "process"}
    assert (alarms["effort_rise"]["check"], "effort_high" in alarms) == ("Look at the <fan>.", True)
    model["usual"]["effort"]["given"] = ["lod"]
    with pytest.raises(ValueError, match=r"model\.fan\.usual\.effort\.given: 'lod' .* Did you mean 'load'"):
        parse_plant(plant)


def toxic_with(**changes):
    """The toxic load, with columns changed from its onset on."""
    plant, data, truth = recorded(toxic=ONSET, step_min=1)
    data, after = data.copy(), data.index[round(ONSET * 1440) :]
    for tag, change in changes.items():
        data.loc[after, tag] = change(data.loc[after, tag])
    return watch(plant, data, truth, "ammonia")


def test_a_toxic_load_whose_ammonia_comes_late_is_not_taken_for_a_cleaned_probe():
    usual = recorded(step_min=1)[1].NH4
    found = toxic_with(NH4=lambda ammonia: ammonia.shift(180).fillna(usual))
    assert [alarm["name"] for alarm in raised(found)] == ["air_demand_fall"]
    assert found.events[-1]["priority"] == "high"


def test_an_analyser_that_is_pinned_at_the_end_of_its_scale_clears_no_alarm():
    found = toxic_with(NH4=lambda ammonia: ammonia.clip(upper=6))
    assert found.engine.supervisor.book.is_active("zone", "air_demand_fall")


def test_more_air_with_next_to_no_oxygen_is_found_at_once():
    plant, data, truth = recorded()
    data, after = data.copy(), data.index[round(ONSET * 720) :]
    data.loc[after, ["AIR", "DO"]] *= [1.4, 0.02]
    alarm = next(alarm for alarm in raised(watch(plant, data, truth)) if alarm["cause"] == "process")
    assert (alarm["name"], 24 * (alarm["day"] - ONSET) < 3) == ("air_demand_rise", True)


def test_an_alarm_outlasts_a_clock_that_steps_back_and_ends_honestly_after_a_week():
    plant, data, truth = recorded(days=16, drop=(ONSET, 0.25))
    engine = watch(plant, data[: 9 * 720], truth, "ammonia").engine
    records = engine.rewind(engine.time - 3_600_000) + engine.feed(*samples(engine, data[9 * 720 - 30 :]))
    (end,) = (record for record in records if record.get("about") == "air_demand")
    assert (end["event"], end["time"][:10], "now taken as usual" in end["message"]) == ("cleared", "2025-03-18", True)


def test_a_neighbour_that_falls_silent_ends_the_probes_alarm():
    plant, data, truth = recorded(days=13, probe_fouling=(7, 0.05, 12))
    found = watch(plant, data.assign(DO_2=data.DO_2[: 10 * 720])[: 12 * 720], truth, "do_neighbour")
    assert [event["event"] for event in found.events if event["name"] == "do_probe"][-1] == "cleared"


def test_a_dead_off_gas_analyser_gives_no_kla_and_is_named():
    plant, data, truth = recorded(days=2)
    found = watch(plant, data.assign(OFFGAS_O2=data.OFFGAS_O2 - 18), truth, "offgas")
    assert found.kla.value.isna().all()
    assert [(alarm["source"], alarm["name"]) for alarm in raised(found)] == [("OFFGAS_O2", "out_of_range")]


def test_a_tank_that_is_mostly_without_air_raises_nothing_for_its_probes_or_its_weekend():
    plant = replace(draw(3008), days=14)
    found = watch(plant, *record(plant), "ammonia", "do_neighbour")
    assert plant.control == "ammonia_cycles"
    assert [alarm["name"] for alarm in raised(found) if alarm["source"] == "zone"] == []

import tomllib

import numpy as np
import pytest

from softgauge.engine.engine import Engine
from softgauge.estimation.window.chosen_fit import ChosenFit
from softgauge.plant import parse_plant
from support.engine import run, samples
from support.tanks import TANKS, tanks_data, true_kla


def document(threads):
    """Three fleets: the usual, one with a longer window, and one whose fit runs in Python."""
    plant = tomllib.loads(TANKS) | {"plant": {"threads": threads}}
    plant["estimator"] |= {"tank4": {"window": "3h"}, "tank7": {"objective": "relative_sum_of_squares"}}
    return plant


@pytest.fixture(scope="module")
def records():
    return run(document(1), tanks_data())


def test_each_tank_of_a_fleet_finds_its_own_kla(records):
    newest = {record["source"]: record["values"]["kla_ref"]["value"] for record in records}
    assert newest == pytest.approx({f"tank{n}": true_kla(n) for n in range(1, 21)}, rel=0.08)


@pytest.mark.parametrize("threads", [2, 7])
def test_the_number_of_threads_changes_no_digit(records, threads):
    assert run(document(threads), tanks_data()) == records


@pytest.mark.parametrize("n", [1, 9, 20])
def test_a_tank_among_others_gives_what_it_gives_alone(records, n):
    alone = tomllib.loads(TANKS.replace("1..20", f"{n}..{n}"))
    assert run(alone, tanks_data()) == [record for record in records if record["source"] == f"tank{n}"]


def test_a_tank_that_fails_or_falls_silent_leaves_no_trace_in_the_next():
    data = tanks_data().copy()
    data.iloc[200:400, data.columns.get_loc("AIR_1")] = 1e25
    data.iloc[:500, data.columns.get_loc("DO_2")] = float("nan")
    together, alone = (run(tomllib.loads(TANKS.replace("1..20", tanks)), data) for tanks in ("1..3", "3..3"))
    assert together[2::3] == alone


def test_an_error_in_one_chosen_fit_costs_no_other_tank_its_record(monkeypatch):
    plant = tomllib.loads(TANKS.replace("1..20", "1..3") + 'objective = "absolute"')
    data, failed = tanks_data()[:180], []
    expected = [record for record in run(plant, data) if record["source"] != "tank2"]
    solve, second = ChosenFit.solve, data.DO_2.to_numpy()

    def failing_for_the_second(fit, work):
        if np.isin(work.window.readings[-20:], second).all():
            raise ArithmeticError
        solve(fit, work)

    monkeypatch.setattr(ChosenFit, "solve", failing_for_the_second)
    engine = Engine(parse_plant(plant))
    engine.on_error = lambda source, _: failed.append(source)
    records = engine.feed(*samples(engine, data)) + engine.flush()
    assert [record for record in records if record["source"] != "tank2"] == expected
    assert set(failed) == {"tank2"}

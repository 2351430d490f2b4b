import tomllib

import pytest

from support.engine import run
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

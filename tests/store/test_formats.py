"""Each released format has a store in `formats/`, which every later version must open whole. Never make one anew.

To add the present format's: PYTHONPATH=tests python tests/store/test_formats.py
"""

import gzip
import json
import tempfile
from pathlib import Path

import pytest

from softgauge.demo.plant import Scenario, simulate
from softgauge.plant import load_plant
from softgauge.store.folder import FILE, FORMAT
from softgauge.store.store import Event
from support.engine import hours, series
from support.solving import solving

FORMATS = Path(__file__).with_name("formats")
SCENARIO = Scenario(upset_at=40, fault_at=44, setpoint_step=0.7, fouling_per_day=0)


def make(folder):
    """It ends in a crash, with a saved state, and a journal that is solved only in part."""
    data = simulate(SCENARIO, 50)[0]
    with solving(load_plant(FORMATS / "plant.toml"), folder) as run:
        run.write(data[: hours(48)])
        run.store.append([Event("acknowledge", {"source": "tank", "name": "kla_ref_shift", "id": None})])
        run.solve()
        run.solver.save()
        run.write(data[hours(48.01) : hours(49)])
        run.solve()
        run.store.append([Event("shelve", {"source": "air", "name": "meter", "duration": 86_400_000})])
        run.write(data[hours(49.01) :])
    return (folder / FILE).read_bytes()


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_a_store_of_each_format_opens_whole_and_carries_on(number, tmp_path, caplog):
    caplog.set_level("INFO")
    (tmp_path / FILE).write_bytes(gzip.decompress((FORMATS / f"{number}.db.gz").read_bytes()))
    with solving(load_plant(FORMATS / "plant.toml"), tmp_path) as run:
        *migration, carrying_on = caplog.messages
        assert (run.store.take_damage(), carrying_on) == (None, "Carrying on from the store.")
        assert ["learn their values again" in line for line in migration] == [True] * (number == 1)
        run.solve()
        shelved_until = next(a for a in map(json.loads, run.store.alarms()) if a["name"] == "meter")["shelved_until"]
        run.write(simulate(SCENARIO, 96)[0][hours(50.01) :])
        run.solve()
        records, alarms = run.records(), {alarm["name"]: alarm for alarm in map(json.loads, run.store.alarms())}
        assert run.solver.errors == 0
    estimates = [record for record in records if record["kind"] == "estimate" and record["source"] == "tank"]
    kla = series(estimates, "kla_ref")
    assert list(kla.index) == [hours(quarter / 4) for quarter in range(4 * 96)]
    assert ((kla.low < 4) & (kla.high > 4))[hours(48) :].all()
    assert kla.value[hours(60) :].median() == pytest.approx(4, rel=0.08)
    for estimate in (estimates[4 * 53], estimates[-1]):
        assert estimate["values"]["extra_air"]["value"] == pytest.approx(25, abs=6), "the baseline stands"
    raised = [record["name"] for record in records if record["kind"] == "alarm" and record["event"] == "raised"]
    assert raised == ["kla_ref_shift", "meter"], "both are from before"
    assert (alarms["kla_ref_shift"]["active"], alarms["kla_ref_shift"]["acknowledged"]) == (True, True)
    assert (alarms["meter"]["active"], shelved_until) == (True, "2025-03-06T01:00:00Z")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, (FORMATS / f"{FORMAT}.db.gz").open("xb") as file:
        file.write(gzip.compress(make(Path(scratch)), mtime=0))

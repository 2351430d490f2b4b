import tomllib
from pathlib import Path

import pytest

from softgauge.base.errors import InputError
from softgauge.base.settings import validate
from softgauge.plant import Plant
from softgauge.service.backlog import Backlog
from softgauge.service.inbox import Inbox
from softgauge.service.plugins import check_connectors, make_connectors
from softgauge_connectors import sql

SOURCE = 'source.h = { type = "sql", url = "sqlite:///h.db", table = "t" }\n'


def plant(text):
    balance = 'tags.A.sigma = 1\ntags.B.sigma = 1\nbalance.b.equations = ["A = B"]\n'
    return validate(Plant, tomllib.loads(balance + text))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("", ["mqtt"]),
        (SOURCE, ["source.h"]),
        (SOURCE + "[mqtt]", ["mqtt", "source.h"]),
        (SOURCE + 'tags.A.topic = "a"', ["mqtt", "source.h"]),
        (sql.SAMPLE, ["source.historian", "sink.results"]),
    ],
)
def test_the_broker_is_used_only_when_something_needs_it(text, keys):
    assert list(make_connectors(plant(text), Path(), lambda name: print).by_key()) == keys


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('source.h.type = "sqll"', "source.h.type: .*Did you mean 'sql'"),
        (SOURCE + 'tags.A.source = "hh"', "tags.A.source: .*Did you mean 'h'"),
        (SOURCE.replace("table", 'pasword = "hunter2", table'), "source.h.pasword: unknown key"),
        (SOURCE.replace("sqlite:///h.db", "me:hunter2@host"), "source.h.url: is not a database's address"),
        (SOURCE.replace("sqlite:///h.db", "postgresql://me:a@hunter2@host/d"), "source.h.url: .*%40"),
        (SOURCE.replace("sqlite:///h.db", "postgresql://me:a@hunter2/b@host/d"), "source.h.url: .*%40"),
        (SOURCE.replace("table", "query"), "source.h.query: must hold :since"),
        (SOURCE.replace("table", "poll = 5, table"), 'source.h.poll: .*"30s"'),
    ],
)
def test_a_bad_table_is_refused_by_its_key_and_without_its_password(text, message):
    with pytest.raises(InputError, match=message) as refusal:
        check_connectors(plant(text), Path())
    assert "hunter2" not in str(refusal.value)


def test_backlogs_and_live_samples_are_merged_by_time():
    backlog = Backlog(inbox := Inbox())
    backlog.release()
    first, second = backlog.lane("first"), backlog.lane("second")
    first.catching_up(True)
    second.catching_up(True)
    backlog.accept(2, 50, 0.0)
    for lane, times in ((first, (10, 30)), (second, (20, 40))):
        assert not len(inbox)
        for time in times:
            lane.accept(0, time, 0.0)
        lane.catching_up(False)
    assert inbox.take()[0].time.tolist() == [10, 20, 30, 40, 50]


def test_a_dead_source_holds_the_others_only_for_a_while(monkeypatch):
    backlog, now = Backlog(inbox := Inbox()), 0
    monkeypatch.setattr("softgauge.service.backlog.monotonic", lambda: now)
    waiting = {}
    for now in (0, 59, 61, 62):
        backlog.lane("dead").catching_up(True)
        backlog.accept(0, now, 0.0)
        backlog.release()
        waiting[now] = len(inbox)
    assert waiting == {0: 0, 59: 0, 61: 3, 62: 4}


def test_a_long_backlog_flows_on_without_letting_the_present_overtake_it():
    backlog = Backlog(inbox := Inbox(), capacity=4)
    (lane := backlog.lane("slow")).catching_up(True)
    backlog.accept(1, 99, 0.0)
    for time in range(6):
        lane.accept(0, time, 0.0)
    assert inbox.take()[0].time.tolist() == list(range(6))


def test_the_manuals_connector_is_found_through_its_entry_point(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs/connectors.md").read_text()
    (tmp_path / "constant_connector.py").write_text(manual.split("```python")[1].split("```")[0])
    (info := tmp_path / "constant-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: constant\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[softgauge.connectors]\nconstant = constant_connector\n")
    monkeypatch.syspath_prepend(tmp_path)
    text = 'source.c = { type = "constant", value = 2 }\ntags.B.address = "b.pv"'
    source = make_connectors(plant(text), tmp_path, lambda name: print).sources["c"]
    assert (source.value, source.tags) == (2, [(0, "A", "A"), (1, "B", "b.pv")])

import asyncio
import logging
import threading

from softgauge.engine.engine import Engine
from softgauge.plant import parse_plant
from softgauge.service.inbox import Inbox
from softgauge.service.logs import LimitedLog
from softgauge.service.solver import Solver

PLANT = {"tags": {"A": {"sigma": 1}, "B": {"sigma": 1}}, "balance": {"b": {"equations": ["A = B"]}}}


def an_hour(start):
    inbox = Inbox()
    for minute in range(start, start + 60):
        inbox.accept(0, minute * 60_000, 10)
        inbox.accept(1, minute * 60_000, 12)
    return inbox.take()


def test_the_loop_runs_while_a_batch_is_solved_and_a_failed_batch_stops_nothing(monkeypatch):
    loop_ran = threading.Event()

    def fail(*_):
        raise ZeroDivisionError(loop_ran.wait(10))

    async def main():
        solver = Solver()
        await solver.start(parse_plant(PLANT))
        with monkeypatch.context() as patch:
            patch.setattr(Engine, "feed", fail)
            failing = asyncio.create_task(solver.feed(an_hour(0)))
            await asyncio.sleep(0.01)
            assert not failing.done()
            loop_ran.set()
            assert await failing == []
        results = await solver.feed(an_hour(60))
        solver.close()
        assert solver.errors == 1
        assert round(results[-1][0]["values"]["A"]["value"], 6) == 11

    asyncio.run(main())


def test_a_full_inbox_refuses_until_it_is_emptied():
    inbox = Inbox(capacity=2)
    for count in range(3):
        inbox.accept(0, count, count)
    assert list(inbox.take().time) == [0, 1]
    inbox.accept(0, 3, 3)
    assert list(inbox.take().time) == [3]
    assert (inbox.received, inbox.refused) == (4, {"overload": 1})


def test_a_repeating_fault_is_logged_once_an_interval_with_its_count(caplog):
    clock = iter([0, 1, 2, 3, 61])
    log = LimitedLog(logging.getLogger("test"), 60, lambda: next(clock))
    for key in "aaaba":
        log.warn(key, f"{key} 100%s.")
    assert caplog.messages == ["a 100%s.", "b 100%s.", "a 100%s. (2 more of this kind were not logged.)"]

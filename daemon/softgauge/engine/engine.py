"""Samples in, records out. `run`, `replay` and `demo` differ only in what feeds this."""

from collections import Counter

import numpy as np

from softgauge.base.arrays import Floats, Ints
from softgauge.base.durations import DAY
from softgauge.engine.alarms.supervisor import Supervisor
from softgauge.engine.alarms.tags import TagAlarms
from softgauge.engine.balancing.derived import DerivedSignals
from softgauge.engine.balancing.monitor import BalanceMonitor
from softgauge.engine.grid import NEVER, Grid, recent
from softgauge.engine.probing import Prober
from softgauge.engine.records import Record
from softgauge.engine.screening import Screen
from softgauge.engine.tracking.binding import Binder
from softgauge.engine.tracking.precompile import compile_ahead
from softgauge.engine.tracking.tracker import Tracker
from softgauge.plant import Plant

# Through a silence of the whole plant, held records go on for this long past the longest window.
_LONGEST_FILLED_GAP = DAY


class Engine:
    def __init__(self, plant: Plant) -> None:
        self.tags = plant.used_tags()
        step = plant.plant.step
        rows = self.tags + plant.derived_signals()
        index = {tag: i for i, tag in enumerate(rows)}
        binder = Binder(plant, index)
        self._trackers = [Tracker(name, plant, binder.bind(name), index) for name in plant.estimator]
        if self._trackers:
            compile_ahead()
        monitors = [BalanceMonitor(name, plant) for name in plant.balance]
        self._balances = [(monitor, np.array([index[tag] for tag in monitor.tags])) for monitor in monitors]
        derived = (DerivedSignals(monitor, index) for monitor in monitors)
        self._derived = [signals for signals in derived if signals.rows]
        self._periods = {t.every // step for t in self._trackers} | {m.every // step for m in monitors}
        longest = max([*(e.window // step for e in plant.estimator.values()), *self._periods])
        self._grid = Grid([plant.tag(tag) for tag in rows], step, plant.plant.lateness, longest + 1)
        self._screen = Screen(len(self.tags))
        tag_alarms = TagAlarms(plant, self.tags, self._grid, self._screen)
        self._supervisor = Supervisor(plant, self._trackers, monitors, tag_alarms)
        self._probers = {
            tracker.name: Prober(plant, probe, tracker, self._supervisor)
            for tracker in self._trackers
            if (probe := plant.estimator[tracker.name].probe)
        }
        self._periods |= {prober.every // step for prober in self._probers.values()}
        self._time_in_silence: int | None = None
        self._longest_gap = longest + _LONGEST_FILLED_GAP // step

    @property
    def time(self) -> int | None:
        """The plant's time: that of the newest sample, in Unix milliseconds."""
        return None if self._grid.time == NEVER else self._grid.time

    @property
    def tracked(self) -> dict[str, list[str]]:
        """Each estimator's tracked parameters, as far as it publishes them."""
        systems = {t.name: (t.binding.system, t.binding.traits.tracked) for t in self._trackers}
        return {name: [p for p in s.parameters[:count] if p in s.reported] for name, (s, count) in systems.items()}

    @property
    def refused(self) -> Counter[str]:
        return self._grid.refused

    def feed(self, tag: Ints, time: Ints, value: Floats) -> list[Record]:
        """Takes samples in their order of arrival. `tag` indexes `tags`; NaN is a sample of bad quality."""
        self._time_in_silence = None
        self._grid.add(tag, time, value)
        return self._run_to(self._grid.due)

    def flush(self) -> list[Record]:
        """Closes the grid up to the newest sample: at the end of a file, or when the bus has gone silent."""
        return self._run_to(self._grid.point_of(self._grid.time))

    def acknowledge(self, source: str, name: str, occurrence: str | None = None) -> list[Record]:
        """With an `occurrence` id, only if that is still the newest. A wrong command raises `InputError`."""
        self._supervisor.book.acknowledge(self._now, (source, name), occurrence)
        return self._supervisor.book.take()

    def shelve(self, source: str, name: str, length: int) -> list[Record]:
        """For `length` milliseconds of the plant's time; zero unshelves."""
        self._supervisor.book.shelve(self._now, (source, name), length)
        return self._supervisor.book.take()

    def set_baseline(self, source: str) -> list[Record]:
        """What an estimator or a balance shows from now on is normal."""
        self._supervisor.set_baseline(self._now, source)
        return self._supervisor.book.take()

    def note_silence(self, length: int, now: int) -> list[Record]:
        """No sample has come for `length` ms of wall time. No point closes, as a backlog may yet arrive.

        `now` is the wall clock, which dates the alarm only if no sample has ever come.
        """
        tags, book = self._supervisor.tags, self._supervisor.book
        time = self._time_in_silence = now if self.time is None else self.time + length
        book.unshelve_due(time)
        if length > tags.longest_silence():
            tags.report_silence(time, self.time, length, book)
        return book.take() + [record for p in self._probers.values() for record in p.note_silence(time, length)]

    @property
    def _now(self) -> int:
        return self._time_in_silence or self.time or 0

    def _run_to(self, last: int) -> list[Record]:
        grid = self._grid
        records: list[Record] = []
        while grid.time != NEVER and grid.closed < last:
            if grid.closed >= grid.last_sampled + self._longest_gap:
                resume = grid.next_sample_point()
                if resume is None or resume > last:
                    break
                grid.skip_to(resume)
            ends = [(grid.closed // period + 1) * period for period in self._periods]
            point = min(last, grid.last_sampled + self._longest_gap, *ends)
            first = grid.closed + 1
            grid.close(point)
            grid.refused.update(self._screen.run(grid.history, first, point))
            if point in ends:
                records += self._records_at(point)
        return records

    def _records_at(self, point: int) -> list[Record]:
        history, step = self._grid.history, self._grid.step
        time = point * step
        supervisor, records = self._supervisor, []
        supervisor.check_tags(point)
        for monitor, tags in self._balances:
            if time % monitor.every == 0:
                readings = recent(history.readings, tags, point, monitor.points)
                records.append(monitor.update(time, readings, recent(history.standing, tags, point, 1)[0]))
                supervisor.check_block(monitor, time, readings)
        if records:
            supervisor.judge_meters(time)
        due = [tracker for tracker in self._trackers if time % tracker.every == 0]
        for signals in self._derived:
            if due or time % signals.monitor.every == 0:
                signals.write(history, point)
        for tracker in due:
            supervisor.prepare(tracker, point)
            records.append(tracker.update(history, point))
            supervisor.check_estimate(tracker, time, records[-1])
            if prober := self._probers.get(tracker.name):
                prober.see(records[-1])
        records += supervisor.book.take()
        for prober in self._probers.values():
            records += prober.update(time, (point - self._grid.last_sampled) * step)
        return records

"""Samples in, records out. `run`, `replay` and `demo` differ only in what feeds this."""

from collections import Counter

import numpy as np

from softgauge.base.arrays import Floats, Ints
from softgauge.base.durations import DAY
from softgauge.engine.balancing.derived import DerivedSignals
from softgauge.engine.balancing.monitor import BalanceMonitor
from softgauge.engine.grid import NEVER, Grid, recent
from softgauge.engine.records import Record
from softgauge.engine.tracking.binding import Binder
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
        monitors = [BalanceMonitor(name, plant) for name in plant.balance]
        self._balances = [(monitor, np.array([index[tag] for tag in monitor.tags])) for monitor in monitors]
        derived = (DerivedSignals(monitor, index) for monitor in monitors)
        self._derived = [signals for signals in derived if signals.rows]
        self._periods = {t.every // step for t in self._trackers} | {m.every // step for m in monitors}
        longest = max([*(e.window // step for e in plant.estimator.values()), *self._periods])
        self._grid = Grid([plant.tag(tag) for tag in rows], step, plant.plant.lateness, longest + 1)
        self._longest_gap = longest + _LONGEST_FILLED_GAP // step

    @property
    def time(self) -> int | None:
        """The plant's time: that of the newest sample, in Unix milliseconds."""
        return None if self._grid.time == NEVER else self._grid.time

    @property
    def refused(self) -> Counter[str]:
        return self._grid.refused

    def feed(self, tag: Ints, time: Ints, value: Floats) -> list[Record]:
        """Takes samples in their order of arrival. `tag` indexes `tags`; NaN is a sample of bad quality."""
        self._grid.add(tag, time, value)
        return self._run_to(self._grid.due)

    def flush(self) -> list[Record]:
        """Closes the grid up to the newest sample: at the end of a file, or when the bus has gone silent."""
        return self._run_to(self._grid.point_of(self._grid.time))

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
            grid.close(point)
            records += self._records_at(point)
        return records

    def _records_at(self, point: int) -> list[Record]:
        history, step = self._grid.history, self._grid.step
        time = point * step
        records = []
        for monitor, tags in self._balances:
            if time % monitor.every == 0:
                readings = recent(history.readings, tags, point, monitor.points)
                records.append(monitor.update(time, readings, recent(history.standing, tags, point, 1)[0]))
        due = [tracker for tracker in self._trackers if time % tracker.every == 0]
        for signals in self._derived:
            if due or time % signals.monitor.every == 0:
                signals.write(history, point)
        return records + [tracker.update(history, point) for tracker in due]

"""Reconciled and inferred values as signals, with a value at every grid point."""

from collections.abc import Mapping

import numpy as np

from softgauge.base.arrays import Flags, Floats
from softgauge.engine.balancing.monitor import BalanceMonitor
from softgauge.engine.grid import History, recent

_NEGLIGIBLE = 1e-9  # of a value's standard error


class DerivedSignals:
    """Each point is the block's value, moved as that point's readings would move it."""

    def __init__(self, monitor: BalanceMonitor, index: Mapping[str, int]) -> None:
        self.monitor = monitor
        signals = enumerate(f"{monitor.name}.{name}" for name in monitor.names)
        self.rows = {place: index[signal] for place, signal in signals if signal in index}
        self._tags = np.array([index[tag] for tag in monitor.tags])

    def write(self, history: History, point: int) -> None:
        """Fills the newest block up to `point`. Until that block ends, the one before it lends its solution."""
        monitor = self.monitor
        if monitor.block is None:
            return
        count = (point - 1) % monitor.steps + 1
        values, fresh = self._readings(history, point, count)
        solution, block = monitor.solution, monitor.block
        sensitivity = None if solution is None else monitor.equations.sensitivity(solution)
        columns = np.arange(point - count + 1, point + 1) % history.readings.shape[1]
        for place, row in self.rows.items():
            if solution is None or sensitivity is None:
                signal, sampled = values[:, place], fresh[:, place]
            else:
                slopes = sensitivity[place]
                used = np.abs(slopes) * np.sqrt(block.variance) > _NEGLIGIBLE * solution.se[place]
                signal = solution.value[place] + (values[:, used] - block.mean[used]) @ slopes[used]
                sampled = fresh[:, used].any(axis=1) | ~used.any()
            history.standing[row, columns] = signal
            history.readings[row, columns] = np.where(sampled, signal, np.nan)

    def _readings(self, history: History, point: int, count: int) -> tuple[Floats, Flags]:
        """[point, name] for the last `count` points, and whether each is a new sample."""
        layout, points = self.monitor.layout, self.monitor.steps + 1
        tags = self._tags[layout.column]
        values, readings = (recent(ring, tags, point, points) for ring in (history.standing, history.readings))
        fresh = np.isfinite(readings)
        values[:, layout.column < 0] = np.nan
        for place in np.flatnonzero(layout.steps_per):
            at = np.flatnonzero(fresh[:, place])
            slope = np.interp(np.arange(points), at, np.gradient(readings[at, place], at)) if len(at) > 1 else np.nan
            values[:, place] = np.where(np.isnan(values[:, place]), np.nan, slope * layout.steps_per[place])
        return values[-count:], fresh[-count:]

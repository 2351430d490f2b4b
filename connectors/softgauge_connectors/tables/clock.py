"""Rows of one series to samples, across the clock changes."""

import logging
from collections.abc import Iterator, Sequence
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softgauge_connectors.samples import Samples
from softgauge_connectors.tables.times import DAY, Times, second_pass_start

_log = logging.getLogger(__name__)


class Rows(NamedTuple):
    line: NDArray[np.int64]
    earlier: Times  # differs from `later` only where the clocks change
    later: Times
    values: NDArray[np.float64]
    present: NDArray[np.bool_]

    def take(self, which: NDArray[np.bool_] | NDArray[np.intp]) -> "Rows":
        return Rows._make(column[which] for column in self)


class Series:
    """Rows that share a clock: those of one time column, or of one tag in a long table."""

    def __init__(self, tags: Sequence[int], name: str, zone: tzinfo) -> None:
        self._tags = np.array(tags, np.int64)
        self._name = name
        self._zone = zone
        self._held: list[Rows] = []
        self._direction = 0
        self._ends = (0, 0)

    def add(self, rows: Rows) -> Samples:
        """The samples at ordinary times. Those at a clock change wait for `finish`."""
        self._direction += int(np.sign(np.diff(rows.earlier)).sum())
        self._ends = (self._ends[0] or int(rows.line[0]), int(rows.line[-1]))
        plain = rows.earlier == rows.later
        if not plain.all():
            self._held.append(rows.take(~plain))
        return self._samples(rows.take(plain))

    def finish(self) -> Iterator[Samples]:
        if self._held:
            rows = Rows._make(map(np.concatenate, zip(*self._held, strict=True)))
            yield from self._place_clock_changes(rows, self._ends, newest_first=self._direction < 0)

    def _samples(self, rows: Rows) -> Samples:
        row, column = np.nonzero(rows.present)
        return Samples(self._tags[column], rows.earlier[row], rows.values[row, column])

    def _place_clock_changes(self, rows: Rows, ends: tuple[int, int], newest_first: bool) -> Iterator[Samples]:
        skipped = rows.earlier > rows.later
        self._warn_left_out(
            rows.take(skipped),
            f"their time does not exist in {self._zone}, where the clocks went forward. If the logger keeps no "
            'summer time, set plant.timezone to a fixed zone, such as "Etc/GMT+7" for seven hours behind UTC.',
        )
        order = slice(None, None, -1 if newest_first else 1)
        oldest, newest = sorted(ends, reverse=newest_first)
        rows = rows.take(np.flatnonzero(~skipped)[order])
        while len(rows.line):
            same_night = abs(rows.earlier - rows.earlier[0]) < DAY
            hour, rows = rows.take(same_night), rows.take(~same_night)
            start = second_pass_start(hour.earlier, hour.line[0] == oldest, hour.line[-1] == newest)
            if start is None:
                self._warn_left_out(
                    hour,
                    f"their time came twice in {self._zone}, where the clocks went back, and their order does not "
                    "show which is meant. Export times in UTC or with an offset.",
                )
            else:
                hour.earlier[start:] = hour.later[start:]
                yield self._samples(hour)

    def _warn_left_out(self, rows: Rows, why: str) -> None:
        if count := int(rows.present.any(axis=1).sum()):
            _log.warning("%s: left out %d row(s), from line %d: %s", self._name, count, rows.line.min(), why)

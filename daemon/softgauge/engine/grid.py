"""Samples onto the grid. What comes out depends on the order in which samples arrive, never on their batching."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from softgauge.base.arrays import Floats, Ints
from softgauge.base.compiled import compiled, leaf
from softgauge.base.durations import DAY
from softgauge.engine.arrivals import NEVER, NO_SAMPLES, Arrivals, Queue, joined
from softgauge.plant import Tag

BAD_QUALITY, OUT_OF_RANGE = 1, 2
_USUAL_INTERVALS = 4  # that a value stands for, when the tag has no max_age
_FIRST_AGE = 2 * DAY  # until a tag has shown an interval: it may be a daily lab value
_LARGEST_VALUE = 1e30  # beyond it lie the codes that historians write for "no value"
_RHYTHM_MEMORY = 0.02
_TIDY_AFTER = 20_000


class History(NamedTuple):
    """The newest closed points, in a ring: point p is at column p modulo the width."""

    readings: Floats  # [tag, point]: the mean of the samples nearest to the point, or NaN
    standing: Floats  # [tag, point]: the newest reading while it is within its max_age, or NaN


class Rhythm(NamedTuple):
    """What each tag has shown of its timing, in grid steps."""

    max_age: Floats  # NaN where it is learned
    interval: Floats  # the running mean of the intervals
    squared: Floats  # and of their squares
    last_point: Ints
    last_time: Ints
    last_value: Floats
    refusal: Ints  # why its samples have been refused since the last good one, or 0


@leaf
def allowed_age(rhythm: Rhythm, tag: int, step: int) -> float:
    """Long intervals count by their length, so a tag sent only on change is allowed its usual silences."""
    if math.isfinite(rhythm.max_age[tag]):
        return float(rhythm.max_age[tag])
    if rhythm.interval[tag] == 0:
        return _FIRST_AGE / step
    return float(_USUAL_INTERVALS * rhythm.squared[tag] / rhythm.interval[tag])


@leaf
def _note_reading(rhythm: Rhythm, tag: int, point: int, step: int) -> None:
    if rhythm.last_point[tag] != NEVER:
        gap = float(point - rhythm.last_point[tag])
        if rhythm.interval[tag] == 0:
            rhythm.interval[tag], rhythm.squared[tag] = gap, gap * gap
        else:
            gap = min(gap, 4 * allowed_age(rhythm, tag, step))  # one outage is not a habit
            rhythm.interval[tag] += _RHYTHM_MEMORY * (gap - rhythm.interval[tag])
            rhythm.squared[tag] += _RHYTHM_MEMORY * (gap * gap - rhythm.squared[tag])
    rhythm.last_point[tag] = point


@compiled
def _close(
    samples: tuple[Ints, Ints, Floats],
    cursor: int,
    rings: tuple[Floats, Floats],
    habits: tuple[Any, ...],
    step: int,
    first: int,
    last: int,
) -> tuple[int, int]:
    """Closes points `first` to `last` from the sorted queue. Returns the new cursor and the count of repeats.

    In the queue, NaN is a sample of bad quality, and an infinite one is out of range. Numba takes longer to recognise
    named tuples than to do this work, so they come as plain ones.
    """
    queue, history, rhythm = Queue(*samples), History(*rings), Rhythm(*habits)
    tags, width = history.readings.shape
    sums, counts, bad = np.zeros(tags), np.zeros(tags), np.zeros(tags, np.bool_)
    repeats = 0
    for point in range(first, last + 1):
        while cursor < len(queue.time) and queue.time[cursor] + step // 2 < (point + 1) * step:
            tag = queue.tag[cursor]
            if not math.isfinite(queue.value[cursor]):
                bad[tag] = True
                rhythm.refusal[tag] = BAD_QUALITY if math.isnan(queue.value[cursor]) else OUT_OF_RANGE
            elif queue.time[cursor] == rhythm.last_time[tag]:
                repeats += 1
            else:
                rhythm.last_time[tag] = queue.time[cursor]
                sums[tag] += queue.value[cursor]
                counts[tag] += 1
            cursor += 1
        column = point % width
        for tag in range(tags):
            if counts[tag]:
                _note_reading(rhythm, tag, point, step)
                rhythm.refusal[tag] = 0
                rhythm.last_value[tag] = sums[tag] / counts[tag]
            elif bad[tag] or point - rhythm.last_point[tag] > allowed_age(rhythm, tag, step):
                rhythm.last_value[tag] = math.nan
            history.readings[tag, column] = rhythm.last_value[tag] if counts[tag] else math.nan
            history.standing[tag, column] = rhythm.last_value[tag]
            sums[tag], counts[tag], bad[tag] = 0.0, 0.0, False
    return cursor, repeats


@compiled
def recent(ring: Floats, tags: Ints, last: int, points: int) -> Floats:
    """[point, tag] for the `points` that end at point `last`."""
    width = ring.shape[1]
    block = np.empty((points, len(tags)))
    for i in range(len(tags)):
        column = (last - points + 1) % width
        for k in range(points):
            block[k, i] = ring[tags[i], column]
            column = column + 1 if column + 1 < width else 0
    return block


class Grid:
    def __init__(self, tags: Sequence[Tag], step: int, lateness: int, width: int) -> None:
        self.step, self.lateness = step, lateness
        self.refused: Counter[str] = Counter()
        count = len(tags)
        self.arrivals = Arrivals(count, step, lateness, self.refused)
        self.history = History(np.full((count, width), np.nan), np.full((count, width), np.nan))
        self.rhythm = Rhythm(
            np.array([tag.max_age / step if tag.max_age else np.nan for tag in tags]),
            np.zeros(count),
            np.zeros(count),
            np.full(count, NEVER),
            np.full(count, NEVER),
            np.full(count, np.nan),
            np.zeros(count, np.int64),
        )
        self._ranges = np.array([tag.range or (-np.inf, np.inf) for tag in tags]).reshape(count, 2)
        self.start_again()

    def start_again(self) -> None:
        """Forgets the time and the readings, but not the tags' habits."""
        self.arrivals.start_again()
        self.closed = NEVER
        self.last_sampled = 2 * NEVER  # the newest closed point that had a sample
        self._queue, self._cursor = NO_SAMPLES, 0
        self._unsorted: list[Queue] = []
        self._added, self._tidy_after = 0, _TIDY_AFTER  # samples since a point closed
        for points in (self.rhythm.last_point, self.rhythm.last_time):
            points.fill(NEVER)
        for values in (*self.history, self.rhythm.last_value):
            values.fill(np.nan)

    @property
    def time(self) -> int:
        return self.arrivals.time

    def add(self, tag: Ints, time: Ints, value: Floats) -> None:
        batch = Queue(np.asarray(tag, np.int64), np.asarray(time, np.int64), np.asarray(value, np.float64))
        self._enqueue(self.arrivals.admit(batch))

    def add_the_rest(self) -> None:
        self._enqueue(self.arrivals.admit_the_rest())

    def _enqueue(self, batch: Queue) -> None:
        bad = ~(np.abs(batch.value) < _LARGEST_VALUE)
        outside = ~bad & ((batch.value < self._ranges[batch.tag, 0]) | (batch.value > self._ranges[batch.tag, 1]))
        batch.value[bad], batch.value[outside] = np.nan, np.inf
        self.refused += Counter(bad_quality=int(bad.sum()), out_of_range=int(outside.sum()))
        self.put_back(batch)

    def put_back(self, batch: Queue) -> None:
        """Queues samples that have been judged already."""
        if self._added > self._tidy_after:
            self._drop_repeats()
        self._unsorted.append(batch)
        self._added += len(batch.tag)

    def _drop_repeats(self) -> None:
        """Closing a point does this too, but a sender that is stuck on one time keeps its point open for ever."""
        queue = self.queued()
        sort = np.isnan(queue.value) + 2 * np.isinf(queue.value)  # good, bad or out of range
        order = np.lexsort((sort, queue.tag, queue.time))
        repeated = order[1:][np.all([np.diff(key[order]) == 0 for key in (queue.time, queue.tag, sort)], axis=0)]
        self.refused += Counter(repeated=int(np.count_nonzero(sort[repeated] == 0)))
        self._queue, self._cursor = queue.where(np.delete(np.arange(len(order)), repeated)), 0
        self._added, self._tidy_after = 0, max(2 * len(self._queue.tag), _TIDY_AFTER)

    def queued(self) -> Queue:
        self._sort()
        return self._queue.where(slice(self._cursor, None))

    def max_age(self, tag: int) -> float:
        """In milliseconds: as stated, or as the tag's habits suggest."""
        return float(self.step * allowed_age.py_func(self.rhythm, tag, self.step))  # type: ignore[attr-defined]

    def point_of(self, time: int) -> int:
        return (time + self.step // 2) // self.step

    @property
    def due(self) -> int:
        """The newest point that the plant's time has passed by more than the lateness, or that was closed early."""
        if self.time == NEVER:
            return NEVER
        return max((self.time - self.lateness - 1) // self.step, self.arrivals.closed)

    def next_sample_point(self) -> int | None:
        self._sort()
        return self.point_of(int(self._queue.time[self._cursor])) if self._cursor < len(self._queue.time) else None

    def skip_to(self, point: int) -> None:
        """Takes the points before this one as empty, however many they are."""
        for ring in self.history:
            ring.fill(np.nan)
        self.closed, self.last_sampled = point - 1, point

    def close(self, point: int) -> None:
        self._sort()
        self._cursor, repeats = _close(
            self._queue[:], self._cursor, self.history[:], self.rhythm[:], self.step, self.closed + 1, point
        )
        self.closed, self._added = point, 0
        if self._cursor:
            self.last_sampled = self.point_of(int(self._queue.time[self._cursor - 1]))
        if repeats:
            self.refused["repeated"] += repeats

    def _sort(self) -> None:
        if self._unsorted:
            queue = joined(self._queue.where(slice(self._cursor, None)), *self._unsorted)
            self._queue, self._cursor, self._unsorted = queue.where(np.argsort(queue.time, kind="stable")), 0, []

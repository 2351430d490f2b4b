"""An abrupt shift in a tracked parameter: its level now against each of its recent levels."""

import math
from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.base.compiled import compiled
from softgauge.base.durations import DAY
from softgauge.base.keeping import Keeps, storable
from softgauge.engine.alarms.book import Finding
from softgauge.engine.alarms.wording import Clock, Subject
from softgauge.engine.records import iso
from softgauge.engine.tracking.outcome import Level

_REMEMBERED = 48  # levels, eight to a window
_SMALLEST = 0.08  # share of the value; less is not worth a walk to the tank
_RECOVERED = 0.06
_DEVIATIONS, _DEVIATIONS_AFTER_STEP = 4.5, 2.0  # the pool's step test is evidence of its own
_SIGHTINGS_IN_DOUBT = 4
_WELCOME_FOR = DAY  # then a move in the harmless direction is the new normal


@storable("shift")
class _Shift(NamedTuple):
    before: float
    onset: int
    raised: int
    announced: float  # the level in the last message
    stage: int
    origin: float  # the level before the first of several shifts in a row


@compiled
def _any_beyond(past: Floats, level: float, reach: float) -> bool:
    for value in past[1]:  # noqa: SIM110 - Numba has no generators
        if abs(level - value) > reach:
            return True
    return False


class ShiftWatch(Keeps):
    KEPT = ("_past", "_count", "_noted", "_sightings", "shift")

    def __init__(self, subject: Subject, clock: Clock, window: int, harmless: int) -> None:
        """`harmless` is the sign of a change that needs no action, or 0."""
        self._subject, self._clock, self._window, self._harmless = subject, clock, window, harmless
        self._past = np.full((5, _REMEMBERED), np.nan)  # time, level, own variance, shared variance, wander
        self._count, self._noted = 0, -math.inf
        self._sightings = 0
        self.shift: _Shift | None = None

    def forget(self, since: float) -> None:
        self._past[:, self._past[0] >= since] = np.nan
        self._sightings = 0
        if self.shift and self.shift.raised >= since:
            self.shift = None

    def rewind(self, time: int) -> None:
        self._past.fill(np.nan)
        self._noted = -math.inf
        self.shift = self.shift and self.shift._replace(raised=min(self.shift.raised, time))

    def update(self, time: int, level: Level, in_doubt: bool, shaken: bool) -> bool:
        """`in_doubt` delays a new alarm, and `shaken` bars it. True when a harmless shift becomes the normal."""
        if level.supported:
            self._follow(time, level)
            found = self._find(time, level)
            # Twice in a row, as the first value after a step still holds the step's own transient.
            self._sightings = self._sightings + 1 if found else 0
            if found and self._sightings >= (_SIGHTINGS_IN_DOUBT if in_doubt else 2) and not shaken:
                self.shift = found
                self._past.fill(np.nan)
                self._sightings = 0
            if time - self._noted >= self._window / 8:
                self._past[:, self._count % _REMEMBERED] = time, level.value, level.own, level.shared, level.wander
                self._count, self._noted = self._count + 1, time
        shift = self.shift
        if shift and (shift.announced - shift.before) * self._harmless > 0 and time - shift.raised >= _WELCOME_FOR:
            self.shift = None
            return True
        return False

    def _follow(self, time: int, level: Level) -> None:
        if not (shift := self.shift):
            return
        moved, left = shift.announced - shift.origin, level.value - shift.origin
        if abs(left) < _RECOVERED * level.size or left / moved < 0:
            self.shift = None
            self._past.fill(np.nan)  # or the way back would be a shift too
        elif abs(left - moved) > max(0.05 * abs(shift.before), 3 * math.sqrt(level.own)):
            self.shift = shift._replace(announced=level.value, stage=shift.stage + 1)

    def _find(self, time: int, level: Level) -> _Shift | None:
        if not _any_beyond(self._past, level.value, _SMALLEST * level.size):
            return None
        times, values, own, shared, wander = self._past
        changes = level.value - values
        # What was learned of the slow parameters meanwhile moves the level too, by about the variance that it removed.
        variances = level.own + own + np.abs(shared - level.shared) + wander * (time - times)
        stepped = (times < level.step_onset) & (time - level.step_onset < 2 * self._window)
        excess = np.abs(changes) / np.sqrt(variances) / np.where(stepped, _DEVIATIONS_AFTER_STEP, _DEVIATIONS)
        excess[~(np.abs(changes) > _SMALLEST * np.maximum(np.abs(values), level.size))] = 0
        if self.shift:
            # The first levels after a step are rough, and the way back is a recovery.
            excess[
                (times < self.shift.raised + self._window) | (changes * (self.shift.announced - self.shift.before) < 0)
            ] = 0
        best = int(np.argmax(excess))
        if not excess[best] > 1:
            return None
        onset = level.step_onset if stepped[best] else times[best]
        return _Shift(
            float(values[best]),
            int(onset),
            time,
            level.value,
            0,
            self.shift.origin if self.shift else float(values[best]),
        )

    def finding(self, level: Level, meters: str) -> Finding | None:
        if not (shift := self.shift):
            return None
        subject, change = self._subject, shift.announced - shift.before
        before, now = shift.before * level.swing, shift.announced * level.swing
        message = f"{subject.label} {subject.change(before, now)}, since {self._clock.at(shift.onset)}. {meters}"
        return Finding(
            "process",
            "low" if change * self._harmless > 0 else "high",
            f"{message} {subject.advice(change)}",
            about=subject.name,
            details={"onset": iso(shift.onset), "before": before, "now": now},
            stage=shift.stage,
            episode=shift.raised,
        )

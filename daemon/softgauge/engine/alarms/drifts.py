"""A slow drift of a tracked parameter: its mean over the last day against its baseline."""

import math

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.base.durations import DAY, HOUR
from softgauge.base.keeping import Keeps
from softgauge.engine.alarms.book import Finding
from softgauge.engine.alarms.wording import Clock, Subject
from softgauge.engine.records import iso
from softgauge.engine.tracking.outcome import Level

_SMALLEST = 0.07  # share of the baseline
_DEVIATIONS = 3.0
_LEARNING = 36 * HOUR
_REMEMBERED = 14 * DAY
_STAGE = 0.05
_USUAL_LIMIT = 0.25  # from the baseline, when the user has set none
_FURTHEST_FORECAST = 730  # days


class DriftWatch(Keeps):
    KEPT = ("_hourly", "_baseline_variance", "_learned_at", "baseline", "finding")

    def __init__(
        self, subject: Subject, clock: Clock, harmless: int, limits: tuple[float | None, float | None]
    ) -> None:
        self._subject, self._clock, self._harmless, self._limits = subject, clock, harmless, limits
        self._hourly: Floats = np.zeros((0, 4))  # time, level, own and shared variance
        self._baseline_variance = (0.0, 0.0)
        self._learned_at: float = math.inf
        self.baseline = math.nan
        self.finding: Finding | None = None

    def restart(self) -> None:
        """The baseline is learned anew from here on."""
        self.forget(-math.inf)
        self.baseline, self._learned_at, self.finding = math.nan, math.inf, None

    def forget(self, since: float) -> None:
        self._hourly = self._hourly[self._hourly[:, 0] < since]

    def rewind(self, time: int, length: int) -> None:
        self.forget(time)
        self._learned_at -= length

    def update(self, time: int, level: Level, explained: bool) -> None:
        """`explained`: another alarm already accounts for a change."""
        if not level.supported or (len(self._hourly) and time - self._hourly.item(-1, 0) < HOUR):
            return
        if explained and self._learned_at <= time:
            return
        kept = self._hourly[self._hourly[:, 0].searchsorted(time - _REMEMBERED) :]
        self._hourly = np.concatenate((kept, [(time, level.value, level.own, level.shared)]))
        self._learned_at = min(self._learned_at, time + _LEARNING)
        if time <= self._learned_at or math.isnan(self.baseline):
            self.baseline, *variances = _mean(self._hourly)
            self._baseline_variance = variances[0], variances[1]
            return
        size = max(abs(self.baseline), level.size)
        if self.finding or abs(level.value - self.baseline) > _SMALLEST * size / 2:
            self._judge(time, size)

    def _judge(self, time: int, size: float) -> None:
        table = self._hourly
        now, own, shared = _mean(table[table[:, 0] > time - DAY])
        change = now - self.baseline
        week = table[table[:, 0] > time - 7 * DAY]
        days = (week[:, 0] - time) / DAY
        slope = scatter = 0.0
        if days[-1] - days[0] >= 1:
            weights = 1 / week[:, 2]
            weights /= weights.sum()
            days, levels = days - weights @ days, week[:, 1] - weights @ week[:, 1]
            slope = float(weights @ (days * levels) / (weights @ (days * days)))
            scatter = float(weights @ (levels - slope * days) ** 2)
        # The plant's own ups and downs about a straight line are no drift.
        variance = own + self._baseline_variance[0] + abs(shared - self._baseline_variance[1]) + scatter
        threshold = max(_SMALLEST * size, _DEVIATIONS * math.sqrt(variance))
        if self.finding is None and abs(change) > threshold and change * self._harmless <= 0:
            self.finding = self._describe(time, now, slope, size)
        elif self.finding and (abs(change) < _SMALLEST * size / 2 or change * self._harmless > 0):
            self.finding = None
        elif self.finding and int(abs(change) / size / _STAGE) > self.finding.stage:
            self.finding = self._describe(time, now, slope, size)

    def _describe(self, time: int, now: float, slope: float, size: float) -> Finding:
        subject, change = self._subject, now - self.baseline
        own_limit = self._limits[change > 0]
        limit = self.baseline + math.copysign(_USUAL_LIMIT * size, change) if own_limit is None else own_limit
        days = (limit - now) / slope - 0.5 if slope * change > 0 else math.inf  # `now` is half a day old
        crossing = time + round(days * DAY) if 0 < days < _FURTHEST_FORECAST else None
        message = f"{subject.label} slowly {subject.change(self.baseline, now)}, against its baseline."
        if slope * change > 0:
            message += f" Over the last week it moved {abs(slope) / size:.1%} a day."
        if crossing:
            which = "its limit" if own_limit is not None else f"{_USUAL_LIMIT:.0%} from the baseline"
            message += f" At that rate it passes {subject.amount(limit)}, {which}, on {self._clock.date(crossing)}."
        details = {"baseline": self.baseline, "now": now, "per_day": slope, "limit": limit}
        return Finding(
            "process",
            "medium" if abs(change) > 2 * _SMALLEST * size else "low",
            f"{message} {subject.advice(change)} If this is the new normal, set a new baseline.",
            about=subject.name,
            details=details | {"crossing": iso(crossing // HOUR * HOUR) if crossing else None},
            stage=int(abs(change) / size / _STAGE),
        )


def _mean(rows: Floats) -> tuple[float, float, float]:
    """Hourly levels of one pool are far from independent, so their mean is taken as little surer than one of them."""
    weights = 1 / (rows[:, 2] + rows[:, 3])
    level, own, shared = (weights @ rows[:, 1:] / weights.sum()).tolist()
    return level, own / max(1.0, len(rows) / 12), shared

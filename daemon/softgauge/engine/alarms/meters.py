"""The meter alarm of one balance: a change is found, pinned on one meter, corrected for, and seen to end."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.base.durations import DAY
from softgauge.base.keeping import Keeps, storable
from softgauge.engine.alarms.book import Finding
from softgauge.engine.alarms.imbalance import Change, Imbalance
from softgauge.engine.alarms.slices import slices_of
from softgauge.engine.alarms.wording import Clock
from softgauge.engine.balancing.monitor import BalanceMonitor
from softgauge.engine.records import iso

# All are χ² of one degree of freedom, or differences of such.
_ALARM, _DOUBT, _RULED_OUT, _REFUTED = 24.0, 12.0, 12.0, 20.0
_SMALLEST = 0.02  # share of a reading
_CORRECTABLE = 0.015  # the standard error of a share
_SCANNED = 48  # slices
_FEWEST_LEARNED = 36
_LONGEST_INQUIRY = DAY


@storable("suspicion")
class Suspicion(NamedTuple):
    tags: tuple[str, ...]
    onset: int
    share: float  # of its reading by which the one tag reads high; NaN while that is not known
    error: float


@storable("inquiry")
@dataclass
class _Inquiry:
    change: Change
    candidates: list[int]
    testimony: dict[int, float] = field(default_factory=dict)  # what estimators add to a meter's evidence


@storable("fault")
@dataclass
class _Fault:
    onset: int
    candidates: list[int]
    meter: int
    before: float  # its standing error until then
    error: float
    correctable: bool


class MeterWatch(Keeps):
    KEPT = ("monitor", "_imbalance", "_inquiry", "_faults", "_episode", "doubted")

    def __init__(self, monitor: BalanceMonitor, clock: Clock) -> None:
        self.monitor, self._clock = monitor, clock
        self.restart()

    def restart(self) -> None:
        self._imbalance = Imbalance(len(self.monitor.names), _SCANNED)
        self._inquiry: _Inquiry | None = None
        self._faults: list[_Fault] = []
        self._episode = 0
        self.doubted: list[str] = []  # the tags of a change that is likely but not proven
        self.changed_at: tuple[list[str], int] | None = None  # set for one block, when readings become untrustworthy

    def rewind(self, time: int) -> None:
        self.monitor.rewind()
        self._imbalance.rewind()
        self._inquiry = None
        for fault in self._faults:
            fault.onset = min(fault.onset, time)

    @property
    def is_watching(self) -> bool:
        return self._imbalance.learned >= _FEWEST_LEARNED

    def update(self, time: int, readings: Floats) -> None:
        imbalance = self._imbalance
        self.changed_at = None
        new = slices_of(self.monitor, time, readings)
        if not len(new):
            return
        imbalance.add(new)
        if self._inquiry:
            self._pursue(time, self._inquiry)
            return
        change = imbalance.scan(_DOUBT) if self.is_watching else None
        strongest = (
            0.0 if change is None else float(np.where(np.abs(change.size) > _SMALLEST, change.evidence, 0).max())
        )
        self.doubted = self._tags(_candidates(change, {})) if change and strongest > _DOUBT else []
        if change and strongest > _ALARM:
            imbalance.learn_before(change.start)
            self._inquiry = _Inquiry(change, _candidates(change, {}))
            if not self._fault_among(self._inquiry.candidates):
                self._episode = time
            self.changed_at = self.doubted, change.start
            self.doubted = []
        else:
            imbalance.learn_old()

    def testify(self, tag: str, evidence: float) -> None:
        """An estimator's word for (positive) or against a change in this tag's meter."""
        if self._inquiry and tag in self.monitor.names:
            self._inquiry.testimony[self.monitor.names.index(tag)] = evidence

    def expected_share(self, tag: str) -> float:
        known = self._inquiry and tag in self.monitor.names
        return float(self._inquiry.change.size[self.monitor.names.index(tag)]) if self._inquiry and known else math.nan

    def _pursue(self, time: int, inquiry: _Inquiry) -> None:
        imbalance = self._imbalance
        change = inquiry.change = imbalance.since(0)
        before, inquiry.candidates = inquiry.candidates, _candidates(change, inquiry.testimony)
        if set(inquiry.candidates) - set(before):
            self.changed_at = self._tags(inquiry.candidates), change.start
        best = max(inquiry.candidates, key=lambda i: change.evidence[i] + inquiry.testimony.get(i, 0.0))
        if self._has_passed(change, best):
            imbalance.drop_waiting()
            self._inquiry = None
            return
        isolated = len(inquiry.candidates) == 1 and change.error[best] < _CORRECTABLE
        # Where nothing can tell the meters apart, waiting longer does not help.
        if not (isolated and imbalance.waiting >= 12) and time - change.start < _LONGEST_INQUIRY:
            return
        known = self._fault_among(inquiry.candidates)
        best = known.meter if known else best
        standing = float(imbalance.errors[best])
        imbalance.adopt(change, best)
        self._inquiry = None
        if known:
            known.error = math.hypot(known.error, change.error[best])
            if abs(imbalance.errors[best] - known.before) < max(
                _SMALLEST, 3 * known.error, abs(standing - known.before) / 4
            ):
                self._faults.remove(known)
        else:
            proportional = change.offset_evidence.max() < change.evidence[best] + _RULED_OUT
            fault = _Fault(
                change.start, inquiry.candidates, best, standing, float(change.error[best]), isolated and proportional
            )
            self._faults.append(fault)

    def _has_passed(self, change: Change, best: int) -> bool:
        """Whether the newest slices look as they did before the change, rather than as they did after it."""
        waiting = self._imbalance.waiting
        for count in (6, 12, 24):
            if waiting > count:
                recent = self._imbalance.since(waiting - count)
                now, error = recent.size[best], recent.error[best]
                if ((now - change.size[best]) ** 2 - now**2) / error**2 > _REFUTED and abs(now) < 3 * error:
                    return True
        return bool(change.evidence.max() < _DOUBT)

    def _fault_among(self, candidates: list[int]) -> _Fault | None:
        return next((fault for fault in self._faults if set(fault.candidates) & set(candidates)), None)

    def _tags(self, candidates: list[int]) -> list[str]:
        return list(dict.fromkeys(self.monitor.meter_of[i] for i in candidates))

    def suspicions(self) -> list[Suspicion]:
        found = []
        for fault in self._faults:
            share = float(self._imbalance.errors[fault.meter]) - fault.before if fault.correctable else math.nan
            share /= 1 + share * float(self._imbalance.leverage[fault.meter])
            found.append(Suspicion(tuple(self._tags(fault.candidates)), fault.onset, share, fault.error))
        if inquiry := self._inquiry:
            found.append(Suspicion(tuple(self._tags(inquiry.candidates)), inquiry.change.start, math.nan, math.nan))
        return found

    def finding(self, suspicions: list[Suspicion]) -> Finding | None:
        if not suspicions:
            return None
        sentences = []
        for tags, onset, share, _ in suspicions:
            since = f"since about {self._clock.at(onset)}"
            if len(tags) > 1:
                sentences.append(f"One of {', '.join(tags)} has changed {since}; the data do not yet say which.")
            elif math.isnan(share):
                sentences.append(f"{tags[0]} has changed {since}: the imbalance follows it. Its estimates are held.")
            else:
                how = f"{abs(share / (1 - share)):.0%} {'high' if share > 0 else 'low'}"
                sentences.append(f"{tags[0]} reads {how} {since}. Its estimates are corrected for that.")
        tags = tuple(dict.fromkeys(tag for suspicion in suspicions for tag in suspicion.tags))
        message = (
            f"The balance {self.monitor.name} no longer closes as it did. {' '.join(sentences)} "
            f"Check {'that meter' if len(tags) == 1 else 'those meters'}, and look for a leak or an unmetered flow."
        )
        details = {"onset": iso(min(suspicion.onset for suspicion in suspicions))}
        stage = sum(math.isfinite(suspicion.share) for suspicion in suspicions)
        return Finding("meter", "medium", message, tags=tags, details=details, stage=stage, episode=self._episode)


def _candidates(change: Change, testimony: dict[int, float]) -> list[int]:
    """The meters whose change would explain the imbalance nearly as well as the best.

    A meter that drifts reads off by a share. An offset, or a leak, is believed only if it fits clearly better.
    """
    evidence = change.evidence
    if change.offset_evidence.max() > evidence.max() + _RULED_OUT:
        evidence = change.offset_evidence
    margin = max(_RULED_OUT, 0.005 * evidence.max())
    weighed = np.where(evidence > _DOUBT / 2, evidence + [testimony.get(i, 0.0) for i in range(len(evidence))], 0)
    likely = (weighed > max(weighed.max() - margin, 0)) | (weighed == weighed.max())
    return np.flatnonzero(likely | (change.fallen & (change.offset_evidence > evidence.max() / 2))).tolist()

"""Has a meter changed, against the imbalance that the plant has shown so far?

Let r be the balances' residuals with the unmeasured variables eliminated, R their gradients, V the readings' noise, and
Ω = Rᵀ (R V Rᵀ)⁻¹ R. If each meter reads high by a share b of its reconciled value x̂, a slice of data has the score
d = x̂ ∘ Ω (y − x̂) and the information I = x̂ x̂ᵀ ∘ Ω for b. A Kalman filter learns the standing b from old slices. The
newer ones are scanned for every onset and meter: the score for a further change is Σ (d − I b), and its variance
holds both the noise and what is not known of b.

One balance cannot tell its meters apart at one moment. Over time it can, as the imbalance follows the faulty flow.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Flags, Floats
from softgauge.base.durations import DAY
from softgauge.base.keeping import Keeps, storable

LARGEST = 3.0  # share; a larger one only shows that the meter reads next to nothing
_FALLEN = 1e-3
_STANDING_SPREAD = 0.05
_WANDER = 0.002  # of a healthy meter's error, per √day
_SCATTER_MEMORY = 300  # slices


@storable("slice")
class Slice(NamedTuple):
    start: int
    score: Floats
    information: Floats
    offsets: Floats  # [score, information, *cross with b; meter] for an offset instead of a share
    leverage: Floats  # the share of a meter's error that reconciliation takes off its reading


@storable("change")
class Change(NamedTuple):
    """For each meter, as if it alone had changed at `start`."""

    start: int
    evidence: Floats  # χ²
    size: Floats
    error: Floats
    offset_evidence: Floats
    fallen: Flags  # it reads next to nothing, so no share of its reading can explain anything


class Imbalance(Keeps):
    KEPT = (
        *("errors", "covariance", "slices", "learned", "_usual_information", "leverage"),
        *("_scatter", "_slow_scatter", "_smoothed", "_learned_to"),
    )

    def __init__(self, meters: int, scanned: int) -> None:
        self.errors = np.zeros(meters)
        self.covariance: Floats = np.eye(meters) * _STANDING_SPREAD**2
        self.slices: deque[Slice] = deque()
        self.learned = 0
        self._usual_information = np.zeros(meters)
        self.leverage = np.zeros(meters)
        self._scanned = scanned
        self._scatter = self._slow_scatter = 1.0
        self._smoothed = np.zeros(meters)
        self._learned_to: int | None = None

    @property
    def scatter(self) -> float:
        """By how much the residuals exceed the stated noise: real ones are neither small nor white."""
        return max(1.0, self._scatter, self._slow_scatter / 1.3)

    def rewind(self) -> None:
        self.slices.clear()
        self._learned_to = None

    def learn_old(self, keep: int | None = None) -> None:
        """Learns from all but the newest slices. At first there is nothing to scan against, so it learns from all."""
        keep = min(self._scanned, self.learned // 2) if keep is None else keep
        while len(self.slices) > keep:
            self._learn(self.slices.popleft())

    def _learn(self, old: Slice) -> None:
        days = 0.0 if self._learned_to is None else (old.start - self._learned_to) / DAY
        self._learned_to = old.start
        covariance = self.covariance
        covariance.flat[:: len(covariance) + 1] += _WANDER**2 * days
        surprise, spread = old.score - old.information @ self.errors, old.information @ covariance
        variances = old.information.diagonal() + (spread * old.information).sum(axis=1)
        checked = variances > 0
        reach = 4 * math.sqrt(self.scatter)
        z = (surprise / np.sqrt(np.where(checked, variances, np.inf))).clip(-reach, reach)
        self.learned += 1
        share, count = 1 / min(self.learned + 5, _SCATTER_MEMORY), max(int(checked.sum()), 1)
        self.leverage += share * (old.leverage - self.leverage)
        self._usual_information += 0.1 * (old.information.diagonal() - self._usual_information)
        self._smoothed += 0.15 * (z - self._smoothed)
        self._scatter += share * (float(z @ z) / count - self._scatter)
        self._slow_scatter += share * (
            float(self._smoothed @ self._smoothed) / count * (2 / 0.15 - 1) - self._slow_scatter
        )
        self.covariance = np.asarray(np.linalg.solve(np.eye(len(z)) + spread.T / self.scatter, covariance), float)
        self.errors = self.errors + self.covariance @ surprise / self.scatter

    def scan(self, worth: float) -> Change | None:
        """The onset that explains the newest slices best, if its χ² is above `worth`."""
        if not self.slices:
            return None
        _, scores, informations, *_ = zip(*reversed(self.slices), strict=True)
        information = np.cumsum(informations, axis=0)
        own = information.diagonal(axis1=1, axis2=2)
        surprise = np.cumsum(scores, axis=0) - information @ self.errors
        variance = self.scatter * own + (information @ self.covariance * information).sum(axis=2)
        evidence = surprise**2 / np.where(np.abs(surprise) < LARGEST * own, variance, np.inf)
        back = int(np.argmax(evidence.max(axis=1)))
        return self.since(len(self.slices) - 1 - back) if evidence[back].max() > worth else None

    def since(self, first: int) -> Change:
        """These slices also teach the standing errors, which is allowed for in each meter's evidence."""
        chosen = list(self.slices)[first:]
        score, information, offsets = (
            np.sum(parts, axis=0) / self.scatter for parts in list(zip(*chosen, strict=True))[1:4]
        )
        surprise, cross = score - information @ self.errors, offsets[2:].T
        learned = np.linalg.solve(np.eye(len(score)) + self.covariance @ information, self.covariance)

        def test(pull: Floats, precision: Floats, link: Floats) -> tuple[Floats, Floats, Floats]:
            precision = precision - (link @ learned * link).sum(axis=1)
            precision = np.where(precision > 0, precision, np.nan)
            size = (pull - link @ learned @ surprise) / precision
            return np.nan_to_num(size * size * precision), size, precision**-0.5

        evidence, size, error = test(surprise, information.diagonal(), information)
        offset_evidence = test(offsets[0] - cross @ self.errors, offsets[1], cross)[0]
        fallen = chosen[-1].information.diagonal() < _FALLEN * self._usual_information
        return Change(
            chosen[0].start, np.where(np.abs(size) < LARGEST, evidence, 0), size, error, offset_evidence, fallen
        )

    def adopt(self, change: Change, meter: int) -> None:
        """The change becomes part of the standing errors, to be refined from here on."""
        self.errors[meter] += change.size[meter]
        self.covariance[meter, meter] += 4 * change.error[meter] ** 2
        self.learn_old(keep=0)

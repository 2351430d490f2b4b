"""Has a meter changed, against the imbalance that the plant has shown so far?

Let r be the balances' residuals with the unmeasured variables eliminated, R their gradients, V the readings' noise, and
Ω = Rᵀ (R V Rᵀ)⁻¹ R. If each meter reads high by a share b of its reconciled value x̂, a slice of data has the score
d = x̂ ∘ Ω (y − x̂) and the information I = x̂ x̂ᵀ ∘ Ω for b. A Kalman filter learns the standing b from old slices. The
newer ones are scanned for every onset and meter: the score for a further change is Σ (d − I b), and its variance
holds both the noise and what is not known of b.

One balance cannot tell its meters apart at one moment. Over time it can, as the imbalance follows the faulty flow.
"""

import math
from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Flags, Floats
from softgauge.base.keeping import Keeps, storable
from softgauge.engine.alarms.standing_errors import (
    ERRORS,
    INFORMATION,
    LARGEST,
    LEARNED,
    LEARNED_TO,
    OFFSET_INFORMATION,
    OFFSET_SCORE,
    SCORE,
    START,
    USUAL_INFORMATION,
    USUAL_LEVERAGE,
    learn,
    likeliest_onset,
    scatter_of,
)

_FALLEN = 1e-3
_STANDING_SPREAD = 0.05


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
    KEPT = ("_by_meter", "covariance", "_tally", "_slices")

    def __init__(self, meters: int, scanned: int) -> None:
        self._by_meter, self._tally = np.zeros((4, meters)), np.array([0, math.nan, 1, 1])
        self.covariance: Floats = np.eye(meters) * _STANDING_SPREAD**2
        self._slices: Floats = np.zeros((0, INFORMATION + 2 * meters, meters))
        self._scanned = scanned

    @property
    def errors(self) -> Floats:
        return self._by_meter[ERRORS, :]

    @property
    def leverage(self) -> Floats:
        return self._by_meter[USUAL_LEVERAGE, :]

    @property
    def learned(self) -> int:
        return int(self._tally[LEARNED])

    @property
    def waiting(self) -> int:
        """How many slices have not been learned from."""
        return len(self._slices)

    def add(self, slices: Floats) -> None:
        self._slices = np.concatenate((self._slices, slices))

    def drop_waiting(self) -> None:
        self._slices = self._slices[:0]

    def rewind(self) -> None:
        self.drop_waiting()
        self._tally[LEARNED_TO] = math.nan

    def learn_old(self, keep: int | None = None) -> None:
        """Learns from all but the newest slices. At first there is nothing to scan against, so it learns from all."""
        count = len(self._slices) - (min(self._scanned, self.learned // 2) if keep is None else keep)
        if count > 0:
            learn(self._slices[:count], self._by_meter, self.covariance, self._tally)
            self._slices = self._slices[count:]

    def learn_before(self, time: int) -> None:
        self.learn_old(keep=int(np.count_nonzero(self._slices[:, START, 0] >= time)))

    def scan(self, worth: float) -> Change | None:
        """The onset that explains the newest slices best, if its χ² is above `worth`."""
        first, evidence = likeliest_onset(self._slices, self._by_meter, self.covariance, self._tally)
        return self.since(first) if evidence > worth else None

    def since(self, first: int) -> Change:
        """These slices also teach the standing errors, which is allowed for in each meter's evidence."""
        chosen, crossing = self._slices[first:], INFORMATION + len(self.covariance)
        summed = chosen.sum(axis=0) / scatter_of(self._tally)
        score, information, cross = summed[SCORE], summed[INFORMATION:crossing], summed[crossing:].T
        surprise = score - information @ self.errors
        learned = np.linalg.solve(np.eye(len(score)) + self.covariance @ information, self.covariance)

        def test(pull: Floats, precision: Floats, link: Floats) -> tuple[Floats, Floats, Floats]:
            precision = precision - (link @ learned * link).sum(axis=1)
            precision = np.where(precision > 0, precision, np.nan)
            size = (pull - link @ learned @ surprise) / precision
            return np.nan_to_num(size * size * precision), size, precision**-0.5

        evidence, size, error = test(surprise, information.diagonal(), information)
        offset_evidence = test(summed[OFFSET_SCORE] - cross @ self.errors, summed[OFFSET_INFORMATION], cross)[0]
        fallen = chosen[-1, INFORMATION:crossing].diagonal() < _FALLEN * self._by_meter[USUAL_INFORMATION]
        return Change(
            int(chosen[0, START, 0]),
            np.where(np.abs(size) < LARGEST, evidence, 0),
            size,
            error,
            offset_evidence,
            fallen,
        )

    def adopt(self, change: Change, meter: int) -> None:
        """The change becomes part of the standing errors, to be refined from here on."""
        self.errors[meter] += change.size[meter]
        self.covariance[meter, meter] += 4 * change.error[meter] ** 2
        self.learn_old(keep=0)

"""A tracked parameter's daily swing: two harmonics about a level that wanders, learned by a Kalman filter.

Once the swing stands clear of its own uncertainty, the pool moves with it instead of trailing it, and so can be
stiffer against everything else. The coefficients are shares of the parameter's size.
"""

import math

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.base.compiled import leaf

TERMS = 5  # the level, then a cosine and a sine for each harmonic
_PRIOR = (0.06, 0.06, 0.02, 0.02)
_DAYS_TO_FORGET = 60.0
_CHANCE = 4.0  # the χ² of a harmonic below which it is taken as absent


def new_swing(tracked: int) -> Floats:
    """[tracked, (covariance's rows, mean, scratch), term]"""
    swing = np.zeros((tracked, TERMS + 2, TERMS))
    swing[:, range(1, TERMS), range(1, TERMS)] = np.square(_PRIOR)
    return swing


@leaf
def _wave(term: int, day: float) -> float:
    angle = 2 * math.pi * ((term + 1) // 2) * (day % 1.0)
    return math.cos(angle) if term % 2 else math.sin(angle)


@leaf
def swing_at(swing: Floats, day: float) -> float:
    """Each harmonic is shrunk by the share of it that chance would explain."""
    share = 0.0
    for term in range(1, TERMS, 2):
        a, b = swing[TERMS, term], swing[TERMS, term + 1]
        aa, ab, bb = swing[term, term], swing[term, term + 1], swing[term + 1, term + 1]
        strength = (a * a * bb - 2 * a * b * ab + b * b * aa) / (aa * bb - ab * ab)
        if strength > _CHANCE:
            share += (1 - _CHANCE / strength) * (a * _wave(term, day) + b * _wave(term + 1, day))
    return share


@leaf
def restart_level(swing: Floats, level: float, variance: float) -> None:
    for term in range(TERMS):
        swing[0, term] = swing[term, 0] = 0.0
    swing[TERMS, 0], swing[0, 0] = level, variance


@leaf
def learn_swing(
    swing: Floats, size: float, day: float, days: float, wander: float, estimate: float, variance: float
) -> None:
    """`wander` is the variance by which the level may have moved in the `days` since the last estimate."""
    mean, shared = TERMS, TERMS + 1
    swing[0, 0] += wander
    error = estimate
    for i in range(TERMS):
        if i and swing[i, i] < _PRIOR[i - 1] ** 2:
            swing[i, i] += _PRIOR[i - 1] ** 2 * min(days / _DAYS_TO_FORGET, 1.0) / 10
        error -= swing[mean, i] * (size * _wave(i, day) if i else 1.0)
    for i in range(TERMS):
        swing[shared, i] = swing[i, 0]
        for j in range(1, TERMS):
            swing[shared, i] += swing[i, j] * size * _wave(j, day)
        variance += swing[shared, i] * (size * _wave(i, day) if i else 1.0)
    variance *= max(1.0, error * error / variance / 9)
    for i in range(TERMS):
        swing[mean, i] += swing[shared, i] * error / variance
        for j in range(TERMS):
            swing[i, j] -= swing[shared, i] * swing[shared, j] / variance

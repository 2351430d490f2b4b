"""How fast does a tracked parameter really move, and how far can its windows be believed?

A bank of small filters follows the same evidence, one for each rate of wander and each factor of scatter. Those that
have lately foretold it best set the pool's own rate and factor.
"""

import math

from softgauge.base.compiled import leaf
from softgauge.engine.tracking.state import SCATTERS, WANDER_RATES, Pool, Traits
from softgauge.engine.tracking.swing import learn_swing, restart_level

_UNITS_REMEMBERED = 40.0
_LIKELIEST_RATE = 0.015
_SHOWN_PER_WINDOW = 8
_TAIL = 8.0  # Student's degrees of freedom


@leaf
def restart_bank(pool: Pool, k: int, variance: float) -> None:
    """Puts every filter at the pool's value. Their weights stay: a step says nothing of the usual wander."""
    restart_level(pool.swing[k], pool.mean[k], variance + 0.04 * pool.mean[k] ** 2)
    for r in range(len(WANDER_RATES)):
        for s in range(len(SCATTERS)):
            pool.bank[k, r, s, 0], pool.bank[k, r, s, 1] = pool.mean[k], variance
    for i in range(3):
        pool.pending[k, i] = 0.0


@leaf
def show_bank(traits: Traits, pool: Pool, k: int, size: float, scatter: float, point: int) -> float:
    """Uses the pending evidence once there is enough, and sets the rate. Returns the scatter, or NaN if it waits."""
    precision, points = pool.pending[k, 0], pool.pending[k, 2]
    if not precision > 0 or points * _SHOWN_PER_WINDOW < traits.points - 1:
        return math.nan
    estimate, span = pool.pending[k, 1] / precision, points / traits.wander_unit
    day = (point - min(points, traits.shift) / 2) / traits.points_a_day
    moved = (pool.wander[k] * size) ** 2 * span
    learn_swing(pool.swing[k], size, day, points / traits.points_a_day, moved, estimate, scatter / precision)
    kept = 1 - min(points, traits.points) / max(_UNITS_REMEMBERED * traits.wander_unit, 20 * traits.points)
    bank, likeliest = pool.bank, -math.inf
    for r in range(len(WANDER_RATES)):
        for s in range(len(SCATTERS)):
            variance = bank[k, r, s, 1] + (WANDER_RATES[r] * size) ** 2 * span
            error, spread = estimate - bank[k, r, s, 0], variance + SCATTERS[s] / precision
            surprise = error * error / spread
            likelihood = -0.5 * math.log(spread) - (_TAIL + 1) / 2 * math.log1p(surprise / _TAIL)
            gain = variance / spread
            bank[k, r, s, 0] += gain * error
            bank[k, r, s, 1] = variance * (1 - gain)
            bank[k, r, s, 2] = kept * bank[k, r, s, 2] + likelihood
            likeliest = max(likeliest, bank[k, r, s, 2])
    total, rate, scatter = 0.0, 0.0, 0.0
    for r in range(len(WANDER_RATES)):
        prior = -0.5 * math.log(WANDER_RATES[r] / _LIKELIEST_RATE) ** 2
        for s in range(len(SCATTERS)):
            bank[k, r, s, 2] -= likeliest
            weight = math.exp(bank[k, r, s, 2] + prior - s)
            total, rate, scatter = total + weight, rate + weight * WANDER_RATES[r] ** 2, scatter + weight * SCATTERS[s]
    pool.wander[k] = math.sqrt(rate / total)
    for i in range(3):
        pool.pending[k, i] = 0.0
    return scatter / total


@leaf
def shift_bank(pool: Pool, k: int, move: float) -> None:
    for r in range(len(WANDER_RATES)):
        for s in range(len(SCATTERS)):
            pool.bank[k, r, s, 0] += move

"""The pool: the parameters as a random walk that the windows observe.

Innovations are independent of each other, so the score and information of the points that are new in a window are
evidence that no earlier window gave. They update the pool as a Kalman measurement. The newest points are also tested
against what the pool held before them; a step restarts it.
"""

import math
from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.base.compiled import inner, leaf
from softgauge.base.small_matrices import bounded_step, invert
from softgauge.base.stages import stage
from softgauge.engine.tracking.gate import SUPPORTED
from softgauge.engine.tracking.outcome import Numbers
from softgauge.engine.tracking.state import (
    LAST_RESTART,
    POOLED_TO,
    RESTART_ONSET,
    SCATTER,
    STEP_SCALE,
    Memory,
    Pool,
    Traits,
    scale_of,
)
from softgauge.engine.tracking.swing import swing_at
from softgauge.engine.tracking.wander import restart_bank, shift_bank, show_bank
from softgauge.engine.tracking.window_fit import Fit, information, is_disturbed, score

_UNSEEN_WANDER = 0.016  # at least, while no window watches: a daily swing may hide between nightly tests
_SLOW_WANDER = 0.02  # of a slow parameter's prior spread
_STEP_THRESHOLD = 20.0  # χ² of one degree of freedom
_STEP_SCALE_WINDOWS = 20
_LEAST_STEP_SCALE = 0.6
_WIDEST_RESTART = 0.2
_MOST_STEP_NOISE_SHARE = 0.1


# Places in Step.found: the χ², the size, the first point after it, and which parameter.
EVIDENCE, SIZE, FIRST_POINT, PARAMETER = range(4)


class Step(NamedTuple):
    """The likeliest step within the window."""

    found: Floats


@leaf
def wander_size(traits: Traits, pool: Pool, k: int) -> float:
    return scale_of(traits, k, pool.mean[k])


@stage
def age(traits: Traits, pool: Pool, verdict: Numbers, points: float, point: int) -> None:
    span = points / traits.wander_unit
    for k in range(len(pool.mean)):
        if k >= traits.tracked:
            if pool.covariance[k, k] < traits.spread[k] ** 2:
                pool.covariance[k, k] += traits.spread[k] ** 2 * min(_SLOW_WANDER**2 * span, 1.0)
        elif math.isfinite(pool.supported_at[k]):
            rate = pool.wander[k] if verdict.codes[k] == SUPPORTED else max(pool.wander[k], _UNSEEN_WANDER)
            pool.covariance[k, k] += (rate * wander_size(traits, pool, k)) ** 2 * span
            pool.pending[k, 2] += points
            # The pool stands at the middle of the newest points, as their evidence does.
            day, days = (point - traits.shift / 2) / traits.points_a_day, points / traits.points_a_day
            before = swing_at(pool.swing[k], day - days)
            move = wander_size(traits, pool, k) * (swing_at(pool.swing[k], day) - before) / max(1 + before, 0.5)
            move = min(max(move, traits.lowest[k] - pool.mean[k]), traits.highest[k] - pool.mean[k])
            pool.mean[k] += move
            shift_bank(pool, k, move)
            for past in range(len(pool.past_mean)):
                pool.past_mean[past, k] += move / 2


@stage
def find_step(traits: Traits, memory: Memory, pool: Pool, fit: Fit, verdict: Numbers, update: int, step: Step) -> None:
    """The score test of the points since each earlier update, against the pool as it stood then."""
    count, outputs, ring = len(pool.mean), traits.outputs, len(pool.past_mean)
    best, scale = step.found, max(memory.counters[STEP_SCALE], _LEAST_STEP_SCALE)
    cross, pull = np.zeros((count, count)), np.zeros(count)
    noise, squares, seen = np.zeros(count), 0.0, 0
    for back in range(1, ring):
        first = traits.points - back * traits.shift
        for row in range(first * outputs, (first + traits.shift) * outputs):
            weight, z = fit.weights[row], fit.residuals[row]
            squares, seen = squares + min(z * z, 25.0), seen + (weight > 0)
            for k in range(traits.tracked):
                pull[k] -= weight * fit.slopes[k, row] * z
                noise[k] += weight * fit.noise_slopes[k, row] ** 2
                for p in range(count):
                    cross[k, p] += weight * fit.slopes[k, row] * fit.slopes[p, row]
        past = (update - back) % ring
        for k in range(traits.tracked):
            if verdict.codes[k] != SUPPORTED or seen < 5 or not noise[k] < _MOST_STEP_NOISE_SHARE * cross[k, k]:
                continue
            moved = pull[k]
            for p in range(count):
                moved += cross[k, p] * (
                    fit.parameters[p] - (pool.past_mean[past, p] if p < traits.tracked else pool.mean[p])
                )
            size = moved / cross[k, k]
            misfit = max(1.0, (squares - pull[k] ** 2 / cross[k, k]) / seen)
            drift = (pool.wander[k] * wander_size(traits, pool, k)) ** 2 * back * traits.shift / traits.wander_unit / 3
            variance = memory.counters[SCATTER] * misfit / cross[k, k] + pool.past_variance[past, k] + drift
            # A new value that these points cannot pin down is a disturbance, and nothing to restart from.
            new_size = (
                max(pool.past_mean[past, k] + size, 0.0) if traits.lowest[k] > 0 else wander_size(traits, pool, k)
            )
            pinned = memory.counters[SCATTER] * misfit / cross[k, k] < (_WIDEST_RESTART * new_size) ** 2
            evidence = size * size / variance
            if back == (ring + 1) // 3 and math.isfinite(evidence):
                # A wander that is kept high for safety makes the test duller than it need be.
                share = traits.shift / (_STEP_SCALE_WINDOWS * traits.points * traits.tracked)
                memory.counters[STEP_SCALE] += share * (min(evidence, 9.0) - memory.counters[STEP_SCALE])
            if pinned and evidence / scale > best[EVIDENCE]:
                best[EVIDENCE], best[SIZE], best[FIRST_POINT], best[PARAMETER] = evidence / scale, size, first, k


@leaf
def _leave_out(curvature: Floats, pull: Floats, k: int) -> None:
    """What the evidence says of the others, whatever parameter k may be."""
    for i in range(len(pull)):
        if i != k and curvature[k, k] > 0:
            share = curvature[i, k] / curvature[k, k]
            pull[i] -= share * pull[k]
            for j in range(len(pull)):
                curvature[i, j] -= share * curvature[k, j] if j != k else 0.0
    for i in range(len(pull)):
        curvature[i, k] = curvature[k, i] = 0.0
    pull[k] = 0.0


@inner
def _temper_slow_evidence(pool: Pool, fit: Fit, tracked: int, curvature: Floats, pull: Floats) -> None:
    """Limits what one update can teach the slow parameters, as a faulty meter would mislead them for weeks.

    A window with a disturbed stretch teaches them nothing. Any other may at most double their precision, and move them
    by one standard deviation.
    """
    own_curvature, own_pull, count = curvature.copy(), pull.copy(), len(pull)
    for k in range(tracked):
        _leave_out(own_curvature, own_pull, k)
    gain, reach = 0.0, 0.0
    for i in range(count):
        towards = own_pull[i]
        for j in range(count):
            towards += own_curvature[i, j] * (fit.parameters[j] - pool.mean[j])
            gain += own_curvature[i, j] * pool.covariance[i, j]
        reach += towards * towards * pool.covariance[i, i]
    kept = 1 / max(1.0, gain, math.sqrt(reach))
    for row in range(len(fit.weights)):
        kept = 0.0 if is_disturbed(fit, row) else kept
    for i in range(count):
        pull[i] -= (1 - kept) * own_pull[i]
        for j in range(count):
            curvature[i, j] -= (1 - kept) * own_curvature[i, j]


@leaf
def _forget(pool: Pool, k: int, variance: float) -> None:
    for p in range(len(pool.mean)):
        pool.covariance[k, p] = pool.covariance[p, k] = 0.0
    pool.covariance[k, k] = variance


@stage
def absorb(traits: Traits, memory: Memory, pool: Pool, fit: Fit, verdict: Numbers, step: Step, point: int) -> None:
    count, counters, slopes, weights = len(pool.mean), memory.counters, fit.slopes, fit.calm_weights
    first = int(max(0.0, traits.points - (point - counters[POOLED_TO])))
    stepped = step.found[EVIDENCE] > _STEP_THRESHOLD
    restarted = np.zeros(count)
    for k in range(traits.tracked):
        if verdict.codes[k] == SUPPORTED and (stepped or math.isnan(pool.supported_at[k])):
            restarted[k] = 1.0
            pool.mean[k] = fit.parameters[k]
            _forget(pool, k, (3 * wander_size(traits, pool, k)) ** 2)
            first = int(step.found[FIRST_POINT]) if stepped else 0
    rows = first * traits.outputs
    curvature, pull = information(slopes, weights, rows), score(slopes, weights, fit.residuals, rows)
    for k in range(traits.tracked):
        if verdict.codes[k] != SUPPORTED:
            _leave_out(curvature, pull, k)
    _temper_slow_evidence(pool, fit, traits.tracked, curvature, pull)

    precision, drawn = invert(pool.covariance), np.zeros(count)
    lowest, highest = np.zeros(count), np.empty(count)
    for i in range(count):
        drawn[i] = pull[i] / counters[SCATTER]
        lowest[i], highest[i] = traits.lowest[i] - pool.mean[i], traits.highest[i] - pool.mean[i]
        for j in range(count):
            precision[i, j] += curvature[i, j] / counters[SCATTER]
            drawn[i] += curvature[i, j] * (fit.parameters[j] - pool.mean[j]) / counters[SCATTER]
    move, covariance = bounded_step(precision, drawn, lowest, highest), invert(precision)
    for i in range(count):
        if not (math.isfinite(move[i]) and covariance[i, i] > 0):
            return
    for i in range(count):
        pool.mean[i] += move[i]
        for j in range(count):
            pool.covariance[i, j] = (covariance[i, j] + covariance[j, i]) / 2
    counters[POOLED_TO] = point

    scatter = 0.0
    for k in range(traits.tracked):
        if verdict.codes[k] != SUPPORTED:
            continue
        pool.supported_at[k] = point
        if restarted[k]:
            # The onset is known only roughly, so some points from before it may have been counted.
            unsure = (0.3 * step.found[SIZE]) ** 2 if stepped and k == step.found[PARAMETER] else 0.0
            pool.covariance[k, k] += unsure
            restart_bank(pool, k, 1 / precision[k, k] + unsure)
            continue
        pool.pending[k, 0] += curvature[k, k]
        pool.pending[k, 1] += pull[k] + curvature[k, k] * pool.mean[k]
        for j in range(count):
            pool.pending[k, 1] += curvature[k, j] * (fit.parameters[j] - pool.mean[j])
        shown = show_bank(traits, pool, k, wander_size(traits, pool, k), counters[SCATTER], point)
        scatter = shown if shown > scatter else scatter
    if scatter:
        counters[SCATTER] = scatter
    if stepped:
        counters[LAST_RESTART], counters[RESTART_ONSET] = point, point - traits.points + first
        pool.past_variance.fill(np.nan)


@stage
def remember(pool: Pool, update: int) -> None:
    """Notes the pool for later step tests. The variance is that with the other parameters held still."""
    precision, place = invert(pool.covariance), update % len(pool.past_mean)
    for k in range(len(pool.mean)):
        pool.past_mean[place, k] = pool.mean[k]
    for k in range(len(pool.supported_at)):
        pool.past_variance[place, k] = 1 / precision[k, k] if math.isfinite(pool.supported_at[k]) else math.nan


@leaf
def doubt_of(step: Step, k: int) -> float:
    """The variance that a step adds to the published limits while it is likely but not yet proven."""
    evidence = step.found[EVIDENCE]
    if evidence > _STEP_THRESHOLD or k != step.found[PARAMETER]:
        return 0.0
    return float(step.found[SIZE] ** 2 / (1 + math.exp((_STEP_THRESHOLD - 5 - evidence) / 2)))

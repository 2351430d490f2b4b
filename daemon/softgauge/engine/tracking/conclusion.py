"""The end of an update: the states and derived values at the pool's parameters, and the next window's start."""

import math

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.base.compiled import leaf
from softgauge.base.small_matrices import copy_into
from softgauge.base.stages import stage
from softgauge.dynamics.filtering import Trials
from softgauge.engine.tracking.gate import ONLY_NOISE, SUPPORTED, TOO_STILL
from softgauge.engine.tracking.outcome import DEGREES, LEVEL_FIELDS, STATISTIC, Numbers, Outcome
from softgauge.engine.tracking.pooling import Step, doubt_of, wander_size
from softgauge.engine.tracking.state import LAST_POINT, METER_ERROR, RESTART_ONSET, Memory, Own, Pool, Traits
from softgauge.engine.tracking.swing import swing_at
from softgauge.engine.tracking.window_fit import Fit
from softgauge.statistics.portmanteau import ljung_box


@leaf
def _hand_over(traits: Traits, memory: Memory, fit: Fit, trials: Trials, parameters: Floats) -> None:
    """Keeps the state at the next window's start with its slopes, so that window can try other parameters from it."""
    count, states = memory.handed_slopes.shape
    # Without some forgetting, a model with no wander would answer for every error since the service began.
    loosened = 1 + 2 * traits.shift / traits.points
    for i in range(len(memory.handed_over)):
        memory.handed_over[i] = trials.handed_over[i, 0] * (1.0 if i < states else loosened)
    for k in range(count):
        memory.fitted[k] = parameters[k]
        for i in range(states):
            slope = (trials.handed_over[i, 1 + k] - trials.handed_over[i, 0]) / fit.nudges[k]
            memory.handed_slopes[k, i] = slope if math.isfinite(slope) else 0.0
            memory.handed_over[i] += memory.handed_slopes[k, i] * (parameters[k] - fit.evaluated[k])


@leaf
def _widen(traits: Traits, own: Own, fit: Fit, step: Step, numbers: Numbers) -> None:
    """The pool's variances, with what else the published limits allow for."""
    pool = own.pool
    for k in range(len(pool.mean)):
        numbers.parameters[k], numbers.parameter_variances[k] = pool.mean[k], pool.covariance[k, k]
    for k in range(traits.tracked):
        doubt, apart, code = doubt_of(step, k), fit.parameters[k] - pool.mean[k], numbers.codes[k]
        # A window too weak to be evidence may still show that the held value is out of date.
        if code in (TOO_STILL, ONLY_NOISE) and apart**2 > 16 * (numbers.errors[k] ** 2 + pool.covariance[k, k]):
            doubt = apart**2 / 3
        numbers.parameter_variances[k] += (traits.model_error * pool.mean[k]) ** 2 + doubt
        # The limits are worked out for the usual fit, so they also take in how far a chosen one lies from it.
        numbers.parameter_variances[k] += (own.orders[METER_ERROR] * pool.mean[k]) ** 2 + fit.chosen_apart[k] ** 2


@leaf
def _write_level(traits: Traits, memory: Memory, pool: Pool, k: int, numbers: Numbers) -> None:
    point, size, at = int(memory.counters[LAST_POINT]), wander_size(traits, pool, k), k * LEVEL_FIELDS
    swing = max(1 + swing_at(pool.swing[k], (point - traits.shift / 2) / traits.points_a_day), 0.5)
    own = pool.past_variance[point // traits.shift % len(pool.past_variance), k]
    own = own if own > 0 else math.nan
    shared = pool.covariance[k, k] - own
    wander = (pool.wander[k] * size) ** 2 / (traits.wander_unit * traits.grid_step)
    supported = 1.0 if numbers.codes[k] == SUPPORTED and own > 0 else 0.0
    onset = memory.counters[RESTART_ONSET] * traits.grid_step
    level = pool.mean[k] / swing, own, 0.0 if shared < 0 else shared, wander, swing, size, supported, onset
    for i in range(LEVEL_FIELDS):
        numbers.levels[at + i] = level[i]


@stage
def conclude(traits: Traits, own: Own, fit: Fit, trials: Trials, step: Step, supported: bool, outcome: Outcome) -> None:
    memory, pool, numbers = own.memory, own.pool, outcome.numbers
    count, reports = len(pool.mean), len(numbers.values)
    _widen(traits, own, fit, step, numbers)
    slopes = np.zeros(count)
    for r in range(reports):
        value, variance = trials.reports[r, 0], trials.reports[reports + r, 0]
        numbers.state_variances[r] = variance
        for k in range(count):
            slopes[k] = (trials.reports[r, 1 + k] - trials.reports[r, 0]) / fit.nudges[k]
            value += slopes[k] * (pool.mean[k] - fit.evaluated[k])
        for k in range(count):
            for p in range(count):
                variance += (
                    slopes[k] * (numbers.parameter_variances[k] if k == p else pool.covariance[k, p]) * slopes[p]
                )
        numbers.values[r], numbers.variances[r] = value, variance
    for k in range(traits.tracked):
        _write_level(traits, memory, pool, k, numbers)
    copy_into(numbers.supported_at, pool.supported_at)
    copy_into(numbers.constants, memory.constants)
    numbers.scalars[STATISTIC], numbers.scalars[DEGREES] = ljung_box(outcome.picture.residuals)
    _hand_over(traits, memory, fit, trials, fit.parameters if supported else pool.mean)

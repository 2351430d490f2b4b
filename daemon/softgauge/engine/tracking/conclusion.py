"""The end of an update: the states and derived values at the pool's parameters, and the next window's start."""

import math

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.base.compiled import compiled, leaf
from softgauge.base.references import borrow
from softgauge.dynamics.filtering import Trials
from softgauge.engine.tracking.state import Memory, Pool, Traits
from softgauge.engine.tracking.window_fit import Fit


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


@compiled
def conclude(
    traits: Traits, memory: Memory, pool: Pool, fit: Fit, trials: Trials, covariance: Floats, supported: bool
) -> tuple[Floats, Floats, Floats]:
    """The reported values, their variances, and the part of those that the parameters have no share in."""
    traits, memory, pool, fit, trials = borrow(traits), borrow(memory), borrow(pool), borrow(fit), borrow(trials)
    count, reports = len(pool.mean), len(trials.reports) // 2
    values, variances, slopes = np.zeros(reports), np.zeros(reports), np.zeros(count)
    own = np.zeros(reports)
    for r in range(reports):
        own[r] = trials.reports[reports + r, 0]
        values[r], variances[r] = trials.reports[r, 0], trials.reports[reports + r, 0]
        for k in range(count):
            slopes[k] = (trials.reports[r, 1 + k] - trials.reports[r, 0]) / fit.nudges[k]
            values[r] += slopes[k] * (pool.mean[k] - fit.evaluated[k])
        for k in range(count):
            for p in range(count):
                variances[r] += slopes[k] * covariance[k, p] * slopes[p]
    _hand_over(traits, memory, fit, trials, fit.parameters if supported else pool.mean)
    return values, variances, own

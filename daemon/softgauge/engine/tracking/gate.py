"""Does this window know anything?

The curvature of the fit alone lies, in two ways. A meter's noise looks like movement of its input: so the noise is
added once more, and the share of the information that this supplies is measured. And a controller moves an input
because the load moved, which shows nothing of the plant: so the wandering states are made restless, and information
that only came from their assumed smoothness goes away.
"""

import math
from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.base.compiled import compiled, inner, leaf
from softgauge.base.references import borrow
from softgauge.base.small_matrices import cholesky, invert, multiply, transpose
from softgauge.dynamics.filtering import Trials, Window
from softgauge.engine.tracking.state import Traits
from softgauge.engine.tracking.window_fit import Fit, information, read_deviations, read_slopes

SUPPORTED, TOO_FEW, FAILED, TOO_STILL, ONLY_NOISE, ONLY_FEEDBACK, ENTANGLED, MISFIT, AT_BOUND = range(9)

MOST_NOISE_SHARE = 0.02
_MOST_DIRECTION_SHARE = 0.25
_LEAST_RETAINED = 0.1
_WIDEST_ERROR = 0.25
_MOST_MISFIT = 9.0
_NEIGHBOURS = 7


class Verdict(NamedTuple):
    """For each tracked parameter."""

    code: Floats
    error: Floats  # this window's standard error
    noise_share: Floats
    retained: Floats


def new_verdict(tracked: int, code: int) -> Verdict:
    table = np.full((4, tracked), np.nan)
    table[0] = code
    return Verdict(*table)


@leaf
def _set_calm_weights(fit: Fit, outputs: int) -> None:
    rows, reach = len(fit.weights), _NEIGHBOURS * outputs
    for j in range(outputs):
        summed, count = 0.0, 0
        for row in range(j - reach, rows, outputs):
            entering, leaving = row + reach, row - reach - outputs
            if entering < rows and fit.weights[entering] > 0:
                summed, count = summed + min(fit.residuals[entering] ** 2, 25.0), count + 1
            if leaving >= 0 and fit.weights[leaving] > 0:
                summed, count = summed - min(fit.residuals[leaving] ** 2, 25.0), count - 1
            if row >= 0:
                fit.calm_weights[row] = fit.weights[row] / max(1.0, summed / max(count, 1) / 1.5)


@inner
def _covariance(slopes: Floats, weights: Floats, sizes: Floats) -> Floats:
    matrix = information(slopes, weights, np.int64(0))
    for k in range(len(matrix)):
        matrix[k, k] = matrix[k, k] * (1 + 1e-10) + 1e-4 / sizes[k] ** 2
    return invert(matrix)


@compiled
def judge(window: Window, traits: Traits, fit: Fit, trials: Trials, excited: float, verdict: Verdict, residuals: Floats) -> None:
    """Fills the verdict, and the weighted residuals by output.

    `excited` is 1 if a setpoint is known to have moved, −1 if known not to have, and 0 if there is none to see.
    """
    window, traits, fit, trials = borrow(window), borrow(traits), borrow(fit), borrow(trials)
    tracked, outputs, weights, from_noise = traits.tracked, len(residuals), fit.calm_weights, fit.noise_slopes
    _set_calm_weights(fit, outputs)
    read_slopes(trials, traits.first_dithered, fit.nudges, fit.inverse_deviations, from_noise)
    for row in range(len(weights)):
        for p in range(len(from_noise)):
            from_noise[p, row] -= fit.slopes[p, row]
        if weights[row] > 0:
            residuals[row % outputs, row // outputs] = fit.residuals[row] * math.sqrt(fit.weights[row])
    sizes = np.zeros(tracked)
    for k in range(tracked):
        sizes[k] = max(abs(fit.parameters[k]), traits.spread[k] if traits.lowest[k] <= 0 else 0.0)
    covariance = _covariance(fit.slopes[:tracked], weights, sizes)
    noise = multiply(multiply(covariance, information(from_noise[:tracked], weights, np.int64(0))), covariance)
    inverse_deviations, restless_slopes = np.zeros(len(weights)), np.empty((tracked, len(weights)))
    read_deviations(window, trials, traits.first_restless, inverse_deviations)
    read_slopes(trials, traits.first_restless, fit.nudges, inverse_deviations, restless_slopes)
    restless = _covariance(restless_slopes, weights, sizes)
    alone = information(fit.slopes[:tracked], weights, np.int64(0))
    misfit, count = 0.0, 0
    for row in range(len(weights)):
        misfit += min(fit.residuals[row] ** 2, 25.0)
        count += weights[row] > 0
    for k in range(tracked):
        verdict.error[k] = math.sqrt(covariance[k, k])
        verdict.noise_share[k] = noise[k, k] / covariance[k, k]
        verdict.retained[k] = covariance[k, k] / restless[k, k]
        room = min(fit.parameters[k] - traits.lowest[k], traits.highest[k] - fit.parameters[k])
        if misfit > _MOST_MISFIT * count:
            verdict.code[k] = MISFIT
        elif not verdict.error[k] <= traits.tuning[2] * sizes[k]:
            seen_alone = alone[k, k] * (_WIDEST_ERROR * sizes[k]) ** 2 > 10
            verdict.code[k] = ENTANGLED if seen_alone else TOO_STILL
        elif not verdict.noise_share[k] <= MOST_NOISE_SHARE:
            verdict.code[k] = ONLY_NOISE
        elif excited < 0 or (excited == 0 and not verdict.retained[k] >= traits.tuning[1]):
            verdict.code[k] = ONLY_FEEDBACK
        elif room < verdict.error[k] and _pull_past_bound(fit, weights, covariance, k) > 3 * verdict.error[k]:
            verdict.code[k] = AT_BOUND
        else:
            verdict.code[k] = SUPPORTED


@leaf
def _pull_past_bound(fit: Fit, weights: Floats, covariance: Floats, k: int) -> float:
    pull = 0.0
    for row in range(len(weights)):
        pull += weights[row] * fit.slopes[k, row] * fit.residuals[row]
    return float(abs(pull) * covariance[k, k])


@compiled
def distrust_noise(spread: Floats, fit: Fit) -> None:
    """Takes out of the slopes every combination of parameters whose information comes largely from a meter's noise.

    With air that is only ever off or full, its noise alone would in time convince the pool of an air exponent.
    """
    weights, from_noise = fit.calm_weights, fit.noise_slopes
    total = information(fit.slopes, weights, np.int64(0))
    count = len(total)
    for k in range(count):
        total[k, k] = total[k, k] * (1 + 1e-9) + 1e-6 / spread[k] ** 2
    lower = cholesky(total)
    whiten = multiply(transpose(lower), invert(total))
    noise = multiply(multiply(whiten, information(from_noise, weights, np.int64(0))), transpose(whiten))
    trace = 0.0
    for k in range(count):
        trace += noise[k, k]
    if not _MOST_DIRECTION_SHARE < trace < math.inf:
        return
    shares, directions = np.linalg.eigh(noise)
    kept = np.zeros((count, count))
    for d in range(count):
        for i in range(count if shares[d] <= _MOST_DIRECTION_SHARE else 0):
            for j in range(count):
                kept[i, j] += directions[i, d] * directions[j, d]
    trusted = multiply(multiply(multiply(lower, kept), whiten), fit.slopes)
    for k in range(count):
        for row in range(len(weights)):
            fit.slopes[k, row] = trusted[k, row]

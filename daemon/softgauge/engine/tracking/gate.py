"""Does this window know anything?

The curvature of the fit alone lies, in two ways. A meter's noise looks like movement of its input: so the noise is
added once more, and the share of the information that this supplies is measured. And a controller moves an input
because the load moved, which shows nothing of the plant: so it must also have moved in a way that
feedback does not explain.
"""

import math

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.base.compiled import inner, leaf
from softgauge.base.small_matrices import cholesky, invert, multiply, transpose
from softgauge.base.stages import stage
from softgauge.dynamics.filtering import Trials
from softgauge.engine.tracking.outcome import Outcome
from softgauge.engine.tracking.state import Pool, Traits, scale_of
from softgauge.engine.tracking.window_fit import START, Fit, information, read_slopes

SUPPORTED, TOO_FEW, FAILED, TOO_STILL, ONLY_NOISE, ONLY_FEEDBACK, ENTANGLED, MISFIT, AT_BOUND = range(9)
SUSPECT_METER, NO_BASELINE = range(9, 11)

MOST_NOISE_SHARE = 0.02
_MOST_DIRECTION_SHARE = 0.25
_LEAST_OWN_MOVES, _LEAST_OWN_MOVES_AT_FIRST = 3.0, 10.0
_WIDEST_ERROR, _WIDEST_ERROR_AT_FIRST = 0.15, 0.1
MOST_MISFIT = 9.0
_NEIGHBOURS = 7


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
    matrix = information(slopes, weights, START)
    for k in range(len(matrix)):
        matrix[k, k] = matrix[k, k] * (1 + 1e-10) + 1e-4 / sizes[k] ** 2
    return invert(matrix)


@stage
def judge(traits: Traits, pool: Pool, fit: Fit, trials: Trials, own_moves: float, outcome: Outcome) -> float:
    """Fills the verdict and the weighted residuals by output, and returns the mean squared residual.

    `own_moves` is the movement of the controlled input that feedback does not explain, over its noise.
    """
    verdict, residuals = outcome.numbers, outcome.picture.residuals
    tracked, outputs, weights, from_noise = traits.tracked, traits.outputs, fit.calm_weights, fit.noise_slopes
    _set_calm_weights(fit, outputs)
    read_slopes(trials, traits.first_dithered, fit.nudges, fit.inverse_deviations, from_noise)
    for row in range(len(weights)):
        for p in range(len(from_noise)):
            from_noise[p, row] -= fit.slopes[p, row]
        j, k = row % outputs, row // outputs
        if weights[row] > 0:
            residuals[j, k] = fit.residuals[row] * math.sqrt(fit.weights[row])
        if fit.weights[row] > 0:
            outcome.picture.errors[j, k] = fit.residuals[row] / fit.inverse_deviations[row]
    sizes = np.zeros(tracked)
    for k in range(tracked):
        sizes[k] = scale_of(traits, k, fit.parameters[k])
    covariance = _covariance(fit.slopes[:tracked], weights, sizes)
    noise = multiply(multiply(covariance, information(from_noise[:tracked], weights, START)), covariance)
    alone = information(fit.slopes[:tracked], weights, START)
    misfit, count = 0.0, 0
    for row in range(len(weights)):
        misfit += min(fit.residuals[row] ** 2, 25.0)
        count += weights[row] > 0
    for k in range(tracked):
        verdict.errors[k] = math.sqrt(covariance[k, k])
        room = min(fit.parameters[k] - traits.lowest[k], traits.highest[k] - fit.parameters[k])
        # One window that slips through is enough to found a wrong pool.
        founded = math.isfinite(pool.supported_at[k])
        if misfit > MOST_MISFIT * count:
            verdict.codes[k] = MISFIT
        elif not verdict.errors[k] <= (_WIDEST_ERROR if founded else _WIDEST_ERROR_AT_FIRST) * sizes[k]:
            seen_alone = alone[k, k] * (_WIDEST_ERROR * sizes[k]) ** 2 > 10
            verdict.codes[k] = ENTANGLED if seen_alone else TOO_STILL
        elif not noise[k, k] / covariance[k, k] <= MOST_NOISE_SHARE:
            verdict.codes[k] = ONLY_NOISE
        elif own_moves < (_LEAST_OWN_MOVES if founded else _LEAST_OWN_MOVES_AT_FIRST):
            verdict.codes[k] = ONLY_FEEDBACK
        elif room < verdict.errors[k] and _pull_past_bound(fit, weights, covariance, k) > 3 * verdict.errors[k]:
            verdict.codes[k] = AT_BOUND
        else:
            verdict.codes[k] = SUPPORTED
    return misfit / count


@leaf
def _pull_past_bound(fit: Fit, weights: Floats, covariance: Floats, k: int) -> float:
    pull = 0.0
    for row in range(len(weights)):
        pull += weights[row] * fit.slopes[k, row] * fit.residuals[row]
    return float(abs(pull) * covariance[k, k])


@stage
def distrust_noise(traits: Traits, fit: Fit) -> None:
    """Takes out of the slopes every combination of parameters whose information comes largely from a meter's noise.

    With air that is only ever off or full, its noise alone would in time convince the pool of an air exponent.
    """
    weights, from_noise = fit.calm_weights, fit.noise_slopes
    total = information(fit.slopes, weights, START)
    count = len(total)
    for k in range(count):
        total[k, k] = total[k, k] * (1 + 1e-9) + 1e-6 / traits.spread[k] ** 2
    lower = cholesky(total)
    whiten = multiply(transpose(lower), invert(total))
    noise = multiply(multiply(whiten, information(from_noise, weights, START)), transpose(whiten))
    trace = 0.0
    for k in range(count):
        for j in range(count):
            trace += noise[k, k] if j == k else 0 * noise[k, j]  # NaN anywhere would make eigh raise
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

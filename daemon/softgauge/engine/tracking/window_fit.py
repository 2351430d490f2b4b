"""The prediction-error fit of one window.

The parameters minimise Σ ρ(z), where z is an innovation over its standard deviation, and ρ is z²/2 up to `OUTLIER` and
grows as a logarithm beyond. Gauss–Newton steps stay within the bounds. The deviations are held still during a fit:
were they free, a parameter could buy a better score by making the filter less sure.

Slopes come from neighbouring trials in the filter's other lanes. With p parameters and m noise levels they are:

    0                        the parameters as they stand
    1 .. p                   one parameter nudged
    p + 1 .. p + m           one noise level nudged
    then 1 + p               the first 1 + p again, with dithered inputs
"""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from softgauge.base.arrays import Floats, Floats2
from softgauge.base.compiled import inner, leaf
from softgauge.base.small_matrices import bounded_step, copy_into
from softgauge.base.stages import stage
from softgauge.dynamics.filter_code import LANES, OUTLIER, FilterCode
from softgauge.dynamics.filtering import NOT_RUNNING, Trials, Window, run_lanes
from softgauge.engine.tracking.outcome import Picture
from softgauge.engine.tracking.state import SUBSTEPS, Memory, Pool, Traits

NOISE_NUDGE = 1e-3  # relative, in the variance
_NUDGE = 1e-5
# A last step of up to two standard errors is taken on the slopes alone, without running the filter again.
_LINEAR_REACH = 4.0
_MOST_ITERATIONS = 25
# Not a literal 0, for which Numba would compile each callee a second time.
START = cast("int", np.int64(0))


class Fit(NamedTuple):
    """Rows run over points, and within a point over outputs. A missing reading has zero weight."""

    parameters: Floats
    evaluated: Floats  # where the filter last ran
    nudges: Floats
    residuals: Floats  # [row]: z at `parameters`
    weights: Floats  # [row]
    inverse_deviations: Floats  # [row]
    slopes: Floats2  # [parameter, row]: ∂z/∂θ
    noise_slopes: Floats2  # [parameter, row]: what dithering the inputs adds to the slopes
    calm_weights: Floats  # [row]: the weights, lowered through any stretch that the model does not follow
    chosen_apart: Floats  # [parameter]: how far the user's own choice of fit has moved it


def new_fit(count: int, rows: int) -> Fit:
    shapes: tuple[Any, ...] = *[count] * 3, *[rows] * 3, *[(count, rows)] * 2, rows, count
    return Fit(*map(np.zeros, shapes))


@leaf
def size_of(traits: Traits, parameters: Floats, k: int) -> float:
    return float(max(abs(parameters[k]), 0.01 * traits.spread[k]))


@leaf
def _lay_out(traits: Traits, memory: Memory, fit: Fit, trials: Trials) -> None:
    """Sets every trial around `fit.evaluated`."""
    count, states = memory.handed_slopes.shape
    dithered = traits.first_dithered
    for k in range(count):
        nudge = _NUDGE * size_of(traits, fit.evaluated, k)
        fit.nudges[k] = nudge if fit.evaluated[k] + nudge <= traits.highest[k] else -nudge
    for trial in range(len(trials.dithered)):
        nudged = trial - 1 - (dithered if trial >= dithered else 0)
        trials.dithered[trial] = trial >= dithered
        for i in range(len(memory.handed_over)):
            trials.first[i, trial] = memory.handed_over[i]
        for k in range(count):
            trials.settings[k, trial] = fit.evaluated[k] + (fit.nudges[k] if k == nudged else 0.0)
            for i in range(states):
                trials.first[i, trial] += memory.handed_slopes[k, i] * (trials.settings[k, trial] - memory.fitted[k])
        for n in range(len(memory.noise)):
            variance = memory.noise[n] * (1 + NOISE_NUDGE if trial == 1 + count + n else 1.0)
            trials.settings[count + n, trial] = math.sqrt(variance)


@leaf
def read_deviations(window: Window, trials: Trials, trial: int, inverse_deviations: Floats) -> None:
    points, outputs = window.readings.shape
    for k in range(points):
        for j in range(outputs):
            variance = trials.variances[k, j, trial]
            seen = variance != NOT_RUNNING and math.isfinite(window.readings[k, j])
            inverse_deviations[k * outputs + j] = 1 / math.sqrt(variance) if seen else 0.0


@leaf
def read_slopes(trials: Trials, base: int, nudges: Floats, inverse_deviations: Floats, slopes: Floats) -> None:
    innovations = trials.innovations
    points, outputs, _ = innovations.shape
    for p in range(len(slopes)):
        per_nudge = 1 / nudges[p]
        for k in range(points):
            for j in range(outputs):
                scale = inverse_deviations[k * outputs + j]
                change = innovations[k, j, base + 1 + p] - innovations[k, j, base]
                slopes[p, k * outputs + j] = change * scale * per_nudge if scale != 0 else 0.0


@leaf
def is_disturbed(fit: Fit, row: int) -> bool:
    """Whether the residuals around this row are some three times their usual size."""
    return bool(fit.calm_weights[row] < fit.weights[row] / 6)


@leaf
def tail_weight(z: float) -> float:
    return 1.0 if abs(z) <= OUTLIER else OUTLIER**2 / (z * z)


@leaf
def _read_residuals(trials: Trials, fit: Fit) -> float:
    """Returns Σ ρ(z), which is not finite if the model failed."""
    points, outputs, _ = trials.innovations.shape
    cost = 0.0
    for k in range(points):
        for j in range(outputs):
            row = k * outputs + j
            seen = fit.inverse_deviations[row] != 0
            z = trials.innovations[k, j, 0] * fit.inverse_deviations[row] if seen else 0.0
            fit.residuals[row], fit.weights[row] = z, tail_weight(z) * seen
            cost += z * z / 2 if abs(z) <= OUTLIER else OUTLIER**2 * (0.5 + math.log(abs(z) / OUTLIER))
    return cost


@inner
def information(slopes: Floats, weights: Floats, first: int) -> Floats:
    """Σ w J Jᵀ over the rows from `first`."""
    count = len(slopes)
    matrix = np.zeros((count, count))
    for p in range(count):
        for q in range(p + 1):
            summed = 0.0
            for row in range(first, len(weights)):
                summed += weights[row] * slopes[p, row] * slopes[q, row]
            matrix[p, q] = matrix[q, p] = summed
    return matrix


@inner
def score(slopes: Floats, weights: Floats, residuals: Floats, first: int) -> Floats:
    """−Σ w J z over the rows from `first`: the pull of these rows on the parameters."""
    pull = np.zeros(len(slopes))
    for p in range(len(slopes)):
        summed = 0.0
        for row in range(first, len(weights)):
            summed -= weights[row] * slopes[p, row] * residuals[row]
        pull[p] = summed
    return pull


@leaf
def _assess(window: Window, pool: Pool, firmness: Floats, fit: Fit, trials: Trials, first: bool) -> float:
    """Reads the trials that were just run. Returns the cost, which is not finite if the model failed."""
    if first:
        read_deviations(window, trials, START, fit.inverse_deviations)
    cost = _read_residuals(trials, fit)
    read_slopes(trials, START, fit.nudges, fit.inverse_deviations, fit.slopes)
    for k in range(len(firmness)):
        cost += firmness[k] * (fit.evaluated[k] - pool.mean[k]) ** 2 / 2
        for row in range(len(fit.weights)):
            if not math.isfinite(fit.slopes[k, row]):
                return math.nan
    return cost


@inner
def _propose(lowest: Floats, highest: Floats, prior: Floats, firmness: Floats, fit: Fit) -> bool:
    """Accepts the point last evaluated and sets the next. True if that is near enough to need no evaluation."""
    count = len(prior)
    curvature = information(fit.slopes, fit.weights, START)
    pull = score(fit.slopes, fit.weights, fit.residuals, START)
    down, up = np.zeros(count), np.zeros(count)
    for k in range(count):
        here = fit.parameters[k] = fit.evaluated[k]
        curvature[k, k] += firmness[k]
        pull[k] += firmness[k] * (prior[k] - here)
        # A bound is often where the model ends, so it is neared by stages.
        down[k], up[k] = 0.8 * (lowest[k] - here), 0.8 * (highest[k] - here)
    step, gain = bounded_step(curvature, pull, down, up), 0.0
    for k in range(count):
        gain += step[k] * pull[k]
    if gain <= _LINEAR_REACH:
        _take_linear_step(fit, step)
        return True
    for k in range(count):
        fit.evaluated[k] += step[k]
    return False


@stage
def evaluate(code: FilterCode, window: Window, traits: Traits, memory: Memory, fit: Fit, trials: Trials) -> None:
    """Runs the filter at `fit.evaluated`, and with each parameter nudged."""
    _lay_out(traits, memory, fit, trials)
    run_further(code, window, memory, trials, START, 1 + len(fit.evaluated))


@stage
def fit_window(
    code: FilterCode, window: Window, traits: Traits, memory: Memory, pool: Pool, fit: Fit, trials: Trials
) -> bool:
    """Moves `fit.parameters` to the optimum; False if the model cannot be computed where they start.

    The slow parameters are drawn to the pool. The tracked ones are left all but free, to be judged on their own.
    """
    firmness = np.empty(len(pool.mean))
    for k in range(len(firmness)):
        firmness[k] = 1 / pool.covariance[k, k]
    for k in range(traits.tracked):
        firmness[k] = 0.01 / max(abs(pool.mean[k]), abs(fit.parameters[k]), traits.spread[k]) ** 2
    copy_into(fit.evaluated, fit.parameters)
    best = math.inf
    for iteration in range(_MOST_ITERATIONS):
        evaluate(code, window, traits, memory, fit, trials)
        cost = _assess(window, pool, firmness, fit, trials, iteration == 0)
        if cost < best:
            best = cost
            if _propose(traits.lowest, traits.highest, pool.mean, firmness, fit):
                return True
        elif iteration == 0:
            return False
        elif cost - best < 0.05:
            break
        else:
            for k in range(len(firmness)):
                fit.evaluated[k] = fit.parameters[k] + 0.3 * (fit.evaluated[k] - fit.parameters[k])
    copy_into(fit.evaluated, fit.parameters)
    evaluate(code, window, traits, memory, fit, trials)
    return math.isfinite(_assess(window, pool, firmness, fit, trials, best == math.inf))


@leaf
def _take_linear_step(fit: Fit, step: Floats) -> None:
    for k in range(len(step)):
        fit.parameters[k] += step[k]
        for row in range(len(fit.residuals)):
            fit.residuals[row] += fit.slopes[k, row] * step[k]
    for row in range(len(fit.residuals)):
        fit.weights[row] = tail_weight(fit.residuals[row]) * (fit.inverse_deviations[row] != 0)


@leaf
def run_further(code: FilterCode, window: Window, memory: Memory, trials: Trials, first: int, last: int) -> None:
    """Runs every set of lanes that begins from trial `first` and before trial `last`."""
    for base in range((first + LANES - 1) // LANES * LANES, last, LANES):
        run_lanes(code, window, trials, int(memory.counters[SUBSTEPS]), base)


@stage
def step_error(code: FilterCode, window: Window, memory: Memory, fit: Fit, trials: Trials, finer: Trials) -> float:
    """By how many deviations the innovations change when the integrator's step is halved."""
    for lane in range(LANES):
        for i in range(len(trials.settings)):
            finer.settings[i, lane] = trials.settings[i, 0]
        for i in range(len(trials.first)):
            finer.first[i, lane] = trials.first[i, 0]
    run_lanes(code, window, finer, 2 * int(memory.counters[SUBSTEPS]), 0)
    outputs, squares, seen = window.readings.shape[1], 0.0, 0.0
    for row in range(len(fit.weights)):
        if fit.weights[row] > 0:
            k, j = row // outputs, row % outputs
            change = (finer.innovations[k, j, 0] - trials.innovations[k, j, 0]) * fit.inverse_deviations[row]
            squares, seen = squares + (1.0 if abs(change) > 1 else change * change), seen + 1
    return math.sqrt(squares / seen)


@stage
def discount_correlation(fit: Fit, picture: Picture) -> float:
    """A plain simulation leaves errors that persist, so its points are worth fewer. Gives by what factor."""
    residuals, products, squares = picture.residuals, 0.0, 0.0
    outputs, points = residuals.shape
    for j in range(outputs):
        for k in range(1, points):
            if not math.isnan(residuals[j, k]):
                squares += residuals[j, k] ** 2
                products += 0.0 if math.isnan(residuals[j, k - 1]) else residuals[j, k] * residuals[j, k - 1]
    rho = min(products / max(squares, 1e-300), 1 - 2 / points)
    factor = max((1 + rho) / (1 - rho), 1.0)
    for row in range(len(fit.weights)):
        fit.weights[row] /= factor
        fit.calm_weights[row] /= factor
    return factor

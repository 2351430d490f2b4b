"""A window fitted by the objective, optimizer and prefilter that the user chose.

The usual fit runs first: it learns the noise and the slow parameters, and the gate judges by it. The chosen one then
moves the tracked parameters over the same one-step predictions, from the last window's answer.
"""

import math

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.dynamics.filter_code import FilterCode
from softgauge.dynamics.filtering import Window, new_trials
from softgauge.engine.tracking.state import Memory, Traits
from softgauge.engine.tracking.window_fit import Fit, evaluate, new_fit
from softgauge.fitting.objectives import Objective
from softgauge.fitting.posing import pose
from softgauge.optimize.minimize import minimize
from softgauge.plant import Estimator

_SETTLED = 3.0  # times the usual deviation; beyond it the filter is still finding its state


class ChosenFit:
    def __init__(self, estimator: Estimator, outputs: tuple[str, ...], step: int) -> None:
        self._method, self._models = estimator, estimator.error_models(outputs)
        self._kept = math.exp(-step / estimator.prefilter) if estimator.prefilter else 0.0

    def _smooth(self, values: Floats) -> Floats:
        """A first-order low-pass filter down the rows. On readings and predictions alike, it filters the errors."""
        if not self._kept:
            return values
        from scipy.signal import lfilter  # slow to import, and seldom needed

        rest = self._kept * values[:1]
        return np.asarray(lfilter([1 - self._kept], [1, -self._kept], values, axis=0, zi=rest)[0])

    def solve(self, code: FilterCode, window: Window, traits: Traits, memory: Memory, usual: Fit) -> Floats | None:
        """The tracked parameters at its optimum, or None if it found none."""
        method, tracked, readings = self._method, traits.tracked, window.readings
        fit = new_fit(len(usual.parameters), 0)
        trials = new_trials(code, len(readings), readings.shape[1], 1 + len(usual.parameters))
        fit.evaluated[:] = usual.parameters
        series = []
        for j, sharpness in enumerate(usual.inverse_deviations.reshape(readings.shape).T):
            used = sharpness > (np.median(sharpness[sharpness > 0]) / _SETTLED if sharpness.any() else 0)
            points = np.flatnonzero(used & (readings[:, j] != 0 if method.objective.startswith("relative") else True))
            if len(points):
                series.append((j, points))

        def with_slopes(theta: Floats) -> tuple[list[Floats], list[Floats]]:
            fit.evaluated[:tracked] = theta
            evaluate(code, window, traits, memory, fit, trials)
            lanes = [self._smooth(readings[at, j, None] - trials.innovations[at, j, : 1 + tracked]) for j, at in series]
            return [f[:, 0] for f in lanes], [(f[:, 1:] - f[:, :1]) / fit.nudges[:tracked] for f in lanes]

        if not series:
            return None
        observed = [self._smooth(readings[at, j]) for j, at in series]
        objective = Objective(method.objective, observed, [self._models[j] for j, _ in series], method.errors)
        ranges = memory.fitted[:tracked].copy(), traits.lowest[:tracked], traits.highest[:tracked]
        posed, start = pose(objective, lambda theta: with_slopes(theta)[0], with_slopes, *ranges)
        result = minimize(posed, start, method.optimizer, method.stop, method.tuning)
        return result.x[:tracked] if math.isfinite(result.value) else None


def discount_correlation(fit: Fit, residuals: Floats) -> float:
    """A plain simulation leaves errors that persist, so its points are worth fewer. Gives by what factor."""
    earlier, later = np.nan_to_num(residuals[:, :-1]), np.nan_to_num(residuals[:, 1:])
    rho = min(float((earlier * later).sum() / max((later * later).sum(), 1e-300)), 1 - 2 / residuals.shape[1])
    factor = max((1 + rho) / (1 - rho), 1.0)
    fit.weights[:] /= factor
    fit.calm_weights[:] /= factor
    return factor

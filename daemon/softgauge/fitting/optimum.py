"""Whether a search that has met its stopping rule has ended at an optimum."""

from collections.abc import Sequence

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.fitting.posing import holding
from softgauge.optimize.minimize import minimize
from softgauge.optimize.problem import Problem, Result

_GROWN, _FURTHER = 20.0, 10.0  # factors: from its start to the search's end, and from there to a trial
_ROUNDING = 1e-9  # of the objective
_TRIAL_STEPS = (0.99, 1.01, 0.9, 1.1)
_GAIN = 1e-4  # of the objective; more than an integrator's error


def doubt(problem: Problem, names: Sequence[str], start: Floats, result: Result) -> tuple[str, str] | None:
    """What stopped it after all, and a note that says so. None at an optimum."""
    x, value = result.x, result.value
    for k, name in enumerate(names):
        further = _FURTHER * x[k]
        if abs(x[k]) > _GROWN * (abs(start[k]) or 1.0) and problem.lowest[k] <= further <= problem.highest[k]:
            if _fits_as_well_further_out(problem, k, result):
                return "unbounded", (
                    f"{name} runs off to infinity: it went from {start[k]:g} to {x[k]:.3g}, and {further:.3g} fits as "
                    f"well. These data stop before {name} shows, as when a test ends before its curve levels off. "
                    "Measure for longer or over a wider range, or make it a constant."
                )
        elif x[k] == start[k] and _falls_beside(problem, k, result):
            return "stuck", (
                f"{name} never left its start, {start[k]:g}, though the objective is below {value:.6g} just beside it. "
                'The model\'s slopes mislead here. Try optimizer = "simplex", or fit.finite_differences = 1e-4.'
            )
    return None


def _fits_as_well_further_out(problem: Problem, k: int, result: Result) -> bool:
    """The others may have to follow, as a rate does that falls while its plateau rises."""
    reduced, rest = holding(problem, k, _FURTHER * result.x[k])[0], np.delete(result.x, k)
    origins = [
        rest,
        *(
            np.where(np.arange(len(rest)) == m, rest * by, rest)
            for m in range(len(rest))
            for by in (_FURTHER, 1 / _FURTHER)
        ),
    ]
    origin = min(origins, key=lambda x: reduced.value(np.clip(x, reduced.lowest, reduced.highest)))
    return minimize(reduced, origin, "levenberg_marquardt").value <= result.value + _ROUNDING * abs(result.value)


def _falls_beside(problem: Problem, k: int, result: Result) -> bool:
    for factor in _TRIAL_STEPS:
        trial = result.x.copy()
        trial[k] = np.clip(trial[k] * factor, problem.lowest[k], problem.highest[k])
        if problem.value(trial) < result.value - _GAIN * abs(result.value):
            return True
    return False

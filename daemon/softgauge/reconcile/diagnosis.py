"""What a reconciliation says about the meters."""

import math
from functools import cache
from statistics import NormalDist
from typing import Any

from scipy.special import chdtrc, chdtri

from softgauge.reconcile.linear import Solution

_ALIKE = 1e-6


@cache
def _critical(redundancy: int, confidence: float) -> float:
    return float(chdtri(redundancy, 1 - confidence))


def global_test(solution: Solution, confidence: float) -> dict[str, Any]:
    """The objective against χ² at the redundancy. With no redundancy there is no test, and every field is None."""
    if solution.redundancy == 0 or not math.isfinite(solution.objective):
        return dict.fromkeys(("statistic", "critical", "p", "passed"))
    critical = _critical(solution.redundancy, confidence)
    return {
        "statistic": solution.objective,
        "critical": critical,
        "p": float(chdtrc(float(solution.redundancy), solution.objective)),
        "passed": solution.objective <= critical,
    }


def worst_readings(solution: Solution, confidence: float) -> list[int]:
    """The reading that fails the measurement test by most, with all that the equations cannot tell from it."""
    scores = {index: abs(score) for index, score in enumerate(solution.score.tolist()) if math.isfinite(score)}
    ranked = sorted(scores.values())
    if not ranked:
        return []
    distinct = 1 + sum(ranked[k] > ranked[k - 1] * (1 + _ALIKE) for k in range(1, len(ranked)))
    each = max(1 - confidence ** (1 / distinct), 1e-300)  # Šidák
    if ranked[-1] <= -NormalDist().inv_cdf(each / 2):
        return []
    return [index for index, score in scores.items() if score * (1 + _ALIKE) >= ranked[-1]]

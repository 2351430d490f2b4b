"""Reconciliation under linear equalities: minimise Σ (x − y)² / σ² such that A x = c."""

import math
from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Floats, Ints
from softgauge.base.compiled import compiled
from softgauge.reconcile.sequential import NEGLIGIBLE, TESTED, constrain, start, variances


class Solution(NamedTuple):
    value: Floats  # NaN where unobservable
    se: Floats
    # Each reading's adjustment over its own standard deviation; NaN where no equation can move the reading.
    score: Floats
    objective: float
    redundancy: int
    # For each equation: TESTED, SPENT, DEPENDENT or CONFLICT. One in conflict with those before it is left out.
    outcome: Ints


@compiled
def solve_linear(rows: Floats, targets: Floats, readings: Floats, variance: Floats) -> Solution:
    """A reading of NaN is an unmeasured variable, and a variance of zero an exact one."""
    belief = start(readings, variance, rows)
    outcome = np.zeros(len(rows), np.int64)
    objective, redundancy = 0.0, 0
    for k in range(len(rows)):
        outcome[k], share = constrain(belief, rows[k], targets[k])
        objective += share
        redundancy += outcome[k] == TESTED
    value, se, score = belief.x, variances(belief), np.zeros(len(readings))
    for i in range(len(readings)):
        se[i] = math.sqrt(se[i])
        if math.isnan(se[i]):
            value[i] = math.nan
        checked = belief.removed[i] > NEGLIGIBLE**2 * variance[i] > 0
        score[i] = (value[i] - readings[i]) / math.sqrt(belief.removed[i]) if checked else math.nan
    return Solution(value, se, score, objective, redundancy, outcome)

"""The compiled loops of `imbalance`, which has the mathematics.

A slice is a table with a column for each of m meters. Its rows are those named here, then m of information, then m
that cross an offset with the shares.
"""

import math

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.base.compiled import compiled
from softgauge.base.durations import DAY
from softgauge.base.small_matrices import multiply, solve_in_place

# START holds the time. LEVERAGE is the share of a meter's error that reconciliation takes off its reading.
START, SCORE, OFFSET_SCORE, OFFSET_INFORMATION, LEVERAGE, INFORMATION = range(6)
# Rows of what is learned of each meter, and places in the tally.
ERRORS, USUAL_LEVERAGE, USUAL_INFORMATION, _SMOOTHED = range(4)
LEARNED, LEARNED_TO, SCATTER, SLOW_SCATTER = range(4)

LARGEST = 3.0  # share; a larger one only shows that the meter reads next to nothing
_WANDER = 0.002  # of a healthy meter's error, per √day
_SCATTER_MEMORY = 300  # slices


@compiled
def scatter_of(tally: Floats) -> float:
    """By how much the residuals exceed the stated noise: real ones are neither small nor white."""
    return float(max(1.0, tally[SCATTER], tally[SLOW_SCATTER] / 1.3))


@compiled
def learn(slices: Floats, by_meter: Floats, covariance: Floats, tally: Floats) -> None:
    meters, errors = len(covariance), by_meter[ERRORS]
    surprise, matrix = np.zeros(meters), np.zeros((meters, meters))
    for s in range(len(slices)):
        old = slices[s]
        information, start = old[INFORMATION : INFORMATION + meters], old[START, 0]
        days = 0.0 if math.isnan(tally[LEARNED_TO]) else (start - tally[LEARNED_TO]) / DAY
        for i in range(meters):
            covariance[i, i] += _WANDER**2 * days
        spread, reach = multiply(information, covariance), 4 * math.sqrt(scatter_of(tally))
        tally[LEARNED], tally[LEARNED_TO] = tally[LEARNED] + 1, start
        share, checked, squares, slow_squares = 1 / min(tally[LEARNED] + 5, _SCATTER_MEMORY), 0, 0.0, 0.0
        for i in range(meters):
            surprise[i], variance = old[SCORE, i], information[i, i]
            for j in range(meters):
                surprise[i] -= information[i, j] * errors[j]
                variance += spread[i, j] * information[i, j]
            z = min(max(surprise[i] / math.sqrt(variance), -reach), reach) if variance > 0 else 0.0
            by_meter[USUAL_LEVERAGE, i] += share * (old[LEVERAGE, i] - by_meter[USUAL_LEVERAGE, i])
            by_meter[USUAL_INFORMATION, i] += 0.1 * (information[i, i] - by_meter[USUAL_INFORMATION, i])
            by_meter[_SMOOTHED, i] += 0.15 * (z - by_meter[_SMOOTHED, i])
            checked, squares = checked + (variance > 0), squares + z * z
            slow_squares += by_meter[_SMOOTHED, i] ** 2
        tally[SCATTER] += share * (squares / max(checked, 1) - tally[SCATTER])
        tally[SLOW_SCATTER] += share * (slow_squares / max(checked, 1) * (2 / 0.15 - 1) - tally[SLOW_SCATTER])
        scatter = scatter_of(tally)
        for i in range(meters):
            for j in range(meters):
                matrix[i, j] = (i == j) + spread[j, i] / scatter
        solve_in_place(matrix, covariance)
        for i in range(meters):
            for j in range(meters):
                errors[i] += covariance[i, j] * surprise[j] / scatter


@compiled
def likeliest_onset(slices: Floats, by_meter: Floats, covariance: Floats, tally: Floats) -> tuple[int, float]:
    """The first slice of the change that explains the newest ones best, and its χ²."""
    meters, scatter, first, best = len(covariance), scatter_of(tally), 0, 0.0
    score, information = np.zeros(meters), np.zeros((meters, meters))
    for s in range(len(slices) - 1, -1, -1):
        for i in range(meters):
            score[i] += slices[s, SCORE, i]
            for j in range(meters):
                information[i, j] += slices[s, INFORMATION + i, j]
        spread = multiply(information, covariance)
        for i in range(meters):
            surprise, variance = score[i], scatter * information[i, i]
            for j in range(meters):
                surprise -= information[i, j] * by_meter[ERRORS, j]
                variance += spread[i, j] * information[i, j]
            if abs(surprise) < LARGEST * information[i, i] and surprise * surprise / variance > best:
                first, best = s, surprise * surprise / variance
    return first, best

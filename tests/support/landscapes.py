"""Least-squares problems for the optimizers, with slopes by the complex step."""

import numpy as np

from softgauge.optimize.problem import Problem

TIMES = np.linspace(0.25, 6, 40)
NOISE = np.random.default_rng(0).normal(0, 0.05, len(TIMES))
OBSERVED = 5 * (1 - np.exp(-0.7 * TIMES)) + NOISE


def squares(residuals, count, lowest=-np.inf, highest=np.inf):
    lowest, highest = np.full(count, lowest, float), np.full(count, highest, float)

    def value(x):
        assert np.all((lowest <= x) & (x <= highest)), "left the bounds"
        return float(np.sum(residuals(x) ** 2))

    def linearise(x):
        return residuals(x), np.column_stack([residuals(x + 1e-80j * axis).imag * 1e80 for axis in np.eye(count)])

    return Problem(value, lowest, highest, linearise, residuals)


def rise(x):
    return x[0] * (1 - np.exp(-x[1] * TIMES)) - OBSERVED


def valley(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

"""Constraints applied one at a time, each as a Kalman update with no noise of its own.

For a constraint with gradient row a and violation ε:

    α = a Q aᵀ      k = Q aᵀ / α      x ← x − k ε      Q ← Q − k a Q

Q is kept as U D Uᵀ, U unit upper triangular, so that it cannot lose its sign to rounding. Bierman's recursion walks
the columns with f = Uᵀaᵀ, α₀ = 0 and b = 0:

    αⱼ = αⱼ₋₁ + dⱼ fⱼ²      Uⱼ' = Uⱼ − b fⱼ / αⱼ₋₁      dⱼ' = dⱼ αⱼ₋₁ / αⱼ      b ← b + Uⱼ dⱼ fⱼ      k = b / α

An unmeasured variable has a *diffuse* column, whose dⱼ stands for κ dⱼ, and the recursion is taken in the limit
κ → ∞, so no large number stands in for infinity. A constraint that meets a diffuse column is spent on fixing it, and
tests nothing. Each other one adds ε² / α to the objective and one to the redundancy.
"""

import math
from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Flags, Floats
from softgauge.base.compiled import compiled

# What became of a constraint.
TESTED, SPENT, DEPENDENT, CONFLICT = range(4)

# Shares of a standard deviation: below the first lies rounding alone, below the second, rounding that has piled up.
_ROUNDING = 1e-15
NEGLIGIBLE = 1e-11
_HOLDS_WITHIN = 1e-9
_SCALING_SWEEPS = 10


class Belief(NamedTuple):
    """The values, and their covariance as U D Uᵀ."""

    x: Floats
    columns: Floats  # columns[j] is column j of U
    d: Floats
    diffuse: Flags
    # What the constraints have taken from each variance: the variance of a reading's adjustment.
    removed: Floats
    # The largest standard deviation and value that each variable has had, against which rounding is judged.
    spread: Floats
    size: Floats
    # The same for the part that stands for κ times itself; zero for a measured variable.
    diffuse_spread: Floats


@compiled
def start(readings: Floats, variance: Floats, rows: Floats) -> Belief:
    """Independent readings. NaN is an unmeasured variable, and a variance of zero an exact one.

    `rows` are the gradients to come. They only set the scale of the unmeasured variables.
    """
    count = len(readings)
    x, d, spread, size = np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count)
    columns, unmeasured = np.zeros((count, count)), np.zeros(count, np.bool_)
    diffuse_spread = _natural_scales(readings, rows)
    for i in range(count):
        columns[i, i] = 1.0
        if math.isnan(readings[i]):
            unmeasured[i], d[i] = True, diffuse_spread[i] ** 2
        else:
            x[i], d[i], spread[i], size[i] = readings[i], variance[i], math.sqrt(variance[i]), abs(readings[i])
    return Belief(x, columns, d, unmeasured, np.zeros(count), spread, size, diffuse_spread)


@compiled
def _natural_scales(readings: Floats, rows: Floats) -> Floats:
    """Scales at which the unmeasured variables weigh alike, so that their units do not decide what is observable.

    Rows and columns are divided in turn by the geometric mean of their entries.
    """
    scales, row_logs, logs = np.zeros(len(readings)), np.zeros(len(rows)), np.zeros(len(readings))
    for _ in range(_SCALING_SWEEPS):
        sums, counts = np.zeros(len(rows)), np.zeros(len(rows))
        for i in range(len(readings)):
            if math.isnan(readings[i]):
                total, count = 0.0, 0
                for k in range(len(rows)):
                    if rows[k, i] != 0:
                        total += math.log(abs(rows[k, i])) - row_logs[k]
                        count += 1
                logs[i] = total / max(count, 1)
                scales[i] = math.exp(-logs[i])
                for k in range(len(rows)):
                    if rows[k, i] != 0:
                        sums[k] += math.log(abs(rows[k, i])) - logs[i]
                        counts[k] += 1
        for k in range(len(rows)):
            row_logs[k] = sums[k] / max(counts[k], 1.0)
    return scales


@compiled
def constrain(belief: Belief, row: Floats, target: float) -> tuple[int, float]:
    """Make `row · x = target` hold. Gives what became of the constraint, and its share of the objective."""
    count = len(row)
    violation, size, spread, diffuse_spread = -target, abs(target), 0.0, 0.0
    f = np.zeros(count)
    for i in range(count):
        if row[i] != 0:
            violation += row[i] * belief.x[i]
            size += abs(row[i]) * belief.size[i]
            spread = max(spread, abs(row[i]) * belief.spread[i])
            diffuse_spread = max(diffuse_spread, abs(row[i]) * belief.diffuse_spread[i])
            for j in range(i, count):
                f[j] += row[i] * belief.columns[j, i]

    variance, spent = 0.0, False
    for j in range(count):
        share = abs(f[j]) * math.sqrt(belief.d[j])
        if share <= (NEGLIGIBLE * diffuse_spread if belief.diffuse[j] else _ROUNDING * spread):
            f[j] = 0.0
        elif belief.diffuse[j]:
            spent = True
        else:
            variance += share * share
    if not spent and variance <= (NEGLIGIBLE * spread) ** 2:
        return (DEPENDENT if abs(violation) <= _HOLDS_WITHIN * (size + spread) else CONFLICT), 0.0

    gain = _bierman(belief, f)
    for i in range(count):
        belief.x[i] -= gain[i] * violation
        if spent and gain[i] != 0:
            # A gain that should have cancelled to zero is judged by the size of what cancelled.
            reach = max(abs(gain[i]), belief.diffuse_spread[i] / diffuse_spread)
            belief.spread[i] = max(belief.spread[i], reach * spread)
            belief.size[i] = max(belief.size[i], reach * size)
        elif not spent:
            belief.removed[i] += gain[i] ** 2 * variance
            belief.size[i] = max(belief.size[i], abs(belief.x[i]))
    return (SPENT, 0.0) if spent else (TESTED, violation**2 / variance)


@compiled
def _bierman(belief: Belief, f: Floats) -> Floats:
    """Update U and D in place, and give the gain."""
    b = np.zeros(len(f))
    alpha = 0.0
    infinite = False  # whether α and b stand for κ α and κ b
    for j in range(len(f)):
        if f[j] == 0:
            continue
        column, v = belief.columns[j], belief.d[j] * f[j]
        pull = f[j] / alpha if alpha > 0 else 0.0
        keep, add = 1.0, v
        if belief.diffuse[j] and not infinite:
            belief.d[j], belief.diffuse[j] = alpha / f[j] ** 2, False
            alpha, infinite, keep = v * f[j], True, 0.0
        elif belief.diffuse[j] == infinite:
            belief.d[j] *= alpha / (alpha + v * f[j])
            alpha += v * f[j]
        else:
            add = 0.0
        for i in range(j + 1):
            before = column[i]
            column[i] -= pull * b[i]
            b[i] = keep * b[i] + add * before
    for i in range(len(f)):
        b[i] /= alpha
    return b


@compiled
def variances(belief: Belief) -> Floats:
    """The diagonal of Q; NaN for a variable that the constraints leave free."""
    diagonal = np.zeros(len(belief.x))
    for j in range(len(diagonal)):
        for i in range(j + 1):
            share = belief.columns[j, i] ** 2 * belief.d[j]
            if not belief.diffuse[j]:
                diagonal[i] += share
            elif share > (NEGLIGIBLE * belief.diffuse_spread[i]) ** 2:
                diagonal[i] = math.nan
    return diagonal

"""The noise of a signal, read from the signal alone."""

import math

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.base.compiled import compiled

FEWEST_DIFFERENCES = 8
_CLIP = 2.5
_CLIPPED_VARIANCE = 0.9113  # of a unit normal, given that it lies within the clip


@compiled
def difference_noise(values: Floats) -> float:
    """The standard deviation of white noise on a signal, or NaN if there are too few samples in a row.

    Third differences cancel any smooth movement and have 20 times the noise's variance. Those that a step has hit are
    trimmed away. A stretch at exactly zero is a machine at rest, and tells nothing about its meter.
    """
    squares = np.zeros(len(values))
    count = 0
    for k in range(3, len(values)):
        difference = values[k] - 3 * values[k - 1] + 3 * values[k - 2] - values[k - 3]
        if math.isfinite(difference) and (values[k] != 0 or values[k - 3] != 0):
            squares[count] = difference * difference
            count += 1
    if count < FEWEST_DIFFERENCES:
        return math.nan
    variance, kept_before = math.inf, -1
    for _ in range(30):
        kept, summed = 0, 0.0
        for k in range(count):
            if squares[k] <= _CLIP**2 * variance:
                kept += 1
                summed += squares[k]
        # A coarse signal is mostly flat, and trimming its few moves would leave no noise at all.
        if kept == kept_before or 2 * kept < count or (summed == 0 and kept_before > 0):
            break
        variance, kept_before = summed / kept / _CLIPPED_VARIANCE, kept
    return math.sqrt(variance / 20)

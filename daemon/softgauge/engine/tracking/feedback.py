"""Did an input move for any reason but a controller's answer to the output?

Under plain feedback the input's changes are a fixed linear function of the output's recent past, and all that a
regression leaves over is the meter's noise. A moving setpoint, a timer or an operator leaves more.
"""

import math

import numpy as np

from softgauge.base.small_matrices import cholesky
from softgauge.base.stages import stage
from softgauge.dynamics.filtering import Window

_SPAN = 4  # steps over which the input's change is taken, so that it stands clear of the noise
_LAGS = 7


@stage
def unexplained(window: Window, column: int) -> float:
    """The variance that feedback from the best single output leaves in an input's changes, over that of its noise."""
    inputs, dither, readings, size = window.inputs, window.dither, window.readings, _LAGS + 2
    least, row = math.inf, np.ones(size)
    for j in range(readings.shape[1] if column >= 0 else 0):
        moments, noise, count = np.zeros((size, size)), 0.0, 0
        for k in range(_LAGS, len(inputs)):
            checksum = row[size - 1] = inputs[k, column] - inputs[k - _SPAN, column]
            for lag in range(_LAGS):
                row[1 + lag] = readings[k - lag, j]
                checksum += row[1 + lag]
            if math.isfinite(checksum):
                count += 1
                noise += dither[k, column] ** 2 + dither[k - _SPAN, column] ** 2
                for a in range(size):
                    for b in range(a + 1):
                        moments[a, b] += row[a] * row[b]
        if count >= 3 * size and noise > 0:
            for a in range(size):
                moments[a, a] = moments[a, a] * (1 + 1e-11) + 1e-300
            left = cholesky(moments)[size - 1, size - 1] ** 2
            least = min(least, left / (count - size + 1) / (noise / count))
    return least

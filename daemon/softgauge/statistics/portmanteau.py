"""The Portmanteau test: are these residuals white?

With ρ_k the autocorrelation at lag k, Box and Pierce take n Σ ρ_k², and Ljung and Box n (n + 2) Σ ρ_k² / (n − k).
A missing point keeps its place, so n − k becomes the number of pairs that exist at that lag.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from softgauge.base.arrays import Floats
from softgauge.base.compiled import compiled


class Portmanteau(NamedTuple):
    statistic: float
    degrees: int
    p: float


@compiled
def autocorrelation(residuals: Floats, lags: int) -> tuple[Floats, Floats]:
    """ρ and the number of pairs behind it, for lags 0 to `lags`."""
    count, mean = 0, 0.0
    for value in residuals:
        if math.isfinite(value):
            count += 1
            mean += (value - mean) / count
    rho, pairs = np.zeros(lags + 1), np.zeros(lags + 1)
    for lag in range(lags + 1):
        summed, found = 0.0, 0
        for k in range(lag, len(residuals)):
            product = (residuals[k] - mean) * (residuals[k - lag] - mean)
            if math.isfinite(product):
                summed += product
                found += 1
        rho[lag], pairs[lag] = summed, found
    for lag in range(lags, -1, -1):
        rho[lag] /= rho[0]
    return rho, pairs


@compiled
def _statistic(residuals: Floats, lags: int, ljung_box: bool) -> tuple[float, int]:
    """With no lags given, min(10, n/5) of those that have pairs: a slow signal has pairs only at its own interval."""
    spacing, last, count = 0, -1, 0
    for k in range(len(residuals)):
        if math.isfinite(residuals[k]):
            spacing = math.gcd(spacing, k - last) if last >= 0 else 0
            last = k
            count += 1
    if lags < 0:
        lags = min(10, count // 5) * spacing
    rho, pairs = autocorrelation(residuals, lags)
    statistic, used = 0.0, 0
    for lag in range(1, lags + 1):
        if pairs[lag] > 0:
            statistic += count * rho[lag] ** 2 * ((count + 2) / pairs[lag] if ljung_box else 1.0)
            used += 1
    return statistic, used


def portmanteau(residuals: Floats, lags: int | None = None, *, fitted: int = 0, ljung_box: bool = True) -> Portmanteau:
    """Several series, one in each row, are taken as independent, and tested together.

    `fitted` counts the noise parameters fitted to these same residuals. p is NaN when no test can be made.
    """
    statistic, degrees = 0.0, -fitted
    for series in residuals if residuals.ndim == 2 else (residuals,):
        part, used = _statistic(series, -1 if lags is None else lags, ljung_box)
        if math.isfinite(part):
            statistic, degrees = statistic + part, degrees + used
    if degrees < 1:
        return Portmanteau(math.nan, 0, math.nan)
    return Portmanteau(statistic, degrees, float(chdtrc(degrees, statistic)))

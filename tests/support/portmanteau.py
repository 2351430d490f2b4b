import numba
import numpy as np
from scipy.stats import chi2

from softgauge.statistics.portmanteau import ljung_box

_ljung_box = numba.njit(lambda residuals: ljung_box(residuals))


def portmanteau(series):
    """The live test's statistic, its degrees of freedom and p."""
    statistic, degrees = _ljung_box(np.atleast_2d(series))
    return statistic, degrees, chi2.sf(statistic, degrees)

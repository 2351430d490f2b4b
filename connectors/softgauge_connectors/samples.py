"""Samples, held in columns because a Python call for each would cost more than the estimation."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Samples(NamedTuple):
    """Three columns of equal length, in order of arrival."""

    tag: NDArray[np.int64]  # an index into the plant's tags
    time: NDArray[np.int64]  # Unix ms
    value: NDArray[np.float64]  # NaN for bad quality

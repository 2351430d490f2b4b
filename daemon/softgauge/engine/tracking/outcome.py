"""What one update finds. It lies in one row, with the `Numbers` first."""

from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Floats, Floats2
from softgauge.engine.tracking.state import Traits

# Places in Numbers.scalars. UNPOOLED is the first parameter by this window alone, if only a suspect meter kept it out.
STATISTIC, DEGREES, UNPOOLED = range(3)


class Level(NamedTuple):
    """A tracked parameter without its daily swing."""

    value: float
    own: float  # its variance were the other parameters known
    shared: float  # what they add
    wander: float  # variance per millisecond
    swing: float  # the factor that makes it the present value
    size: float  # what changes are shares of
    supported: float  # 1 or 0
    step_onset: float  # the time at which the pool last restarted from


LEVEL_FIELDS = len(Level._fields)


class Numbers(NamedTuple):
    """What a record and the alarms are made from. Python gets each field as a list."""

    codes: Floats  # [tracked]: the gate's verdict
    errors: Floats  # [tracked]: this window's standard error
    supported_at: Floats  # [tracked]
    levels: Floats  # a `Level` for each tracked parameter, end to end
    parameters: Floats
    parameter_variances: Floats  # as published
    constants: Floats
    values: Floats  # of the reported and the watched quantities at the last point
    variances: Floats
    state_variances: Floats  # were the parameters known
    scalars: Floats


class Picture(NamedTuple):
    """The window, for the dashboard."""

    inputs: Floats2  # [point, input]
    readings: Floats2  # [point, output]
    errors: Floats2  # [output, point]: the readings less their predictions
    residuals: Floats2  # [output, point], weighted; NaN where there was no reading


class Outcome(NamedTuple):
    numbers: Numbers
    picture: Picture


def new_outcome(traits: Traits, constants: int, reports: int) -> Outcome:
    tracked, count, points = traits.tracked, len(traits.start), traits.points
    sizes = (*[tracked] * 3, tracked * LEVEL_FIELDS, count, count, constants, *[reports] * 3, 3)
    shapes = (points, traits.inputs), (points, traits.outputs), *[(traits.outputs, points)] * 2
    return Outcome(Numbers(*map(np.zeros, sizes)), Picture(*map(np.zeros, shapes)))

"""What a tracker is told once, and what it remembers. Both are plain arrays, so compiled code can use them.

Parameters are ordered with the tracked ones first and the slowly learned ones after. Noise levels are variances: of
each wandering state, then of each output.
"""

from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Floats, Floats2, Floats3, Floats4, Ints
from softgauge.base.compiled import leaf
from softgauge.base.flat import flattened, viewed
from softgauge.base.keeping import storable
from softgauge.engine.tracking.swing import new_swing

# The pool weighs these rates of wander (a share of the value per √unit of time) and these factors by which windows
# scatter more than they claim to.
WANDER_RATES = np.array([0.002, 0.0045, 0.01, 0.02, 0.04, 0.08, 0.16])
SCATTERS = np.array([1.0, 2.0, 4.0, 8.0, 16.0])

# Places in Memory.counters.
LAST_POINT, POOLED_TO, LEARNED_POINTS, SUBSTEPS, CHECKED_AT, SCATTER, LAST_RESTART, RESTART_ONSET, ODD_POINTS = range(9)
STEP_SCALE = 9  # the mean of the step test's χ² where there is no step
COUNTERS = 10
MOMENTS = [LAST_POINT, POOLED_TO, CHECKED_AT, LAST_RESTART, RESTART_ONSET]  # those that are grid points

# Places in Own.orders. The first is infinite if a setpoint is known to have moved, 0 if known not to have, else NaN.
OWN_MOVES, TRUSTED, METER_ERROR = range(3)


class Traits(NamedTuple):
    """What like trackers share."""

    start: Floats
    lowest: Floats
    highest: Floats
    spread: Floats  # of a slow parameter's prior; the size of a tracked one's start
    wander: Floats  # the standard deviation of each wandering state: given, or a first guess
    least_wander: Floats  # NaN where it is given
    most_wander: Floats
    inputs: int
    outputs: int
    tracked: int
    points: int  # in a window, both ends included
    shift: int  # from one window to the next
    step: float  # in the model's unit of time
    wander_unit: float  # the points in the unit of time that WANDER_RATES refer to
    first_dithered: int  # its place among the filter's trials
    controlled: int  # the input that a controller may move, or -1
    points_a_day: float
    grid_step: float  # in milliseconds
    model_error: float  # no model is truer than this share of a parameter
    simulates: bool  # no state wanders, and each window finds its own initial state


@storable("memory")
class Memory(NamedTuple):
    counters: Floats
    constants: Floats
    fitted: Floats  # the last window's parameters, where the next starts from
    input_noise: Floats  # kept for windows that do not show it
    noise: Floats
    noise_information: Floats2
    handed_over: Floats  # the filter's state and covariance at the next window's first point
    handed_slopes: Floats2  # [parameter, state]: how that state depends on the parameters


@storable("pool")
class Pool(NamedTuple):
    mean: Floats
    covariance: Floats2
    supported_at: Floats  # [tracked]: the last point at which a window supported it, or NaN
    wander: Floats  # [tracked]: the learned rate
    past_mean: Floats2  # [update, parameter], a ring over one window
    past_variance: Floats2  # [update, tracked]; NaN where the step test has nothing to go by
    bank: Floats4  # [tracked, rate, scatter, (mean, variance, log weight)]
    pending: Floats2  # [tracked, (information, information times estimate, points)], not yet shown to the bank
    swing: Floats3  # see `new_swing`


class Signals(NamedTuple):
    """How the tags of a model's inputs, or of its outputs, are read."""

    scale: Floats
    offset: Floats
    absolute: Floats  # the noise in the tag's unit; NaN where it is learned
    relative: Floats


class Own(NamedTuple):
    """All that differs between like trackers. It lies in one row of their fleet."""

    inputs: Signals
    outputs: Signals
    orders: Floats
    memory: Memory
    pool: Pool


@leaf
def scale_of(traits: Traits, k: int, value: float) -> float:
    """What a parameter's changes are shares of. One that may be zero moves on the scale of its start."""
    return float(max(abs(value), traits.spread[k] if traits.lowest[k] <= 0 else 0.0))


def new_memory(traits: Traits, constants: Floats, states: int) -> Memory:
    noises = len(traits.wander) + traits.outputs
    counters = np.zeros(COUNTERS)
    counters[MOMENTS] = -np.inf
    counters[[SUBSTEPS, SCATTER, STEP_SCALE]] = 2, 1, 1
    return Memory(
        counters,
        constants,
        traits.start.copy(),
        np.zeros(traits.inputs),
        np.full(noises, np.nan),
        np.zeros((noises, noises)),
        np.full(states * (states + 3) // 2, np.nan),
        np.zeros((len(traits.start), states)),
    )


def new_pool(traits: Traits) -> Pool:
    tracked, updates = traits.tracked, (traits.points - 1) // traits.shift + 1
    return Pool(
        traits.start.copy(),
        np.diag(traits.spread**2),
        np.full(tracked, np.nan),
        np.full(tracked, 0.02),
        np.zeros((updates, len(traits.start))),
        np.full((updates, tracked), np.nan),
        np.zeros((tracked, len(WANDER_RATES), len(SCATTERS), 3)),
        np.zeros((tracked, 3)),
        new_swing(tracked),
    )


def new_own(traits: Traits, inputs: Signals, outputs: Signals, constants: Floats, states: int) -> Own:
    return Own(inputs, outputs, np.zeros(3), new_memory(traits, constants, states), new_pool(traits))


def learned_places(own: Own) -> Ints:
    """Where in a row lies what a snapshot keeps. Their order is part of the store's format."""
    *_, memory, pool = viewed(own, np.arange(len(flattened(own)), dtype=float))
    lasting = pool.mean, pool.covariance, pool.supported_at, pool.wander, pool.bank, pool.pending, pool.swing
    places = flattened((memory.counters, memory.fitted, memory.noise, memory.noise_information, *lasting))
    return places.astype(np.int64)

"""The memory that updates run in. Nothing in it outlasts one, so like trackers on one thread share it."""

from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.base.flat import flattened, viewed
from softgauge.dynamics.filter_code import LANES, FilterCode, filter_code
from softgauge.dynamics.filtering import Trials, Window, new_trials
from softgauge.dynamics.system import System
from softgauge.engine.tracking.noise_levels import Floors
from softgauge.engine.tracking.outcome import Outcome, new_outcome
from softgauge.engine.tracking.pooling import Step
from softgauge.engine.tracking.state import Own, Signals, Traits, new_own
from softgauge.engine.tracking.window_fit import Fit, new_fit

# Places in Work.progress.
ELAPSED, SETTLING, SOLVED, IS_EVIDENCE = range(4)


class Work(NamedTuple):
    code: FilterCode
    traits: Traits
    own: Own
    own_row: Floats  # the same memory, flat
    outcome: Outcome
    outcome_row: Floats
    window: Window
    floors: Floors
    fit: Fit
    trials: Trials
    finer: Trials
    step: Step
    progress: Floats


def new_work(system: System, traits: Traits) -> Work:
    code, count, points, outputs = filter_code(system), len(traits.start), traits.points, traits.outputs
    signals = (Signals(*np.zeros((4, size))) for size in (traits.inputs, outputs))
    own = new_own(traits, next(signals), next(signals), np.zeros(len(system.constants)), len(system.states))
    outcome = new_outcome(traits, len(system.constants), len(system.reports))
    own_row, outcome_row = flattened(own), flattened(outcome)
    own, outcome = viewed(own, own_row), viewed(outcome, outcome_row)
    inputs, readings = outcome.picture.inputs, outcome.picture.readings
    doubts, dither = np.zeros((2, *inputs.shape))
    return Work(
        code=code,
        traits=traits,
        own=own,
        own_row=own_row,
        outcome=outcome,
        outcome_row=outcome_row,
        window=Window(inputs, doubts, dither, readings, own.memory.constants, np.zeros(1), traits.step, traits.shift),
        floors=Floors(np.zeros(len(own.memory.noise))),
        fit=new_fit(count, points * outputs),
        trials=new_trials(code, points, outputs, traits.first_dithered + 1 + count),
        finer=new_trials(code, points, outputs, LANES),
        step=Step(np.zeros(4)),
        progress=np.zeros(4),
    )

"""Runs a system's filter through a window, for several trials at once, one in each vector lane."""

import math
from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Floats, Floats2, Floats3
from softgauge.base.compiled import leaf
from softgauge.base.stages import stage
from softgauge.dynamics.filter_code import LANES, FilterCode
from softgauge.equations.calling import call

NOT_RUNNING = -1.0  # in place of a variance, where the filter had nothing to go on


class Window(NamedTuple):
    """Points on the grid, in the model's units. NaN is a missing value."""

    inputs: Floats2  # [point, input]
    doubts: Floats2  # [point, input]: the variance of an input's error over the step that ends here
    dither: Floats2  # [point, input]: a draw of the meter's noise
    readings: Floats2  # [point, output]
    constants: Floats
    start: Floats  # the first point's time, alone
    step: float
    handover: int  # the point at which the next window starts


class Trials(NamedTuple):
    """What each lane is given and what it finds. The last axis is the trial, padded to whole sets of lanes."""

    settings: Floats2  # [parameters, wanders and noises, trial]
    dithered: Floats  # [trial]: 1 adds the dither to the inputs
    first: Floats2  # [states and covariance, trial] before the first point's correction; NaN starts afresh
    innovations: Floats3  # [point, output, trial]
    variances: Floats3  # [point, output, trial]
    handed_over: Floats2  # as `first`, at the handover
    reports: Floats2  # [values and variances, trial] at the last point
    memory: Floats  # the routines' own


def new_trials(code: FilterCode, points: int, outputs: int, count: int) -> Trials:
    width = (count + LANES - 1) // LANES * LANES
    return Trials(
        np.zeros((code.at_constants - code.at_trial, width)),
        np.zeros(width),
        np.zeros((code.carried, width)),
        np.zeros((points, outputs, width)),
        np.zeros((points, outputs, width)),
        np.zeros((code.carried, width)),
        np.zeros((code.reports, width)),
        np.zeros(code.slots * LANES),
    )


@stage
def run_lanes(code: FilterCode, window: Window, trials: Trials, substeps: int, base: int) -> None:
    """Trials `base` to `base + LANES`. A missing input loses the state, and the filter starts afresh after it."""
    inputs, doubts, dither, readings = window.inputs, window.doubts, window.dither, window.readings
    innovations, variances, dithered = trials.innovations, trials.variances, trials.dithered
    points, outputs = readings.shape
    count = inputs.shape[1]
    memory = trials.memory
    for lane in range(LANES):
        for i in range(len(trials.settings)):
            memory[(code.at_trial + i) * LANES + lane] = trials.settings[i, base + lane]
        for i in range(len(window.constants)):
            memory[(code.at_constants + i) * LANES + lane] = window.constants[i]
        for i in range(code.carried):
            memory[(code.at_states + i) * LANES + lane] = trials.first[i, base + lane]
        memory[code.at_steps * LANES + lane] = window.step
        memory[(code.at_steps + 1) * LANES + lane] = window.step / substeps
    running = False
    for k in range(points):
        driven = True
        for i in range(count):
            driven = driven and math.isfinite(inputs[k, i])
            _fill(memory, code.at_doubts + i, doubts[k, i])
        for j in range(outputs):
            _fill(memory, code.at_readings + j, readings[k, j])
        running = running and driven
        previous = k - 1 if running else k
        parts = substeps if running else 1
        for part in range(parts):
            back = (parts - 1 - part) / parts
            for i in range(count):
                level = inputs[k, i] + back * (inputs[previous, i] - inputs[k, i])
                noise = dither[k, i] + back * (dither[previous, i] - dither[k, i])
                at = np.uint64((code.at_inputs + i) * LANES)
                for lane in range(LANES):
                    memory[at + np.uint64(lane)] = level + dithered[np.uint64(base + lane)] * noise
            _fill(memory, code.at_inputs + count, window.start[0] + (k - back) * window.step)
            if running:
                call(code.advance, memory)
        if driven and not running:
            call(code.prime, memory)
            if k > 0 or (code.carried > 0 and not math.isfinite(trials.first[0, 0])):
                call(code.start, memory)
            running = True
            for i in range(code.states):
                running = running and math.isfinite(memory[(code.at_states + i) * LANES])
        if k == window.handover:
            _copy_out(memory, code.at_states, trials.handed_over, base, running)
        if running:
            call(code.correct, memory)
        for j in range(outputs):
            at, spread_at = np.uint64((code.at_innovations + j) * LANES), np.uint64(outputs * LANES)
            for lane in range(LANES):
                trial, slot = np.uint64(base + lane), at + np.uint64(lane)
                innovations[k, j, trial] = memory[slot] if running else math.nan
                variances[k, j, trial] = memory[slot + spread_at] if running else NOT_RUNNING
    call(code.report, memory)
    _copy_out(memory, code.at_reports, trials.reports, base, running)


@leaf
def _fill(memory: Floats, slot: int, value: float) -> None:
    # Unsigned indices spare Numba its test for negative ones, which would stop the loop from becoming one store.
    at = np.uint64(slot * LANES)
    for lane in range(LANES):
        memory[at + np.uint64(lane)] = value


@leaf
def _copy_out(memory: Floats, first_slot: int, target: Floats, base: int, known: bool) -> None:
    for i in range(len(target)):
        for lane in range(LANES):
            target[i, base + lane] = memory[(first_slot + i) * LANES + lane] if known else math.nan

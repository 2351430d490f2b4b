"""From the grid's history to a window in the model's units, with what each input's error may be."""

import math
from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Floats, Floats2
from softgauge.base.compiled import compiled, leaf
from softgauge.base.stages import stage
from softgauge.dynamics.filtering import Window
from softgauge.engine.tracking.state import Memory, Signals
from softgauge.statistics.noise import difference_noise

# Across a gap of up to this many steps an input goes in a straight line; across a longer one its value stands.
BRIDGED_STEPS = 5


class Samples(NamedTuple):
    """[point, signal], from the grid's history. A tracker has a run of columns: its inputs, then its outputs."""

    fresh: Floats2
    standing: Floats2


@stage
def read_outputs(samples: Samples, first: int, outputs: Signals, window: Window) -> None:
    for k in range(len(window.readings)):
        for j in range(len(outputs.scale)):
            window.readings[k, j] = samples.fresh[k, first + j] * outputs.scale[j] + outputs.offset[j]


@leaf
def _coin(point: int, signal: int) -> float:
    """±1, fixed by the point, so that a replay draws what the service drew."""
    mixed = np.uint64(point * 64 + signal) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0x94D049BB133111EB)
    return 1.0 if mixed >> np.uint64(63) else -1.0


@compiled
def noise_in(block: Floats, column: int) -> float:
    """Of the samples that came, whatever their rate."""
    series, count, last = np.zeros(len(block)), 0, 0
    for k in range(len(block)):
        if math.isfinite(block[k, column]):
            if k - last > BRIDGED_STEPS:
                series[count] = math.nan
                count += 1
            series[count], last = block[k, column], k
            count += 1
    return difference_noise(series[:count])


@stage
def read_inputs(samples: Samples, first: int, inputs: Signals, memory: Memory, last: int, window: Window) -> None:
    """Fills the window's inputs, their doubts and their dither."""
    fresh, values, doubts, dither = samples.fresh, window.inputs, window.doubts, window.dither
    points, learned = len(values), memory.input_noise
    for i in range(len(inputs.scale)):
        stated = math.isfinite(inputs.absolute[i])
        if not stated:
            noise = noise_in(fresh, first + i)
            learned[i] = noise if math.isfinite(noise) else learned[i]
        for k in range(points):
            values[k, i], doubts[k, i], dither[k, i] = samples.standing[k, first + i], 0.0, 0.0
        previous, slope = -points, 0.0
        for k in range(points):
            level, gap = values[k, i], k - previous
            if math.isnan(level):
                continue
            sigma = inputs.absolute[i] + inputs.relative[i] * abs(level) if stated else learned[i] * (level != 0)
            doubts[k, i] = sigma * sigma
            if math.isnan(fresh[k, first + i]):
                # The next sample may yet show that it moved on.
                doubts[k, i] += (slope * gap) ** 2 if gap < BRIDGED_STEPS else 0.0
                dither[k, i] = dither[k - 1, i] if k else 0.0
                continue
            dither[k, i] = sigma * _coin(last - points + 1 + k, i)
            if gap <= BRIDGED_STEPS and previous >= 0:
                slope = (level - values[previous, i]) / gap
                for m in range(previous + 1, k + 1 if gap > 1 else 0):
                    values[m, i] = level - slope * (k - m)
                    dither[m, i] = dither[k, i] + (dither[previous, i] - dither[k, i]) * (k - m) / gap
                    doubts[m, i] = gap * (sigma * sigma + (slope * gap / 8) ** 2)
            else:
                slope = 0.0
            previous = k
        _doubt_corners(values, doubts, i)
        for k in range(points):
            values[k, i] = values[k, i] * inputs.scale[i] + inputs.offset[i]
            doubts[k, i] *= inputs.scale[i] ** 2
            dither[k, i] *= inputs.scale[i]


@leaf
def _doubt_corners(values: Floats, doubts: Floats, i: int) -> None:
    """A straight line is least sure where the input turns sharply: a blower starts at some moment within the step."""
    points = len(values)
    for k in range(2, points):
        move = values[k, i] - values[k - 1, i]
        before = abs(move - (values[k - 1, i] - values[k - 2, i]))
        after = abs(values[k + 1, i] - values[k, i] - move) if k + 1 < points else before
        turn = (before + after) ** 2 - 40 * doubts[k, i]
        if turn > 0:
            doubts[k, i] += min(turn / 100, move * move / 12)


@stage
def has_enough(window: Window, parameters: int) -> bool:
    """Half of the window is driven, and has readings enough to say something of each parameter."""
    inputs, readings, driven, seen = window.inputs, window.readings, 0, 0
    for k in range(len(inputs)):
        complete = True
        for i in range(inputs.shape[1]):
            complete = complete and math.isfinite(inputs[k, i])
        for j in range(readings.shape[1]):
            seen += complete and math.isfinite(readings[k, j])
        driven += complete and seen > 0
    return 2 * driven >= len(inputs) and seen >= 5 + 2 * parameters

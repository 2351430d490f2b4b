"""Learns the noise of the outputs and the wander of the states, by Fisher scoring on the innovations' likelihood.

Each point is used once and remembered for many windows. Levels chosen afresh in each window would swallow an upset.
"""

import math
from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.base.compiled import leaf
from softgauge.base.small_matrices import bounded_step
from softgauge.base.stages import stage
from softgauge.dynamics.filtering import Trials, Window
from softgauge.engine.tracking.signals import noise_in
from softgauge.engine.tracking.state import Own, Traits
from softgauge.engine.tracking.window_fit import NOISE_NUDGE, Fit, is_disturbed

_WINDOWS_REMEMBERED = 16
_RESOLVED = 10.0  # the relative information at which a level is known to about a third
_MOST_RISE = 1.0  # relative, in one window: a fault must not teach the filter to expect faults
_FINEST = 1e-4  # of a signal's size: no instrument is better, and data without noise still get limits


class Floors(NamedTuple):
    least: Floats  # the variance of each noise


@stage
def set_floors(window: Window, traits: Traits, own: Own, floors: Floors) -> None:
    """Also sets the levels that are given or have no value yet."""
    wandering, memory, outputs, least = len(traits.wander), own.memory, own.outputs, floors.least
    for n in range(wandering):
        least[n] = traits.least_wander[n] ** 2
        if math.isnan(memory.noise[n]):
            memory.noise[n] = traits.wander[n] ** 2
    for j in range(traits.outputs):
        n = wandering + j
        size, resolution = _size_and_resolution(window.readings, j)
        if math.isnan(size):
            memory.noise[n] = least[n] = 1.0 if math.isnan(memory.noise[n]) else memory.noise[n]
            continue
        least[n] = max((_FINEST * size) ** 2, resolution**2 / 12, 1e-30)
        if math.isfinite(outputs.absolute[j]):
            sigma = outputs.absolute[j] * outputs.scale[j] + outputs.relative[j] * max(size - outputs.offset[j], 0.0)
            memory.noise[n] = max(sigma**2, least[n])
        elif memory.noise_information[n, n] == 0:
            sigma = noise_in(window.readings, j)
            memory.noise[n] = max(sigma if math.isfinite(sigma) else 0.02 * size, 0.002 * size) ** 2
            memory.noise[n] = max(memory.noise[n], least[n])
        # A stretch of absurd readings must not raise the level by way of its floor.
        least[n] = min(least[n], 1.2 * memory.noise[n])


@leaf
def _size_and_resolution(readings: Floats, j: int) -> tuple[float, float]:
    """The mean magnitude, and the step in which the signal is logged if it often repeats a value."""
    count, repeats, summed, finest, last = 0, 0, 0.0, math.inf, math.nan
    for k in range(len(readings)):
        value = readings[k, j]
        if math.isfinite(value):
            count += 1
            summed += abs(value)
            repeats += value == last
            if abs(value - last) > 0:
                finest = min(finest, abs(value - last))
            last = value
    if count == 0:
        return math.nan, 0.0
    return summed / count, finest if 5 * repeats > count and math.isfinite(finest) else 0.0


@stage
def learn_noise(traits: Traits, own: Own, floors: Floors, fit: Fit, trials: Trials, first: int, afresh: bool) -> float:
    """One scoring step on the points from `first`. Returns the gain in log-likelihood that it expects."""
    memory, least = own.memory, floors.least
    count, wandering, base = len(memory.noise), len(traits.wander), 1 + len(memory.fitted)
    innovations, variances = trials.innovations, trials.variances
    points, outputs, _ = innovations.shape
    # All is relative to the present variances, but for the remembered information.
    curvature, pull = np.zeros((count, count)), np.zeros(count)
    by_error, by_variance = np.zeros(count), np.empty(count)
    for k in range(first, points):
        for j in range(outputs):
            row = k * outputs + j
            if fit.weights[row] == 0 or (not afresh and is_disturbed(fit, row)):
                continue
            scale = 1 / math.sqrt(variances[k, j, 0])
            z = fit.residuals[row] * scale / fit.inverse_deviations[row]
            weight = fit.weights[row]
            for n in range(count):
                by_error[n] = (innovations[k, j, base + n] - innovations[k, j, 0]) * scale / NOISE_NUDGE
                by_variance[n] = (variances[k, j, base + n] * scale * scale - 1) / NOISE_NUDGE
                pull[n] += -weight * z * by_error[n] + 0.5 * (weight * z * z - 0.978) * by_variance[n]
                for m in range(n + 1):
                    curvature[n, m] += weight * by_error[n] * by_error[m] + 0.5 * by_variance[n] * by_variance[m]
    kept = 0.0 if afresh else 1 - (points - first) / (_WINDOWS_REMEMBERED * points)
    lowest, highest = np.zeros(count), np.zeros(count)
    for n in range(count):
        if not math.isfinite(curvature[n, n] + pull[n]):
            return 0.0
    for n in range(count):
        for m in range(n + 1):
            units = memory.noise[n] * memory.noise[m]
            curvature[m, n] = curvature[n, m] = curvature[n, m] + kept * memory.noise_information[n, m] * units
            memory.noise_information[m, n] = memory.noise_information[n, m] = curvature[n, m] / units
        learned = math.isfinite(least[n]) if n < wandering else math.isnan(own.outputs.absolute[n - wandering])
        if learned and curvature[n, n] > 0:
            # A level that has sunk out of sight may come back as far as the data can resolve.
            lowest[n] = min(max(least[n] / memory.noise[n] - 1, -0.75), 0.0)
            rise = 3.0 if afresh else _MOST_RISE * (points - first) / points
            highest[n] = max(rise, min(rise / 3 / math.sqrt(curvature[n, n]), 1e4))
            if n < wandering:
                highest[n] = min(highest[n], max(traits.most_wander[n] ** 2 / memory.noise[n] - 1, 0.0))
        curvature[n, n] = curvature[n, n] * 1.001 + 1e-30
    step = bounded_step(curvature, pull, lowest, highest)
    gain = 0.0
    for n in range(count):
        step[n] = min(max(step[n], lowest[n]), highest[n]) if math.isfinite(step[n]) else 0.0
        # What was learned at another level says little here, and would hold a move back for days.
        for m in range(count if curvature[n, n] > _RESOLVED else 0):
            memory.noise_information[n, m] /= 1 + abs(step[n])
            memory.noise_information[m, n] /= 1 + abs(step[n])
    for n in range(count):
        memory.noise[n] *= 1 + step[n]
        gain += step[n] * pull[n] / 2
    return gain

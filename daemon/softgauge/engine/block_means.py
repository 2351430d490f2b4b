"""A block of readings as one mean for each tag, with the variance of that mean.

A balance holds at each instant, so it holds between means only if they cover the same instants. They are therefore
taken over the points at which every reporting tag has a sample. If there is no such point (tags sent on change, or
polled in turn), they run from the point by which all have reported, with each value held until its next.
"""

import math
from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Flags, Floats, Ints
from softgauge.base.compiled import compiled
from softgauge.statistics.noise import difference_noise

REMEMBERED_SAMPLES = 240
# A noise level learned from n samples is uncertain. Widening its variance by this over n is about Student's t.
_SMALL_SAMPLE_WIDENING = 10.0
# No reading counts as better than this share of its equation's terms, so that a reading of zero can still be wrong.
_FINEST_SHARE = 1e-9
_FINEST = 1e-12
_LARGEST = 1e100


class Meters(NamedTuple):
    """For each tag. A spread is (absolute, relative), and a `sigma` of NaN is learned from `recent`."""

    sigma: Floats
    tolerance: Floats
    recent: Floats
    recent_count: Ints
    learned: Floats  # the last noise level that `recent` showed


@compiled
def block_means(meters: Meters, rows: Floats, readings: Floats, standing: Floats) -> tuple[Floats, Floats]:
    """The means and their variances. A mean is NaN with no reading; a variance, until the noise has been learned."""
    tags = len(standing)
    used, points, reporting = _shared_points(readings, standing)
    mean, variance = np.zeros(tags), np.zeros(tags)
    for tag in range(tags):
        absolute, relative = meters.sigma[tag, 0], meters.sigma[tag, 1]
        if math.isnan(absolute):
            absolute, relative = _learn_noise(meters, tag, readings), 0.0
        # Each sample weighs as much as the used points for which it stands.
        value, weight = standing[tag], 0.0
        for point in range(len(used) + 1):
            fresh = point < len(used) and reporting[tag] and not math.isnan(readings[point, tag])
            if weight and (fresh or point == len(used)):
                mean[tag] += weight * value
                variance[tag] += (weight * (absolute + relative * abs(value))) ** 2
                weight = 0.0
            if fresh:
                value = readings[point, tag]
            if point < len(used) and used[point]:
                weight += 1 / points
        variance[tag] += (meters.tolerance[tag, 0] + meters.tolerance[tag, 1] * abs(mean[tag])) ** 2
        if not (points and abs(mean[tag]) < _LARGEST):
            mean[tag] = math.nan
    _floor_variances(rows, mean, variance)
    return mean, variance


@compiled
def _shared_points(readings: Floats, standing: Floats) -> tuple[Flags, int, Flags]:
    """The points to average over, their count, and the tags whose samples count. The rest have their standing value."""
    points, tags = readings.shape
    reporting, used = np.zeros(tags, np.bool_), np.zeros(points, np.bool_)
    all_reported = 0
    for tag in range(tags):
        for point in range(points):
            if not math.isnan(readings[point, tag]):
                reporting[tag] = True
                if not math.isnan(standing[tag]):
                    all_reported = max(all_reported, point)
                break
    count = 0
    for point in range(points):
        used[point] = True
        for tag in range(tags):
            if reporting[tag] and math.isnan(readings[point, tag]):
                used[point] = False
        count += used[point]
    if count:
        return used, count, reporting
    for tag in range(tags):
        reporting[tag] = reporting[tag] and not math.isnan(standing[tag])  # one that fell silent cannot be held
    for point in range(all_reported, points):
        used[point] = True
    return used, points - all_reported, reporting


@compiled
def _learn_noise(meters: Meters, tag: int, readings: Floats) -> float:
    recent, count = meters.recent[tag], meters.recent_count[tag]
    for point in range(len(readings)):
        if not math.isnan(readings[point, tag]):
            if count == len(recent):  # twice as long as needed, so that it is seldom shifted
                count = REMEMBERED_SAMPLES
                for k in range(count):
                    recent[k] = recent[k + count]
            recent[count] = readings[point, tag]
            count += 1
    meters.recent_count[tag] = count
    newest = recent[max(0, count - REMEMBERED_SAMPLES) : count]
    noise = difference_noise(newest) * math.sqrt(1 + _SMALL_SAMPLE_WIDENING / len(newest))
    if not math.isnan(noise):
        meters.learned[tag] = noise
    at_rest = True
    for value in newest:
        at_rest = at_rest and value == 0
    # A machine that has only ever been at rest shows no noise, and its zero is good enough to use.
    return 0.0 if at_rest and math.isnan(meters.learned[tag]) else float(meters.learned[tag])


@compiled
def _floor_variances(rows: Floats, mean: Floats, variance: Floats) -> None:
    for row in rows:
        size = 0.0
        for tag in range(len(row)):
            if not math.isnan(mean[tag]):
                size += abs(row[tag] * mean[tag])
        for tag in range(len(row)):
            floor = (_FINEST_SHARE * size / abs(row[tag]) + _FINEST) ** 2 if row[tag] else 0.0
            if variance[tag] < floor:
                variance[tag] = floor

"""Keeps stray samples out of the evidence about a balance's meters.

Meters are not read at quite the same instant, so when a pump starts, one may catch a flow that another does not. A
point that is far out of balance is therefore believed only if its neighbours bear it out: some one meter, off by the
same share or the same offset, must explain them too. Points at which that meter is at rest say nothing either way, so
a fault on a pump that stops and starts is borne out across the stops.
"""

import math

import numpy as np

from softgauge.base.arrays import Flags, Floats
from softgauge.base.compiled import compiled, leaf
from softgauge.base.keeping import Keeps
from softgauge.engine.alarms.standing_errors import (
    INFORMATION,
    MISFIT,
    OFFSET_INFORMATION,
    OFFSET_SCORE,
    SCORE,
    empty_slices,
)

LONGEST_STRAY = 3  # points in a row: a pump that stops and starts gives two often, and three now and then
_FAR = 5.0**2  # χ² that normal noise reaches once in two million points
_TELLING = 2.0**2  # χ² that a fault must promise at a neighbour for that to count either way
_NEIGHBOURS = 12  # on each side; no point waits for more
_CLIPPED = 3.0**2  # χ² at most with which a point teaches the noise
_NOISE_MEMORY, _RATE_MEMORY = 500, 50  # points
_HABITUAL = 0.4  # of the points; so many are no accidents, however they alternate

_SEEN, _NOISE, _FAR_RATE = range(3)  # places in the tally


@leaf
def _surprise(point: Floats, errors: Floats, meter: int, of_offset: bool) -> float:
    meters = len(errors)
    surprise = point[OFFSET_SCORE if of_offset else SCORE, meter]
    for j in range(meters):
        surprise -= errors[j] * (point[INFORMATION + meters + j, meter] if of_offset else point[INFORMATION + j, meter])
    return float(surprise)


@leaf
def _distance(point: Floats, expected: Floats, healthy: Floats, noise: float) -> float:
    """χ² from the nearest of what is expected."""
    nearest = math.inf
    for row in range(len(expected)):
        distance = 0.0
        for i in range(len(healthy)):
            if point[OFFSET_INFORMATION, i] > 0:
                surprise = _surprise(point, expected[row], i, True)
                misfit = MISFIT * (_surprise(point, healthy, i, True) - surprise)
                distance = max(distance, surprise**2 / (noise * point[OFFSET_INFORMATION, i] + misfit**2))
        nearest = min(nearest, distance)
    return nearest


@leaf
def _support(points: Floats, at: int, expected: Floats, noise: float) -> tuple[int, bool]:
    """The most neighbours that one fault explains along with this point, and whether more may yet come."""
    most, is_open = 0, False
    for hypothesis in range(2 * len(expected)):
        meter, of_offset = hypothesis // 2, hypothesis % 2 == 1
        row = OFFSET_INFORMATION if of_offset else INFORMATION + meter
        size = _surprise(points[at], expected, meter, of_offset) / points[at, row, meter]
        if not (math.isfinite(size) and size**2 * points[at, row, meter] > _FAR * noise / 2):
            continue
        agreeing = 0
        for direction in (-1, 1):
            for k in range(at + direction, at + direction * (_NEIGHBOURS + 1), direction):
                is_open = is_open or k == len(points)
                if not 0 <= k < len(points):
                    break
                if size**2 * points[k, row, meter] > _TELLING * noise:
                    if _surprise(points[k], expected, meter, of_offset) / points[k, row, meter] / size < 0.5:
                        break
                    agreeing += 1
        most = max(most, agreeing)
    return most, is_open


@compiled
def _judge(points: Floats, first: int, expected: Floats, healthy: Floats, tally: Floats, needed: int) -> Flags:
    """Whether each point from `first` on is believed, as far as that can be said yet."""
    believed = np.ones(len(points) - first, np.bool_)
    for at in range(first, len(points)):
        noise = max(tally[_NOISE], 1.0)
        distance = _distance(points[at], expected, healthy, noise)
        if distance > _FAR and tally[_FAR_RATE] < _HABITUAL:
            agreeing, is_open = _support(points, at, expected[0], noise)
            if agreeing < needed and is_open:
                return believed[: at - first]
            believed[at - first] = agreeing >= needed
        tally[_SEEN] += 1
        tally[_NOISE] += (noise * min(distance, _CLIPPED) - tally[_NOISE]) / min(tally[_SEEN] + 1, _NOISE_MEMORY)
        tally[_FAR_RATE] += ((distance > _FAR) - tally[_FAR_RATE]) / _RATE_MEMORY
    return believed


class StraySieve(Keeps):
    KEPT = ("_points", "_judged", "_tally")

    def __init__(self, meters: int) -> None:
        self._points, self._judged, self._tally = empty_slices(meters), 0, np.array([0.0, 1.0, 0.0])

    def rewind(self) -> None:
        self._points, self._judged = self._points[:0], 0

    def sift(self, points: Floats, expected: Floats, healthy: Floats, longest_stray: int) -> tuple[Floats, int]:
        """The points that are now believed, in order, and the count of strays. Those in doubt wait for the next call.

        Each row of `expected` is what the meters' errors may be, the likeliest first. `healthy` leaves out the faults.
        """
        points, first = np.concatenate((self._points, points)), self._judged
        believed = _judge(points, first, expected, healthy, self._tally, longest_stray)
        judged = first + len(believed)
        self._points, self._judged = points[max(judged - _NEIGHBOURS, 0) :], min(judged, _NEIGHBOURS)
        passed = points[first:judged][believed]
        return passed, len(believed) - len(passed)

"""A balance's block as evidence about its meters' errors. The mathematics is in `imbalance`."""

import functools
import math

import numpy as np

from softgauge.base.arrays import Flags, Floats, Ints
from softgauge.base.compiled import compiled, leaf
from softgauge.base.small_matrices import invert, multiply, transpose
from softgauge.engine.alarms.standing_errors import (
    INFORMATION,
    LEVERAGE,
    OFFSET_INFORMATION,
    OFFSET_SCORE,
    SCORE,
    START,
)
from softgauge.engine.balancing.block_means import REMEMBERED_SAMPLES
from softgauge.engine.balancing.monitor import BalanceMonitor
from softgauge.reconciliation.network import Network

_SLICES = 3  # to a block, so that an onset is found more finely than a block
_RANK = 1e-9
_NONE = np.zeros((0, 0, 0))


def _eliminate(rows: Floats, known: Flags) -> Floats:
    """Independent combinations of the equations in which only measured variables appear."""
    lengths = np.linalg.norm(rows, axis=0)
    scaled = rows / np.where(lengths > 0, lengths, 1)
    left, sizes, _ = np.linalg.svd(scaled * ~known)
    free = left[:, np.count_nonzero(sizes > _RANK) :].T
    left, sizes, _ = np.linalg.svd(free @ scaled, full_matrices=False)
    return np.asarray(left[:, sizes > _RANK].T @ free)


def _reduce(network: Network, x: Floats, known: Flags) -> tuple[Floats, Floats]:
    """R and c, where the residuals are R y − c."""
    violations, rows = network.linearise(x)
    # A nonlinear equation holds at the reconciled point by way of its excess, which the network does not know.
    targets = (rows @ x - np.where(network.nonlinear, 0, violations))[~network.inequality]
    rows = rows[~network.inequality]
    if not len(rows) or not np.isfinite(rows).all():
        return np.zeros((0, len(x))), np.zeros(0)
    mix = _eliminate(rows, known)
    reduced = mix @ rows
    kept = known & (np.abs(reduced) > _RANK * np.abs(rows).sum(axis=0))
    return np.ascontiguousarray(np.where(kept, reduced, 0)), mix @ targets


@functools.lru_cache(maxsize=4096)
def _reduce_linear(network: Network, known: bytes) -> tuple[Floats, Floats]:
    return _reduce(network, np.zeros(len(known)), np.frombuffer(known, bool))


@leaf
def _usual_size(recent: Floats, count: int) -> float:
    summed, moving = 0.0, 0
    for k in range(max(count - REMEMBERED_SAMPLES, 0), count):
        summed, moving = summed + abs(recent[k]), moving + (recent[k] != 0)
    return summed / max(moving, 1)


@compiled
def _points(
    readings: Floats,
    weighed: Floats,
    block_noise: Floats,
    column: Ints,
    steps_per: Floats,
    sigma: Floats,
    recent: Floats,
    recent_count: Ints,
    learns: Flags,
    by_point: bool,
) -> tuple[Floats, Floats, Floats]:
    """The places, values and noise of the points at which every known name was read; else the block, as one point."""
    names, count = len(weighed), 0
    places, values, noise = np.zeros(len(readings)), np.zeros((len(readings), names)), np.zeros((len(readings), names))
    for point in range(len(readings) if by_point else 0):
        places[count], whole = point, True
        for i in range(names):
            if math.isfinite(weighed[i]):
                value = values[count, i] = readings[point, column[i]]
                noise[count, i] = (sigma[column[i], 0] + sigma[column[i], 1] * abs(value)) ** 2
                whole = whole and math.isfinite(value)
        count += whole
    as_one = count < _SLICES
    if as_one:
        count, places[0] = 1, 0.0
    for i in range(names):
        if as_one and math.isfinite(weighed[i]):
            values[0, i], noise[0, i] = weighed[i], block_noise[i]
        # A learned noise is that of the last hours. It may have grown since with the flow, as on a morning's rise.
        grows = column[i] >= 0 and learns[column[i]] and steps_per[i] == 0
        usual = _usual_size(recent[column[i]], recent_count[column[i]]) if grows else 0.0
        for k in range(count):
            growth = max(abs(values[k, i]) / usual, 1.0) if usual else 1.0
            noise[k, i] = noise[k, i] * growth**2 + (1e-5 * values[k, i]) ** 2 + 1e-30
    return places[:count], values[:count], noise[:count]


@compiled
def _slices(
    rows: Floats, targets: Floats, places: Floats, values: Floats, noise: Floats, start: int, step: int
) -> Floats:
    (equations, names), length = rows.shape, -(-len(values) // _SLICES)
    slices = np.zeros((-(-len(values) // length), INFORMATION + 2 * names, names))
    columns, spread, pulls, clean = transpose(rows), np.zeros(rows.shape), np.zeros(names), np.zeros(names)
    for k in range(len(values)):
        for e in range(equations):
            for i in range(names):
                spread[e, i] = rows[e, i] * noise[k, i]
        weigh = multiply(invert(multiply(spread, columns)), rows)
        omega, own = multiply(columns, weigh), slices[k // length]
        pulls.fill(0.0)
        for e in range(equations):
            residual = -targets[e]
            for i in range(names):
                residual += rows[e, i] * values[k, i]
            for i in range(names):
                pulls[i] += residual * weigh[e, i]
        for i in range(names):
            # The readings themselves share their noise with the residuals, and would seem to explain them.
            clean[i] = values[k, i] - pulls[i] * noise[k, i]
            if not math.isfinite(clean[i] + omega[i, i]):
                return slices[:0]
        for i in range(names):
            if k % length == 0:
                own[START, i], own[LEVERAGE, i] = start + places[k] * step, noise[k, i] * omega[i, i]
            own[SCORE, i] += clean[i] * pulls[i]
            own[OFFSET_SCORE, i] += pulls[i]
            own[OFFSET_INFORMATION, i] += omega[i, i]
            for j in range(names):
                own[INFORMATION + i, j] += omega[i, j] * clean[i] * clean[j]
                own[INFORMATION + names + i, j] += omega[i, j] * clean[i]
    return slices


def slices_of(monitor: BalanceMonitor, time: int, readings: Floats) -> Floats:
    """[slice, row, name], as `standing_errors` takes them."""
    block, solution, network, layout, meters = (
        monitor.block,
        monitor.solution,
        monitor.network,
        monitor.layout,
        monitor.meters,
    )
    if block is None or solution is None:
        return _NONE
    known = np.isfinite(block.weighed)
    curved = solution.x is not None and bool(network.nonlinear.any())
    if curved and solution.x is not None:
        rows, targets = _reduce(network, solution.x[: len(known)], known)
    else:
        rows, targets = _reduce_linear(network, known.tobytes())
    if not len(rows):
        return _NONE
    habits, by_point = (
        (meters.sigma, meters.recent, meters.recent_count, meters.learns),
        not (curved or len(layout.levels)),
    )
    points = _points(readings, block.weighed, block.noise, layout.column, layout.steps_per, *habits, by_point)
    return _slices(rows, targets, *points, time - monitor.every, monitor.every // monitor.steps)

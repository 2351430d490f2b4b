"""A balance's block as evidence about its meters' errors. The mathematics is in `imbalance`."""

import functools
import math

import numpy as np

from softgauge.base.arrays import Flags, Floats
from softgauge.engine.alarms.imbalance import Slice
from softgauge.engine.balancing.block_means import REMEMBERED_SAMPLES
from softgauge.engine.balancing.monitor import BalanceMonitor
from softgauge.reconcile.network import Network

_SLICES = 3  # to a block, so that an onset is found more finely than a block
_RANK = 1e-9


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
    return np.where(known & (np.abs(reduced) > _RANK * np.abs(rows).sum(axis=0)), reduced, 0), mix @ targets


@functools.lru_cache(maxsize=4096)
def _reduce_linear(network: Network, known: bytes) -> tuple[Floats, Floats]:
    return _reduce(network, np.zeros(len(known)), np.frombuffer(known, bool))


def _growth(monitor: BalanceMonitor, values: Floats) -> Floats:
    """A learned noise is that of the last hours. It may have grown since with the flow, as on a morning's rise."""
    meters, growth = monitor.meters, np.ones(values.shape)
    for name, tag in enumerate(monitor.layout.column.tolist()):
        if tag >= 0 and meters.learns[tag] and not monitor.layout.steps_per[name]:
            count = int(meters.recent_count[tag])
            recent = meters.recent[tag, max(count - REMEMBERED_SAMPLES, 0) : count]
            if usual := float(np.abs(recent).sum()) / max(int(np.count_nonzero(recent)), 1):
                growth[:, name] = np.maximum(np.abs(values[:, name]) / usual, 1)
    return growth


def slices_of(monitor: BalanceMonitor, time: int, readings: Floats) -> list[Slice]:
    block, solution, network = monitor.block, monitor.solution, monitor.network
    if block is None or solution is None:
        return []
    known = np.isfinite(block.weighed)
    curved = solution.x is not None and bool(network.nonlinear.any())
    if curved and solution.x is not None:
        rows, targets = _reduce(network, solution.x[: len(known)], known)
    else:
        rows, targets = _reduce_linear(network, known.tobytes())
    if not len(rows):
        return []
    values, noise = np.where(known, block.weighed, 0)[None], np.where(known, block.noise, 0)[None]
    places, columns = np.zeros(1, np.int64), monitor.layout.column
    if not curved and not len(monitor.layout.levels):
        points = np.where(known, readings[:, columns], 0)
        whole = np.flatnonzero(np.isfinite(points.sum(axis=1)))
        if len(whole) >= _SLICES:
            values, places, sigma = points[whole], whole, monitor.meters.sigma[columns]
            noise = np.where(known, sigma[:, 0] + sigma[:, 1] * np.abs(values), 0) ** 2
    if monitor.meters.learns.any():
        noise = noise * _growth(monitor, values) ** 2
    noise = noise + (1e-5 * values) ** 2 + 1e-30
    try:
        weigh = np.linalg.inv(rows * noise[:, None] @ rows.T) @ rows
    except np.linalg.LinAlgError:
        return []
    omega, pulls = rows.T @ weigh, ((values @ rows.T - targets)[:, None] @ weigh)[:, 0]
    if not math.isfinite(omega.sum() + pulls.sum()):
        return []
    # The readings themselves share their noise with the residuals, and would seem to explain them.
    values = values - pulls * noise
    own, cross = omega.diagonal(axis1=1, axis2=2), omega * values[:, :, None]
    firsts = np.arange(0, len(values), -(-len(values) // _SLICES))
    offsets = np.concatenate([pulls[:, None], own[:, None], cross], axis=1)
    sums = (np.add.reduceat(part, firsts) for part in (values * pulls, cross * values[:, None], offsets))
    starts = (time - monitor.every + places[firsts] * monitor.every // monitor.steps).tolist()
    return list(map(Slice, starts, *sums, (noise * own)[firsts]))

"""Fits one window until its noise levels and its integrator's step are good enough."""

import math

from softgauge.base.compiled import leaf
from softgauge.base.small_matrices import copy_into
from softgauge.base.stages import stage
from softgauge.engine.tracking.noise_levels import learn_noise
from softgauge.engine.tracking.state import CHECKED_AT, LEARNED_POINTS, SUBSTEPS
from softgauge.engine.tracking.window_fit import fit_window, run_further, step_error
from softgauge.engine.tracking.work import SETTLING, Work

_MOST_SUBSTEPS = 64
_CHECK_STEP_EVERY = 3  # windows
_MOST_ROUNDS = 25
# The integrator's error, in deviations of the innovations, above which its step is halved and below which doubled.
_COARSE, _NEEDLESSLY_FINE = 0.1, 0.02


@stage
def _insist(work: Work) -> bool:
    """Tries again after a failure: afresh from the pool, and then with finer steps."""
    memory, pool = work.own.memory, work.own.pool
    usual = memory.counters[SUBSTEPS]
    for substeps in (usual, usual, min(4 * usual, float(_MOST_SUBSTEPS)), float(_MOST_SUBSTEPS)):
        memory.counters[SUBSTEPS] = substeps
        if fit_window(work.code, work.window, work.traits, memory, pool, work.fit, work.trials):
            return True
        memory.handed_over.fill(math.nan)
        copy_into(work.fit.parameters, pool.mean)
    memory.counters[SUBSTEPS] = usual
    return False


@leaf
def _refine_step(work: Work) -> float:
    """Halves the integrator's step while that is needed and helps. Returns its error, or NaN on failure."""
    counters, before = work.own.memory.counters, math.inf
    while True:
        error = step_error(work.code, work.window, work.own.memory, work.fit, work.trials, work.finer)
        if error <= _COARSE or counters[SUBSTEPS] >= _MOST_SUBSTEPS:
            return error
        helped = not error > 0.7 * before or before > 0.5
        counters[SUBSTEPS] *= 2.0 if helped else 0.5
        if not _insist(work):
            return math.nan
        if not helped:
            return before
        before = error


@stage
def solve_window(work: Work, point: int) -> bool:
    """Leaves every trial run at the optimum."""
    traits, memory, trials, settling = work.traits, work.own.memory, work.trials, work.progress[SETTLING] > 0
    counters, nudged = memory.counters, 1 + len(traits.start)
    copy_into(work.fit.parameters, memory.fitted)
    if not _insist(work):
        return False
    for _ in range(_MOST_ROUNDS if settling else 0):
        run_further(work.code, work.window, memory, trials, nudged, traits.first_dithered)
        gain = learn_noise(traits, work.own, work.floors, work.fit, trials, 0, True)
        if not _insist(work):
            return False
        if gain < 0.1:
            break
    error = math.inf
    if settling or point - counters[CHECKED_AT] >= _CHECK_STEP_EVERY * traits.points:
        counters[CHECKED_AT] = point
        error = _refine_step(work)
    if math.isnan(error):
        return False
    run_further(work.code, work.window, memory, trials, nudged, len(trials.dithered))
    if error < _NEEDLESSLY_FINE:
        counters[SUBSTEPS] = max(counters[SUBSTEPS] // 2, 1.0)
    counters[LEARNED_POINTS] += traits.shift
    return True

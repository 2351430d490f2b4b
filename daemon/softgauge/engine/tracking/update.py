"""The updates of a batch of like trackers: from their samples to the numbers of their records."""

import math
from typing import NamedTuple

from softgauge.base.arrays import Floats2
from softgauge.base.compiled import leaf
from softgauge.base.small_matrices import copy_into
from softgauge.base.stages import stage
from softgauge.engine.tracking.conclusion import conclude
from softgauge.engine.tracking.feedback import unexplained
from softgauge.engine.tracking.gate import FAILED, MOST_MISFIT, SUPPORTED, SUSPECT_METER, TOO_FEW, distrust_noise, judge
from softgauge.engine.tracking.noise_levels import learn_noise, set_floors
from softgauge.engine.tracking.outcome import UNPOOLED
from softgauge.engine.tracking.pooling import absorb, age, find_step, remember
from softgauge.engine.tracking.signals import Samples, has_enough, read_inputs, read_outputs
from softgauge.engine.tracking.solving import solve_window
from softgauge.engine.tracking.state import LAST_POINT, LEARNED_POINTS, ODD_POINTS, OWN_MOVES, TRUSTED
from softgauge.engine.tracking.window_fit import discount_correlation, evaluate
from softgauge.engine.tracking.work import ELAPSED, IS_EVIDENCE, SETTLING, SOLVED, Work

_SETTLING_WINDOWS = 1.5  # for this long the noise is fitted to each whole window
_LEAST_MISFIT = 0.1
_ODD_WINDOWS = 2
_LINEAR_SHARE = 0.1  # of a parameter: how far the slopes are trusted to carry the states


class Batch(NamedTuple):
    point: int
    samples: Samples
    owns: Floats2  # a row for each tracker, changed in place
    outcomes: Floats2


@stage
def open_window(work: Work, batch: Batch, member: int) -> None:
    traits, own, window, point = work.traits, work.own, work.window, batch.point
    memory, first = own.memory, member * (traits.inputs + traits.outputs)
    copy_into(work.own_row, batch.owns[member])
    work.outcome_row.fill(math.nan)
    work.step.found.fill(0.0)
    work.fit.chosen_apart.fill(0.0)
    elapsed = work.progress[ELAPSED] = point - memory.counters[LAST_POINT]
    memory.counters[LAST_POINT], window.start[0] = point, (point - traits.points + 1) * traits.step
    read_inputs(batch.samples, first, own.inputs, memory, point, window)
    read_outputs(batch.samples, first + traits.inputs, own.outputs, window)
    settling = memory.counters[LEARNED_POINTS] < _SETTLING_WINDOWS * traits.points
    work.progress[SETTLING] = settling
    set_floors(window, traits, own, work.floors)
    if elapsed != traits.shift:
        own.pool.past_variance.fill(math.nan)
    if traits.simulates:
        window.doubts.fill(0.0)
    if elapsed != traits.shift or settling or traits.simulates:
        memory.handed_over.fill(math.nan)


@leaf
def _watch_noise(work: Work, misfit: float) -> None:
    """Starts the noise levels afresh when they have long been far from what the windows show."""
    memory, traits, at_floors = work.own.memory, work.traits, True
    for n in range(len(memory.noise)):
        at_floors = at_floors and not memory.noise[n] > 4 * work.floors.least[n]
    usual = _LEAST_MISFIT < misfit < MOST_MISFIT or (misfit < 1 and at_floors)
    memory.counters[ODD_POINTS] = 0.0 if usual else memory.counters[ODD_POINTS] + traits.shift
    if memory.counters[ODD_POINTS] > _ODD_WINDOWS * traits.points:
        memory.counters[ODD_POINTS] = memory.counters[LEARNED_POINTS] = 0.0
        memory.noise.fill(math.nan)
        memory.noise_information.fill(0.0)
        set_floors(work.window, traits, work.own, work.floors)


@stage
def weigh_window(work: Work, point: int) -> bool:
    """Fits and judges it. True if it is evidence for the pool."""
    traits, own, fit, numbers = work.traits, work.own, work.fit, work.outcome.numbers
    enough, trusted, misfit = has_enough(work.window, len(traits.start)), own.orders[TRUSTED] > 0, math.nan
    solved = solve_window(work, point) if enough else 0
    numbers.codes.fill(float(FAILED if enough else TOO_FEW))
    if solved:
        own_moves = own.orders[OWN_MOVES]
        own_moves = unexplained(work.window, traits.controlled) if math.isnan(own_moves) else own_moves
        misfit = judge(traits, own.pool, fit, work.trials, own_moves, work.outcome)
        if trusted and not work.progress[SETTLING] and misfit < MOST_MISFIT:
            learn_noise(traits, own, work.floors, fit, work.trials, traits.points - traits.shift, False)
    if not trusted and traits.tracked:
        numbers.scalars[UNPOOLED] = fit.parameters[0] if numbers.codes[0] == SUPPORTED else math.nan
        numbers.codes.fill(float(SUSPECT_METER))
    elif enough:
        _watch_noise(work, misfit)
    supported = traits.tracked == 0
    for code in numbers.codes:
        supported = supported or code == SUPPORTED
    supported = supported and solved > 0 and trusted
    if supported and traits.simulates:
        widening = math.sqrt(discount_correlation(fit, work.outcome.picture))
        for k in range(traits.tracked):
            numbers.errors[k] *= widening
    work.progress[SOLVED], work.progress[IS_EVIDENCE] = solved, supported
    return supported


@stage
def close_window(work: Work, batch: Batch, member: int) -> None:
    traits, own, fit, numbers, point = work.traits, work.own, work.fit, work.outcome.numbers, batch.point
    memory, pool, elapsed, supported = own.memory, own.pool, work.progress[ELAPSED], work.progress[IS_EVIDENCE] > 0
    age(traits, pool, numbers, elapsed if math.isfinite(elapsed) else 0.0, point)
    if supported:
        find_step(traits, memory, pool, fit, numbers, point // traits.shift, work.step)
        distrust_noise(traits, fit)
        absorb(traits, memory, pool, fit, numbers, work.step, point)
    remember(pool, point // traits.shift)
    is_near = work.progress[SOLVED] > 0
    for k in range(len(pool.mean)):
        reach = _LINEAR_SHARE * max(abs(pool.mean[k]), traits.spread[k])
        is_near = is_near and not abs(pool.mean[k] - fit.evaluated[k]) > reach
    if not is_near:
        copy_into(fit.evaluated, pool.mean)
        evaluate(work.code, work.window, traits, memory, fit, work.trials)
    conclude(traits, own, fit, work.trials, work.step, supported, work.outcome)
    copy_into(batch.owns[member], work.own_row)
    copy_into(batch.outcomes[member], work.outcome_row)


@stage
def update_batch(work: Work, batch: Batch) -> None:
    for member in range(len(batch.owns)):
        open_window(work, batch, member)
        weigh_window(work, batch.point)
        close_window(work, batch, member)

"""One update of one tracker: from the grid's history to the numbers of a record."""

import math
import threading
from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.dynamics.filter_code import FilterCode
from softgauge.dynamics.filtering import Trials, Window, new_trials
from softgauge.engine.grid import History
from softgauge.engine.tracking import gate, pooling
from softgauge.engine.tracking.chosen_fit import ChosenFit, discount_correlation
from softgauge.engine.tracking.conclusion import conclude
from softgauge.engine.tracking.feedback import unexplained
from softgauge.engine.tracking.noise_levels import floors, learn_noise
from softgauge.engine.tracking.signals import has_enough, inputs_of, readings_of
from softgauge.engine.tracking.state import (
    CHECKED_AT,
    LAST_POINT,
    LEARNED_POINTS,
    ODD_POINTS,
    SUBSTEPS,
    Memory,
    Pool,
    Traits,
)
from softgauge.engine.tracking.window_fit import Fit, evaluate, fit_window, new_fit, run_further, step_error

_SETTLING_WINDOWS = 1.5  # for this long the noise is fitted to each whole window
_LEAST_MISFIT = 0.1
_ODD_WINDOWS = 2
_LINEAR_SHARE = 0.1  # of a parameter: how far the slopes are trusted to carry the states
_MOST_SUBSTEPS = 64
_CHECK_STEP_EVERY = 3  # windows
_MOST_ROUNDS = 25
# The integrator's error, in deviations of the innovations, above which its step is halved and below which doubled.
_COARSE, _NEEDLESSLY_FINE = 0.1, 0.02

_scratch = threading.local()


class Approach(NamedTuple):
    simulates: bool  # no state wanders, and each window finds its own initial state
    chosen: ChosenFit | None


class Outcome(NamedTuple):
    verdict: gate.Verdict
    covariance: Floats  # of the pooled parameters, as published
    values: Floats  # of the reported quantities at the last point
    variances: Floats
    state_variances: Floats  # were the parameters known
    residuals: Floats  # [output, point], weighted; NaN where there was no reading
    unpooled: float  # the first parameter by this window alone, if only a suspect meter kept it from the pool
    point: int  # the window's last
    inputs: Floats  # [point, input]
    readings: Floats  # [point, output]
    errors: Floats  # [output, point]: the readings less their predictions


def _workspace(code: FilterCode, traits: Traits, memory: Memory) -> tuple[Fit, Trials]:
    """Nothing in it outlasts an update, so like trackers on one thread share it."""
    spaces: dict[tuple[int, int, int], tuple[Fit, Trials]] = _scratch.__dict__.setdefault("spaces", {})
    key = (code.start, traits.points, traits.tracked)
    if key not in spaces:
        count, outputs = len(traits.start), len(traits.outputs.tags)
        trials = traits.first_dithered + 1 + count
        spaces[key] = new_fit(count, traits.points * outputs), new_trials(code, traits.points, outputs, trials)
    return spaces[key]


class _Update:
    def __init__(
        self, code: FilterCode, traits: Traits, memory: Memory, pool: Pool, history: History, point: int
    ) -> None:
        self.code, self.traits, self.memory, self.pool, self.point = code, traits, memory, pool, point
        inputs, doubts, dither = inputs_of(history, traits.inputs, memory.input_noise, point, traits.points)
        readings = readings_of(history, traits.outputs, point, traits.points)
        start = (point - traits.points + 1) * traits.step
        self.window = Window(inputs, doubts, dither, readings, memory.constants, start, traits.step, traits.shift)
        self.fit, self.trials = _workspace(code, traits, memory)
        self.settling = memory.counters[LEARNED_POINTS] < _SETTLING_WINDOWS * traits.points
        self.least_noise = floors(self.window, traits, memory)

    def fit_window(self) -> bool:
        """Tries again after a failure: afresh from the pool, and then with finer steps."""
        counters, usual = self.memory.counters, self.memory.counters[SUBSTEPS]
        for substeps in (usual, usual, min(4 * usual, _MOST_SUBSTEPS), _MOST_SUBSTEPS):
            counters[SUBSTEPS] = substeps
            if fit_window(self.code, self.window, self.traits, self.memory, self.pool, self.fit, self.trials):
                return True
            self.memory.handed_over.fill(np.nan)
            self.fit.parameters[:] = self.pool.mean
        counters[SUBSTEPS] = usual
        return False

    def run_trials(self, first: int, last: int) -> None:
        run_further(self.code, self.window, self.memory, self.trials, first, last)

    def learn_noise(self, first: int) -> float:
        return learn_noise(self.traits, self.memory, self.least_noise, self.fit, self.trials, first, self.settling)

    def watch_noise(self, misfit: float) -> None:
        """Starts the noise levels afresh when they have long been far from what the windows show."""
        memory, traits = self.memory, self.traits
        usual = _LEAST_MISFIT < misfit < gate.MOST_MISFIT or (
            misfit < 1 and not np.any(memory.noise > 4 * self.least_noise)
        )
        memory.counters[ODD_POINTS] = 0 if usual else memory.counters[ODD_POINTS] + traits.shift
        if memory.counters[ODD_POINTS] > _ODD_WINDOWS * traits.points:
            memory.counters[[ODD_POINTS, LEARNED_POINTS]] = 0
            memory.noise.fill(np.nan)
            memory.noise_information.fill(0)
            floors(self.window, traits, memory)

    def refine_step(self) -> float:
        """Halves the integrator's step while that is needed and helps. Returns its error, or NaN on failure."""
        counters, before = self.memory.counters, math.inf
        counters[CHECKED_AT] = self.point
        while True:
            error = step_error(self.code, self.window, self.memory, self.fit, self.trials)
            if error <= _COARSE or counters[SUBSTEPS] >= _MOST_SUBSTEPS:
                return error
            helped = not error > 0.7 * before or before > 0.5
            counters[SUBSTEPS] *= 2 if helped else 0.5
            if not self.fit_window():
                return math.nan
            if not helped:
                return before
            before = error

    def solve(self) -> bool:
        """Fits the window, and leaves every trial run at the optimum."""
        traits, counters = self.traits, self.memory.counters
        self.fit.parameters[:] = self.memory.fitted
        if not self.fit_window():
            return False
        for _ in range(_MOST_ROUNDS if self.settling else 0):
            self.run_trials(1 + len(traits.start), traits.first_dithered)
            gain = self.learn_noise(0)
            if not self.fit_window():
                return False
            if gain < 0.1:
                break
        check = self.settling or self.point - counters[CHECKED_AT] >= _CHECK_STEP_EVERY * traits.points
        error = self.refine_step() if check else math.inf
        if math.isnan(error):
            return False
        self.run_trials(1 + len(traits.start), len(self.trials.dithered))
        if error < _NEEDLESSLY_FINE:
            counters[SUBSTEPS] = max(counters[SUBSTEPS] // 2, 1)
        counters[LEARNED_POINTS] += traits.shift
        return True

    def pool_evidence(self, verdict: gate.Verdict, supported: bool, elapsed: float) -> Floats:
        """Returns the covariance to publish."""
        traits, pool, number = self.traits, self.pool, self.point // self.traits.shift
        pooling.age(traits, pool, verdict, elapsed, self.point)
        step = None
        if supported:
            step = pooling.find_step(traits, self.memory, pool, self.fit, verdict, number)
            gate.distrust_noise(traits.spread, self.fit)
            pooling.absorb(traits, self.memory, pool, self.fit, verdict, step, self.point)
        pooling.remember(pool, number)
        covariance = pool.covariance.copy()
        for k in range(traits.tracked):
            doubt = pooling.doubt_of(step) if step and step.parameter == k else 0.0
            apart = self.fit.parameters[k] - pool.mean[k]
            # A window too weak to be evidence may still show that the held value is out of date.
            if verdict.code[k] in (gate.TOO_STILL, gate.ONLY_NOISE) and apart**2 > 16 * (
                verdict.error[k] ** 2 + covariance[k, k]
            ):
                doubt = apart**2 / 3
            covariance[k, k] += (traits.model_error * pool.mean[k]) ** 2 + doubt
        return covariance

    def is_far_from_pool(self) -> bool:
        rows = zip(self.pool.mean.tolist(), self.fit.evaluated.tolist(), self.traits.spread.tolist(), strict=True)
        return any(abs(pooled - own) > _LINEAR_SHARE * max(abs(pooled), spread) for pooled, own, spread in rows)


def update(
    code: FilterCode,
    traits: Traits,
    memory: Memory,
    pool: Pool,
    history: History,
    point: int,
    own_moves: float,
    trusted: bool,
    meter_error: float,
    approach: Approach,
) -> Outcome:
    """`own_moves` is infinite if a setpoint is known to have moved, 0 if known not to have, and else NaN."""
    elapsed = float(point - memory.counters[LAST_POINT])
    memory.counters[LAST_POINT] = point
    work = _Update(code, traits, memory, pool, history, point)
    window, fit, trials = work.window, work.fit, work.trials
    if elapsed != traits.shift:
        pool.past_variance.fill(np.nan)
    if approach.simulates:
        window.doubts.fill(0)
    if elapsed != traits.shift or work.settling or approach.simulates:
        memory.handed_over.fill(np.nan)

    enough = has_enough(window.inputs, window.readings, len(traits.start))
    try:
        with np.errstate(all="ignore"):
            solved = enough and work.solve()
    except ArithmeticError:
        solved = False
    verdict = gate.new_verdict(traits.tracked, gate.FAILED if enough else gate.TOO_FEW)
    residuals = np.full((window.readings.shape[1], traits.points), np.nan)
    misfit, errors = math.nan, residuals.copy()
    if solved:
        z, inverse = (part.reshape(window.readings.shape).T for part in (fit.residuals, fit.inverse_deviations))
        np.divide(z, inverse, out=errors, where=(fit.weights > 0).reshape(window.readings.shape).T)
        if math.isnan(own_moves):
            own_moves = unexplained(window.inputs, window.dither, traits.controlled, window.readings)
        misfit = gate.judge(traits, pool.supported_at, fit, trials, own_moves, verdict, residuals)
        if trusted and not work.settling and misfit < gate.MOST_MISFIT:
            work.learn_noise(traits.points - traits.shift)
    unpooled = math.nan
    if not trusted and traits.tracked:
        unpooled = float(fit.parameters[0]) if verdict.code[0] == gate.SUPPORTED else math.nan
        verdict.code.fill(gate.SUSPECT_METER)
    elif enough:
        work.watch_noise(misfit)
    supported = solved and trusted and (not traits.tracked or gate.SUPPORTED in verdict.code.tolist())
    if supported and approach.simulates:
        verdict.error[:] *= math.sqrt(discount_correlation(fit, residuals))
    apart = np.zeros(traits.tracked)
    chosen = (
        approach.chosen.solve(code, window, traits, memory, fit)
        if approach.chosen and supported and traits.tracked
        else None
    )
    if chosen is not None:
        apart = chosen - fit.parameters[: traits.tracked]
        fit.parameters[: traits.tracked] = chosen
    covariance = work.pool_evidence(verdict, supported, elapsed if math.isfinite(elapsed) else 0.0)
    for k in range(traits.tracked if meter_error or chosen is not None else 0):
        # The limits are worked out for the usual fit, so they also take in how far the chosen one lies from it.
        covariance[k, k] += (meter_error * pool.mean[k]) ** 2 + apart[k] ** 2
    if not solved or work.is_far_from_pool():
        fit.evaluated[:] = pool.mean
        evaluate(code, window, traits, memory, fit, trials)
    values, variances, own = conclude(traits, memory, pool, fit, trials, covariance, supported)
    return Outcome(
        verdict, covariance, values, variances, own, residuals, unpooled, point, window.inputs, window.readings, errors
    )

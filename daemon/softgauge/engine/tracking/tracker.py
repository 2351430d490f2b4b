"""One estimator: its memory between windows, and its records."""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.base.keeping import Keeps
from softgauge.dynamics.filter_code import filter_code
from softgauge.engine.grid import History, recent
from softgauge.engine.records import Record, iso, number
from softgauge.engine.tracking import gate
from softgauge.engine.tracking.binding import SETPOINT, Binding
from softgauge.engine.tracking.reporting import Reporter, whiteness
from softgauge.engine.tracking.signals import noise_in
from softgauge.engine.tracking.state import LAST_POINT, MOMENTS, RESTART_ONSET, new_memory, new_pool
from softgauge.engine.tracking.swing import swing_now
from softgauge.engine.tracking.update import Approach, Outcome, update
from softgauge.plant import Plant

_ROUND_FIGURES = np.array([1, 1.5, 2, 3, 5, 7, 10])
_SNAPSHOTS = 12  # four to a window
_AFTER_CLEANING = 0.3  # the share by which a parameter may have moved when a new baseline is set


class Level(NamedTuple):
    """A tracked parameter without its daily swing."""

    value: float
    own: float  # its variance were the other parameters known
    shared: float  # what they add
    wander: float  # variance per millisecond
    swing: float  # the factor that makes it the present value
    size: float  # what changes are shares of
    supported: bool
    step_onset: float  # the time at which the pool last restarted from


class Tracker(Keeps):
    KEPT = ("memory", "pool", "_snapshots", "_corrected", "suspects", "clean_from", "trusted", "codes")

    def __init__(self, name: str, plant: Plant, binding: Binding, index: Mapping[str, int]) -> None:
        self.name, self.binding = name, binding
        estimator, system, traits = plant.estimator[name], binding.system, binding.traits
        self.every, self.window = estimator.every, estimator.window
        self._validity = plant.plant.validity(estimator.every)
        self._step, self._signals = plant.plant.step, estimator.signals
        self._code, self._reporter = filter_code(system), Reporter(binding)
        self.memory = new_memory(traits, np.array(list(binding.constants.values()), float), len(system.states))
        self.pool = new_pool(traits)
        self._approach = Approach(estimator.method == "simulation", binding.chosen)
        entries = [binding.table.constants.get(key) for key in system.constants]
        unknown = np.isnan(self.memory.constants)
        self._typical = [i for i, entry in enumerate(entries) if entry and entry.typical and unknown[i]]
        self._baselines = {e.baseline_of: i for i, e in enumerate(entries) if e and e.baseline_of and unknown[i]}
        watched = SETPOINT in estimator.signals and SETPOINT not in (*system.inputs, *system.outputs)
        self._setpoint = np.array([index[estimator.signals[SETPOINT]]]) if watched else None
        self._scales = traits.inputs.scale.copy(), traits.outputs.scale.copy()
        self._snapshots: deque[tuple[int, list[Floats]]] = deque(maxlen=_SNAPSHOTS)
        self.outcome: Outcome | None = None
        self._corrected: dict[str, tuple[float, float]] = {}
        self.suspects: list[str] = []
        self.clean_from = -math.inf  # a window that reaches back past this point holds a meter's fault
        self.trusted = True
        self.codes: list[float] = []

    def update(self, history: History, point: int) -> Record:
        traits = self.binding.traits
        if self._typical and np.isnan(self.pool.supported_at).all():
            self._choose_typical(history, point)
        own_moves = math.nan if self._setpoint is None else self._excitation(history, point)
        self.trusted = not self.suspects and point - traits.points >= self.clean_from
        meter_error = math.hypot(*(error for _, error in self._corrected.values()))
        outcome = update(
            self._code,
            traits,
            self.memory,
            self.pool,
            history,
            point,
            own_moves,
            self.trusted,
            meter_error,
            self._approach,
        )
        self.outcome, self.codes = outcome, outcome.verdict.code.tolist()
        if self.trusted and (not self._snapshots or 4 * (point - self._snapshots[-1][0]) >= traits.points - 1):
            self._snapshots.append((point, [part.copy() for part in self._learned()]))
        time = point * self._step
        record: Record = {
            "kind": "estimate",
            "source": self.name,
            "time": iso(time),
            "valid_until": iso(time + self._validity),
            "values": self._reporter.values(outcome, self.pool, lambda code: self._culprits(history, point, code)),
            "checks": {"portmanteau": whiteness(outcome)},
            "constants": self._constants(),
        }
        corrected = [
            f"{self._signals[role]} is multiplied by {factor:.3f}, as its meter is off."
            for role, (factor, _) in self._corrected.items()
        ]
        if self.binding.notes or corrected:
            record["notes"] = self.binding.notes + corrected
        return record

    def _learned(self) -> list[Floats]:
        memory, pool = self.memory, self.pool
        lasting = [pool.mean, pool.covariance, pool.supported_at, pool.wander, pool.bank, pool.pending, pool.swing]
        return [memory.counters, memory.fitted, memory.noise, memory.noise_information, *lasting]

    def forget(self, point: int) -> None:
        """Goes back to what was known before that point, as far as the snapshots reach."""
        while len(self._snapshots) > 1 and self._snapshots[-1][0] > point:
            self._snapshots.pop()
        if self._snapshots:
            for part, saved in zip(self._learned(), self._snapshots[-1][1], strict=True):
                part[...] = saved
            self.memory.handed_over.fill(np.nan)

    def rewind(self, time: int) -> None:
        """What was learned stands, as if it had been learned by this time."""
        point = time // self._step - self.binding.traits.points
        self.memory.counters[MOMENTS] = np.minimum(self.memory.counters[MOMENTS], point)
        self.pool.supported_at[:] = np.minimum(self.pool.supported_at, point)
        self.clean_from = min(self.clean_from, point)
        self._snapshots.clear()

    def mind_meters(self, point: int, suspects: list[str], corrections: dict[str, tuple[float, float]]) -> None:
        """A correction is a factor and its standard error, by the signal's role."""
        if self.suspects and not suspects and not corrections:
            self.clean_from = point  # it is not known just when the fault ended
        if corrections or self._corrected:
            system, traits = self.binding.system, self.binding.traits
            groups = (system.inputs, traits.inputs), (system.outputs, traits.outputs)
            for (roles, signals), usual in zip(groups, self._scales, strict=True):
                signals.scale[:] = usual * [corrections.get(role, (1.0,))[0] for role in roles]
            if corrections.keys() != self._corrected.keys():
                self.memory.handed_over.fill(np.nan)
        self.suspects, self._corrected = suspects, corrections

    def start_afresh(self) -> None:
        for k in range(self.binding.traits.tracked):
            self.pool.covariance[k, k] += (_AFTER_CLEANING * self.pool.mean[k]) ** 2
        self._snapshots.clear()

    def set_baseline(self, parameter: str, value: float) -> None:
        if parameter in self._baselines:
            self.memory.constants[self._baselines[parameter]] = value

    def level(self, k: int) -> Level:
        traits, pool, counters = self.binding.traits, self.pool, self.memory.counters
        point, mean = int(counters[LAST_POINT]), float(pool.mean[k])
        swing = max(1 + swing_now(pool.swing[k], (point - traits.shift / 2) / traits.points_a_day), 0.5)
        size = max(abs(mean), float(traits.spread[k]) if traits.lowest[k] <= 0 else 0.0)
        own = float(pool.past_variance[point // traits.shift % len(pool.past_variance), k])
        own = own if own > 0 else math.nan
        wander = (float(pool.wander[k]) * size) ** 2 / (traits.wander_unit * self._step)
        shared = max(float(pool.covariance[k, k]) - own, 0.0)
        onset = float(counters[RESTART_ONSET]) * self._step
        return Level(mean / swing, own, shared, wander, swing, size, self.codes[k] == gate.SUPPORTED and own > 0, onset)

    def watched(self) -> list[tuple[float, float]]:
        """Each watched state and its standard error, once the parameters behind it are known."""
        assert self.outcome is not None
        first, founded = len(self.binding.system.reported), not math.isnan(self.pool.supported_at.sum())
        pairs = zip(self.outcome.values[first:].tolist(), self.outcome.state_variances[first:].tolist(), strict=True)
        return [(value if founded else math.nan, math.sqrt(abs(variance))) for value, variance in pairs]

    def window_change(self) -> tuple[float, float]:
        """By what share this window alone moves the first tracked parameter, and the standard error of that."""
        outcome = self.outcome
        if not (
            outcome and self.codes and math.isfinite(outcome.unpooled + self.pool.supported_at[0]) and self.pool.mean[0]
        ):
            return math.nan, math.nan
        error = math.hypot(outcome.verdict.error[0], math.sqrt(outcome.covariance[0, 0]))
        return outcome.unpooled / self.pool.mean[0] - 1, error / abs(self.pool.mean[0])

    def _choose_typical(self, history: History, point: int) -> None:
        """Follows the input until the first estimate, and stays fixed from then on."""
        binding = self.binding
        inputs = binding.traits.inputs
        block = recent(history.standing, inputs.tags, point, binding.traits.points) * inputs.scale + inputs.offset
        for place in self._typical:
            role = binding.table.constants[binding.system.constants[place]].typical or ""
            sizes = np.abs(block[:, binding.system.inputs.index(role)])
            sizes = sizes[sizes > 0]
            if len(sizes):
                # Weighted by size, so that the time spent at rest does not count.
                typical = float(sizes @ sizes / sizes.sum())
                if not 1 / 1.4 < typical / self.memory.constants[place] < 1.4:
                    decade = 10.0 ** math.floor(math.log10(typical))
                    nearest = np.argmin(np.abs(np.log(_ROUND_FIGURES * decade / typical)))
                    self.memory.constants[place] = float(f"{_ROUND_FIGURES[nearest] * decade:.2g}")
                    self.memory.handed_over.fill(np.nan)

    def _excitation(self, history: History, point: int) -> float:
        assert self._setpoint is not None
        traits = self.binding.traits
        setpoint = recent(history.standing, self._setpoint, point, traits.points)
        known = setpoint[np.isfinite(setpoint)]
        if 2 * len(known) < traits.points:
            return math.nan
        if np.ptp(known) > 10 * np.nan_to_num(noise_in(setpoint, 0)):
            return math.inf
        # An input that is switched on and off needs no setpoint, so the gate's own test decides.
        inputs = np.nan_to_num(recent(history.standing, traits.inputs.tags, point, traits.points), nan=np.inf)
        highest = np.where(np.isinf(inputs), 0, inputs).max(axis=0)
        return math.nan if (inputs.min(axis=0) < 0.02 * highest).any() else 0.0

    def _culprits(self, history: History, point: int, code: int) -> list[str]:
        if code == gate.SUSPECT_METER:
            return self.suspects
        if code != gate.TOO_FEW:
            return []
        system, traits = self.binding.system, self.binding.traits
        now = recent(history.standing, np.concatenate([traits.inputs.tags, traits.outputs.tags]), point, 1)[0]
        return [
            self._signals[role] for role, v in zip((*system.inputs, *system.outputs), now, strict=True) if math.isnan(v)
        ]

    def _constants(self) -> dict[str, float | None]:
        """Every fixed or slowly learned value that the estimates rest on, in the model's units."""
        system, tracked = self.binding.system, self.binding.traits.tracked
        names = (*system.constants, *system.parameters[tracked:])
        values = self.memory.constants.tolist() + self.pool.mean[tracked:].tolist()
        return dict(zip(names, map(number, values), strict=True))

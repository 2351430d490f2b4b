"""One estimator: its memory between windows, and its records."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.base.flat import arrays_of
from softgauge.base.keeping import Keeps
from softgauge.engine.grid import History, recent
from softgauge.engine.records import Record, iso
from softgauge.engine.tracking import gate
from softgauge.engine.tracking.binding import SETPOINT, Binder, Binding
from softgauge.engine.tracking.design import Design
from softgauge.engine.tracking.fleet import Fleet
from softgauge.engine.tracking.outcome import LEVEL_FIELDS, UNPOOLED, Level, Numbers, Picture
from softgauge.engine.tracking.reporting import whiteness
from softgauge.engine.tracking.signals import noise_in
from softgauge.engine.tracking.state import MOMENTS
from softgauge.plant import Plant

_ROUND_FIGURES = np.array([1, 1.5, 2, 3, 5, 7, 10])
_SNAPSHOTS = 12  # four to a window
_AFTER_CLEANING = 0.3  # the share by which a parameter may have moved when a new baseline is set


class Tracker(Keeps):
    """Each update is `prepare`, then its fleet's `start`, then `update`."""

    KEPT = ("memory", "pool", "_snapshots", "_corrected", "suspects", "clean_from", "trusted", "codes")

    def __init__(
        self, name: str, plant: Plant, binding: Binding, index: Mapping[str, int], fleet: Fleet, member: int
    ) -> None:
        self.name, self.binding, self.fleet, self._member, self._row = name, binding, fleet, member, fleet.rows[member]
        estimator, system = plant.estimator[name], binding.system
        self.every, self.window = estimator.every, estimator.window
        self._validity = plant.plant.validity(estimator.every)
        self._step, self._signals = plant.plant.step, estimator.signals
        inputs, outputs, self._orders, self.memory, self.pool = fleet.own(self._row)
        _fill((inputs, outputs, self.memory.constants), (binding.inputs, binding.outputs, binding.constants))
        self._scales = inputs.scale, outputs.scale
        entries, unknown = [binding.table.constants.get(key) for key in system.constants], np.isnan(binding.constants)
        self._typical = [i for i, entry in enumerate(entries) if entry and entry.typical and unknown[i]]
        self._baselines = {e.baseline_of: i for i, e in enumerate(entries) if e and e.baseline_of and unknown[i]}
        watched = SETPOINT in estimator.signals and SETPOINT not in (*system.inputs, *system.outputs)
        self._setpoint = np.array([index[estimator.signals[SETPOINT]]]) if watched else None
        self._snapshots: deque[tuple[int, Floats]] = deque(maxlen=_SNAPSHOTS)
        self._newest: tuple[int, Floats] | None = None
        self._corrected: dict[str, tuple[float, float]] = {}
        self.suspects: list[str] = []
        self.clean_from = -math.inf  # a window that reaches back past this point holds a meter's fault
        self.trusted = True
        self.codes: list[float] = []

    def restore(self, saved: dict[str, Any]) -> None:
        in_the_fleet = self.memory, self.pool
        super().restore(saved)
        _fill(in_the_fleet, (self.memory, self.pool))
        self.memory, self.pool = in_the_fleet

    def prepare(self, history: History, point: int) -> None:
        if self._typical and np.isnan(self.pool.supported_at).all():
            self._choose_typical(history, point)
        own_moves = math.nan if self._setpoint is None else self._excitation(history, point)
        self.trusted = not self.suspects and point - self.binding.traits.points >= self.clean_from
        meter_error = math.hypot(*(error for _, error in self._corrected.values())) if self._corrected else 0.0
        self._orders[:] = own_moves, self.trusted, meter_error

    def update(self, history: History, point: int) -> tuple[Record, Numbers]:
        numbers, outcome = self.fleet.outcome(self._member)
        self._newest, self.codes, reporter = (point, outcome), list(numbers.codes), self.fleet.reporter
        snapshots, time = self._snapshots, point * self._step
        if self.trusted and (not snapshots or 4 * (point - snapshots[-1][0]) >= self.binding.traits.points - 1):
            snapshots.append((point, self._row[self.fleet.learned]))
        record: Record = {
            "kind": "estimate",
            "source": self.name,
            "time": iso(time),
            "valid_until": iso(time + self._validity),
            "values": reporter.values(numbers, lambda code: self._culprits(history, point, code)),
            "checks": {"portmanteau": whiteness(numbers)},
            "constants": reporter.constants(numbers),
        }
        if self.binding.notes or self._corrected:
            record["notes"] = self.binding.notes + [
                f"{self._signals[role]} is multiplied by {factor:.3f}, as its meter is off."
                for role, (factor, _) in self._corrected.items()
            ]
        return record, numbers

    def newest_window(self) -> tuple[int, Picture] | None:
        """With its last point. Any thread may ask."""
        return (newest[0], self.fleet.picture(newest[1])) if (newest := self._newest) else None

    def forget(self, point: int) -> None:
        """Goes back to what was known before that point, as far as the snapshots reach."""
        while len(self._snapshots) > 1 and self._snapshots[-1][0] > point:
            self._snapshots.pop()
        if self._snapshots:
            self._row[self.fleet.learned] = self._snapshots[-1][1]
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
            binding = self.binding
            groups = (binding.system.inputs, binding.inputs), (binding.system.outputs, binding.outputs)
            for (roles, usual), scale in zip(groups, self._scales, strict=True):
                scale[:] = usual.scale * [corrections.get(role, (1.0,))[0] for role in roles]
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

    def levels(self, numbers: Numbers) -> list[Level]:
        return [Level._make(numbers.levels[k : k + LEVEL_FIELDS]) for k in range(0, len(numbers.levels), LEVEL_FIELDS)]

    def watched(self, numbers: Numbers) -> list[tuple[float, float]]:
        """Each watched state and its standard error, once the parameters behind it are known."""
        first, founded = len(self.binding.system.reported), not math.isnan(sum(numbers.supported_at))
        pairs = zip(numbers.values[first:], numbers.state_variances[first:], strict=True)
        return [(value if founded else math.nan, math.sqrt(abs(variance))) for value, variance in pairs]

    def window_change(self, numbers: Numbers) -> tuple[float, float]:
        """By what share this window alone moves the first tracked parameter, and the standard error of that."""
        unpooled = numbers.scalars[UNPOOLED]
        if not (self.codes and math.isfinite(unpooled + numbers.supported_at[0]) and numbers.parameters[0]):
            return math.nan, math.nan
        error = math.hypot(numbers.errors[0], math.sqrt(numbers.parameter_variances[0]))
        return unpooled / numbers.parameters[0] - 1, error / abs(numbers.parameters[0])

    def _choose_typical(self, history: History, point: int) -> None:
        """Follows the input until the first estimate, and stays fixed from then on."""
        binding = self.binding
        block = self._standing_inputs(history, point) * self._scales[0] + binding.inputs.offset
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

    def _standing_inputs(self, history: History, point: int) -> Floats:
        traits = self.binding.traits
        return recent(history.standing, self.binding.tags[: traits.inputs], point, traits.points)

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
        inputs = np.nan_to_num(self._standing_inputs(history, point), nan=np.inf)
        highest = np.where(np.isinf(inputs), 0, inputs).max(axis=0)
        return math.nan if (inputs.min(axis=0) < 0.02 * highest).any() else 0.0

    def _culprits(self, history: History, point: int, code: int) -> list[str]:
        if code == gate.SUSPECT_METER:
            return self.suspects
        if code != gate.TOO_FEW:
            return []
        system, now = self.binding.system, recent(history.standing, self.binding.tags, point, 1)[0]
        return [
            self._signals[role] for role, v in zip((*system.inputs, *system.outputs), now, strict=True) if math.isnan(v)
        ]


def _fill(targets: tuple[Any, ...], sources: tuple[Any, ...]) -> None:
    for target, source in zip(arrays_of(targets), arrays_of(sources), strict=True):
        target[...] = source


def make_trackers(plant: Plant, index: Mapping[str, int]) -> list[Tracker]:
    """In the order of the plant file, each in a fleet with those like it."""
    binder, alike = Binder(plant, index), defaultdict[Design, dict[str, Binding]](dict)
    for name in plant.estimator:
        binding = binder.bind(name)
        alike[binding.design][name] = binding
    trackers = {}
    for bindings in alike.values():
        fleet = Fleet(list(bindings.values()))
        for member, (name, binding) in enumerate(bindings.items()):
            trackers[name] = Tracker(name, plant, binding, index, fleet, member)
    return [trackers[name] for name in plant.estimator]

"""One estimator: its memory between windows, and its records."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from softgauge.dynamics.filter_code import filter_code
from softgauge.engine.grid import History, recent
from softgauge.engine.records import Record, iso, number
from softgauge.engine.tracking import gate
from softgauge.engine.tracking.binding import SETPOINT, Binding
from softgauge.engine.tracking.reasons import reason
from softgauge.engine.tracking.signals import noise_in
from softgauge.engine.tracking.state import new_memory, new_pool
from softgauge.engine.tracking.update import Outcome, update
from softgauge.equations.graph import symbols
from softgauge.plant import Plant
from softgauge.statistics.portmanteau import portmanteau

Z95 = 1.959963984540054
_SIGNIFICANCE = 0.05
_ROUND_FIGURES = np.array([1, 1.5, 2, 3, 5, 7, 10])
_LEARNED_ENOUGH = 0.7  # of its prior spread, below which a slow parameter is published


class Tracker:
    def __init__(self, name: str, plant: Plant, binding: Binding, index: Mapping[str, int]) -> None:
        self.name, self.binding = name, binding
        estimator, system = plant.estimator[name], binding.system
        self.every, self._step, self._signals = estimator.every, plant.plant.step, estimator.signals
        self._code = filter_code(system)
        self.memory = new_memory(binding.traits, np.array(list(binding.constants.values()), float), len(system.states))
        self.pool = new_pool(binding.traits)
        self._typical = [i for i, value in enumerate(binding.constants.values()) if math.isnan(value)]
        watched = SETPOINT in estimator.signals and SETPOINT not in (*system.inputs, *system.outputs)
        self._setpoint = np.array([index[estimator.signals[SETPOINT]]]) if watched else None
        tracked = system.parameters[: binding.traits.tracked]
        # A value shares the status of the tracked parameters that it rests on; a state rests on them all.
        uses = [set(symbols(report)) for report in system.reports]
        self._rests_on = [[k for k, p in enumerate(tracked) if p in used or used & set(system.states)] for used in uses]

    def update(self, history: History, point: int) -> Record:
        if self._typical and np.isnan(self.pool.supported_at).all():
            self._choose_typical(history, point)
        own_moves = math.nan if self._setpoint is None else self._excitation(history, point)
        outcome = update(self._code, self.binding.traits, self.memory, self.pool, history, point, own_moves)
        time = point * self._step
        record: Record = {
            "kind": "estimate",
            "source": self.name,
            "time": iso(time),
            "valid_until": iso(time + 2 * self.every),
            "values": self._values(outcome, history, point),
            "checks": {"portmanteau": _whiteness(outcome)},
            "constants": self._constants(),
        }
        if self.binding.notes:
            record["notes"] = list(self.binding.notes)
        return record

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

    def _values(self, outcome: Outcome, history: History, point: int) -> dict[str, Any]:
        binding = self.binding
        system, traits = binding.system, binding.traits
        codes, founded = outcome.verdict.code.tolist(), [math.isfinite(p) for p in self.pool.supported_at.tolist()]
        values = {}
        for name, value, variance, rests_on in zip(
            system.reported, outcome.values.tolist(), outcome.variances.tolist(), self._rests_on, strict=True
        ):
            lowest, highest = -math.inf, math.inf
            weak = [k for k in rests_on if not founded[k]] or [k for k in rests_on if codes[k] != gate.SUPPORTED]
            status = "ok" if not weak else "held" if founded[weak[0]] else "unobservable"
            code, about = (int(codes[weak[0]]), system.parameters[weak[0]]) if weak else (gate.SUPPORTED, name)
            if name in system.parameters:
                k = system.parameters.index(name)
                value, variance = float(self.pool.mean[k]), float(outcome.covariance[k, k])
                lowest, highest = float(traits.lowest[k]), float(traits.highest[k])
                if k >= traits.tracked and variance > (_LEARNED_ENOUGH * traits.spread[k]) ** 2:
                    status, code = "unobservable", gate.TOO_STILL
            elif not math.isfinite(value + variance):
                status = "unobservable" if status == "ok" else status
                code = gate.TOO_FEW if self._silent(history, point) or not weak else code
            known = status != "unobservable" and math.isfinite(value + variance)
            reach = Z95 * math.sqrt(max(variance, 0.0)) if known else math.nan
            entry = values[name] = {
                "value": value if known else None,
                "low": max(value - reach, lowest) if known else None,
                "high": min(value + reach, highest) if known else None,
                "unit": binding.table.unit(name),
                "status": status,
            }
            if status != "ok":
                silent = self._silent(history, point) if code == gate.TOO_FEW else []
                entry["reason"] = reason(code, about, binding.table.advice, silent)
        return values

    def _silent(self, history: History, point: int) -> list[str]:
        """The tags that have no value now."""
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


def _whiteness(outcome: Outcome) -> dict[str, Any]:
    """The outputs' innovations are independent of each other, so their statistics add."""
    test = portmanteau(outcome.residuals)
    made = math.isfinite(test.p)
    return {
        "statistic": number(test.statistic),
        "p": number(test.p),
        "passed": test.p >= _SIGNIFICANCE if made else None,
    }

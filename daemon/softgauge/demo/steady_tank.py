"""The demo's second tank. It nitrifies at a constant DO setpoint, so its kLa cannot be seen.

With time in hours, and oxygen C and ammonia N in mg/L:

    nitrified = most · poison · N / (1 + N) · C / (0.5 + C)
    dN/dt     = D (N_in − N) − nitrified
    dC/dt     = kla (Cs − C) − D C − 4.3 nitrified − R C / (0.2 + C)

N_in and the other uptake R follow the day and wander. The analyser gives a result every ten minutes.
"""

import math
from typing import Any

import numpy as np

from softgauge.engine import saving
from softgauge.engine.engine import Engine
from softgauge.plant import Plant

NAME, TAGS = "steady", ("DO_STEADY", "AIR_STEADY", "NH4_STEADY")
TOXIC_FROM, TOXIC_UNTIL = 9.0, 15.0  # h
SETPOINT = 2.0  # mg/L

_EARLIER_HOURS = 8 * 24
_SUBSTEP = 20.0  # s
_SATURATION, _DILUTION = 9.0, 0.6  # mg/L, 1/h
_KLA_REF, _AIR_REF, _EXPONENT = 5.0, 1000.0, 0.8
_MOST_NITRIFIED, _POISONED = 10.0, 0.15  # mg/L/h, and the share of it that a toxic load leaves
_GAIN, _RESET_TIME = 300.0, 0.1  # Nm3/h per mg/L, h


def add_to(document: dict[str, Any]) -> None:
    """Its tags and its estimator, to a plant file."""
    document["tags"] |= {tag: {"unit": unit} for tag, unit in zip(TAGS, ("mg/L", "Nm3/h", "mg/L"), strict=True)}
    document["estimator"][NAME] = {
        "model": "aeration",
        "signals": dict(zip(("do", "air", "ammonia"), TAGS, strict=True)),
        "constants": {"saturation": _SATURATION, "air_ref": _AIR_REF},
    }


class SteadyTank:
    """It starts eight days before the demo does."""

    def __init__(self, seed: int, start_ms: int, step_seconds: float) -> None:
        self._random, self._start, self._step = np.random.default_rng([seed, 2]), start_ms, step_seconds
        self._count = -round(_EARLIER_HOURS * 3600 / step_seconds)
        self._do, self._ammonia, self._result, self._integral = SETPOINT, 1.0, 1.0, 1200.0
        self._air, self._wander = self._integral, [0.0, 0.0]

    def learned_state(self, plant: Plant) -> list[tuple[str, bytes]]:
        """Runs the earlier days, and gives what a service that had watched them would know as usual."""
        engine = Engine(plant.model_copy(update={"estimator": {NAME: plant.estimator[NAME]}, "balance": {}}))
        times = self._start + np.round(np.arange(self._count, 0) * self._step * 1000).astype(np.int64)
        values = np.array([[readings[tag] for tag in engine.tags] for readings in (self.step() for _ in times)])
        engine.feed(np.tile(np.arange(len(TAGS)), len(times)), times.repeat(len(TAGS)), values.ravel())
        engine.flush()
        return [(part, data) for part, data in saving.save(engine) if part == f"lookout.{NAME}"]

    def step(self) -> dict[str, float]:
        """Read the meters, then run to the next sample."""
        hours, (do_error, air_error, ammonia_error) = self._count * self._step / 3600, self._random.standard_normal(3)
        if self._count * self._step % 600 < self._step:
            self._result = self._ammonia * (1 + 0.03 * ammonia_error)
        readings = self._do + 0.04 * do_error, self._air * (1 + 0.01 * air_error), self._result
        substeps = math.ceil(self._step / _SUBSTEP)
        for kicks in self._random.standard_normal((substeps, 2)).tolist():
            self._advance(hours, self._step / 3600 / substeps, kicks)
        self._count += 1
        return dict(zip(TAGS, map(float, readings), strict=True))

    def _advance(self, hours: float, dt: float, kicks: list[float]) -> None:
        self._wander = [w * (1 - dt / 3) + math.sqrt(2 * dt / 3) * k for w, k in zip(self._wander, kicks, strict=True)]
        day, do, ammonia = math.cos(2 * math.pi * (hours - 13) / 24), self._do, self._ammonia
        poison = _POISONED if TOXIC_FROM <= hours < TOXIC_UNTIL else 1.0
        nitrified = _MOST_NITRIFIED * poison * ammonia / (1 + ammonia) * do / (0.5 + do)
        uptake = 4.3 * nitrified + 18 * (1 + 0.25 * day + 0.08 * self._wander[0]) * do / (0.2 + do)
        self._integral = max(self._integral + _GAIN * (SETPOINT - do) * dt / _RESET_TIME, 100.0)
        self._air = max(self._integral + _GAIN * (SETPOINT - do), 100.0)
        kla = _KLA_REF * (self._air / _AIR_REF) ** _EXPONENT
        self._do = max(do + dt * (kla * (_SATURATION - do) - _DILUTION * do - uptake), 0.0)
        inflow = 9 * (1 + 0.3 * day + 0.08 * self._wander[1])
        self._ammonia = max(ammonia + dt * (_DILUTION * (inflow - ammonia) - nitrified), 0.0)

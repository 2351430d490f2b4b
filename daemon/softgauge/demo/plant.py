"""A simulated aeration tank whose truth is known. It shares no code with the estimator that it tests.

With time in hours and oxygen in mg/L:

    dC/dt = kla (Cs − C) + (flow / volume)(C_in − C) − R C / (K + C)
    kla   = kla_ref (air / air_ref)^exponent

The demand R and the flow follow a daily cycle and wander. A PI controller reads the late, lagged and noisy probe and
moves the air through a lagged valve. The tank shares a metered air header with two others.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

TAGS = ("DO", "DO_IN", "FLOW", "AIR", "AIR_B", "AIR_C", "AIR_TOTAL")
VOLUME = 1333.0  # m3
SATURATION = 8.0  # mg/L
AIR_REF = 1000.0  # Nm3/h

_HALF_SATURATION = 0.28  # mg/L
_VALVE_LAG = 1 / 60  # h
_GAIN = 450.0  # Nm3/h per mg/L
_RESET_TIME = 5 / 60  # h
_AIR_LIMITS = (100.0, 6000.0)  # Nm3/h
_LONGEST_SUBSTEP = 5.0  # s
_SETTLING = 1.0  # h simulated before the first reading
_SETPOINT_PATTERN = (-1.0, 1.0, 0.0, -1.0, 0.5, -0.5, 1.0)


@dataclass(frozen=True)
class Scenario:
    """What happens to the plant. Events are in hours from the start, and `None` leaves one out."""

    seed: int = 0
    start_ms: int = 1_740_960_000_000  # 2025-03-03T00:00:00Z
    step_seconds: float = 60.0
    kla_ref: float = 5.0  # 1/h at AIR_REF, when clean
    air_exponent: float = 1.0
    probe_lag_seconds: float = 30.0
    dead_time_seconds: float = 0.0  # by which the water reaches the probe late
    deadband: float = 0.0  # mg/L: the historian repeats its last DO until the probe leaves this band
    noise: float = 1.0  # scales every meter's noise; 0 gives exact readings
    load_swing: float = 1.0  # scales the load's daily cycle and wander; 0 gives a constant load
    setpoint: float = 2.0  # mg/L
    setpoint_step: float = 0.5  # mg/L each way; 0 holds the setpoint constant
    setpoint_minutes: float = 20.0
    fouling_per_day: float = 0.03  # share of kla_ref lost each day
    upset_at: float | None = 30.0
    upset_size: float = 0.2  # share of kla_ref lost at once
    fault_at: float | None = 54.0
    fault_tag: str = "AIR_B"
    fault_size: float = 0.15  # share by which that meter reads high


DEMO = Scenario(dead_time_seconds=45.0, deadband=0.08)
HEALTHY = Scenario(fouling_per_day=0.0, upset_at=None, fault_at=None)


class Reading(NamedTuple):
    time: int  # Unix ms
    measured: dict[str, float]  # by tag
    truth: dict[str, float]  # each tag's true value, and kla_ref, kla, our and setpoint


class SimulatedPlant:
    """The plant, one sample at a time. The same scenario and offsets always give the same readings."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._random = np.random.default_rng(scenario.seed)
        self._count = -math.ceil(_SETTLING * 3600 / scenario.step_seconds)
        self._do = self._probe = scenario.setpoint
        self._air = self._integral = 1500.0
        self._probe_error = 0.0
        self._logged_do = math.inf
        self._substeps = math.ceil(scenario.step_seconds / _LONGEST_SUBSTEP)
        late = round(scenario.dead_time_seconds / scenario.step_seconds * self._substeps)
        self._on_the_way = deque([self._do] * (late + 2), late + 2)  # to the probe, the oldest first
        # Demand, flow and the two other tanks' air: white noise filtered twice, so that each is smooth.
        self._gusts = [0.0] * 4
        self._wander = [0.0] * 4
        while self._count < 0:
            self.step()

    def step(self, setpoint_offset: float = 0.0) -> Reading:
        """Read the meters, then run to the next sample with the DO setpoint moved by `setpoint_offset` mg/L."""
        hours = self._count * self.scenario.step_seconds / 3600
        reading = self._read(hours, setpoint_offset)
        self._advance(hours, setpoint_offset)
        self._count += 1
        return reading

    def _read(self, hours: float, offset: float) -> Reading:
        scenario = self.scenario
        demand, flow, do_in = self._load(hours)
        air_b = 1900 * (1 + 0.2 * self._daily(hours, 13) + 0.05 * scenario.load_swing * self._wander[2])
        air_c = 1200 * (1 + 0.2 * self._daily(hours, 16) + 0.05 * scenario.load_swing * self._wander[3])
        air = self._air
        true = dict(zip(TAGS, (self._do, do_in, flow, air, air_b, air_c, air + air_b + air_c), strict=True))
        sigmas = (0.04, 0.04, 0.02 * flow, *(0.01 * true[tag] for tag in TAGS[3:]))
        errors = (scenario.noise * self._random.standard_normal(len(TAGS)) * sigmas).tolist()
        measured = {tag: value + error for (tag, value), error in zip(true.items(), errors, strict=True)}
        if abs(self._probe + errors[0] - self._logged_do) > scenario.deadband:
            self._logged_do = self._probe + errors[0]
        measured["DO"] = self._logged_do
        self._probe_error = errors[0]
        if scenario.fault_at is not None and hours >= scenario.fault_at:
            measured[scenario.fault_tag] *= 1 + scenario.fault_size
        true["kla_ref"] = self._kla_ref(hours)
        true["kla"] = true["kla_ref"] * (air / AIR_REF) ** scenario.air_exponent
        true["our"] = demand * self._do / (_HALF_SATURATION + self._do)
        true["setpoint"] = self._setpoint(hours) + offset
        return Reading(scenario.start_ms + round(self._count * scenario.step_seconds * 1000), measured, true)

    def _advance(self, hours: float, offset: float) -> None:
        scenario, substeps = self.scenario, self._substeps
        dt = scenario.step_seconds / 3600 / substeps
        lag = scenario.probe_lag_seconds / 3600
        probe_decay = math.exp(-dt / lag) if lag > 0 else 0.0
        valve_decay = math.exp(-dt / _VALVE_LAG)
        low, high = _AIR_LIMITS
        for substep, kicks in enumerate(self._random.standard_normal((substeps, 4)).tolist()):
            middle = hours + (substep + 0.5) * dt
            self._gusts = [g * (1 - dt / 2) + math.sqrt(dt) * k for g, k in zip(self._gusts, kicks, strict=True)]
            self._wander = [w + (g - w) * dt / 0.5 for w, g in zip(self._wander, self._gusts, strict=True)]

            error = self._setpoint(middle) + offset - self._probe - self._probe_error
            self._integral = min(max(self._integral + _GAIN * error * dt / _RESET_TIME, low), high)
            wanted = min(max(self._integral + _GAIN * error, low), high)
            air_before, self._air = self._air, wanted + (self._air - wanted) * valve_decay

            demand, flow, do_in = self._load(middle)
            kla = self._kla_ref(middle) * ((air_before + self._air) / 2 / AIR_REF) ** scenario.air_exponent
            supply, loss = kla * SATURATION + flow / VOLUME * do_in, kla + flow / VOLUME
            before = self._do
            half = before + dt / 2 * (supply - loss * before - demand * before / (_HALF_SATURATION + before))
            self._do = max(before + dt * (supply - loss * half - demand * half / (_HALF_SATURATION + half)), 0.0)
            # The exact response of a first-order lag to a ramp.
            self._on_the_way.append(self._do)
            before, after = self._on_the_way[0], self._on_the_way[1]
            trail = (after - before) / dt * lag
            self._probe = after - trail + (self._probe - before + trail) * probe_decay

    def _daily(self, hours: float, peak: float) -> float:
        angle = 2 * math.pi * (hours - peak) / 24
        return self.scenario.load_swing * (0.8 * math.cos(angle) + 0.25 * math.cos(2 * angle + 1))

    def _load(self, hours: float) -> tuple[float, float, float]:
        """Oxygen demand (mg/L/h), flow (m3/h) and the inflow's DO (mg/L)."""
        swing = self.scenario.load_swing
        demand = 48 * (1 + 0.3 * self._daily(hours, 14) + 0.06 * swing * self._wander[0])
        flow = 3800 * (1 + 0.08 * self._daily(hours, 12) + 0.02 * swing * self._wander[1])
        return demand, flow, 1.3 - 0.3 * self._daily(hours, 14)

    def _setpoint(self, hours: float) -> float:
        scenario = self.scenario
        turn = math.floor(hours * 60 / scenario.setpoint_minutes + 1e-9)
        return scenario.setpoint + scenario.setpoint_step * _SETPOINT_PATTERN[turn % len(_SETPOINT_PATTERN)]

    def _kla_ref(self, hours: float) -> float:
        scenario = self.scenario
        # Fouling levels off, so that a demo left running keeps a working tank.
        fouled = 0.5 + 0.5 * math.exp(-2 * scenario.fouling_per_day * max(hours, 0.0) / 24)
        upset = scenario.upset_at is not None and hours >= scenario.upset_at
        return scenario.kla_ref * fouled * (1 - scenario.upset_size * upset)


def simulate(scenario: Scenario, hours: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The measured data and the truth, each with an index of UTC times named `time`."""
    plant = SimulatedPlant(scenario)
    readings = [plant.step() for _ in range(round(hours * 3600 / scenario.step_seconds) + 1)]
    index = pd.to_datetime([reading.time for reading in readings], unit="ms", utc=True).rename("time")
    return (
        pd.DataFrame([reading.measured for reading in readings], index=index),
        pd.DataFrame([reading.truth for reading in readings], index=index),
    )


def plant_document(scenario: Scenario) -> dict[str, Any]:
    """The plant file that watches this plant, as `tomllib` would give it."""
    return {
        "plant": {"name": "demo", "step": f"{scenario.step_seconds:g}s"},
        "tags": {
            "DO": {"unit": "mg/L"},
            "DO_IN": {"unit": "mg/L"},
            "FLOW": {"unit": "m3/h", "sigma": "2%"},
            **{tag: {"unit": "Nm3/h", "sigma": "1%"} for tag in TAGS[3:]},
        },
        "estimator": {
            "tank": {
                "model": "aeration",
                "window": "2h",
                "every": "15min",
                "signals": {"do": "DO", "air": "AIR", "do_in": "DO_IN", "flow": "FLOW"},
                "constants": {"volume": VOLUME, "saturation": SATURATION, "air_ref": AIR_REF},
            }
        },
        "balance": {"air": {"every": "15min", "equations": ["AIR + AIR_B + AIR_C = AIR_TOTAL"]}},
    }

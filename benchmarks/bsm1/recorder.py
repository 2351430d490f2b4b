"""Records the IWA BSM1 plant once a minute, with the true kLa of its last tank.

The biology, the settler and the dry-weather influent come from bsm2-python (BSD-3-Clause).
The aeration control and the instruments are ours. Flows are recorded without noise; `trials` adds it.
"""

import copy
import hashlib
import math
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

START = pd.Timestamp("2025-03-03T00:00:00Z")
DAY = 1440  # minutes
CONTROLS = {"stepped": 10, "daily swing": 10, "on/off": 6, "nightly steps": 7, "constant": 4}  # days recorded
FAULTED = ("stepped", "daily swing")
ONSETS = tuple(8 * DAY + minute for minute in (125, 490, 853, 1197))
BRANCH_MINUTES = 360
UPSET = 0.2

TICKS = 4  # a minute, for the control loop and the last two tanks
DO_NOISE = 0.04
FIXED_AIR = 2000.0  # Nm3/h to each of tanks 3 and 4
OXYGEN, FLOW, NITRIFIER_GROWTH = 7, 14, 5  # places in bsm2-python's arrays


@dataclass(frozen=True)
class Run:
    control: str
    seed: int

    def random(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([list(CONTROLS).index(self.control), self.seed, *purpose])


class Plant:
    """The seed sets the noise, the diffusers' kLa, the length of a step and the first day of the influent."""

    def __init__(self, run: Run) -> None:
        import bsm2_python  # slow to import, and not needed once the cache is full
        from bsm2_python.bsm1_ol import BSM1OL

        path = Path(bsm2_python.__file__).parent / "data" / "dryinfluent.csv"
        table = np.loadtxt(path, delimiter=",", encoding="utf-8-sig")
        layout = BSM1OL(data_in=table)
        self.influent = table[: 14 * 96, 1:]
        self.tanks = copy.deepcopy([getattr(layout, f"reactor{n}") for n in range(1, 6)])
        self.settler = copy.deepcopy(layout.settler)
        for tank, kla_per_day in zip(self.tanks, (0.0, 0.0, 240.0, 240.0, 0.0), strict=True):
            tank.kla = kla_per_day
        self.internal_flow = float(layout.qintr)
        self.sludge = self.recycle = self.influent[0].copy()

        self.control = run.control
        self.random = run.random()
        self.kla_ref = self.random.uniform(4.0, 6.0)
        self.step_minutes = int(self.random.choice([15, 20, 25]))
        self.first_day = int(self.random.integers(14))
        self.minute = -DAY  # a day to settle
        self.air = self.integral = 1200.0
        self.oxygen = self.membrane = self.probe = self.upstream_probe = 2.0

    def upset(self) -> None:
        self.kla_ref *= 1 - UPSET

    def poison(self) -> None:
        for tank in self.tanks:
            tank.asm1par = tank.asm1par.copy()
            tank.asm1par[NITRIFIER_GROWTH] /= 10

    def record(self, minutes: int) -> pd.DataFrame:
        index = START + pd.to_timedelta(self.minute + np.arange(minutes), unit="min")
        return pd.DataFrame([self._minute() for _ in range(minutes)], index=index)

    def _reading(self, probe: float) -> float:
        return probe + DO_NOISE * self.random.standard_normal()

    def _air_demand(self, reading: float) -> float:
        high = self.minute // self.step_minutes % 2 == 0
        if self.control == "on/off":
            return 2400.0 * high
        at_night = 180 <= self.minute % DAY < 360
        resting = self.control == "constant" or (self.control == "nightly steps" and not at_night)
        push = 250 * ((2.0 if resting else 2.6 if high else 1.4) - reading)
        self.integral = min(max(self.integral + push / (6 * TICKS), 100), 3500)  # integral time: 6 min
        return min(max(self.integral + push, 100), 3500)

    def _minute(self) -> dict[str, float]:
        feed = self.influent[(self.first_day * 96 + self.minute // 15) % len(self.influent)]
        streams = np.array([feed, self.sludge, self.recycle])
        water = np.average(streams, axis=0, weights=streams[:, FLOW])
        water[FLOW] = streams[:, FLOW].sum()
        for tank in self.tanks[:3]:
            water = tank.output(1 / DAY, 0.0, water)

        swing = 0.1 * math.sin(2 * math.pi * self.minute / DAY) if self.control == "daily swing" else 0.0
        kla_ref = self.kla_ref * (1 + swing)
        readings = {"DO_4": self._reading(self.upstream_probe), "DO_5": self._reading(self.probe), "AIR_5": self.air}
        for tick in range(TICKS):
            demand = self._air_demand(self._reading(self.probe) if tick else readings["DO_5"])
            outflow = self._aerate(water, demand, kla_ref)

        self.recycle, to_settler = outflow.copy(), outflow.copy()
        self.recycle[FLOW] = self.internal_flow
        to_settler[FLOW] -= self.internal_flow
        self.sludge, waste, effluent, *_ = self.settler.output(1 / DAY, 0.0, to_settler)
        self.minute += 1
        flows = {"IN": feed, "RAS": self.sludge, "INT": self.recycle, "TANK": outflow, "WAS": waste, "EFF": effluent}
        return {
            **readings,
            "AIR_3": FIXED_AIR,
            "AIR_4": FIXED_AIR,
            "AIR_TOTAL": 2 * FIXED_AIR + readings["AIR_5"],
            **{f"Q_{name}": stream[FLOW] / 24 for name, stream in flows.items()},
            "true_kla_ref": kla_ref,
        }

    def _aerate(self, water: np.ndarray, demand: float, kla_ref: float) -> np.ndarray:
        seconds = 60 / TICKS
        self.air += (demand - self.air) * -math.expm1(-seconds / 90)
        self.tanks[4].kla = 24 * kla_ref * self.air / 1000
        upstream = self.tanks[3].output(seconds / 86400, 0.0, water)
        outflow = self.tanks[4].output(seconds / 86400, 0.0, upstream)
        self.upstream_probe += (upstream[OXYGEN] - self.upstream_probe) * -math.expm1(-seconds / 30)
        share = -math.expm1(-seconds / 5 / 15.4)  # two lags in a row: 90% of a step in a minute
        for part in (0.1, 0.3, 0.5, 0.7, 0.9):
            self.probe += share * (self.membrane - self.probe)
            self.membrane += share * (self.oxygen + part * (outflow[OXYGEN] - self.oxygen) - self.membrane)
        self.oxygen = outflow[OXYGEN]
        return outflow


def simulate(run: Run) -> pd.DataFrame:
    """The branch `healthy`, and for the faulted controls a short `upset ONSET` and `toxic ONSET` from each onset."""
    plant = Plant(run)
    plant.record(DAY)
    parts = []
    for onset in ONSETS if run.control in FAULTED else ():
        parts.append(plant.record(onset - plant.minute).assign(branch="healthy"))
        for name, fault in (("upset", Plant.upset), ("toxic", Plant.poison)):
            twin = copy.deepcopy(plant)
            fault(twin)
            parts.append(twin.record(BRANCH_MINUTES).assign(branch=f"{name} {onset}"))
    parts.append(plant.record(CONTROLS[run.control] * DAY - plant.minute).assign(branch="healthy"))
    return pd.concat(parts)


def recording(run: Run, cache: Path) -> dict[str, pd.DataFrame]:
    """Any edit of this file makes new recordings, so a stale one is never scored."""
    version = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]
    path = cache / version / f"{''.join(filter(str.isalpha, run.control))}-{run.seed}.csv"
    if not path.exists():
        print(f"Recording {path}", file=sys.stderr, flush=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        simulate(run).round(4).to_csv(partial)
        partial.replace(path)
    table = pd.read_csv(path, index_col=0, parse_dates=True)
    return {str(name): rows.drop(columns="branch") for name, rows in table.groupby("branch")}

"""Replays a recording as it is, and again with each fault from a copy of the engine at the fault's onset."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from recorder import DAY, FAULTED, ONSETS, START, UPSET, Run

from softgauge.engine.engine import Engine
from softgauge.engine.records import Record
from softgauge.engine.saving import restore, save
from softgauge.plant import load_plant

FALLS = (0.10, 0.15, 0.20, 0.30)
BIASES = (0.05, 0.10, 0.20)
FOULING_RATES = (0.01, 0.03)  # of the clean kLa, a day
FOULING_ONSET = 2 * DAY
WATCHED = DAY // 2  # after an abrupt fault
METER_NOISE = {"AIR": 0.01, "Q_": 0.02}
METER = "AIR_5"


@dataclass(frozen=True)
class Trial:
    run: Run
    fault: str
    about: str  # the value or the meter that the right alarm names
    onset: pd.Timestamp
    watched: int  # minutes
    alarms: list[Record]

    @property
    def raised(self) -> list[Record]:
        return [alarm for alarm in self.alarms if alarm["event"] == "raised"]

    def is_right(self, alarm: Record) -> bool:
        if self.about == METER:
            return alarm["cause"] == "meter" and METER in alarm["tags"]
        return alarm["cause"] == "process" and alarm["about"] == self.about

    @property
    def detected(self) -> float:
        """Minutes to the right alarm; infinite for a miss."""
        return min((self._age(alarm) for alarm in self.raised if self.is_right(alarm)), default=math.inf)

    @property
    def named(self) -> float:
        """Minutes until the alarm names the faulty meter alone, and keeps to it."""
        since = math.inf
        for alarm in self.alarms:
            if alarm["cause"] == "meter" and alarm["active"]:
                since = min(since, self._age(alarm)) if alarm["tags"] == [METER] else math.inf
        return since

    def _age(self, alarm: Record) -> float:
        return (pd.Timestamp(alarm["time"]) - self.onset).total_seconds() / 60


def replay(run: Run, recording: dict[str, pd.DataFrame]) -> tuple[list[Record], list[Trial]]:
    """The records of the healthy run, and the trials that branch from it."""
    healthy = _with_noise(recording["healthy"], run.random(1))
    engine = Engine(load_plant(Path(__file__).with_name("plant.toml")))
    records, trials, done = [], [], 0
    for onset in (FOULING_ONSET, *ONSETS) if run.control in FAULTED else ():
        records += _feed(engine, healthy.iloc[done:onset])
        done = onset
        for fault, about, data in _faults(recording, onset):
            trial = Trial(run, fault, about, START + pd.Timedelta(minutes=onset), len(data), [])
            _watch(trial, _copy_of(engine), _with_noise(data, run.random(onset)))
            trials.append(trial)
    return records + _feed(engine, healthy.iloc[done:]) + engine.flush(), trials


def _copy_of(engine: Engine) -> Engine:
    """By way of its saved state, as a deep copy would part each estimator from its fleet's memory."""
    twin = Engine(engine.plant)
    restore(twin, save(engine))
    return twin


def _watch(trial: Trial, engine: Engine, data: pd.DataFrame) -> None:
    """A trial of several days ends with the day of its alarm."""
    for first in range(0, len(data), DAY):
        records = _feed(engine, data.iloc[first : first + DAY]) + engine.flush()
        trial.alarms.extend(record for record in records if record["kind"] == "alarm")
        if math.isfinite(trial.detected):
            return


def _faults(recording: dict[str, pd.DataFrame], onset: int) -> Iterator[tuple[str, str, pd.DataFrame]]:
    rest = recording["healthy"].iloc[onset:]
    if onset == FOULING_ONSET:
        for rate in FOULING_RATES:
            lost = rate * np.arange(len(rest)) / DAY
            yield f"fouling, {rate:.0%} a day", "kla_ref", _with_less_transfer(rest, lost)
        return
    after = rest.iloc[:WATCHED]
    for fall in FALLS:
        yield f"kLa falls {fall:.0%}", "kla_ref", _with_less_transfer(after, fall)
    yield f"kLa falls {UPSET:.0%}, simulated", "kla_ref", recording[f"upset {onset}"]
    yield "toxic load, simulated", "our", recording[f"toxic {onset}"]
    for bias in BIASES:
        yield f"air meter reads {bias:.0%} high", METER, after.assign(**{METER: after[METER] * (1 + bias)})


def _with_less_transfer(data: pd.DataFrame, lost: float | np.ndarray) -> pd.DataFrame:
    """The same oxygen now takes more air, and both meters that carry it agree."""
    extra = data["AIR_5"] * lost / (1 - lost)
    return data.assign(AIR_5=data["AIR_5"] + extra, AIR_TOTAL=data["AIR_TOTAL"] + extra)


def _with_noise(data: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    noisy = data.copy()
    for prefix, share in METER_NOISE.items():
        tags = [tag for tag in data if tag.startswith(prefix)]
        noisy[tags] = (data[tags] * random.normal(1, share, (len(data), len(tags)))).round(1)
    return noisy


def _feed(engine: Engine, data: pd.DataFrame) -> list[Record]:
    tags, times = np.meshgrid(np.arange(len(engine.tags)), data.index.as_unit("ms").asi8)
    return engine.feed(tags.ravel(), times.ravel(), data[engine.tags].to_numpy(float).ravel())

"""One `[balance.*]`: a block of readings in, a balance record out."""

import math
from typing import Any

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.base.errors import InputError
from softgauge.base.settings import dotted
from softgauge.engine.block_means import REMEMBERED_SAMPLES, Meters, block_means
from softgauge.engine.records import Record, iso, number
from softgauge.plant import Plant, Spread
from softgauge.reconcile.diagnosis import global_test, worst_readings
from softgauge.reconcile.linear import solve_linear
from softgauge.reconcile.rows import linear_row
from softgauge.reconcile.sequential import CONFLICT

_NO_READING = "It has no reading, and too many other tags lack one to work it out. Check that the tags arrive."
_NOT_LEARNED = "Its noise is not known yet, so its reading is left out. Wait for more samples, or give its `sigma`."
_UNCHECKED = "No equation can check it while other tags are unmeasured. Check that the tags arrive."
_UNUSED = "It cancels out of the equations, so none can check it. Check the equations."


class BalanceMonitor:
    def __init__(self, name: str, plant: Plant) -> None:
        balance = plant.balance[name]
        self.name = name
        self.tags = balance.tags()
        self.every = balance.every
        self._confidence = balance.confidence
        self._rows, self._targets = _equations(name, plant, self.tags)
        self._in_use = [bool(column.any()) for column in self._rows.T]
        entries = [plant.tag(tag) for tag in self.tags]
        self._units = [entry.unit for entry in entries]
        self._meters = Meters(
            sigma=_spreads([entry.sigma or Spread(math.nan) for entry in entries]),
            tolerance=_spreads([entry.tolerance or Spread() for entry in entries]),
            recent=np.zeros((len(entries), 2 * REMEMBERED_SAMPLES)),
            recent_count=np.zeros(len(entries), np.int64),
            learned=np.full(len(entries), math.nan),
        )

    def update(self, time_ms: int, readings: Floats, standing: Floats) -> Record:
        """The record of the block that ends at `time_ms`.

        `readings` has a row for each grid point and a column for each tag, with NaN where no sample came. `standing`
        is each tag's last value, or NaN if that is older than its `max_age`.
        """
        # One memory layout, as each other one would be compiled anew.
        readings, standing = np.array(readings, np.float64, order="C"), np.array(standing, np.float64)
        measured, variance = block_means(self._meters, self._rows, readings, standing)
        weighed = np.where(np.isfinite(variance), measured, math.nan)
        solution = solve_linear(self._rows, self._targets, weighed, variance)
        test = global_test(solution, self._confidence)
        suspects = worst_readings(solution, self._confidence) if test["passed"] is False else []
        columns = (solution.value, solution.se, solution.score, measured, weighed)
        values = map(_entry, self._units, self._in_use, *(column.tolist() for column in columns))
        return {
            "kind": "balance",
            "source": self.name,
            "time": iso(time_ms),
            "suspects": [self.tags[index] for index in suspects],
            "values": dict(zip(self.tags, values, strict=True)),
            "checks": {"global": test},
        }


def _entry(
    unit: str | None, in_use: bool, value: float, se: float, score: float, measured: float, weighed: float
) -> dict[str, Any]:
    entry = {"value": number(value), "se": number(se), "measured": number(measured), "unit": unit, "status": "ok"}
    if entry["value"] is None:
        entry.update(status="unobservable", reason=_NO_READING if math.isnan(measured) else _NOT_LEARNED)
    elif math.isnan(score) and not math.isnan(weighed):
        entry.update(status="unchecked", reason=_UNCHECKED if in_use else _UNUSED)
    return entry


def _spreads(spreads: list[Spread]) -> Floats:
    return np.array([(spread.absolute, spread.relative) for spread in spreads], np.float64)


def _equations(name: str, plant: Plant, tags: list[str]) -> tuple[Floats, Floats]:
    equations = plant.balance[name].equations
    rows, targets = np.zeros((len(equations), len(tags))), np.zeros(len(equations))
    place = {tag: index for index, tag in enumerate(tags)}
    for index, equation in enumerate(equations):
        try:
            coefficients, targets[index] = linear_row(equation, lambda tag: plant.tag(tag).unit)
        except InputError as error:
            raise InputError(f"{dotted(('balance', name, 'equations', index))}: {error}") from None
        rows[index, [place[tag] for tag in coefficients]] = list(coefficients.values())
    # Equations without constants are always met by zeros.
    if targets.any():
        outcome = solve_linear(rows, targets, np.zeros(len(tags)), np.ones(len(tags))).outcome.tolist()
        if CONFLICT in outcome:
            index = outcome.index(CONFLICT)
            raise InputError(
                f"{dotted(('balance', name, 'equations', index))}: {equations[index]!r} contradicts the equations "
                "before it, whatever the meters read. Correct or remove one of them."
            )
    return rows, targets

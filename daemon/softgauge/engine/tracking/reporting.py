"""An update's numbers as the values of a record, each with its status and, if that is not `ok`, its reason."""

import math
from collections.abc import Callable
from typing import Any

from scipy.special import chdtrc

from softgauge.engine.records import number
from softgauge.engine.tracking import gate
from softgauge.engine.tracking.binding import Binding
from softgauge.engine.tracking.outcome import DEGREES, STATISTIC, Numbers
from softgauge.engine.tracking.reasons import reason
from softgauge.equations.graph import symbols

Z95 = 1.959963984540054
_SIGNIFICANCE = 0.05
_LEARNED_ENOUGH = 0.7  # of its prior spread, below which a slow parameter is published


class Reporter:
    def __init__(self, binding: Binding) -> None:
        system, table, traits = binding.system, binding.table, binding.traits
        tracked = self._tracked = system.parameters[: traits.tracked]
        self._advice = table.advice
        uses = [set(symbols(report)) for report in system.reports[: len(system.reported)]]
        # A value shares the status of the tracked parameters that it rests on; a state rests on them all.
        self._rests_on = [[k for k, p in enumerate(tracked) if p in used or used & set(system.states)] for used in uses]
        baselines = {name for name, constant in table.constants.items() if constant.baseline_of}
        self._needs_baseline = [bool(used & baselines) for used in uses]
        places = [system.parameters.index(name) if name in system.parameters else -1 for name in system.reported]
        self._reported = list(zip(system.reported, places, map(table.unit, system.reported), strict=True))
        self._bounds = list(zip(traits.lowest.tolist(), traits.highest.tolist(), strict=True))
        widest = ((_LEARNED_ENOUGH * traits.spread) ** 2).tolist()
        self._widest = [math.inf] * traits.tracked + widest[traits.tracked :]
        self._fixed = (*system.constants, *system.parameters[traits.tracked :])

    def values(self, numbers: Numbers, culprits: Callable[[int], list[str]]) -> dict[str, Any]:
        """`culprits` gives the tags that lie behind a verdict."""
        all_supported = all(code == gate.SUPPORTED for code in numbers.codes) and math.isfinite(
            sum(numbers.supported_at)
        )
        values = {}
        for place, (name, k, unit) in enumerate(self._reported):
            if k < 0:
                value, variance, lowest, highest = numbers.values[place], numbers.variances[place], -math.inf, math.inf
            else:
                value, variance, (lowest, highest) = (
                    numbers.parameters[k],
                    numbers.parameter_variances[k],
                    self._bounds[k],
                )
            known, status, why = math.isfinite(value + variance), "ok", None
            if k >= 0 and variance > self._widest[k]:
                status, why = "unobservable", reason(gate.TOO_STILL, name, self._advice, [])
            elif not (all_supported and known):
                status, why = self._status(numbers, place, known or k >= 0, culprits)
            if known and status != "unobservable":
                reach = Z95 * math.sqrt(variance) if variance > 0 else 0.0
                low, high = max(value - reach, lowest), min(value + reach, highest)
            else:
                value = low = high = None
            entry = values[name] = {"value": value, "low": low, "high": high, "unit": unit, "status": status}
            if why:
                entry["reason"] = why
        return values

    def _status(
        self, numbers: Numbers, place: int, computed: bool, culprits: Callable[[int], list[str]]
    ) -> tuple[str, str | None]:
        rests_on, founded = self._rests_on[place], [math.isfinite(point) for point in numbers.supported_at]
        weak = [k for k in rests_on if not founded[k]] or [k for k in rests_on if numbers.codes[k] != gate.SUPPORTED]
        status = "ok" if not weak else "held" if founded[weak[0]] else "unobservable"
        code, about = (
            (int(numbers.codes[weak[0]]), self._tracked[weak[0]])
            if weak
            else (gate.SUPPORTED, self._reported[place][0])
        )
        if not computed:
            if culprits(gate.TOO_FEW):
                code = gate.TOO_FEW
            elif self._needs_baseline[place] and status != "unobservable":
                status, code = "unobservable", gate.NO_BASELINE
            elif not weak:
                code = gate.FAILED
            status = "unobservable" if status == "ok" else status
        return status, None if status == "ok" else reason(code, about, self._advice, culprits(code))

    def constants(self, numbers: Numbers) -> dict[str, float | None]:
        """Every fixed or slowly learned value that the estimates rest on, in the model's units."""
        values = [*numbers.constants, *numbers.parameters[len(self._tracked) :]]
        return dict(zip(self._fixed, values if math.isfinite(sum(values)) else map(number, values), strict=True))


def whiteness(numbers: Numbers) -> dict[str, Any]:
    statistic, degrees = numbers.scalars[STATISTIC], numbers.scalars[DEGREES]
    if not degrees:
        return {"statistic": None, "p": None, "passed": None}
    p = float(chdtrc(degrees, statistic))
    return {"statistic": statistic, "p": p, "passed": p >= _SIGNIFICANCE}

"""An update's numbers as the values of a record, each with its status and, if that is not `ok`, its reason."""

import math
from collections.abc import Callable
from typing import Any

from softgauge.engine.records import number
from softgauge.engine.tracking import gate
from softgauge.engine.tracking.binding import Binding
from softgauge.engine.tracking.reasons import reason
from softgauge.engine.tracking.state import Pool
from softgauge.engine.tracking.update import Outcome
from softgauge.equations.graph import symbols
from softgauge.statistics.portmanteau import portmanteau

Z95 = 1.959963984540054
_SIGNIFICANCE = 0.05
_LEARNED_ENOUGH = 0.7  # of its prior spread, below which a slow parameter is published


class Reporter:
    def __init__(self, binding: Binding) -> None:
        self._binding = binding
        system, table = binding.system, binding.table
        tracked = system.parameters[: binding.traits.tracked]
        uses = [set(symbols(report)) for report in system.reports[: len(system.reported)]]
        # A value shares the status of the tracked parameters that it rests on; a state rests on them all.
        self._rests_on = [[k for k, p in enumerate(tracked) if p in used or used & set(system.states)] for used in uses]
        baselines = {name for name, constant in table.constants.items() if constant.baseline_of}
        self._needs_baseline = [bool(used & baselines) for used in uses]
        self._units = [table.unit(name) for name in system.reported]

    def values(self, outcome: Outcome, pool: Pool, culprits: Callable[[int], list[str]]) -> dict[str, Any]:
        """`culprits` gives the tags that lie behind a verdict."""
        system, traits = self._binding.system, self._binding.traits
        codes, founded = outcome.verdict.code.tolist(), [math.isfinite(p) for p in pool.supported_at.tolist()]
        numbers = zip(outcome.values.tolist(), outcome.variances.tolist(), strict=True)
        values = {}
        for place, (name, (value, variance)) in enumerate(zip(system.reported, numbers, strict=False)):
            lowest, highest, rests_on = -math.inf, math.inf, self._rests_on[place]
            weak = [k for k in rests_on if not founded[k]] or [k for k in rests_on if codes[k] != gate.SUPPORTED]
            status = "ok" if not weak else "held" if founded[weak[0]] else "unobservable"
            code, about = (int(codes[weak[0]]), system.parameters[weak[0]]) if weak else (gate.SUPPORTED, name)
            if name in system.parameters:
                k = system.parameters.index(name)
                value, variance = float(pool.mean[k]), float(outcome.covariance[k, k])
                lowest, highest = float(traits.lowest[k]), float(traits.highest[k])
                if k >= traits.tracked and variance > (_LEARNED_ENOUGH * traits.spread[k]) ** 2:
                    status, code = "unobservable", gate.TOO_STILL
            elif not math.isfinite(value + variance):
                if culprits(gate.TOO_FEW):
                    code = gate.TOO_FEW
                elif self._needs_baseline[place] and status != "unobservable":
                    status, code = "unobservable", gate.NO_BASELINE
                elif not weak:
                    code = gate.FAILED
                status = "unobservable" if status == "ok" else status
            known = status != "unobservable" and math.isfinite(value + variance)
            reach = Z95 * math.sqrt(max(variance, 0.0)) if known else math.nan
            entry = values[name] = {
                "value": value if known else None,
                "low": max(value - reach, lowest) if known else None,
                "high": min(value + reach, highest) if known else None,
                "unit": self._units[place],
                "status": status,
            }
            if status != "ok":
                entry["reason"] = reason(code, about, self._binding.table.advice, culprits(code))
        return values


def whiteness(outcome: Outcome) -> dict[str, Any]:
    test = portmanteau(outcome.residuals)
    passed = test.p >= _SIGNIFICANCE if math.isfinite(test.p) else None
    return {"statistic": number(test.statistic), "p": number(test.p), "passed": passed}

"""Compiles an initial value problem, with its forward sensitivities, and integrates it."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.dynamics.rates import Rates
from softgauge.dynamics.stepping import SCALES, WORK_LINES, Layout, integrate
from softgauge.dynamics.system import TIME
from softgauge.equations.derivatives import jacobian
from softgauge.equations.graph import ZERO, Expr, apply, ordered, substitute, symbol, total
from softgauge.equations.native import compile_routines

_TOLERANCE = 1e-10
_SLOPE_TOLERANCE = 1e-8
_ROUGH_TOLERANCE = 1e-4
_STEPS, _STEPS_A_LEG = 200_000, 200
_TRACE, _MOST_UNLIKE_STATES = 1e-7, 25  # a state under this share of the largest gets a tolerance of its own
_WRITES_A_ROUTINE = 64  # compiling takes more than linear time in a routine's length


class Course(NamedTuple):
    """The stretches between stops in time, over each of which the inputs go in straight lines."""

    legs: Floats
    lengths: Floats

    @classmethod
    def through(cls, stops: Floats, arriving: Floats, leaving: Floats) -> "Course":
        """The inputs are [stops, inputs], just before each stop and just after it."""
        lengths = np.diff(stops)
        slopes = (arriving[1:] - leaving[:-1]) / lengths[:, None]
        legs = np.column_stack([stops[:-1], leaving[:-1], np.ones_like(lengths), slopes])
        return cls(np.ascontiguousarray(legs), lengths)


def _split(writes: Sequence[tuple[int, Expr]]) -> list[dict[int, Expr]]:
    return [dict(writes[k : k + _WRITES_A_ROUTINE]) for k in range(0, len(writes), _WRITES_A_ROUTINE)]


def _with_roots_floored(problem: Rates) -> list[Expr]:
    """A tank that empties steps a hair below zero, where a root of its level would fail."""
    states = set(map(symbol, problem.states))
    roots = [
        node
        for node in ordered(problem.rates)
        if node.args
        and node.args[0] in states
        and (
            node.op == "sqrt"
            or (node.op == "pow" and not (node.args[1].op == "const" and node.args[1].value.is_integer()))
        )
    ]
    return substitute(
        problem.rates, {node: apply(node.op, apply("max", node.args[0], 0), *node.args[1:]) for node in roots}
    )


class Integrator:
    def __init__(self, problem: Rates) -> None:
        size, count = len(problem.states), len(problem.parameters)
        rates = _with_roots_floored(problem)
        slopes = jacobian(rates, [*problem.states, *problem.parameters])
        linked = [[j for j in range(size) if row[j] is not ZERO] for row in slopes]
        entries = [(i, j) for i in range(size) for j in linked[i]]
        carried = [[f"slope:{k}:{i}" for i in range(size)] for k in range(count)]
        at_rates = size * (1 + count)
        at_entries, at_time = 2 * at_rates, 2 * at_rates + len(entries)
        slots = {name: k for k, name in enumerate([*problem.states, *(name for line in carried for name in line)])}
        given = [TIME, *problem.inputs, *problem.parameters, *problem.constants]
        slots |= {name: at_time + k for k, name in enumerate(given)}

        def slope_rate(i: int, k: int) -> Expr:
            return total(slopes[i][j] * symbol(carried[k][j]) for j in linked[i]) + slopes[i][size + k]

        of_states = _split(list(enumerate(rates, at_rates)))
        of_slopes = _split(
            [(at_rates + size * (1 + k) + i, slope_rate(i, k)) for i in range(size) for k in range(count)]
        )
        of_entries = _split([(at_entries + k, slopes[i][j]) for k, (i, j) in enumerate(entries)])
        self._routines = np.array(compile_routines([*of_states, *of_slopes, *of_entries], slots, 1), np.int64)
        self._entries = np.array(entries, np.int64).reshape(-1, 2)
        below, above = max([0, *(i - j for i, j in entries)]), max([0, *(j - i for i, j in entries)])
        self._layout = Layout(
            size, at_rates, at_entries, at_time, below, above, len(of_states), len(of_states) + len(of_slopes)
        )
        self._at_given, self._slots = at_time + 1 + len(problem.inputs), at_time + len(given)

    def run(self, start: Floats, given: Floats, course: Course, rough: bool = False) -> tuple[Floats, bool]:
        """The path, [stops, len(start)] and NaN from where it fails, and whether it was stiff.

        `start` holds the states, and after them their slopes in each parameter if those are wanted. `given` holds the
        parameters and the constants.
        """
        states = self._layout.states
        path, stiff = self._run(start, given, course, rough, 1.0)
        peaks = np.abs(path[:, :states]).max(axis=0)
        is_trace = (peaks > 0) & (peaks < _TRACE * peaks.max())
        # Along a line, a state ahead of the front is tiny too, and is no other kind of quantity.
        if states > _MOST_UNLIKE_STATES or not is_trace.any():
            return path, stiff
        scales = np.tile(np.where(is_trace, peaks / peaks.max(), 1.0), len(start) // states)
        finer = self._run(start, given, course, rough, scales)
        return finer if np.isfinite(finer[0][-1, 0]) else (path, stiff)  # a state may be no more than rounding

    def _run(
        self, start: Floats, given: Floats, course: Course, rough: bool, scales: Floats | float
    ) -> tuple[Floats, bool]:
        states, legs = self._layout.states, len(course.lengths)
        memory = np.zeros(self._slots)
        memory[self._at_given :] = given
        path = np.empty((legs + 1, len(start)))
        path.fill(np.nan)
        path[0] = start
        room = np.empty((WORK_LINES, len(start))), np.empty((states, states)), np.empty(states, np.int64)
        room[0][SCALES] = scales
        tolerance = _TOLERANCE if len(start) == states else _SLOPE_TOLERANCE
        limits = _ROUGH_TOLERANCE if rough else tolerance, _STEPS + _STEPS_A_LEG * legs
        return path, integrate(self._layout, self._routines, self._entries, memory, *room, *course, *limits, path)


@functools.lru_cache(maxsize=32)
def integrator(problem: Rates) -> Integrator:
    return Integrator(problem)

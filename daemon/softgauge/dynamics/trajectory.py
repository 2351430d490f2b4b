"""The states of a model at the times of a table's rows."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from softgauge.base.arrays import Floats
from softgauge.dynamics.integrator import Course, integrator
from softgauge.dynamics.rates import Rates
from softgauge.dynamics.system import TIME
from softgauge.equations.columns import Columns
from softgauge.equations.derivatives import jacobian


class Trajectory:
    """`cases` gives each row's line in the results, and `inputs` the rows' inputs with their gaps bridged."""

    def __init__(
        self,
        problem: Rates,
        times: Floats,
        inputs: Mapping[str, Floats],
        constants: Mapping[str, float],
        start: float = 0.0,
        held: Collection[str] = (),
    ) -> None:
        stops = np.unique(np.append(times, start))
        self.cases = np.searchsorted(stops, times)
        self.inputs = {}
        arriving, leaving = np.empty((2, len(stops), len(problem.inputs)))
        order = np.argsort(times, kind="stable")
        for k, name in enumerate(problem.inputs):
            seen = order[np.isfinite(inputs[name][order])]
            when, values = times[seen], inputs[name][seen]
            # Two rows at one time make a step: the line arrives at the first and leaves from the last.
            arriving[:, k], leaving[:, k] = np.interp(-stops, -when[::-1], values[::-1]), np.interp(stops, when, values)
            if name in held:
                leaving[:, k] = values[np.maximum(np.searchsorted(when, stops, "right") - 1, 0)]
                arriving[:, k] = np.append(values[0], leaving[:-1, k])
            self.inputs[name] = np.where(np.isfinite(inputs[name]), inputs[name], leaving[self.cases, k])
        self._course = Course.through(stops, arriving, leaving)
        self._constants = np.array([constants[name] for name in problem.constants], float)
        fixed = {**constants, TIME: start, **dict(zip(problem.inputs, arriving[0], strict=True))}
        slopes = [entry for line in zip(*jacobian(problem.initial, problem.parameters), strict=True) for entry in line]
        self._start = Columns(problem.initial, problem.parameters, fixed)
        self._start_with_slopes = Columns([*problem.initial, *slopes], problem.parameters, fixed)
        self._integrator, self._size = integrator(problem), len(problem.states)
        self._stiff, self._last = False, (b"none", stops)

    @property
    def solver(self) -> str:
        if self._stiff:
            return "Dormand–Prince 5(4), and the extrapolated linearly implicit Euler method where the model is stiff"
        return "Dormand–Prince 5(4)"

    def _path(self, start: Columns, theta: Floats, rough: bool = False) -> Floats:
        given = np.concatenate((theta, self._constants))
        path, stiff = self._integrator.run(start(theta.tolist(), 1)[:, 0], given, self._course, rough)
        if stiff and math.isfinite(path[-1, 0]):
            self._stiff = True
        return path

    def states(self, theta: Floats) -> Floats:
        """[cases, states]"""
        at, states = self._last  # a search asks for the slopes where it has just asked for the values
        if at != theta.tobytes():
            _, states = self._last = theta.tobytes(), self._path(self._start, theta)
        return states

    def with_slopes(self, theta: Floats) -> tuple[Floats, Floats]:
        """The slopes, [cases, parameters, states], take steps of their own, so that asking for them moves no value."""
        states, path = self.states(theta), self._path(self._start_with_slopes, theta)
        if math.isnan(path[-1, 0]) and math.isfinite(states[-1, 0]):
            # Near a pole, rounding swamps the slopes' rates. A search can still find its way out on rough ones.
            path = self._path(self._start_with_slopes, theta, rough=True)
        return states, path.reshape(len(path), -1, self._size)[:, 1:]

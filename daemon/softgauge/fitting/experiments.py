"""Experiments joined to the model: what was observed of each response, and what the model predicts there."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from softgauge.base.arrays import Floats, Ints
from softgauge.base.errors import InputError
from softgauge.fitting.data import Data, read_data
from softgauge.fitting.problem import FitProblem
from softgauge.models.predictor import Conditions, Predictor

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "Path | pd.DataFrame | Data"

_log = logging.getLogger(__name__)
_CURVE_POINTS = 300


class Points(NamedTuple):
    """Where one response was measured."""

    name: str
    output: int
    experiment: Ints
    row: Ints
    place: Ints  # among all experiments' rows, one after another
    observed: Floats


def _without_gaps(data: Data, driving: Sequence[str], outputs: Sequence[str]) -> Data:
    """A row that lacks what a prediction needs is left out. Nothing is left out in silence."""
    measured = np.any([np.isfinite(data.columns[name]) for name in outputs if name in data.columns], axis=0)
    whole = np.ones(len(data.labels), bool)
    for name in driving:
        whole &= np.isfinite(data.columns[name])
    if len(lost := np.flatnonzero(measured & ~whole)):
        _log.warning(
            "%s: %d rows, from %s on, lack one of %s and are left out.",
            data.name,
            len(lost),
            data.labels[lost[0]],
            ", ".join(driving),
        )
    if not (measured & whole).any():
        raise InputError(
            f"{data.name}: no row has a measurement and {', '.join(driving) or 'a number'}. Check the cells."
        )
    labels = [label for label, kept in zip(data.labels, whole, strict=True) if kept]
    return Data(
        data.name, {name: values[whole] for name, values in data.columns.items()}, labels, np.flatnonzero(whole)
    )


def _averaged(data: Data) -> Data:
    means = {
        name: values[np.isfinite(values)].mean(keepdims=True) if np.isfinite(values).any() else values[:1]
        for name, values in data.columns.items()
    }
    return Data(data.name, means, ["the average"])


class Experiments:
    def __init__(self, problem: FitProblem, predictor: Predictor, tables: Sequence[Source] | None) -> None:
        self._problem, self._predictor = problem, predictor
        declared = problem.experiment
        sources = list(tables or [e.data for e in declared] or ([problem.data] if problem.data else []))
        if not sources:
            raise InputError('there are no data. Add data = "FILE.csv" at the top, or give the file after the problem.')
        if declared and len(sources) != len(declared):
            raise InputError(f"there are {len(declared)} experiments, and {len(sources)} tables. Give one for each.")
        self._timed = predictor.needs_time and not problem.fit.steady_state
        self.data = [source if isinstance(source, Data) else self._read(source) for source in sources]
        self.names = [(declared and declared[k].name) or Path(data.name).stem for k, data in enumerate(self.data)]
        self.conditions = [
            self._conditions(data, declared[k].constants if declared else {}) for k, data in enumerate(self.data)
        ]
        self.simulations = [predictor.bind(conditions) for conditions in self.conditions]
        self.points = self._points()
        rows = sum(len(data.labels) for data in self.data)
        self._places = [(slice(None) if len(p.place) == rows else p.place, p.output) for p in self.points]
        inputs = problem.model.inputs
        self.x_label = "time" if self._timed else inputs[0] if len(inputs) == 1 else "row"

    def _read(self, source: "Path | pd.DataFrame") -> Data:
        model, predictor = self._problem.model, self._predictor
        places = ["time"] * self._timed + ["z"] * predictor.needs_position
        required = list(dict.fromkeys([*places, *model.inputs]))
        columns = {name: self._problem.columns.get(name, name) for name in [*required, *predictor.outputs]}
        data = read_data(source, columns, required)
        dynamic = self._timed and bool(model.states)
        data = _without_gaps(data, places if dynamic else required, predictor.outputs)
        for name in model.inputs:
            if not np.isfinite(data.columns[name]).any():
                raise InputError(f"{data.name}: the column {columns[name]!r} holds no number. Fill it in.")
        if dynamic and (early := np.flatnonzero(data.columns["time"] < 0)).size:
            raise data.refuse(early[0], "the time is negative, and states start at time 0. Count from the start.")
        return _averaged(data) if self._problem.fit.average else data

    def _conditions(self, data: Data, constants: dict[str, float]) -> Conditions:
        columns, times = data.columns, data.columns.get("time") if self._timed else None
        order = np.arange(len(data.labels)) if times is None else np.argsort(times, kind="stable")
        seen = {
            name: columns[name][order][np.isfinite(columns[name][order])]
            for name in self._predictor.outputs
            if name in columns
        }
        return Conditions(
            rows=len(data.labels),
            times=times,
            inputs={name: columns[name] for name in self._problem.model.inputs},
            constants=constants,
            positions=columns["z"] if self._predictor.needs_position else None,
            first_readings={name: float(values[0]) for name, values in seen.items() if len(values)},
            steady=self._problem.fit.steady_state,
        )

    def _points(self) -> list[Points]:
        experiment = np.repeat(np.arange(len(self.data)), [len(data.labels) for data in self.data])
        row = np.concatenate([np.arange(len(data.labels)) for data in self.data])
        found = []
        for output, name in enumerate(self._predictor.outputs):
            values = np.concatenate([data.columns.get(name, np.full(len(data.labels), np.nan)) for data in self.data])
            place = np.flatnonzero(np.isfinite(values))
            if not len(place):
                _log.warning("The output %s has no measurements, and takes no part in the fit.", name)
                continue
            if self._problem.fit.objective.startswith("relative") and (zeros := np.flatnonzero(values == 0)).size:
                raise self.data[experiment[zeros[0]]].refuse(
                    row[zeros[0]],
                    f"{name} is 0, which has no relative error. Empty that cell, or choose the objective "
                    f'"likelihood" with fit.responses.{name}.gamma = 2, which weighs by the prediction.',
                )
            found.append(Points(name, output, experiment[place], row[place], place, values[place]))
        return found

    def rows_in_tables(self, points: Points) -> Ints:
        """A row that was left out keeps its place, so that those around it do not become neighbours."""
        rows = [np.arange(len(data.labels)) if data.rows is None else data.rows for data in self.data]
        return np.concatenate(rows)[points.place]

    def _pick(self, parts: list[Floats]) -> list[Floats]:
        whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return [whole[place] for place in self._places]

    def predict(self, theta: Floats) -> list[Floats]:
        return self._pick([simulation.values(theta) for simulation in self.simulations])

    def with_slopes(self, theta: Floats) -> tuple[list[Floats], list[Floats]]:
        results = [simulation.with_slopes(theta) for simulation in self.simulations]
        return self._pick([values for values, _ in results]), self._pick([slopes for _, slopes in results])

    def settings(self, points: Points) -> tuple[Floats, Floats]:
        """Each point's x, and all that sets its prediction."""
        tables = []
        for index, conditions in enumerate(self.conditions):
            known = [
                part
                for part in (conditions.times, conditions.positions, *conditions.inputs.values())
                if part is not None
            ]
            x = np.arange(1.0, conditions.rows + 1) if self.x_label == "row" else known[0]
            # Runs are replicates of each other only where nothing before a point can have differed.
            history = bool(conditions.inputs) and self._timed
            same = next(k for k, other in enumerate(self.conditions) if other.constants == conditions.constants)
            tables.append(np.column_stack([x, np.full(conditions.rows, index if history else same), *known]))
        table = np.nan_to_num(np.vstack(tables)[points.place])
        return table[:, 0], table[:, 1:]

    def curve(self, theta: Floats, name: str, experiment: int) -> tuple[Floats, Floats] | None:
        conditions = self.conditions[experiment]
        if self.x_label == "row" or conditions.positions is not None or conditions.rows < 2:
            return None
        if conditions.times is None:
            known = conditions.inputs[self.x_label]
            x = np.linspace(known.min(), known.max(), _CURVE_POINTS)
            dense = replace(conditions, rows=len(x), inputs={self.x_label: x})
        else:
            order = np.argsort(conditions.times)
            times = conditions.times[order]
            x = np.union1d(times, np.linspace(0 if self._problem.model.states else times[0], times[-1], _CURVE_POINTS))
            inputs = {
                key: np.interp(x, times[seen], values[order][seen])
                for key, values in conditions.inputs.items()
                for seen in [np.isfinite(values[order])]
            }
            dense = replace(conditions, rows=len(x), times=x, inputs=inputs)
        return x, self._predictor.bind(dense).values(theta)[:, self._predictor.outputs.index(name)]

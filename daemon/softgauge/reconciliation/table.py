"""A table whose every row is one set of readings."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from softgauge.base.arrays import Floats
from softgauge.base.errors import InputError, suggest
from softgauge.base.settings import naming
from softgauge.reconciliation.problem import LARGEST, Problem
from softgauge.reconciliation.report import Report, report, verdict
from softgauge_connectors.tables.cells import read_cells
from softgauge_connectors.tables.errors import CellError, TableError
from softgauge_connectors.tables.numbers import read_numbers

_DECIMAL_COMMA = re.compile(r"[-+]?[\d.]+,\d+")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rows:
    name: str
    columns: list[str]
    # For each variable that has a column: its index, and the column's place in a row.
    places: dict[int, int]
    cells: list[list[str]]
    # Where each row is, in words.
    labels: list[str]


def column_names(problem: Problem) -> list[str]:
    return [variable.column or name for name, variable in problem.variables.items()]


def read_rows(problem: Problem, path: Path) -> Rows:
    """All of a CSV file, so that a fault in its form is found before anything is written."""
    with naming(path):
        try:
            header, numbered = read_cells(path, column_names(problem))
        except TableError as error:
            message = str(error).replace("[tags]", "[variables]").replace("tag", "variable").replace("plant", "problem")
            raise InputError(message) from None
        if not numbered:
            raise InputError("has no rows under its header. Add a row for each set of readings.")
    labels = [f"line {line}" for line, _ in numbered]
    return Rows(str(path), header.names, header.places, [cells for _, cells in numbered], labels)


class TableRun:
    """One problem over the rows of one table."""

    def __init__(self, problem: Problem, rows: Rows) -> None:
        self.problem, self.rows = problem, rows
        with naming(rows.name):
            self._places = self._match_columns()
        readings = (cells[place] for cells in rows.cells for place in self._places.values())
        self._comma_number = next(filter(_DECIMAL_COMMA.fullmatch, readings), None)
        self._carried = sorted(set(range(len(rows.columns))) - set(self._places.values()))
        each = [f"{name}_{field}" for name in problem.names for field in ("reconciled", "se")]
        self.added_columns = _unique(["verdict", "suspects", "objective", "p", *each, "message"], rows.columns)
        self._carried_names = _unique([rows.columns[place] for place in self._carried], ())

    def reports(self, with_sensitivities: bool = False) -> Iterator[Report]:
        """A report for each row. One that cannot be read has an `error` and no values."""
        for number, (cells, label) in enumerate(zip(self.rows.cells, self.rows.labels, strict=True), 1):
            carried = {name: cells[place] for name, place in zip(self._carried_names, self._carried, strict=True)}
            try:
                result = self._reconcile(cells, with_sensitivities)
            except InputError as error:
                message = f"{label}: {error}"
                result = {"converged": False, "error": message, "message": message, "suspects": [], "values": {}}
            yield {"row": number, "columns": carried, **result}

    def added_cells(self, result: Report) -> list[Any]:
        """What a report puts under `added_columns`."""
        values = result["values"]
        return [
            verdict(result),
            " ".join(result["suspects"]),
            result.get("objective"),
            result["checks"]["global"]["p"] if "checks" in result else None,
            *(values[name][field] if values else None for name in self.problem.names for field in ("value", "se")),
            result["message"],
        ]

    def _reconcile(self, cells: list[str], with_sensitivities: bool) -> Report:
        measured = self._readings(cells)
        weightless = self.problem.weightless(measured)
        measured[weightless] = math.nan
        result = report(self.problem, measured, with_sensitivities)
        if weightless:
            names = ", ".join(self.problem.names[index] for index in weightless)
            result["message"] += f" Left out, as a percentage gives a reading of 0 no sigma: {names}."
        return result

    def _readings(self, cells: list[str]) -> Floats:
        columns, places = self.rows.columns, list(self._places.values())
        if len(cells) > len(columns):
            raise InputError(
                f"has {len(cells)} cells under {len(columns)} column names. "
                "Write numbers with a decimal point, and put quotes around text that holds the separator."
            )
        try:
            numbers, _ = read_numbers([cells[place] for place in places])
        except CellError as error:
            raise InputError(f"column {columns[places[error.row]]!r}: {error}") from None
        for place, number in zip(places, numbers, strict=True):
            if self._comma_number and _MAYBE_THOUSANDS.fullmatch(cells[place]):
                raise InputError(
                    f"column {columns[place]!r}: the point in {cells[place]} may mark thousands, as the table also "
                    f"holds {self._comma_number[:40]}. Write every number like 1234.5."
                )
            if abs(number) >= LARGEST:
                raise InputError(f"column {columns[place]!r}: {number:g} is too large for a reading. Empty the cell.")
        measured = self.problem.written.copy()
        measured[list(self._places)] = numbers
        return measured

    def _match_columns(self) -> dict[int, int]:
        rows = self.rows
        taken = set(rows.places.values())
        free = [name for place, name in enumerate(rows.columns) if place not in taken]
        places = {}
        for index, (name, variable) in enumerate(self.problem.variables.items()):
            if index in rows.places and variable.is_read:
                places[index] = rows.places[index]
            elif index in rows.places:
                _log.warning("%s: the column of %s is not used, as the variable has no `sigma`.", rows.name, name)
            elif variable.is_read and (variable.column or variable.measured is None):
                column = variable.column or name
                raise InputError(
                    f"no column is called {column!r}. {suggest(column, free) + ' ' if free else ''}"
                    f"Add it, or give its name in the table as variables.{name}.column."
                )
            elif variable.is_read and self.problem.sigma(self.problem.written)[index] > 0:
                _log.warning("%s: %s has no column, so every row takes it as %g.", rows.name, name, variable.measured)
        if not places:
            raise InputError("has no column of readings. Name the columns after the variables that have a `sigma`.")
        return places


def _unique(names: Sequence[str], taken: Sequence[str]) -> list[str]:
    """The names, with _2, _3, ... after any that is in use."""
    used, result = set(taken), []
    for name in names:
        candidate, count = name, 1
        while candidate in used:
            count += 1
            candidate = f"{name}_{count}"
        used.add(candidate)
        result.append(candidate)
    return result

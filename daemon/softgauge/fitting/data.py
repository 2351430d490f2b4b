"""An experiment's table, as one array for each of the model's signals."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from softgauge.base.arrays import Floats, Ints
from softgauge.base.errors import InputError, suggest
from softgauge_connectors.tables.cells import read_cells
from softgauge_connectors.tables.errors import CellError, TableError
from softgauge_connectors.tables.numbers import read_numbers

if TYPE_CHECKING:
    import pandas as pd

_log = logging.getLogger(__name__)
_SUMMARY = re.compile(r"(?i)(grand |sub)?(total|sum|average|avg|mean|median|min(imum)?|max(imum)?|count)s?:?")


@dataclass(frozen=True)
class Data:
    name: str
    columns: dict[str, Floats]  # by signal; NaN is a missing value
    labels: list[str]  # where each row is, in words
    rows: Ints | None = None  # each row's place in its table, if some were left out

    def refuse(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.name}: {self.labels[row]}: {problem}")


def read_data(source: "Path | pd.DataFrame", columns: Mapping[str, str], required: Sequence[str]) -> Data:
    """`columns` gives each signal's column. Of those that are not `required`, at least one must be there."""
    data, names = _read_file(source, columns) if isinstance(source, Path) else _read_frame(source, columns)
    optional = [signal for signal in columns if signal not in required]
    lacking = [signal for signal in required if signal not in data.columns]
    lacking += [] if any(signal in data.columns for signal in optional) else optional
    if lacking:
        column, free = columns[lacking[0]], set(names) - set(columns.values())
        raise InputError(
            f"{data.name}: no column is called {column!r}. {suggest(column, free or names)} "
            f'Rename the column, or give its name as {lacking[0]} = "..." under [columns].'
        )
    if not data.labels:
        raise InputError(f"{data.name}: has no rows under its header. Add the measurements.")
    return data


def _read_file(path: Path, columns: Mapping[str, str]) -> tuple[Data, list[str]]:
    try:
        header, numbered = read_cells(path, list(columns.values()))
    except TableError as error:
        message = str(error).replace("as the tag's `column` under [tags]", "under [columns]").replace("plant", "model")
        raise InputError(f"{path}: {message.replace('tag', 'signal')}") from None
    for line, cells in numbered:
        if len(cells) > len(header.names):
            raise InputError(
                f"{path}: line {line}: has {len(cells)} cells under {len(header.names)} column names. "
                "Write numbers with a decimal point, and put quotes around text that holds the separator."
            )
    if summaries := [line for line, cells in numbered if any(map(_SUMMARY.fullmatch, cells))]:
        _log.warning("%s: line %d is a summary, not a measurement, and is left out.", path, summaries[0])
        numbered = [row for row in numbered if row[0] not in summaries]
    signals, found = list(columns), {}
    for index, place in header.places.items():
        try:
            values, present = read_numbers([cells[place] for _, cells in numbered])
        except CellError as error:
            raise InputError(
                f"{path}: line {numbered[error.row][0]}: column {header.names[place]!r}: {error}"
            ) from None
        if len(words := np.flatnonzero(present & np.isnan(values))):
            line, cells = numbered[words[0]]
            _log.warning(
                "%s: %d cells of %r, such as %r in line %d, hold no number and are taken as missing.",
                path,
                len(words),
                header.names[place],
                cells[place][:40],
                line,
            )
        found[signals[index]] = values
    return Data(str(path), found, [f"line {line}" for line, _ in numbered]), header.names


def _read_frame(frame: "pd.DataFrame", columns: Mapping[str, str]) -> tuple[Data, list[str]]:
    labels = [f"row {label}" for label in frame.index]
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    found = {}
    for signal, column in columns.items():
        if column in frame.columns:
            series = frame[column]
            if series.ndim != 1 or series.dtype.kind not in "fiub":
                cure = (
                    "Give the time as a number, in the model's time_unit." if signal == "time" else "Make it numeric."
                )
                raise InputError(f"the frame's {column!r} is not one column of numbers. {cure}")
            values = series.to_numpy(float, na_value=np.nan)
            found[signal] = np.where(np.isfinite(values), values, np.nan)
    return Data("the frame", found, labels), [str(name) for name in frame.columns]

"""One wide CSV file: a time column, and a column for each tag."""

import csv
import logging
from collections.abc import Iterator, Sequence
from datetime import tzinfo
from itertools import chain, islice
from typing import NamedTuple, TextIO

import numpy as np
from numpy.typing import NDArray

from softgauge_connectors.samples import Samples
from softgauge_connectors.tables.errors import CellError, TableError
from softgauge_connectors.tables.header import find_header, find_time_column
from softgauge_connectors.tables.numbers import read_numbers
from softgauge_connectors.tables.times import Times, read_times, second_pass_start, to_utc

_CELLS_IN_A_BATCH = 100_000
_DAY = 86_400_000

_log = logging.getLogger(__name__)


class _Rows(NamedTuple):
    line: NDArray[np.int64]
    earlier: Times  # differs from `later` only where the clocks change
    later: Times
    values: NDArray[np.float64]
    present: NDArray[np.bool_]

    def take(self, which: NDArray[np.bool_] | NDArray[np.intp]) -> "_Rows":
        return _Rows._make(column[which] for column in self)


class WideFile:
    def __init__(self, text: TextIO, name: str, wanted: Sequence[str], zone: tzinfo) -> None:
        self.header = find_header(text, wanted)
        self._text = text
        self._name = name
        self._zone = zone
        self._tags = np.array(list(self.header.places), np.int64)

    def batches(self) -> Iterator[Samples]:
        """The file's samples, in no particular order."""
        rows = self._split_rows()
        first = next(rows, None)
        if first is None:
            _log.warning("%s has no rows below its header.", self._name)
            return
        time_place = find_time_column(self.header, first[1])
        rows = chain([first], rows)
        at_changes: list[_Rows] = []
        direction = 0
        while lines_and_cells := list(islice(rows, 1 + _CELLS_IN_A_BATCH // len(self.header.names))):
            batch = self._read(lines_and_cells, time_place)
            direction += int(np.sign(np.diff(batch.earlier)).sum())
            plain = batch.earlier == batch.later
            yield self._samples(batch.take(plain))
            if not plain.all():
                at_changes.append(batch.take(~plain))
        if at_changes:
            doubtful = _Rows._make(map(np.concatenate, zip(*at_changes, strict=True)))
            ends = (first[0], int(batch.line[-1]))
            yield from self._place_clock_changes(doubtful, ends, newest_first=direction < 0)

    def _split_rows(self) -> Iterator[tuple[int, list[str]]]:
        names = self.header.names
        width = len(names)
        place = next(iter(self.header.places.values()))
        reader = csv.reader(self._text, delimiter=self.header.separator, skipinitialspace=True, strict=True)
        line = self.header.line
        try:
            for cells in reader:
                line = self.header.line + reader.line_num
                if len(cells) == width and cells[place].strip() not in ("", names[place]):
                    yield line, cells
                elif not self._is_filler(cells):
                    if len(cells) < width or "".join(cells[width:]).strip():
                        raise TableError(
                            f"line {line} has {len(cells)} cells, but the header has {width}. Give each row a cell "
                            "for each column, and write numbers with a decimal point and no thousands mark."
                        )
                    yield line, cells
        except csv.Error as error:
            raise TableError(f"line {line + 1} is not valid CSV ({error}). Check its quotes.") from None

    def _is_filler(self, cells: list[str]) -> bool:
        """An empty row, a comment, or the header again where two exports were joined."""
        plain = [cell.strip().strip('\ufeff\x1a"') for cell in cells]
        is_comment = plain[:1] != [] and plain[0].startswith("#") and len(plain) != len(self.header.names)
        return not any(plain) or is_comment or plain[: len(self.header.names)] == self.header.names

    def _read(self, lines_and_cells: list[tuple[int, list[str]]], time_place: int) -> _Rows:
        lines, rows = zip(*lines_and_cells, strict=True)
        place = time_place
        numbers = []
        try:
            stamps = [row[place] for row in rows]
            times, local = read_times(stamps)
            _check_dates_differ(stamps)
            for place in self.header.places.values():
                numbers.append(read_numbers([row[place] for row in rows]))
        except CellError as error:
            raise TableError(f"line {lines[error.row]}, column {self.header.names[place]!r}: {error}") from None
        earlier, later = times.copy(), times
        earlier[local], later[local] = to_utc(times[local], self._zone)
        values, present = map(np.column_stack, zip(*numbers, strict=True))
        return _Rows(np.array(lines), earlier, later, values, present)

    def _samples(self, rows: _Rows) -> Samples:
        row, column = np.nonzero(rows.present)
        return Samples(self._tags[column], rows.earlier[row], rows.values[row, column])

    def _place_clock_changes(self, rows: _Rows, ends: tuple[int, int], newest_first: bool) -> Iterator[Samples]:
        skipped = rows.earlier > rows.later
        self._warn_left_out(
            rows.take(skipped),
            f"their time does not exist in {self._zone}, where the clocks went forward. If the logger keeps no "
            'summer time, set plant.timezone to a fixed zone, such as "Etc/GMT+7" for seven hours behind UTC.',
        )
        order = slice(None, None, -1 if newest_first else 1)
        oldest, newest = sorted(ends, reverse=newest_first)
        rows = rows.take(np.flatnonzero(~skipped)[order])
        while len(rows.line):
            same_night = abs(rows.earlier - rows.earlier[0]) < _DAY
            hour, rows = rows.take(same_night), rows.take(~same_night)
            start = second_pass_start(hour.earlier, hour.line[0] == oldest, hour.line[-1] == newest)
            if start is None:
                self._warn_left_out(
                    hour,
                    f"their time came twice in {self._zone}, where the clocks went back, and their order does not "
                    "show which is meant. Export times in UTC or with an offset.",
                )
            else:
                hour.earlier[start:] = hour.later[start:]
                yield self._samples(hour)

    def _warn_left_out(self, rows: _Rows, why: str) -> None:
        if count := int(rows.present.any(axis=1).sum()):
            _log.warning("%s: left out %d row(s), from line %d: %s", self._name, count, rows.line.min(), why)


def _check_dates_differ(stamps: list[str]) -> None:
    """Dates alone suit a daily value; several rows to a date mean that the time of day was lost."""
    for row in range(2, len(stamps)):
        if ":" in stamps[row]:
            return
        if stamps[row] == stamps[row - 1] == stamps[row - 2]:
            raise CellError(row - 2, f"several rows have the date {stamps[row]!r} and no time of day. Export both.")

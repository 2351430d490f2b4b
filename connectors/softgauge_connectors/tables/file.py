"""The samples of one file, wide or long."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from itertools import islice
from operator import itemgetter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from softgauge_connectors.samples import Samples
from softgauge_connectors.tables.clock import Rows, Series
from softgauge_connectors.tables.errors import CellError, TableError
from softgauge_connectors.tables.header import Row, describe_missing, match_places, read_table
from softgauge_connectors.tables.layout import Layout, Stamp
from softgauge_connectors.tables.numbers import find_decimal, is_ambiguous, is_number, read_numbers
from softgauge_connectors.tables.quality import is_bad
from softgauge_connectors.tables.stamps import OrderNeeded, date_part, find_date_order, has_clock, is_time
from softgauge_connectors.tables.text import open_text
from softgauge_connectors.tables.times import DAY, EXCEL_EPOCH, Times, milliseconds, read_counts, read_times, to_utc

_CELLS_IN_A_BATCH = 100_000
_DEFAULT_START = datetime(2000, 1, 1, tzinfo=UTC)
_TIME_UNITS = {"ms": 1, "s|sec(ond)?s?": 1000, "min(ute)?s?": 60_000, "h|hrs?|hours?": 3_600_000, "d|days?": DAY}

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    zone: tzinfo
    date_order: str | None = None
    decimal: str | None = None
    start: datetime | None = None


class TableFile:
    """After `batches`, `found` has the indices of the wanted columns that the file holds, and `names` all it offers."""

    def __init__(self, path: Path, name: str, wanted: Sequence[str], settings: Settings) -> None:
        self.found: set[int] = set()
        self.names: list[str] = []
        self._path, self._name, self._wanted, self._settings = path, name, wanted, settings
        self._order, self._decimal = settings.date_order, settings.decimal
        self._series: dict[Stamp | int, Series] = {}
        self._counting: dict[Stamp, tuple[int, float, bool]] = {}
        self._tags: dict[str, list[int]] = {}
        self._unsure_quality: set[str] = set()

    def batches(self) -> Iterator[Samples]:
        """The file's samples, in no particular order."""
        with open_text(self._path) as text:
            header, body = read_table(text, self._wanted)
            layout = self._layout = Layout(header, body, self._wanted)
            if layout.tag is None:
                self.found, self.names = set(layout.places), layout.names
            if layout.is_empty and (layout.places or layout.tag is not None):
                _log.warning("%s has no rows below its header.", self._name)
                return
            if layout.tag is None and not layout.places:
                missing = describe_missing(self._wanted[0], layout.names, self._wanted)
                raise TableError(f"has none of the plant's columns. {missing}")
            if not layout.stamps:
                raise TableError("has no time column. Add one, with times such as 2025-03-13 10:00:00.")
            self._decimal = self._decimal or self._find_decimal(header.separator)
            rows = layout.rows()
            while batch := list(islice(rows, 1 + _CELLS_IN_A_BATCH // len(layout.names))):
                parts = list(self._wide(batch) if layout.tag is None else self._long(batch, layout.tag))
                if parts:
                    yield Samples(*map(np.concatenate, zip(*parts, strict=True)))
        for series in self._series.values():
            yield from series.finish()
        if skipped := layout.skipped:
            _log.info(
                "%s: skipped %d row(s) of units, totals or remarks, from line %d.", self._name, len(skipped), skipped[0]
            )

    def _scan(self, places: Sequence[int]) -> Iterator[str]:
        """The cells of some columns, read afresh from the top."""
        with open_text(self._path) as text:
            for _, cells in read_table(text, self._wanted)[1]:
                yield from (cells[place] for place in places if place < len(cells))

    def _find_decimal(self, separator: str) -> str:
        layout = self._layout
        places = list(layout.places.values()) or [layout.value]
        mark, doubtful = find_decimal(cell for place in places for cell in layout.columns[place])
        if not mark:
            mark, doubtful = find_decimal(self._scan(places))
        if not mark and is_ambiguous(doubtful, separator):
            mark, _ = find_decimal(self._scan(layout.others))
            if not mark:
                raise TableError(
                    f"the number {doubtful} is ambiguous: its mark may stand before decimals or thousands. "
                    'Set files.decimal to "." or ",".'
                )
        if mark == "," or doubtful:
            _log.info("%s: the decimal mark is taken to be %r (files.decimal).", self._name, mark or ".")
        return mark or "."

    def _wide(self, batch: list[Row]) -> Iterator[Samples]:
        groups: dict[Stamp, dict[int, int]] = {}
        for index, place in self._layout.places.items():
            groups.setdefault(self._layout.stamp_of(place), {})[index] = place
        for stamp, places in groups.items():
            rows = batch
            if len(self._layout.stamps) > 1:  # one tag's columns may end before another's
                rows = [row for row in batch if any(row[1][place].strip() for place in places.values())]
            if rows:
                yield self._series_of(stamp, list(places)).add(self._read(rows, stamp, list(places.values())))

    def _long(self, batch: list[Row], tag: int) -> Iterator[Samples]:
        layout = self._layout
        groups: dict[int, list[Row]] = {}
        for row in batch:
            name = row[1][tag].strip()
            if name not in self._tags:
                self.names.append(name)
                exact = [index for index, column in enumerate(self._wanted) if column == name]
                self._tags[name] = exact or list(match_places([name], self._wanted))
            for index in self._tags[name]:
                groups.setdefault(index, []).append(row)
        self.found.update(groups)
        for index, rows in groups.items():
            read = self._read(rows, layout.stamp_of(layout.value), [layout.value])
            yield self._series_of(index, [index]).add(read)

    def _is_bad(self, flag: str, place: int) -> bool:
        verdict = is_bad(flag, "192" in self._layout.columns[place])
        if verdict is None and flag not in self._unsure_quality:
            self._unsure_quality.add(flag)
            _log.warning("%s: the quality code %s is not known, and is taken as good.", self._name, flag)
        return bool(verdict)

    def _series_of(self, key: Stamp | int, tags: list[int]) -> Series:
        if key not in self._series:
            self._series[key] = Series(tags, self._name, self._settings.zone)
        return self._series[key]

    def _read(self, rows: list[Row], stamp: Stamp, places: list[int]) -> Rows:
        with self._naming(rows, stamp.place):
            times, local = self._times(rows, stamp)
        numbers, table = [], [cells for _, cells in rows]
        for place in places:
            with self._naming(rows, place):
                numbers.append(read_numbers(list(map(itemgetter(place), table)), self._decimal))
            if (quality := self._layout.qualities.get(place)) is not None:
                flags = [cells[quality].strip() for _, cells in rows]
                verdicts = {flag: self._is_bad(flag, quality) for flag in set(flags)}
                bad = np.array([verdicts[flag] for flag in flags])
                numbers[-1][0][bad], numbers[-1][1][bad] = np.nan, True
        earlier, later = times.copy(), times
        if not self._layout.is_utc(stamp):
            earlier[local], later[local] = to_utc(times[local], self._settings.zone)
        values, present = map(np.column_stack, zip(*numbers, strict=True))
        return Rows(np.array([line for line, _ in rows]), earlier, later, values, present)

    @contextmanager
    def _naming(self, rows: list[Row], place: int) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            raise TableError(f"line {rows[error.row][0]}, column {self._layout.names[place]!r}: {error}") from None

    def _times(self, rows: list[Row], stamp: Stamp) -> tuple[Times, NDArray[np.bool_]]:
        texts = [cells[stamp.place] for _, cells in rows]
        first = self._layout.columns[stamp.place][0]
        if is_number(first) and not is_time(first):
            if stamp not in self._counting:
                self._counting[stamp] = self._find_counting(stamp, first)
            origin, unit, local = self._counting[stamp]
            if unit == DAY and local:
                _check_dates_differ(texts)
            return read_counts(texts, origin, unit), np.full(len(texts), local)
        if stamp.clock is not None:
            texts = [
                f"{date_part(text)} {row[1][stamp.clock].strip() or '?'}" for text, row in zip(texts, rows, strict=True)
            ]
        _check_dates_differ(texts)
        try:
            return read_times(texts, self._order)
        except OrderNeeded:
            self._order = find_date_order(self._scan([each.place for each in self._layout.stamps]))
        if self._order is None:
            raise CellError(
                0,
                f"the date in {texts[0]!r} is ambiguous: nothing shows whether the day or the month comes first. "
                'Set files.date_order to "dmy" or "mdy".',
            )
        _log.info("%s: dates are taken to be in the order %s (files.date_order).", self._name, self._order)
        return read_times(texts, self._order)

    def _find_counting(self, stamp: Stamp, first: str) -> tuple[int, float, bool]:
        """For a time that is a number: its origin and unit in milliseconds, and whether it is a local clock's."""
        name, start = self._layout.names[stamp.place], self._settings.start
        try:
            count = float(first.replace(",", "."))
        except ValueError:
            raise CellError(0, f"{first[:40]!r} is not a time. Write times like 2025-03-13 10:00:00.") from None
        for per_second in (1, 1e3, 1e6, 1e9):
            if 3e8 < count / per_second < 5e9:
                _log.info("%s: %r is taken as Unix time.", self._name, name)
                return 0, 1000 / per_second, False
        written = (self._layout.units[stamp.place] or re.split("[ _/]", name)[-1]).lower()
        unit = next((size for form, size in _TIME_UNITS.items() if re.fullmatch(form, written)), None)
        if unit is None and 25_569 < count < 80_000:
            _log.info("%s: %r is taken as Excel's count of days.", self._name, name)
            return milliseconds(EXCEL_EPOCH), DAY, True
        if unit is None:
            raise CellError(
                0,
                f"{first[:40]!r} is not a time. Write times like 2025-03-13 10:00:00; or for elapsed time, "
                "give its unit, as in `time [min]`, and set files.start.",
            )
        if start is None:
            _log.warning("%s: %r is elapsed time, counted from 2000-01-01. Set files.start.", self._name, name)
            start = _DEFAULT_START
        return milliseconds(start if start.tzinfo else start.replace(tzinfo=self._settings.zone)), unit, False


def _check_dates_differ(stamps: list[str]) -> None:
    """Dates alone suit a daily value; several rows to a date mean that the time of day was lost."""
    for row in range(2, len(stamps)):
        if has_clock(stamps[row]) or (is_number(stamps[row]) and not stamps[row].isdigit()):
            return
        if stamps[row] == stamps[row - 1] == stamps[row - 2]:
            raise CellError(row - 2, f"several rows have the date {stamps[row]!r} and no time of day. Export both.")

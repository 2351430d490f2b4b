"""Cells to times, and a plant's local time to UTC. All times are milliseconds since 1970."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
from numpy.typing import NDArray

from softgauge_connectors.tables.errors import CellError

Times = NDArray[np.int64]

_HOUR = 3_600_000
_EPOCH = datetime(1970, 1, 1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
# `fromisoformat` alone would also take some Unix times for dates, and 10.5 hours for 10:00:00.5.
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?(?:Z|[+-]\d\d(?::?\d\d)?)?)?")
_LOOSE_ISO = re.compile(
    r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T\s]+(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?)\s*(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)


def is_time(cell: str) -> bool:
    return _LOOSE_ISO.fullmatch(cell.strip()) is not None


def read_times(cells: Sequence[str]) -> tuple[Times, NDArray[np.bool_]]:
    """The times, and which of them are clock readings that carry no offset. The others are in UTC."""
    moments = [_read_cell(row, cell) for row, cell in enumerate(cells)]
    times = [(moment - (_UTC_EPOCH if moment.tzinfo else _EPOCH)) // _MILLISECOND for moment in moments]
    return np.array(times, np.int64), np.array([moment.tzinfo is None for moment in moments])


def _read_cell(row: int, cell: str) -> datetime:
    try:
        moment = datetime.fromisoformat(cell if _ISO.fullmatch(cell) else _tidy(cell))
    except ValueError:
        raise CellError(row, _describe_fault(cell.strip())) from None
    if not 1970 <= moment.year < 2200:
        raise CellError(row, f"{cell!r} is not between 1970 and 2200. Correct the time or remove the row.")
    return moment


def _tidy(cell: str) -> str:
    parts = _LOOSE_ISO.fullmatch(cell.strip())
    if not parts:
        raise ValueError(cell)
    year, month, day, hour, rest, offset = parts.groups("")
    return f"{year}-{month:0>2}-{day:0>2}T{hour:0>2}{rest or ':00'}{'Z' if offset.isalpha() else offset}"


def _describe_fault(text: str) -> str:
    if not text:
        return "the row has no time. Give it one, or remove the row."
    ambiguous = re.match(r"\d\d?[-/.]\d\d?[-/.]\d\d", text)
    cause = "is not an ISO 8601 time" + (", and the order of day and month can be ambiguous" if ambiguous else "")
    if is_time(text):
        cause = "is not a time that exists"
    return (
        f"{text[:40]!r} {cause}. Write times like 2025-03-13 10:00:00 or 2025-03-13T10:00:00Z, "
        "and remove rows that hold no samples."
    )


def to_utc(clock: Times, zone: tzinfo) -> tuple[Times, Times]:
    """Each clock reading in UTC, by the offset before a clock change and by the offset after it.

    The two are equal at ordinary times. The first is the earlier in an hour that the clocks repeat, and the later in
    one that they skip.
    """

    def offsets(reading: int) -> tuple[int, int]:
        moment = _EPOCH + reading * _MILLISECOND
        before, after = (zone.utcoffset(moment.replace(fold=fold)) or timedelta() for fold in (0, 1))
        return before // _MILLISECOND, after // _MILLISECOND

    hours, hour_of = np.unique(clock // _HOUR * _HOUR, return_inverse=True)
    at_start = np.array([offsets(hour) for hour in hours.tolist()], np.int64).reshape(-1, 2)
    at_end = np.array([offsets(hour + _HOUR - 1) for hour in hours.tolist()], np.int64).reshape(-1, 2)
    offset = at_start[hour_of]
    for row in np.flatnonzero((at_start != at_end).any(axis=1)[hour_of]):  # a change within the hour
        offset[row] = offsets(int(clock[row]))
    return clock - offset[:, 0], clock - offset[:, 1]


def second_pass_start(clock: Times, starts_file: bool, ends_file: bool) -> int | None:
    """Where the second pass begins among the rows of a repeated hour, oldest first. None if they do not show it."""
    change = np.diff(clock)
    back = np.flatnonzero(change < 0)
    if len(back) == 1:
        return int(back[0]) + 1
    if len(clock) == 2 and change[0] == 0:
        return 1
    if (change > 0).all() and starts_file != ends_file:
        return 0 if starts_file else len(clock)
    return None

"""Find a table's header, its separator, and the columns that are wanted."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice

from softgauge_connectors.tables.errors import TableError
from softgauge_connectors.tables.times import is_time

_SEPARATORS = ",;\t|"
_MOST_TITLE_LINES = 100
_ANY_TIME = re.compile(r"\d\S+\s+\d\d?:\d\d")


@dataclass(frozen=True)
class Header:
    line: int
    separator: str
    names: list[str]
    # For each wanted column that is here: its index among the wanted, and its place in a row.
    places: dict[int, int]


def find_header(lines: Iterator[str], wanted: Sequence[str]) -> Header:
    """Read up to the first line that names a wanted column."""
    folded = {_fold(name) for name in wanted}
    widest: list[str] = []
    for number, line in enumerate(islice(lines, _MOST_TITLE_LINES), 1):
        splits = {separator: _split(line, separator) for separator in _SEPARATORS}
        matches = {separator: sum(_fold(name) in folded for name in names) for separator, names in splits.items()}
        separator = max(splits, key=lambda separator: (matches[separator], len(splits[separator])))
        names = splits[separator]
        if matches[separator] and any(is_time(name) or _ANY_TIME.match(name) for name in names):
            raise TableError(f"line {number} has a tag's name beside a time. Export one column for each tag.")
        if matches[separator] and len(names) > 1:
            return Header(number, separator, names, _places(names, wanted))
        if not any(map(is_time, names)):
            widest = max(widest, names, key=lambda names: sum(map(bool, names)))
    if not any(widest):
        raise TableError("has no header. The first line must name the columns: the time, and one for each tag.")
    raise TableError(f"has none of the plant's columns. {describe_missing(wanted[0], widest, wanted)}")


def describe_missing(column: str, names: Sequence[str], wanted: Sequence[str]) -> str:
    """What to do about a column that is not among `names`. Another tag's column is never offered."""
    by_folded = {_fold(name): name for name in names if name}
    free = sorted(by_folded.keys() - set(map(_fold, wanted)))
    near = [name for name in free if _fold(column) in name] or get_close_matches(_fold(column), free, n=1)
    listed = ", ".join(repr(name[:60]) for name in islice(by_folded.values(), 12))
    hint = f"The nearest is {by_folded[near[0]]!r}" if near else f"The columns are {listed}"
    return (
        f"No column is called {column!r}. {hint}{', ...' if not near and len(by_folded) > 12 else ''}. "
        "Export one column for each tag, and if it has another name, give that as the tag's `column` under [tags]."
    )


def find_time_column(header: Header, first_row: Sequence[str]) -> int:
    """The place of the time in a row. With no time in the first row, the column where one was to be expected."""
    others = [place for place in range(len(header.names)) if place not in header.places.values()]
    if not others:
        raise TableError("has no time column. Add one, with times such as 2025-03-13 10:00:00.")
    cells = {place: first_row[place].strip() for place in others}
    times = [place for place in others if is_time(cells[place])]
    times = [place for place in times if ":" in cells[place]] or times
    if len(times) > 1:
        names = " and ".join(repr(header.names[place]) for place in times[:2])
        raise TableError(f"has more than one time column ({names}). Export the tags against one.")
    if times and ":" not in cells[times[0]] and any(re.match(r"\d\d?:\d\d", cell) for cell in cells.values()):
        raise TableError("has the date and the time of day in two columns. Join them, as in 2025-03-13 10:00:00.")
    named = [place for place in others if re.search("time|date", header.names[place].lower())]
    return (times or named or others)[0]


def _split(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line.replace("\ufeff", "")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells]


def _places(names: list[str], wanted: Sequence[str]) -> dict[int, int]:
    by_folded: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        by_folded.setdefault(_fold(name), []).append(place)
    exactly_wanted = set(wanted)
    places = {}
    for index, column in enumerate(wanted):
        alike = by_folded.get(_fold(column), [])
        found = [place for place in alike if names[place] == column]
        found = found or [place for place in alike if names[place] not in exactly_wanted]
        if len(found) > 1:
            raise TableError(f"has {len(found)} columns called {column!r}. Rename or remove all but one.")
        if found:
            places[index] = found[0]
    return places


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())

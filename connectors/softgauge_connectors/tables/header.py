"""Find a table's header, its separator, and the columns that are wanted."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import chain, islice

from softgauge_connectors.tables.errors import TableError
from softgauge_connectors.tables.numbers import is_number
from softgauge_connectors.tables.stamps import is_clock, is_time
from softgauge_connectors.tables.text import check_width

Row = tuple[int, list[str]]  # a line's number and its cells

_SEPARATORS = "\t;|,"
_HEAD_LINES = 200
_UNIT = re.compile(r"(.*?\S)\s*+(?:\[([^\[\]]*)\]|\(([^()]*)\))")
# Between spaces, a quoted text, a name with its unit, and a time with AM or PM each stay one cell.
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [AP]M\b)?)')
_NAME = re.compile(r'"([^"]*)"|(\S+(?: [\[(][^\])]{0,100}[\])])?)')
TAG_COLUMN = re.compile(
    r"(?i)(tag|point|item|signal|variable|sensor|parameter|channel|metric)[ _]?(name|id|path)?|name"
)
VALUE_COLUMN = re.compile(r"(?i)_?(value|val|reading|wert|messwert|valeur|valor|result)")


@dataclass(frozen=True)
class Header:
    line: int
    separator: str
    names: list[str]
    # For each wanted column that is here: its index among the wanted, and its place in a row.
    places: dict[int, int]
    units: list[str] = field(default_factory=list)  # the cells of a line of units below it

    def unit_of(self, place: int) -> str | None:
        below = self.units[place].strip("[]() ") if self.units else ""
        return split_unit(self.names[place])[1] or below.strip("-") or None

    def repeats_of(self, place: int) -> list[int]:
        """The places of all columns of this one's name."""
        return [other for other, name in enumerate(self.names) if name == self.names[place]]


def read_table(lines: Iterator[str], wanted: Sequence[str], repeats: bool = False) -> tuple[Header, Iterator[Row]]:
    """The header and the rows below it. It is the line that names most wanted columns, or else looks most like one.

    With `repeats`, a wanted name may stand above several columns.
    """
    head = list(islice(lines, _HEAD_LINES))
    usual = _usual_separator(head)
    check_width(max((len(_split(line, usual)) for line in head), default=0))
    header = _by_name(head, wanted, repeats) or _by_shape(head)
    check_width(len(header.names))
    return header, _read_rows(chain(head[header.line :], lines), header)


def _by_name(head: list[str], wanted: Sequence[str], repeats: bool) -> Header | None:
    folded = set(map(fold, wanted))
    usual = _usual_separator(head)
    best, most = None, (0, False, 0)
    for number, line in enumerate(head, 1):
        if best and _holds_samples(_split(line, best[1]), len(best[2])):
            break
        text = fold(line.replace('""', '"'))
        if not any(name in text for name in folded):
            continue
        for separator in dict.fromkeys([*_SEPARATORS, usual]):
            names = _split(line, separator)
            matches = len(folded & {spelling for name in names for spelling in spellings(name)})
            rank = (matches, separator == usual, len(names))
            is_sample = any(map(is_time, names)) or (len(names) > 1 and any(is_number(name) for name in names[-1:]))
            if matches and rank >= most and not (is_sample and matches == 1 and fold(names[-1]) not in folded):
                best, most = (number, separator, names), rank
    if best is None:
        return None
    shaped = _by_shape(head, required=False)
    if shaped.line > best[0] and any(map(TAG_COLUMN.fullmatch, shaped.names)) and most[0] == 1 < len(folded):
        return None  # a title that mentions a tag, above a row for each sample
    return Header(*best, match_places(best[2], wanted, repeats))


def _holds_samples(cells: list[str], width: int) -> bool:
    is_caption = len(cells) < 2 <= width or any(cell.endswith(":") for cell in cells[:1])
    return not is_caption and any(is_number(cell) or is_time(cell) for cell in cells)


def _usual_separator(head: list[str]) -> str:
    tail = [line.strip("\r\n") for line in head if line.strip()][-10:]
    counts = {separator: sum(len(_cells(line, separator)) > 1 for line in tail) for separator in _SEPARATORS}
    separator = max(counts, key=lambda separator: counts[separator])
    if 2 * counts[separator] >= len(tail):
        return separator
    return " " if all(len(line.split()) > 1 for line in tail[-2:]) and any(map(_all_numbers, tail)) else separator


def _all_numbers(line: str) -> bool:
    return sum(is_number(word) or is_time(word) for word in line.split()) > 1


def _by_shape(head: list[str], required: bool = True) -> Header:
    separator = _usual_separator(head)
    rows = [_split(line, separator) for line in head]
    is_data = [any(is_time(cell) for cell in row) or 2 * sum(map(is_number, row)) > len(row) for row in rows]
    widths = sorted(len(row) for row, data in zip(rows, is_data, strict=True) if data)
    width = widths[len(widths) * 3 // 4] if widths else _HEAD_LINES
    start = next((place for place, row in enumerate(rows) if is_data[place] and len(row) >= width), len(rows))
    above = [place for place in range(start) if not is_data[place] and any(rows[place]) and rows[place][0] != "TOA5"]
    if not above:
        if required:
            raise TableError("has no header. The first line must name the columns: the time, and one for each tag.")
        return Header(0, separator, [], {})

    def likeness(place: int) -> tuple[bool, int]:
        names = rows[place]
        if names[0].endswith(":"):
            return False, -_HEAD_LINES
        if separator == " ":
            has_split_time = any(is_clock(cell) for row in rows[start : start + 1] for cell in row[1:2])
            return len(names) in (width, width - has_split_time), -sum(map(is_number, names))
        # Tag names above pairs of time and value outrank the labels of those pairs.
        is_paired = len(names) > 2 and all(names[::2]) and not any(names[1::2]) and len(names) == width - 1
        return is_paired, min(width - 1, sum(map(bool, names))) + (len(names) >= width)

    place = max(above, key=likeness)
    return Header(place + 1, separator, rows[place], {})


def _read_rows(lines: Iterator[str], header: Header) -> Iterator[Row]:
    if header.separator == " ":
        for number, text in enumerate(lines, header.line + 1):
            cells = [quoted or bare for quoted, bare in _WORD.findall(text)]
            if len(cells) == len(header.names) + 1 and ":" in cells[1] and is_time(stamp := " ".join(cells[:2])):
                cells[:2] = [stamp]
            yield number, cells
        return
    reader = csv.reader(lines, delimiter=header.separator, skipinitialspace=True, strict=True)
    line = header.line + 1
    try:
        for cells in reader:
            yield line, cells
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise TableError(f"line {line} is not valid CSV: {error}. Check its quotes.") from None


def describe_missing(column: str, names: Sequence[str], wanted: Sequence[str]) -> str:
    """What to do about a column that is not among `names`. Another tag's column is never offered."""
    by_folded = {fold(name): name for name in names if name}
    free = sorted(by_folded.keys() - set(map(fold, wanted)))
    near = [name for name in free if fold(column) in name] or get_close_matches(fold(column), free, n=1)
    listed = ", ".join(repr(name[:60]) for name in islice(by_folded.values(), 12))
    hint = f"The nearest is {by_folded[near[0]][:200]!r}" if near else f"The columns are {listed}"
    return (
        f"No column is called {column!r}. {hint}{', ...' if not near and len(by_folded) > 12 else ''}. "
        "Export one column for each tag, and if it has another name, give that as the tag's `column` under [tags]."
    )


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _split(line: str, separator: str) -> list[str]:
    line = line.replace("\ufeff", "")
    if separator == " ":
        return [quoted or bare for quoted, bare in _NAME.findall(line.lstrip("#% "))]
    return trimmed(_cells(line, separator))


def trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip().strip("\ufeff\x1a") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def match_places(names: Sequence[str], wanted: Sequence[str], repeats: bool = False) -> dict[int, int]:
    by_folded: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        for spelling in spellings(name):
            by_folded.setdefault(spelling, []).append(place)
    exactly_wanted = set(wanted)
    places = {}
    for index, column in enumerate(wanted):
        alike = by_folded.get(fold(column), [])
        found = [place for place in alike if names[place] == column]
        found = found or [place for place in alike if split_unit(names[place])[0] == column]
        found = found or [place for place in alike if names[place] not in exactly_wanted]
        if len(found) > 1 and not (repeats and len({names[place] for place in found}) == 1):
            raise TableError(f"has {len(found)} columns called {column!r}. Rename or remove all but one.")
        if found:
            places[index] = found[0]
    return places


def check_same_columns(header: Header, line: int, cells: list[str]) -> None:
    """Refuse a second header that moves a wanted column, as where unlike exports were joined."""
    if not header.places or fold(cells[0]) != fold(header.names[0]):
        return
    spelt = [spellings(cell) for cell in cells]
    anywhere = set().union(*spelt)
    for place in header.places.values():
        name = spellings(header.names[place])
        if name & anywhere and not (place < len(cells) and name & spelt[place]):
            raise TableError(f"line {line} is a second header, with other columns. Save each export as its own file.")


def split_unit(name: str) -> tuple[str, str | None]:
    """DO [mg/L] as DO and mg/L. A number in brackets is part of the name."""
    parts = _UNIT.fullmatch(name)
    if not parts or (unit := (parts[2] or parts[3] or "").strip()).isdigit():
        return name, None
    return parts[1], unit or None


def spellings(name: str) -> set[str]:
    bare = fold(split_unit(name)[0])
    return {fold(name), bare, re.sub(r"[ ._]valuey?$", "", bare)}


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())

"""A whole table as cells, for data that need no time column."""

import logging
import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

from softgauge_connectors.tables.errors import TableError
from softgauge_connectors.tables.header import Header, Row, check_same_columns, describe_missing, read_table, trimmed
from softgauge_connectors.tables.numbers import find_decimal, is_ambiguous, plain
from softgauge_connectors.tables.text import open_text

_MOST_CELLS = 20_000_000
_LONGEST_UNIT = 100
_UNIT = re.compile(
    r"(?i)[\[(].*[\])]|[^\d#].*/.+|1/.+|%|°.|deg ?[cf]|s|min|h|d|k|[kmµ]?[gl]|t|m[3³]?|[mk]?(bar|pa|w)|ppm"
)

_log = logging.getLogger(__name__)


def read_cells(path: Path, wanted: list[str], repeats: bool = False) -> tuple[Header, list[Row]]:
    """The header, and each row with its line. Numbers in the wanted columns come written like 1234.5."""
    with open_text(path) as text:
        header, body = read_table(text, wanted, repeats)
        if not header.places:
            raise TableError(f"has none of the plant's columns. {describe_missing(wanted[0], header.names, wanted)}")
        filled = ((line, trimmed(cells)) for line, cells in body)
        width = len(header.names)
        padded = ((line, c + [""] * (width - len(c))) for line, c in filled if c and c != header.names)
        rows = list(islice(padded, _MOST_CELLS // width))
        if next(padded, None):
            raise TableError(f"has more than {_MOST_CELLS} cells. Remove the columns or rows that are not needed.")
    for line, cells in rows:
        if cells[0] == header.names[0]:
            check_same_columns(header, line, cells)
    places = [other for place in header.places.values() for other in header.repeats_of(place)]
    if rows and _is_units([rows[0][1][place] for place in places]):
        header = replace(header, units=rows[0][1])
        _log.info("%s: skipped the units in line %d.", path, rows.pop(0)[0])
    numbers = [cells[place] for _, cells in rows for place in places]
    marks = {find_decimal([cell])[0] for cell in numbers} - {None}
    if not marks and is_ambiguous(doubtful := find_decimal(numbers)[1], header.separator):
        marks = {find_decimal(cell for _, cells in rows for cell in cells)[0]} - {None}
        if not marks:
            raise TableError(
                f"the number {doubtful} is ambiguous: its mark may stand before decimals or thousands. "
                "Save the table with commas between the cells, and numbers like 1234.5."
            )
    if len(marks) < 2:  # with both marks, the cells stay as written and the caller refuses those in doubt
        mark = "," if "," in marks else "."
        if mark == ",":
            _log.info("%s: the decimal mark is taken to be a comma.", path)
        for _, cells in rows:
            for place in set(places):
                cells[place] = plain(cells[place], mark)
    return header, rows


def _is_units(cells: list[str]) -> bool:
    has_unit = any(len(cell) <= _LONGEST_UNIT and _UNIT.fullmatch(cell) and cell.lower() != "n/a" for cell in cells)
    return has_unit and not any(re.match(r"[-+.]?\d(?!/)", cell) for cell in cells)

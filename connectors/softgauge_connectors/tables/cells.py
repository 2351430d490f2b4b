"""A whole table as cells, for data that need no time column."""

import csv
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from softgauge_connectors.tables.errors import TableError
from softgauge_connectors.tables.header import Header, find_header
from softgauge_connectors.tables.text import open_text


def read_cells(path: Path, wanted: list[str]) -> tuple[Header, list[tuple[int, list[str]]]]:
    """The header, and each row with its line. The header is the first line that names a wanted column."""
    with open_text(path) as text:
        header = _find_header(text, wanted)
        return header, list(_read_body(text, header))


def _find_header(lines: Iterator[str], wanted: list[str]) -> Header:
    first = next(lines, "")
    # A table of samples has at least a time and a value, but here one column is enough.
    if (only := first.strip().strip('"')) in wanted:
        return Header(1, ",", [only], {wanted.index(only): 0})
    return find_header(chain([first], lines), wanted)


def _read_body(lines: Iterator[str], header: Header) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=header.separator, skipinitialspace=True, strict=True)
    line = header.line + 1
    try:
        for written in reader:
            cells = [cell.strip().strip("\ufeff\x1a") for cell in written]
            while cells and not cells[-1]:
                cells.pop()
            if cells and cells != header.names:
                yield line, cells + [""] * (len(header.names) - len(cells))
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise TableError(f"line {line} is not valid CSV: {error}. Check its quotes.") from None

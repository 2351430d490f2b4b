"""What a file offers, for whoever does not know its tags yet."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

from softgauge_connectors.tables.errors import TableError
from softgauge_connectors.tables.header import fold, read_table, split_unit
from softgauge_connectors.tables.layout import Layout
from softgauge_connectors.tables.numbers import is_number
from softgauge_connectors.tables.text import open_text


class Column(NamedTuple):
    name: str
    unit: str | None


def survey(path: Path) -> list[Column]:
    """The tags that hold numbers, under the names by which a `TableReader` reads them."""
    try:
        with open_text(path) as text:
            layout = Layout(*read_table(text, []), [])
            if not layout.stamps:
                raise TableError("has no rows with a time. Export times such as 2025-03-13 10:00:00 beside the tags.")
            columns = _wide(layout) if layout.tag is None else _long(layout, layout.tag)
        if not columns:
            raise TableError("has no column of numbers. Export a period that has data.")
    except TableError as error:
        raise TableError(f"{path}: {error}") from None
    return columns


def _wide(layout: Layout) -> list[Column]:
    qualities, repeats = set(layout.qualities.values()), Counter(layout.names)
    named = [place for place in layout.others if layout.names[place] and place not in qualities]
    unseen = set(named)
    for _, cells in layout.rows():
        unseen = {place for place in unseen if not is_number(cells[place])}
        if not unseen:
            break
    bare = {place: split_unit(layout.names[place])[0] for place in named}
    uses = Counter(map(fold, bare.values()))
    return [
        Column(bare[place] if uses[fold(bare[place])] == 1 else layout.names[place], layout.units[place])
        for place in named
        if place not in unseen and repeats[layout.names[place]] == 1
    ]


def _long(layout: Layout, tag: int) -> list[Column]:
    units = [place for place in layout.others if fold(layout.names[place]) in ("unit", "units", "uom", "einheit")]
    found: dict[str, Column] = {}
    for _, cells in layout.rows():
        if (name := cells[tag].strip()) and name not in found and is_number(cells[layout.value]):
            found[name] = Column(name, (cells[units[0]].strip() or None) if units else split_unit(name)[1])
    return list(found.values())

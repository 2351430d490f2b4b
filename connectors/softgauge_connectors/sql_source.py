"""Polls a table or a query. Each poll reads the last minutes again, for rows that were written late."""

import asyncio
import logging
import math
import time
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import sqlalchemy as sa

from softgauge_connectors.interfaces import Receiver
from softgauge_connectors.plugins import Context, WantedTag
from softgauge_connectors.sql_database import Database
from softgauge_connectors.sql_times import instants, is_repeated, position, settle, stored_like

log = logging.getLogger(__name__)

_PAGE = 20_000  # values
_MINUTE, _HOUR, _DAY = 60_000, 3_600_000, 86_400_000


class Layout(NamedTuple):
    table: str | None
    schema: str | None
    query: str | None
    time: str
    tag: str | None  # None for a column to each tag
    value: str


class _Reader:
    """The statements for one layout. Making it looks at the database."""

    def __init__(self, connection: sa.Connection, layout: Layout, tags: Sequence[WantedTag]) -> None:
        self._layout = layout
        # No row is asked for, so the type of :since does not matter yet.
        present = list(connection.execute(sa.select(sa.text("*")).select_from(self._rows([])).where(sa.false())).keys())
        wanted = [layout.tag, layout.value] if layout.tag else [tag.address for tag in tags]
        self._names = [_column_named(name, present) for name in (layout.time, *wanted)]
        self._addresses: list[str | int] = [tag.address for tag in tags]
        self.example: object = None

    def _rows(self, names: Sequence[str], since: object = None) -> sa.FromClause:
        columns: list[sa.ColumnClause[Any]] = [sa.column(name) for name in dict.fromkeys(names)]
        if self._layout.query is None:
            return sa.table(self._layout.table or "", *columns, schema=self._layout.schema)
        # The line break ends a last comment.
        query = sa.text(self._layout.query.strip().rstrip(";") + "\n")
        return query.bindparams(sa.bindparam("since", since, type_=sa.types.NullType())).columns(*columns).subquery("q")

    def _select(self, since: object) -> tuple[sa.Select[Any], sa.ColumnElement[Any]]:
        rows = self._rows(self._names, since)
        columns = [rows.c[name] for name in self._names]
        select = sa.select(*columns)
        return select.where(columns[1].in_(self._addresses)) if self._layout.tag else select, columns[0]

    def newest(self, connection: sa.Connection) -> int | None:
        """The position of the newest row, if there is any."""
        answered = False
        # Until a row shows the column's type, :since is tried as a date and as a number.
        for beginning in ("1970-01-02", 0):
            rows = self._rows(self._names, beginning)
            columns = [rows.c[name] for name in self._names[:2]]
            some = sa.select(*columns).where(*(c.is_not(None) for c in columns[: 2 if self._layout.tag else 1]))
            try:
                if row := connection.execute(some.limit(1)).first():
                    break
                answered = True
            except sa.exc.DBAPIError as error:
                if error.connection_invalidated or (beginning == 0 and not answered):
                    raise
                connection.rollback()
        else:
            return None
        position(row[0])
        self.example = row[0]
        if self._layout.tag and isinstance(row[1], int):
            self._addresses = [int(address) for address in self._addresses if str(address).isdecimal()]
        select, times = self._select(stored_like(self.example, _DAY))
        newest = connection.scalar(select.with_only_columns(sa.func.max(times)).where(times <= self._horizon()))
        return None if newest is None else position(newest)

    def page(self, connection: sa.Connection, floor: int, start: object, size: int) -> Sequence[Sequence[Any]]:
        # A second early, in case the query says > rather than >=.
        select, times = self._select(stored_like(self.example, floor - 1000))
        first = stored_like(self.example, floor) if start is None else start
        return connection.execute(
            select.where(times >= first, times <= self._horizon()).order_by(times).limit(size)
        ).all()

    def _horizon(self) -> object:
        """One row dated years ahead would otherwise make all later ones seem old."""
        return stored_like(self.example, _now() + _DAY)


def _column_named(name: str, present: list[str]) -> str:
    alike = [column for column in present if column.casefold() == name.casefold()]
    if name not in alike and len(alike) != 1:
        raise LookupError(f"there is no column {name!r}, only {', '.join(present[:20])}")
    return name if name in alike else alike[0]


def _now() -> int:
    return time.time_ns() // 1_000_000


def _number(stored: Any) -> float:
    try:
        number = float(stored)
    except (TypeError, ValueError, OverflowError):
        return math.nan
    return number if math.isfinite(number) else math.nan


class SqlSource:
    def __init__(self, database: Database, layout: Layout, context: Context, history: int, poll: float) -> None:
        self._database, self._layout, self._context = database, layout, context
        self._history, self._poll = history, poll
        self._overlap = max(2 * context.lateness, _MINUTE)
        self._page = _PAGE if layout.tag else max(_PAGE // len(context.tags), 2)
        self._places: dict[str, list[int]] = {}
        for tag in context.tags:
            self._places.setdefault(tag.address, []).append(tag.place)
        # Some databases match names whatever their case.
        self._places = {address.casefold(): places for address, places in self._places.items()} | self._places
        self._reader: _Reader | None = None
        self._floor = 0  # the position before which no row is read again
        self._seen: dict[tuple[object, ...], int] = {}  # the position of each sample delivered since the floor
        self._said_empty = False

    @property
    def connected(self) -> bool:
        return self._database.connected

    def deliver_to(self, receiver: Receiver) -> None:
        self._receiver = receiver

    async def run(self) -> None:
        self._context.catching_up(True)
        try:
            while True:
                try:
                    if reader := self._reader or await self._begin():
                        await self._read_new_rows(reader)
                except Exception as error:  # drivers raise kinds of their own
                    self._context.catching_up(True)
                    await self._database.recover_from(error)
                else:
                    self._database.note_success()
                    self._context.catching_up(False)
                    await asyncio.sleep(self._poll)
        finally:
            self._database.close()

    async def _begin(self) -> _Reader | None:
        reader = await self._database.call(lambda connection: _Reader(connection, self._layout, self._context.tags))
        newest = await self._database.call(reader.newest)
        if newest is not None:
            self._reader, self._floor = reader, newest - self._history
        elif not self._said_empty:
            self._said_empty = True
            log.warning("%s: no row has any of the tags yet. Check each tag's `address`.", self._database.key)
        return self._reader

    async def _read_new_rows(self, reader: _Reader) -> None:
        start, size = None, self._page
        while True:
            rows = await self._database.call(partial(reader.page, floor=self._floor, start=start, size=size))
            more = len(rows) == size
            if self._deliver(rows, before_more=more):
                self._move_floor()
            if not more:
                return
            # The next page starts at the last time, not after it: more rows may share it.
            size = 2 * size if rows[0][0] == rows[-1][0] else self._page
            start = rows[-1][0]

    def _deliver(self, rows: Sequence[Sequence[Any]], before_more: bool) -> bool:
        """Whether any sample was new."""
        fresh, now, known = [], _now(), len(self._seen)
        for stored, *cells in rows:
            try:
                at, candidates = position(stored), instants(stored, self._context.zone)
            except ValueError as error:
                if (stored,) not in self._seen:
                    self._seen[(stored,)] = self._floor + _DAY
                    self._receiver.refuse("time", f"in {self._database.key}, {error}. Mend the row.")
                continue
            for place, cell in self._values(cells) if at >= self._floor else ():
                # In a repeated hour, only the value tells a new row from the one of an hour before.
                key = (candidates, place, repr(cell) if len(candidates) > 1 else None)
                if key in self._seen:
                    continue
                self._seen[key] = at
                if (instant := settle(candidates, now)) is not None:
                    fresh.append((instant, place, _number(cell)))
                else:
                    detail = f"{stored} came twice as the clocks changed. Store times in UTC or with their offset."
                    self._receiver.refuse("time", f"in {self._database.key}, {detail}")
        if fresh and before_more:
            self._context.catching_up(True)
        for instant, place, value in sorted(fresh, key=lambda sample: sample[0]):
            self._receiver.accept(place, instant, value)
        return len(self._seen) > known

    def _values(self, cells: Sequence[Any]) -> list[tuple[int, Any]]:
        if self._layout.tag is None:
            return [(tag.place, cell) for tag, cell in zip(self._context.tags, cells, strict=True) if cell is not None]
        address = str(cells[0]).rstrip()  # CHAR columns are padded
        return [(place, cells[1]) for place in self._places.get(address) or self._places.get(address.casefold(), [])]

    def _move_floor(self) -> None:
        newest = max((at for key, at in self._seen.items() if len(key) > 1), default=self._floor)
        floor = newest - self._overlap
        if is_repeated(newest, self._context.zone) or is_repeated(floor, self._context.zone):
            floor -= _HOUR  # the next rows may be dated an hour back
        self._floor = max(self._floor, floor)
        self._seen = {key: at for key, at in self._seen.items() if at >= self._floor}

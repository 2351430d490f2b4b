"""Several files as one run of samples in time order."""

import logging
from collections.abc import Iterator, Sequence
from datetime import datetime, tzinfo
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Self

import numpy as np

from softgauge_connectors.samples import Samples
from softgauge_connectors.tables.errors import TableError
from softgauge_connectors.tables.file import Settings, TableFile
from softgauge_connectors.tables.header import describe_missing
from softgauge_connectors.tables.ordering import TimeOrder
from softgauge_connectors.tables.text import rereadable

_BYTES_IN_MEMORY = 16 << 20

_log = logging.getLogger(__name__)


class TableReader:
    """`add` each file, then take the `samples`. A fault anywhere is thus found before any sample is used.

    A sample's tag is the index of its column in `columns`. `zone` is for times that carry no offset.
    `date_order` (dmy, mdy or ymd) and `decimal` decide what a file cannot show; `start` is when elapsed time is 0.
    """

    def __init__(
        self,
        columns: Sequence[str],
        zone: tzinfo,
        *,
        date_order: str | None = None,
        decimal: str | None = None,
        start: datetime | None = None,
    ) -> None:
        self._columns = columns
        self._settings = Settings(zone, date_order, decimal, start)
        self._parking = SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115 - closed by __exit__
        self._order = TimeOrder(self._parking)
        self._files: list[str] = []
        self._names: list[str] = []
        self._found: set[int] = set()
        self._numbers = np.zeros(len(columns), np.int64)
        self._words = np.zeros(len(columns), np.int64)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._parking.close()

    @property
    def count(self) -> int:
        """How many samples have been read."""
        return self._order.count

    def add(self, path: Path, name: str | None = None) -> None:
        """Read a file. Messages call it `name`, by default its path."""
        name = name or str(path)
        try:
            with rereadable(path) as source:
                file = TableFile(source, name, self._columns, self._settings)
                for batch in file.batches():
                    self._order.add(batch)
                    bad = np.isnan(batch.value)
                    self._words += np.bincount(batch.tag[bad], minlength=len(self._columns))
                    self._numbers += np.bincount(batch.tag[~bad], minlength=len(self._columns))
        except TableError as error:
            raise TableError(f"{name}: {error}") from None
        self._files.append(name)
        self._found.update(file.found)
        self._names += file.names

    def samples(self) -> Iterator[Samples]:
        """All that was read, in batches, in time order."""
        files = ", ".join(self._files[:3]) + (", ..." if len(self._files) > 3 else "")
        for index, column in enumerate(self._columns):
            if index not in self._found:
                raise TableError(f"{files}: {describe_missing(column, self._names, self._columns)}")
        if not self._numbers.any():
            raise TableError(f"{files}: there is no number in the plant's columns. Export a period that has data.")
        for index in np.flatnonzero(self._numbers == 0).tolist():
            holds = "only words; write on and off as 1 and 0" if self._words[index] else "no values"
            _log.warning("%s: column %r holds %s.", files, self._columns[index], holds)
        return iter(self._order)

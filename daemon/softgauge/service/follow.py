"""The engine over one file that keeps growing."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

from softgauge.engine.records import Record
from softgauge.service.logs import LimitedLog
from softgauge.service.replay import Replay
from softgauge_connectors.file_table import GrowingTable
from softgauge_connectors.tables import TableReader

_log = logging.getLogger(__name__)


def follow(run: Replay, path: Path, stopped: Callable[[], bool]) -> Iterator[list[Record]]:
    """The records as they arise. `stopped` pauses between two looks at the file, and says whether to end."""
    columns = [run.plant.tag(tag).column or tag for tag in run.engine.tags]
    zone, log = ZoneInfo(run.plant.plant.timezone), LimitedLog(_log)
    reader = partial(TableReader, columns, zone, **run.plant.files.model_dump())
    table = GrowingTable(path, reader, zone, lambda why: log.warn("unreadable", why))
    last, waiting = False, False
    with closing(table):
        while True:
            try:
                for batch in table.read():
                    run.samples += len(batch.time)
                    yield run.engine.feed(*batch)
                waiting = False
            except OSError as error:
                if not waiting:
                    _log.warning("Waiting for %s: %s.", path, error.strerror)
                waiting = True
            if last:
                break
            last = stopped()
    yield run.engine.flush()

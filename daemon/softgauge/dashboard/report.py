"""`replay --report`: the dashboard's views of a past period, in one file."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from softgauge.dashboard.board import Board
from softgauge.dashboard.page import standalone
from softgauge.dashboard.views import Page, Views
from softgauge.engine.engine import Engine
from softgauge.engine.records import Record, to_json
from softgauge.store.archive import Archive
from softgauge.store.store import Position, Store

# These keep the file small enough to mail.
_POINTS_IN_ALL, _MOST_POINTS, _FEWEST_POINTS = 40_000, 10_000, 50
_MOST_FITS = 100
_MOST_ALARM_RECORDS = 5000


class Report:
    def __init__(self, engine: Engine, store: Store) -> None:
        self._engine, self._store, self._board = engine, store, Board()

    def add(self, records: Sequence[Record]) -> None:
        self._store.commit(Position(), [(record, to_json(record)) for record in records], None)
        for record in records:
            self._board.pin(record)

    def html(self) -> str:
        plant = self._engine.plant
        views = Views(plant, self._board, Archive(self._store.folder), lambda: self._engine, None)
        points = min(max(_POINTS_IN_ALL // (len(plant.estimator) + len(plant.balance)), _FEWEST_POINTS), _MOST_POINTS)
        answers: dict[str, Any] = {
            "plant": views.plant() | {"problem": None, "commands": "off"},
            "estimators": views.listing("estimate", Page()),
            "balances": views.listing("balance", Page()),
            "tags": views.listing("tag", Page()),
            "alarms": views.alarms(),
            "alarms/history": views.alarm_history("", None, _MOST_ALARM_RECORDS),
        }
        for rank, name in enumerate(item["name"] for item in answers["estimators"]["items"]):
            answers[f"estimators/{name}"] = views.estimator(name) | ({} if rank < _MOST_FITS else {"fit": None})
            answers[f"history/estimate/{name}"] = views.history("estimate", name, None, None, points)
        for name in plant.balance:
            answers[f"balances/{name}"] = views.balance(name)
            answers[f"history/balance/{name}"] = views.history("balance", name, None, None, points)
        return standalone(f"{plant.plant.name}: Softgauge report", answers)


@contextmanager
def open_report(engine: Engine) -> Iterator[Report]:
    """Its records wait on the disk, so that a long period takes no more memory than a short one."""
    with TemporaryDirectory(prefix="softgauge-report-") as folder, closing(Store(Path(folder))) as store:
        yield Report(engine, store)

"""The newest record of each estimator, balance and alarm, and counts of all that have been made."""

import json
from collections import Counter

from softgauge.engine.records import Record
from softgauge.plant import Plant
from softgauge.store.store import Store


class Board:
    def __init__(self) -> None:
        self.newest: dict[tuple[str, str], Record] = {}  # by kind and source
        self.alarms: dict[tuple[str, str], Record] = {}  # by source and name
        self.made: Counter[str] = Counter()  # by kind
        self.raised: Counter[str] = Counter()  # by priority

    def pin(self, record: Record) -> None:
        if record["kind"] == "alarm":
            self.alarms[record["source"], record["name"]] = record
        elif record["kind"] != "probe":
            self.newest[record["kind"], record["source"]] = record

    def count(self, record: Record) -> None:
        self.made[record["kind"]] += 1
        if record.get("event") == "raised":
            self.raised[record["priority"]] += 1


def stored_newest(plant: Plant, store: Store) -> list[tuple[Record, str]]:
    """What the board showed when the service last ran, each with its JSON."""
    until = store.position("records").time
    sources = [*(("estimate", name) for name in plant.estimator), *(("balance", name) for name in plant.balance)]
    texts = [*(store.newest(kind, source, until) for kind, source in sources), *store.alarms()]
    with store.interpreting():
        return [(json.loads(text), text) for text in texts if text]


def path_of(record: Record) -> tuple[str, ...]:
    return (record["kind"], record["source"], *([record["name"]] if record["kind"] == "alarm" else []))

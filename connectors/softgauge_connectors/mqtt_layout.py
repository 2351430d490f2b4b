"""Where a message keeps each tag's value, time and quality."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import Any, NamedTuple

from softgauge_connectors.mqtt_topics import Pick
from softgauge_connectors.payloads import SHAPES, PayloadError, is_good, parse, read_time, read_value, shown

_NAMES = ("name", "id", "tag", "tagname")
_WRAPPERS = ("values", "metrics", "fields", "data")
_FIELDS = {"value", "v", "time", "timestamp", "ts", "t", "quality", "q", "unit", *_NAMES}
_DEEPEST = 6
_INDEX = re.compile(r"\[(\d+)\]")

_Objects = tuple[dict[str, Any], ...]  # those around an item, innermost first


class _Found(NamedTuple):
    item: Any
    around: _Objects


class Sample(NamedTuple):
    place: int
    time: int | None  # Unix ms, if the message gives one
    value: float  # NaN for bad quality


class NoTagError(PayloadError):
    """A message that holds none of the tags looked for."""


@dataclass(frozen=True)
class Layout:
    zone: tzinfo = UTC  # of times that carry no offset
    time_path: str | None = None
    quality_path: str | None = None
    good_quality: Sequence[int] | None = None

    def read(self, payload: bytes, picks: Sequence[Pick], arrival: int) -> tuple[list[Sample], list[PayloadError]]:
        """The samples, oldest first, and the faults. One tag's fault does not cost the others their samples."""
        try:
            contents = _Contents(parse(payload))
        except PayloadError as error:
            return [], [error]
        samples: list[Sample] = []
        faults: list[PayloadError] = []
        for pick in picks:
            own = []
            for found in contents.of(pick):
                try:
                    own.append(self._sample(pick.route.place, found, arrival))
                except PayloadError as error:
                    faults.append(PayloadError(error.reason, f"for {pick.route.name}, {error}"))
            if len(own) > 1 and len({(time, repr(value)) for _, time, value in own}) > len({s.time for s in own}):
                detail = f"{pick.route.name} has several values for one time. Send it once, or give the tag a `path`."
                faults.append(PayloadError("payload", detail))
            else:
                samples += own
        if not samples and not faults:
            wanted = ", ".join(pick.route.path or pick.route.name for pick in picks[:3])
            cure = SHAPES if picks[0].named_by_topic else "Send it by that name, or set the tag's `address` or `path`."
            faults.append(NoTagError("payload", f"{shown(payload)} has no value for {wanted}. {cure}"))
        return sorted(samples, key=lambda sample: arrival if sample.time is None else sample.time), faults

    def _sample(self, place: int, found: _Found, arrival: int) -> Sample:
        item, around = found
        if isinstance(item, dict) and (key := _value_key(item)):
            item, around = item[key], (item, *around)
        stamp = _nearest(around, self.time_path, ("time", "timestamp", "ts"), "t")
        time = None if stamp is None else read_time(stamp, arrival, self.zone)
        good = is_good(_nearest(around, self.quality_path, ("quality",), "q"), self.good_quality)
        return Sample(place, time, read_value(item) if good else math.nan)


class _Contents:
    """A message's values, by the name that it gives them."""

    def __init__(self, message: Any) -> None:
        self._message = message
        self._keyed: dict[str, list[_Found]] = {}
        self._labelled: list[_Found] = []
        self._unnamed: list[_Found] = []
        if isinstance(message, dict) or (isinstance(message, list) and any(isinstance(m, dict) for m in message)):
            self._gather(message, (), 0)
        else:
            self._unnamed.append(_Found(message, ()))

    def of(self, pick: Pick) -> list[_Found]:
        if pick.route.path:
            found = _follow(self._message, pick.route.path)
            return [found] if found else []
        if named := self._keyed.get(pick.route.name):
            return named
        if pick.named_by_topic and len(self._labelled) == 1 and not self._unnamed:
            return self._labelled
        return self._unnamed if pick.takes_unnamed else []

    def _gather(self, node: Any, around: _Objects, depth: int) -> None:
        if depth > _DEEPEST:
            return
        if isinstance(node, list):
            for item in node:
                self._gather(item, around, depth + 1)
        elif isinstance(node, dict) and _value_key(node) and not _keyed_by_tag(node):
            self._note_record(node, around)
        elif isinstance(node, dict):
            for key, item in node.items():
                if key.lower() in _WRAPPERS and isinstance(item, dict | list):
                    self._gather(item, (node, *around), depth + 1)
                else:
                    self._keyed.setdefault(key, []).append(_Found(item, (node, *around)))

    def _note_record(self, record: dict[str, Any], around: _Objects) -> None:
        found = _Found(record, around)
        # Telegraf has the name beside the object `fields`, which holds the value.
        labelled = around[0] if around and around[0].get("fields") is record else record
        labels = [label for key, label in labelled.items() if key.lower() in _NAMES and isinstance(label, str | int)]
        for label in set(map(str, labels)):
            self._keyed.setdefault(label, []).append(found)
        for key, item in record.items():
            if key.lower() not in _FIELDS:
                self._keyed.setdefault(key, []).append(_Found(item, (record, *around)))
        (self._labelled if labels else self._unnamed).append(found)


def _keyed_by_tag(node: dict[str, Any]) -> bool:
    """Whether `v` is one tag among others, as a speed may be, and not short for `value`."""
    keys = {key.lower() for key in node}
    return _value_key(node) == "v" and keys.isdisjoint(_NAMES) and not keys <= _FIELDS


def _value_key(node: dict[str, Any]) -> str | None:
    return next((key for key in ("value", "Value", "VALUE", "v") if key in node), None)


def _nearest(around: _Objects, path: str | None, keys: Sequence[str], short: str) -> Any:
    """A value's own time or quality comes before that of the whole message."""
    if path:
        for node in around:
            if found := _follow(node, path):
                return found.item
    for node in around:
        for key in keys:
            for spelling in (key, key.title(), key.upper()):
                if node.get(spelling) is not None:
                    return node[spelling]
        if "v" in node and short in node and not _keyed_by_tag(node):
            return node[short]
    return None


def _follow(node: Any, path: str) -> _Found | None:
    return next(_walk(node, _INDEX.sub(r".\1", path.removeprefix("$.")).lstrip(".").split("."), ()), None)


def _walk(node: Any, steps: list[str], around: _Objects) -> Iterator[_Found]:
    if not steps:
        yield _Found(node, around)
    elif isinstance(node, list) and steps[0].isdecimal() and int(steps[0]) < len(node):
        yield from _walk(node[int(steps[0])], steps[1:], around)
    elif isinstance(node, dict):
        # A key may have dots of its own, as FIT-101.PV has.
        for count in range(len(steps), 0, -1):
            if (key := ".".join(steps[:count])) in node:
                yield from _walk(node[key], steps[count:], (node, *around))

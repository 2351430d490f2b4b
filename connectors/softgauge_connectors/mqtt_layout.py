"""Where a message keeps each tag's value, time and quality."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from itertools import islice
from typing import Any, NamedTuple

from softgauge_connectors.mqtt_topics import Pick
from softgauge_connectors.payloads import (
    MOST_SAMPLES,
    SHAPES,
    PayloadError,
    is_good,
    parse,
    read_time,
    read_value,
    shown,
)

log = logging.getLogger(__name__)

_NAMES = ("name", "id", "tag", "tagname")
_WRAPPERS = ("values", "metrics", "fields", "data")
_FIELDS = {"value", "v", "time", "timestamp", "ts", "t", "quality", "q", "unit", *_NAMES}
_USUAL_NAMES = {spelling for name in _NAMES for spelling in (name, name.title(), name.upper())} | {"tagName", "TagName"}
_WIDEST_RECORD = 32
_DEEPEST = 6
_USUAL_FIELDS = {
    "time_path": (("time", "timestamp", "ts"), "t", "the time of arrival counts"),
    "quality_path": (("quality",), "q", "the value counts as good"),
}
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
    # The settings whose path has been found, or warned of.
    _settled: set[str] = field(default_factory=set, init=False, compare=False, repr=False)

    def read(self, payload: bytes, picks: Sequence[Pick], arrival: int) -> tuple[list[Sample], list[PayloadError]]:
        """The samples, oldest first, and the faults. One tag's fault does not cost the others their samples."""
        try:
            message = parse(payload)
        except PayloadError as error:
            return [], [error]
        if sample := self._plain_sample(message, picks, arrival):
            return [sample], []
        contents = _Contents(message)
        finds = [contents.of(pick) for pick in picks]
        if (count := sum(map(len, finds))) > MOST_SAMPLES:
            detail = f"{count} samples in one message is over the limit of {MOST_SAMPLES}. Send smaller batches."
            return [], [PayloadError("payload", detail)]
        samples: list[Sample] = []
        faults: list[PayloadError] = []
        for pick, own_finds in zip(picks, finds, strict=True):
            own = []
            for found in own_finds:
                try:
                    own.append(self._sample(pick, found, arrival))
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

    def _plain_sample(self, message: object, picks: Sequence[Pick], arrival: int) -> Sample | None:
        """A short cut for the commonest messages on a tag's own topic: a number, or a time, a value and a quality."""
        if len(picks) != 1 or self.time_path or self.quality_path:
            return None
        route, _, takes_unnamed = picks[0]
        if route.path or not takes_unnamed:
            return None
        try:
            if isinstance(message, dict) and len(message) == 2 + ("quality" in message):
                time, value = read_time(message["time"], arrival, self.zone), read_value(message["value"])
                good = is_good(message.get("quality"), self.good_quality)
                return Sample(route.place, time, value if good else math.nan)
            return Sample(route.place, None, read_value(message)) if isinstance(message, str) else None
        except (KeyError, PayloadError):
            return None

    def _sample(self, pick: Pick, found: _Found, arrival: int) -> Sample:
        item, around = found
        if isinstance(item, dict) and (key := _value_key(item)):
            item, around = item[key], (item, *around)
        stamp = self._field(pick, around, "time_path", self.time_path)
        time = None if stamp is None else read_time(stamp, arrival, self.zone)
        good = is_good(self._field(pick, around, "quality_path", self.quality_path), self.good_quality)
        return Sample(pick.route.place, time, read_value(item) if good else math.nan)

    def _field(self, pick: Pick, around: _Objects, setting: str, path: str | None) -> Any:
        """A value's own time or quality comes before that of the whole message."""
        keys, short, otherwise = _USUAL_FIELDS[setting]
        if not path:
            return _nearest(around, keys, short)
        for node in around:
            if found := _follow(node, path):
                self._settled.add(setting)
                return found.item
        usual = _nearest(around, keys, short)
        # Not a refusal, as the path may be for some of a plant's gateways only.
        if setting not in self._settled:
            self._settled.add(setting)
            instead = otherwise if usual is None else f"its field with {shown(usual)} counts"
            fields = ", ".join(map(shown, islice((key for node in around for key in node), 12))) or "none"
            log.warning(
                "mqtt.%s %r is not in a message for %s, so %s. Correct the path if it should be. The fields are: %s.",
                *(setting, path, pick.route.name, instead, fields),
            )
        return usual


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
    if _value_key(node) != "v":
        return False
    if len(node) > _WIDEST_RECORD:  # asked for each sample inside, so it must not go through all the keys
        return not any(name in node for name in _USUAL_NAMES)
    keys = {key.lower() for key in node}
    return keys.isdisjoint(_NAMES) and not keys <= _FIELDS


def _value_key(node: dict[str, Any]) -> str | None:
    return next((key for key in ("value", "Value", "VALUE", "v") if key in node), None)


def _nearest(around: _Objects, keys: Sequence[str], short: str) -> Any:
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

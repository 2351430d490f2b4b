"""Whether an estimator would see trouble now, and by which of its values. No alarm means little where it would not."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from softgauge.dashboard.fouling import LOSS, RATE, has_clear_loss
from softgauge.engine.records import Record

SIGHTS = ("expired", "blind", "waiting", "learning", "partial", "watching")  # worst first

# A status does not tell a value that time alone will bring from one that needs help. Its reason does.
_LEARNING = ("is still learning", "is learning", "no baseline yet", "is still filling")


class Sight(NamedTuple):
    name: str
    about: str | None = None  # the value whose reason explains it
    reason: str | None = None


class Watcher(NamedTuple):
    """An estimator as it stands."""

    name: str
    state: str
    alarm: str | None
    record: Record | None
    usual: Sequence[str]


def stand_in(record: Record, usual: Sequence[str]) -> str | None:
    """The value to show while the first has no number: one that is judged against what is usual."""
    values = record["values"]
    if not values or next(iter(values.values()))["value"] is not None:
        return None
    return next((name for name in usual if name in values), None)


def sight_of(record: Record | None, state: str, usual: Sequence[str]) -> Sight:
    if record is None or state == "expired":
        return Sight(state)
    values = record["values"]
    if not values:
        return Sight("watching")
    first = next(iter(values))
    guards = [name for name in (*usual, first) if name in values]
    for name in (*guards, LOSS):
        reason = values.get(name, {}).get("reason")
        if reason and any(words in reason for words in _LEARNING):
            return Sight("learning", name, reason)
    if all(values[name]["status"] != "ok" for name in guards):
        return Sight("blind", guards[0], values[guards[0]].get("reason"))
    # Where there is a level, or lately was one, an operator would believe that the loss is watched too.
    has_level = values[first]["value"] is not None or values.get(RATE, {}).get("status") == "ok"
    if has_level and LOSS in values and values[LOSS]["value"] is None:
        return Sight("partial", LOSS, values[LOSS].get("reason"))
    return Sight("watching")


def survey(watchers: Iterable[Watcher]) -> dict[str, Any]:
    """How many would see trouble, the first of each kind that would not, and the losses that no alarm tells of."""
    sights: Counter[str] = Counter()
    stand_ins: Counter[str] = Counter()
    examples: dict[str, dict[str, Any]] = {}
    losses = []
    for name, state, alarm, record, usual in watchers:
        sight, about, reason = sight_of(record, state, usual)
        sights[sight] += 1
        if sight != "watching" and sight not in examples:
            examples[sight] = {"name": name, "time": record and record["time"], "about": about, "reason": reason}
        if record and sight == "watching" and (other := stand_in(record, usual)):
            stand_ins[other] += 1
        if record and sight != "expired" and not alarm and has_clear_loss(record):
            losses.append(name)
    return {
        "sights": dict(sights),
        "stand_ins": dict(stand_ins),
        "unwatched": [{"sight": s, "count": sights[s], **examples[s]} for s in SIGHTS if s in examples],
        "losses": {"name": losses[0], "count": len(losses)} if losses else None,
    }

"""Which alarms concern which estimator, balance or tag, and which matter most."""

from collections import defaultdict
from collections.abc import Iterable

from softgauge.engine.alarms.names import kind_of_source
from softgauge.engine.records import Record, time_of
from softgauge.plant import Plant

Subject = tuple[str, str]  # `estimate`, `balance` or `tag`, and its name

PRIORITIES = ("high", "medium", "low", None)


def is_open(alarm: Record) -> bool:
    return bool(alarm["active"] and not alarm["shelved_until"])


def upsets(alarms: Iterable[Record]) -> list[Record]:
    """The open alarms, less those that are folded under one that asks for as much attention."""
    by_id = {alarm["id"]: alarm for alarm in alarms if is_open(alarm)}

    def is_folded(alarm: Record) -> bool:
        first = by_id.get(alarm.get("folded_under"))
        return (
            first is not None
            and PRIORITIES.index(first["priority"]) <= PRIORITIES.index(alarm["priority"])
            and (alarm["acknowledged"] or not first["acknowledged"])
        )

    return [alarm for alarm in by_id.values() if not is_folded(alarm)]


def worst_first(alarms: Iterable[Record]) -> list[Record]:
    return sorted(
        alarms,
        key=lambda a: (
            not a["active"],
            bool(a["shelved_until"]),
            a["active"] and (a["acknowledged"], PRIORITIES.index(a["priority"])),
            -time_of(a["time"]),
        ),
    )


class Concerns:
    def __init__(self, plant: Plant) -> None:
        self._plant_name = plant.plant.name
        self.tags_of: dict[Subject, list[str]] = {
            ("estimate", name): [*plant.tags_behind(name)] for name in plant.estimator
        }
        self.tags_of |= {("balance", name): balance.tags() for name, balance in plant.balance.items()}
        self.users_of: dict[str, list[Subject]] = defaultdict(list)
        for subject, tags in self.tags_of.items():
            for tag in tags:
                self.users_of[tag].append(subject)

    def subjects(self, alarm: Record) -> set[Subject]:
        """None for an alarm of the whole plant."""
        kind = kind_of_source(alarm["name"])
        if kind == "plant":
            return set()
        users = (subject for tag in alarm["tags"] for subject in self.users_of.get(tag, ()))
        return {(kind, alarm["source"]), *(("tag", tag) for tag in alarm["tags"]), *users}

    def by_subject(self, alarms: Iterable[Record]) -> dict[Subject, list[Record]]:
        """The active alarms, worst first."""
        found = defaultdict(list)
        for alarm in worst_first(alarm for alarm in alarms if alarm["active"]):
            for subject in self.subjects(alarm):
                found[subject].append(alarm)
        return dict(found)

    def possible_sources(self, subject: Subject) -> set[str]:
        """The sources whose alarms may concern it."""
        tags = self.tags_of[subject]
        balances = (name for tag in tags for kind, name in self.users_of[tag] if kind == "balance")
        return {subject[1], self._plant_name, *tags, *balances}


def highest_priority(alarms: Iterable[Record]) -> str | None:
    return min((alarm["priority"] for alarm in alarms if is_open(alarm)), key=PRIORITIES.index, default=None)

"""Records and arrays as the columns that a chart draws."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from softgauge.engine.records import Record, time_of, verdict

_NUMBERS = {"estimate": ("value", "low", "high"), "balance": ("value", "se", "measured")}


def rounded(values: Iterable[float | None]) -> list[float | None]:
    """Seven digits are beyond any meter, and less than half the text."""
    return [float(f"{value:.7g}") if value is not None and math.isfinite(value) else None for value in values]


def as_columns(kind: str, records: Sequence[Record]) -> dict[str, Any]:
    """The newest record says which values there are. An older one, of another plant file, may lack one or its unit."""
    newest = records[-1] if records else {}
    values = {}
    reasons: dict[str, int] = {}  # each is long and recurs, so it is given once, and then by its place
    for name, last in newest.get("values", {}).items():
        entries = [record["values"].get(name, {}) for record in records]
        entries = [entry if entry.get("unit") == last["unit"] else {} for entry in entries]
        numbers = (*_NUMBERS[kind], *(["truth"] if "truth" in last else []))
        columns = values[name] = {
            "unit": last["unit"],
            **{field: rounded(entry.get(field) for entry in entries) for field in numbers},
            "status": [entry.get("status", "unobservable") for entry in entries],
            "reason": [reasons.setdefault(e["reason"], len(reasons)) if "reason" in e else None for e in entries],
        }
        if kind == "balance":
            columns["suspect"] = [name in record["suspects"] for record in records]
    return {
        "time": [time_of(record["time"]) for record in records],
        "passed": [verdict(record) for record in records],
        "values": values,
        "reasons": list(reasons),
        "constants": {
            name: rounded(record["constants"].get(name) for record in records) for name in newest.get("constants", ())
        },
    }


def occurrences(alarms: Iterable[Record], start: int, end: int) -> list[dict[str, Any]]:
    """From alarm records, oldest first: each occurrence that was active at some time in the period."""
    found: dict[str, dict[str, Any]] = {}
    for alarm in alarms:
        # Retention may have dropped the record that raised it, but the id ends in that time.
        entry = found.setdefault(alarm["id"], {"raised": time_of(alarm["id"].rpartition("/")[2]), "cleared": None})
        if alarm["active"] or "id" not in entry:
            entry |= {field: alarm[field] for field in ("id", "source", "name", "about", "priority", "message")}
            entry |= {"details": alarm.get("details", {}), "folded_under": alarm.get("folded_under")}
        if not alarm["active"] and entry["cleared"] is None:
            entry["cleared"] = time_of(alarm["time"])
    return [e for e in found.values() if e["raised"] <= end and (e["cleared"] is None or e["cleared"] >= start)]

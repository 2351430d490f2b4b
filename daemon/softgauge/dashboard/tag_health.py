"""Each tag's last good value, its age and its health."""

import math
from collections.abc import Sequence
from typing import Any

from softgauge.engine.arrivals import NEVER
from softgauge.engine.engine import Engine
from softgauge.engine.records import Record, iso, number

STATES = ("frozen", "out_of_range", "bad_quality", "stale", "suspect", "silent", "waiting", "ok")


def state_of(engine: Engine | None, tag: int, alarms: Sequence[Record]) -> str:
    """`alarms` are the active ones that name it."""
    if alarms:
        return min((a["name"] if a["name"] in STATES else "suspect" for a in alarms), key=STATES.index)
    if engine is None or math.isnan(engine.screen.level(tag)):
        return "waiting"
    grid = engine.grid
    silence = engine.now - (engine.time or 0)
    lapsed = math.isnan(grid.rhythm.last_value[tag]) or silence > max(grid.max_age(tag), grid.lateness)
    return "silent" if lapsed else "ok"


def last_reading(engine: Engine | None, tag: int) -> dict[str, Any]:
    time = int(engine.grid.rhythm.last_time[tag]) if engine else NEVER
    if engine is None or time == NEVER:
        return dict.fromkeys(("value", "time", "age"))
    return {"value": number(engine.screen.level(tag)), "time": iso(time), "age": max(engine.now - time, 0)}

"""A simulated plant's export through the engine, under the plant file that its engineer would write."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simulator import AIR_REF, ZONE_VOLUME, Plant
from softgauge.engine.engine import Engine
from softgauge.engine.records import Record
from softgauge.plant import parse_plant

TAGS = {
    "do": ("DO", "mg/L"),
    "air": ("AIR", "Nm3/h"),
    "temperature": ("TEMP", "degC"),
    "flow": ("FLOW", "m3/h"),
    "ammonia": ("NH4", "mg/L"),
    "offgas": ("OFFGAS_O2", "%"),
    "do_neighbour": ("DO_2", "mg/L"),
}


class Watched(NamedTuple):
    kla: pd.DataFrame  # by day: value, low, high, status, reason and the true kla_ref
    estimates: list[Record]
    alarms: list[Record]  # those raised about the process or the model
    engine: Engine
    events: list[Record]  # every alarm record, each with its `day`


def watch(plant: Plant, data: pd.DataFrame, truth: pd.DataFrame, *more: str, **constants: Any) -> Watched:
    """From DO, air, temperature and the `more` signals."""
    roles = ("do", "air", "temperature", *more)
    air_ref = round(float(truth.air[truth.air > 0.3 * truth.air.mean()].median()), -1)
    estimator = {
        "model": "aeration",
        "signals": {role: TAGS[role][0] for role in roles},
        "constants": {"volume": ZONE_VOLUME, "depth": plant.depth, "air_ref": air_ref, **constants},
    }
    if plant.step_min in (2, 5):
        estimator |= {"window": "4h" if plant.step_min == 2 else "6h", "every": "30min"}
    tags = {TAGS[role][0]: {"unit": TAGS[role][1]} for role in roles}
    document = {"plant": {"step": f"{plant.step_min}min", "threads": 1}, "tags": tags, "estimator": {"zone": estimator}}
    engine = Engine(parse_plant(document))
    values, count = data[engine.tags].to_numpy().ravel(), len(engine.tags)
    columns = np.tile(np.arange(count), len(data)), data.index.as_unit("ms").asi8.repeat(count), values
    records = engine.feed(*(column[~np.isnan(values)] for column in columns)) + engine.flush()
    estimates = [record for record in records if record["kind"] == "estimate"]
    times = pd.to_datetime([record["time"] for record in estimates]).tz_localize(None)
    kla = pd.DataFrame([record["values"]["kla_ref"] for record in estimates], times)
    kla = kla.astype({"value": float, "low": float, "high": float})
    kla["true"] = truth.kla_ref * (air_ref / AIR_REF) ** plant.exponent
    start, day = data.index[0], pd.Timedelta(days=1)
    events = [r | {"day": (pd.Timestamp(r["time"][:-1]) - start) / day} for r in records if r["kind"] == "alarm"]
    raised = [r for r in events if r["event"] == "raised" and r["cause"] in ("process", "model")]
    return Watched(kla.set_axis((times - start) / day), estimates, raised, engine, events)

"""The values of an aeration tank that tell of fouling: the loss so far, its rate and its cost."""

from typing import Any

from softgauge.engine.records import Record

LOSS, RATE = "kla_change", "kla_trend"
_NAMES = (LOSS, RATE, "extra_air", "extra_energy", "extra_cost")
_CLEAR_LOSS = -7.0  # %. A healthy tank's daily swing reaches about this far.


def fouling_of(record: Record | None) -> dict[str, Any] | None:
    """Without the reasons, which are long and in the record."""
    values = record["values"] if record else {}
    if LOSS not in values:
        return None
    return {name: {k: v for k, v in values[name].items() if k != "reason"} for name in _NAMES if name in values}


def has_clear_loss(record: Record) -> bool:
    high = record["values"].get(LOSS, {}).get("high")
    return high is not None and high < _CLEAR_LOSS

"""An alarm's name says what kind of thing its source is, as a tag, an estimator and the plant may share a name."""

from typing import Literal

_OF_THE_PLANT = ("no_data", "clock", "store_full", "store_damaged")
_OF_A_TAG = ("frozen", "out_of_range", "bad_quality", "stale")


def kind_of_source(alarm: str) -> Literal["plant", "tag", "balance", "estimate"]:
    if alarm in _OF_THE_PLANT:
        return "plant"
    if alarm in _OF_A_TAG:
        return "tag"
    return "balance" if alarm == "meter" else "estimate"

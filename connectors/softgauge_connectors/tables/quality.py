"""Readings that a table itself marks as no readings: by a flag beside them, or by a number that stands for none."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from softgauge_connectors.tables.header import fold, split_unit

_BAD_WORD = re.compile(r"(?i)bad|uncertain|questionable|doubt|invalid|fail|fault|error|schlecht|not? ?(good|conn)")
_LONGEST_CODE = 20  # digits
_GOOD_NAME = r"(?:opc|data)?[ _]?(?:quality|qualität|status)[ _]?(?:code|flag)?|valid|ok|good"
_BAD_NAME = r"flag(?:ged)?|bad|invalid|outlier|exclude|reject(?:ed)?"
_FLAG_NAME = re.compile(rf"(?:(?P<of>.+?)[ ._]+)??(?:(?P<good>{_GOOD_NAME})|{_BAD_NAME})")
_TRUTHS = {"true": True, "yes": True, "y": True, "x": True, "false": False, "no": False, "n": False}
_NINES = (999, 999.9, 999.99, 9999, 9999.9, 99999, 999999)
_SENTINELS = (*_NINES, *(-value for value in _NINES), 32767, -32767, -32768, 65535, 2**31 - 1, -(2**31), 2**32 - 1)
_FAR = 5.0  # times the range of a column's other values


def is_bad(flag: str, is_classic: bool) -> bool | None:
    """By its word, or its code; None for a code that is not known. In OPC Classic 192 is good, and elsewhere 0."""
    if not flag.isdecimal():
        return bool(_BAD_WORD.search(flag))
    if len(flag) > _LONGEST_CODE:
        return True
    if is_classic or int(flag) >= 1 << 30:
        return not 192 <= int(flag) < 256
    return False if int(flag) in (0, 192) else None


def flag_columns(names: Sequence[str], wanted: Sequence[int], measured: Sequence[int]) -> dict[int, list[int]]:
    """Each column of flags, with the places that it speaks for.

    That is the column that it names; else, if there are several flags, the one before it; else all the `measured`.
    """
    found = {place: _FLAG_NAME.fullmatch(fold(name)) for place, name in enumerate(names) if place not in wanted}
    flags = {place: parts["of"] for place, parts in found.items() if parts}
    bare = {place: fold(split_unit(names[place])[0]) for place in wanted}
    spoken = {
        place: [own for own in wanted if bare[own] == of]
        if of
        else list(measured)
        if len(flags) == 1
        else [own for own in wanted if own == place - 1]
        for place, of in flags.items()
    }
    return {place: own for place, own in spoken.items() if own}


def flagged(name: str, flags: Sequence[str]) -> list[bool | None]:
    """Whether each row is bad. What true and false mean depends on the column's name."""
    parts = _FLAG_NAME.fullmatch(fold(name))
    says_good, is_classic = bool(parts and parts["good"]), "192" in flags
    # Under a name such as Status, a 0 or a 1 may mean either.
    is_plain = not re.search("quality|qualität|status", fold(name))
    truths = _TRUTHS | ({"1": True, "0": False} if is_plain else {})
    return [truths[f.lower()] != says_good if f.lower() in truths else is_bad(f, is_classic) for f in flags]


def sentinels(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The usual stand-ins for no reading, where they lie far from the column's own values."""
    suspect = np.isin(values, _SENTINELS) | (np.abs(values) >= 1e30)
    own = values[np.isfinite(values) & ~suspect]
    if not len(own):
        return np.zeros(len(values), bool)
    reach = _FAR * max(np.ptp(own), 1e-3 * np.abs(own).max())
    return np.asarray(suspect & ((values < own.min() - reach) | (values > own.max() + reach)))

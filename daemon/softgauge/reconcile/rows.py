"""A linear equation's text as a row of coefficients, with its tags brought to one unit."""

import math
from collections.abc import Callable
from typing import NamedTuple

from softgauge.base.errors import InputError
from softgauge.base.units import conversion
from softgauge.equations.derivatives import jacobian
from softgauge.equations.graph import evaluate, symbols
from softgauge.equations.parser import parse_relation


class Row(NamedTuple):
    """Σ coefficient · variable = target."""

    coefficients: dict[str, float]
    target: float


def linear_row(equation: str, unit_of: Callable[[str], str | None]) -> Row:
    """The equation over its variables, each in its own unit."""
    left, relation, right = parse_relation(equation)
    if relation != "=":
        raise InputError(f"{equation!r} is an inequality. A balance takes equalities, as in A + B = C.")
    difference = left - right
    names = symbols(difference)
    slopes = jacobian([difference], names)[0]
    target = -evaluate(difference, dict.fromkeys(names, 0.0))
    if not math.isfinite(target) or any(slope.op != "const" or not math.isfinite(slope.value) for slope in slopes):
        raise InputError(f"{equation!r} is not linear. A balance takes sums of tags, each times a plain number.")
    coefficients = {name: slope.value for name, slope in zip(names, slopes, strict=True) if slope.value}
    if not coefficients:
        raise InputError(f"{equation!r} says nothing, as its tags cancel. Check the names on both sides.")
    return _in_one_unit(Row(coefficients, target), {name: unit_of(name) for name in coefficients})


def _in_one_unit(row: Row, units: dict[str, str | None]) -> Row:
    stated = {name: unit for name, unit in units.items() if unit}
    first = next(iter(stated), "")
    conversions = {}
    for name, unit in stated.items():
        try:
            conversions[name] = conversion(unit, stated[first])
        except InputError as error:
            raise InputError(f"{first} is in {stated[first]!r} and {name} in {unit!r}: {error}") from None
    other = next((name for name, pair in conversions.items() if pair != (1, 0)), None)
    if other is None:
        return row

    mixed = f"{first} is in {stated[first]!r} and {other} in {stated[other]!r}"
    if unstated := [name for name in units if name not in stated]:
        raise InputError(f"{mixed}, so {unstated[0]} needs a `unit` too. Give it under [tags].")
    # A factor may be the user's own conversion, which must not be made twice; and a number has no unit to go by.
    is_plain_sum = row.target == 0 and len({abs(coefficient) for coefficient in row.coefficients.values()}) == 1
    zero_matters = any(offset for _, offset in conversions.values()) and sum(row.coefficients.values()) != 0
    if not is_plain_sum or zero_matters:
        raise InputError(
            f"{mixed}, and units are converted only in a plain sum such as A + B = C (of temperatures, A = B). "
            f"Write the conversion into the equation, and leave out the `unit` of {other}."
        )
    return Row(
        {name: coefficient * conversions[name][0] for name, coefficient in row.coefficients.items()},
        -sum(coefficient * conversions[name][1] for name, coefficient in row.coefficients.items()),
    )

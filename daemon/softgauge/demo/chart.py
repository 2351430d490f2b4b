"""A chart in text of an estimate, its limits and the truth."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from rich.text import Text

_AXIS_WIDTH = 7


class Point(NamedTuple):
    truth: float
    value: float | None
    low: float | None
    high: float | None


def chart(name: str, points: Sequence[Point], width: int, height: int) -> Text:
    """`height` rows and a key. Points are thinned to fit, and the newest is always the last column."""
    stride = math.ceil(len(points) / max(width - _AXIS_WIDTH, 1))
    columns = points[::-stride][::-1]
    levels = [level for point in columns for level in (point.truth, point.value) if level is not None]
    bottom, top = 0.97 * min(levels), 1.03 * max(levels)
    row_height = (top - bottom) / height

    def row_of(level: float) -> int:
        return math.floor((top - level) / row_height)

    text = Text(no_wrap=True, overflow="crop")
    for row in range(height):
        text.append(f"{top - (row + 0.5) * row_height:5.2f} ┤", "dim")
        for truth, value, low, high in columns:
            if value is not None and row_of(value) == row:
                text.append("●")
            elif row_of(truth) == row:
                text.append("─", "bold cyan")
            elif low is not None and high is not None and row_of(high) <= row <= row_of(low):
                text.append("·", "dim")
            else:
                text.append(" ")
        text.append("\n")
    text.append(f"{'':{_AXIS_WIDTH}}{name} over time:  ● estimate  · limits  ")
    text.append("─ truth", "cyan")
    return text

"""Cells to numbers."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from softgauge_connectors.tables.errors import CellError

# What programs write for an empty cell. Any other word is a historian's way to say that the reading is bad.
_EMPTY = {"", "-", "--", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "\\n"}
_NUMBER_IN_DISGUISE = re.compile(r"[^\w\[]{0,3}\d")


def read_numbers(cells: Sequence[str]) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The values, NaN where a cell holds no number, and which cells are samples at all."""
    try:
        values = np.array([float(cell) if cell else math.nan for cell in cells])
        present = ~np.isnan(values)
    except ValueError:
        read = [_read_cell(row, cell) for row, cell in enumerate(cells)]
        values = np.array([math.nan if value is None else value for value in read])
        present = np.array([value is not None for value in read])
    values[np.isinf(values)] = math.nan
    return values, present


def _read_cell(row: int, cell: str) -> float | None:
    text = cell.strip().replace("−", "-")
    if text.lower() in _EMPTY:
        return None
    try:
        return float(text)
    except ValueError:
        if _NUMBER_IN_DISGUISE.match(text):
            raise CellError(
                row,
                f"{text[:40]!r} is not a plain number. "
                "Write it like 1234.5: a decimal point, no thousands mark and no unit.",
            ) from None
        return math.nan

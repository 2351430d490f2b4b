"""Logging for faults that can repeat thousands of times a second."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable


class LimitedLog:
    """Writes at most one line for each key in each interval. The next line says how many were left out."""

    def __init__(
        self, log: logging.Logger, interval: float = 60.0, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._log, self._interval, self._clock = log, interval, clock
        self._written: dict[str, float] = {}
        self._left_out: Counter[str] = Counter()

    def warn(self, key: str, message: str) -> None:
        now = self._clock()
        if now - self._written.get(key, -math.inf) < self._interval:
            self._left_out[key] += 1
            return
        self._written[key] = now
        left_out = self._left_out.pop(key, 0)
        self._log.warning("%s%s", message, f" ({left_out} more of this kind were not logged.)" if left_out else "")

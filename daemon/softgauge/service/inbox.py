"""Samples that have arrived and wait for the engine."""

import asyncio
import contextlib
import logging
from array import array
from collections import Counter

import numpy as np

from softgauge.service.logs import LimitedLog
from softgauge_connectors.samples import Samples

_MOST_WAITING = 5_000_000  # 120 MB


class Inbox:
    """The `Receiver` of every source. Whatever arrives while the engine is busy becomes its next batch."""

    def __init__(self, capacity: int = _MOST_WAITING) -> None:
        self._capacity = capacity
        self._tags, self._times, self._values = array("q"), array("q"), array("d")
        self._arrived = asyncio.Event()
        self._log = LimitedLog(logging.getLogger(__name__))
        self.received = 0
        self.refused: Counter[str] = Counter()
        self.closed = False

    def __len__(self) -> int:
        return len(self._tags)

    def accept(self, tag: int, time: int, value: float) -> None:
        if self.closed:
            return
        if len(self._tags) >= self._capacity:
            self.refuse("overload", "samples arrive faster than they are solved. Send fewer, or lengthen `every`.")
            return
        self._tags.append(tag)
        self._times.append(time)
        self._values.append(value)
        self.received += 1
        self._arrived.set()

    def refuse(self, reason: str, detail: str) -> None:
        self.received += 1
        self.refused[reason] += 1
        self._log.warn(reason, f"Refused a message: {detail}")

    def close(self) -> None:
        """Take no more samples, and end any wait."""
        self.closed = True
        self._arrived.set()

    async def wait(self, seconds: float | None) -> None:
        """Until a sample is waiting, the inbox is closed, or the time is up."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._arrived.wait()

    def take(self) -> Samples:
        samples = Samples(
            np.array(self._tags, np.int64), np.array(self._times, np.int64), np.array(self._values, np.float64)
        )
        del self._tags[:], self._times[:], self._values[:]
        if not self.closed:
            self._arrived.clear()
        return samples

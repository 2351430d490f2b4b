"""Samples and commands that have arrived and wait for the engine."""

import asyncio
import contextlib
import logging
from array import array
from collections import Counter, deque

import numpy as np

from softgauge.base.arrays import Floats, Ints
from softgauge.base.errors import InputError
from softgauge.service.commands import Order
from softgauge.service.logs import LimitedLog
from softgauge_connectors.samples import Samples

_MOST_WAITING = 5_000_000  # 120 MB
_MOST_ORDERS = 1000


class Inbox:
    """A `Receiver`. Whatever arrives while the engine is busy becomes its next batch."""

    def __init__(self, capacity: int = _MOST_WAITING) -> None:
        self._capacity = capacity
        self._tags, self._times, self._values = array("q"), array("q"), array("d")
        self._orders: deque[tuple[int, Order]] = deque()  # each with the count of samples before it
        self.taken = 0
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

    def extend(self, tags: Ints, times: Ints, values: Floats) -> None:
        room = 0 if self.closed else min(self._capacity - len(self), len(tags))
        for waiting, more in ((self._tags, tags), (self._times, times), (self._values, values)):
            waiting.frombytes(more[:room].tobytes())
        self.received += room
        if room:
            self._arrived.set()
        for k in range(room, len(tags)):
            self.accept(tags[k], times[k], values[k])

    def refuse(self, reason: str, detail: str) -> None:
        self.received += 1
        self.refused[reason] += 1
        self._log.warn(reason, f"Refused a message: {detail}")

    def submit(self, order: Order) -> None:
        if self.closed or len(self._orders) >= _MOST_ORDERS:
            raise InputError(f"the service is {'stopping' if self.closed else 'busy'}. Send it again later.")
        self._orders.append((self.taken + len(self), order))
        self._arrived.set()

    def close(self) -> None:
        """Take no more samples, and end any wait."""
        self.closed = True
        self._arrived.set()

    async def wait(self, seconds: float | None) -> None:
        """Until something is waiting, the inbox is closed, or the time is up."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._arrived.wait()

    def take(self) -> Samples:
        """The samples that came before the next command."""
        count = self._orders[0][0] - self.taken if self._orders else len(self)
        samples = Samples(
            np.array(self._tags[:count], np.int64),
            np.array(self._times[:count], np.int64),
            np.array(self._values[:count], np.float64),
        )
        del self._tags[:count], self._times[:count], self._values[:count]
        self.taken += count
        self._settle()
        return samples

    def take_order(self) -> Order | None:
        """The next command, once the samples before it are taken."""
        if not self._orders or self._orders[0][0] > self.taken:
            return None
        _, order = self._orders.popleft()
        self._settle()
        return order

    def _settle(self) -> None:
        if not (self.closed or self._orders or len(self)):
            self._arrived.clear()

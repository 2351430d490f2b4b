"""Takes the store's records to one sink, in order, and notes how far they have been delivered."""

import asyncio
import contextlib
import logging

from softgauge.base.logs import LimitedLog
from softgauge.store.store import Store, StoreUnwritable
from softgauge_connectors.interfaces import Sink

_BUNDLE = 500  # records; after a crash, at most these are sent again


class Courier:
    def __init__(self, name: str, sink: Sink, store: Store, delivered: int) -> None:
        self.name, self.sink, self._store, self._delivered = name, sink, store, delivered
        self._has_mail, self._done = asyncio.Event(), asyncio.Event()
        self._log = LimitedLog(logging.getLogger(__name__))
        self.dropped = 0

    @property
    def waiting(self) -> int:
        return max(self._store.last_record - self._delivered, 0)

    def wake(self) -> None:
        self._done.clear()
        self._has_mail.set()

    async def drain(self) -> None:
        await self._done.wait()

    async def run(self) -> None:
        while True:
            self._has_mail.clear()
            while letters := await asyncio.to_thread(self._store.letters_after, self._delivered, _BUNDLE):
                if missing := letters[-1].id - self._delivered - len(letters):
                    self.dropped += missing
                    cure = "Raise store.max_size to outlast such an outage."
                    self._log.warn("dropped", f"{missing} records left the store before {self.name} had them. {cure}")
                for letter in letters:
                    # An offset for a controller must never arrive late, so it has a way of its own.
                    if letter.path[0] != "probe":
                        self.sink.send(letter.path, letter.text)
                await self.sink.drain()
                self._delivered = letters[-1].id
                with contextlib.suppress(StoreUnwritable):  # at worst they are sent again
                    await asyncio.to_thread(self._store.mark_delivered, self.name, self._delivered)
            if not self._has_mail.is_set():
                self._done.set()
            await self._has_mail.wait()

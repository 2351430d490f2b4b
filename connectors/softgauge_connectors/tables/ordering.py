"""Put batches of samples in time order without holding them all in memory.

Each batch is sorted and parked. They come back in the order of their first samples, and a sample is released once no
parked batch starts at or before it. So memory holds only the batches that overlap in time: one or two for a file that
runs forwards or backwards, and all of them for a shuffled one.
"""

from collections.abc import Iterator
from typing import IO

import numpy as np

from softgauge_connectors.samples import Samples


def _slice(samples: Samples, part: slice) -> Samples:
    return Samples._make(column[part] for column in samples)


def _by_time(samples: Samples) -> Samples:
    order = np.argsort(samples.time, kind="stable")
    return Samples._make(column[order] for column in samples)


class TimeOrder:
    def __init__(self, parking: IO[bytes]) -> None:
        self.count = 0
        self._parking = parking
        self._parked: list[tuple[int, int]] = []  # first time, and place in the parking file

    def add(self, batch: Samples) -> None:
        if len(batch.time):
            batch = _by_time(batch)
            self.count += len(batch.time)
            self._parked.append((int(batch.time[0]), self._parking.tell()))
            for column in batch:
                np.save(self._parking, column)

    def __iter__(self) -> Iterator[Samples]:
        """Every sample, by time. Those of one time come together, in the order in which they were added."""
        parked = sorted(self._parked)
        waiting: dict[int, Samples] = {}
        for next_index, (_, place) in enumerate(parked, 1):
            self._parking.seek(place)
            waiting[place] = Samples(*(np.load(self._parking) for _ in Samples._fields))
            horizon = parked[next_index][0] if next_index < len(parked) else np.iinfo(np.int64).max
            ready = []
            for key in sorted(waiting):
                batch = waiting.pop(key)
                cut = int(np.searchsorted(batch.time, horizon))
                ready.append(_slice(batch, slice(cut)))
                if cut < len(batch.time):
                    waiting[key] = _slice(batch, slice(cut, None))
            released = Samples(*map(np.concatenate, zip(*ready, strict=True)))
            if len(released.time):
                yield _by_time(released)

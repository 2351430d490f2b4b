"""The engine on a thread of its own, so that solving never blocks the event loop."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from prometheus_client import Histogram

from softgauge.base.errors import InputError
from softgauge.engine.engine import Engine
from softgauge.engine.records import Record, to_json
from softgauge.engine.rehearsal import rehearse
from softgauge.plant import Plant
from softgauge.service.commands import Command
from softgauge.service.logs import LimitedLog
from softgauge_connectors.samples import Samples

log = logging.getLogger(__name__)

THREAD_NAME = "softgauge-engine"
_CURES = {
    "late": "Their grid points had closed. Check the senders' clocks, or raise plant.lateness.",
    "bad_quality": "Their sender marked them bad. Check the instruments.",
    "out_of_range": "Check the instruments, and each tag's `range` and `unit`.",
    "repeated": "Each had the tag and time of an earlier one, which stands.",
    "frozen": "A tag that usually moves repeats one value. Check the instrument that the alarm names, and its link.",
    "spike": "Each leapt away and back, as when a probe is cleaned. If they are many, check the wiring.",
}


class Solver:
    """Only its thread touches the engine. The attributes are copies that the event loop may read at any time."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, THREAD_NAME)
        self._engine: Engine | None = None
        self._log = LimitedLog(log)
        self.time: int | None = None
        self.refused: Counter[str] = Counter()
        self.errors = 0
        self.durations = Histogram(
            "softgauge_solve_duration_seconds",
            "Time that the engine took over each batch of samples that gave records.",
            buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60),
            registry=None,
        )

    @property
    def ready(self) -> bool:
        return self._engine is not None

    async def start(self, plant: Plant) -> None:
        """Build the engine, which compiles any model that is not in the cache."""
        self._engine = await asyncio.wrap_future(self._thread.submit(_compiled_engine, plant))

    async def feed(self, samples: Samples) -> list[tuple[Record, str]]:
        """The records that these samples complete, each with its JSON."""
        return await asyncio.wrap_future(self._thread.submit(self._solve, lambda engine: engine.feed(*samples)))

    async def flush(self) -> list[tuple[Record, str]]:
        return await asyncio.wrap_future(self._thread.submit(self._solve, Engine.flush))

    async def note_silence(self, seconds: float) -> list[tuple[Record, str]]:
        length, now = 1000 * int(seconds), 1000 * int(time.time())
        return await asyncio.wrap_future(self._thread.submit(self._solve, lambda e: e.note_silence(length, now)))

    async def obey(self, command: Command) -> list[tuple[Record, str]]:
        """Raises `InputError` if the command was not carried out."""
        return await asyncio.wrap_future(self._thread.submit(self._obey, command))

    def _obey(self, command: Command) -> list[tuple[Record, str]]:
        assert self._engine is not None
        try:
            return [(record, to_json(record)) for record in command.apply(self._engine)]
        except InputError:
            raise
        except Exception as error:
            self.errors += 1
            log.debug("Where it happened:", exc_info=True)
            raise InputError(f"it failed with {error!r}. Please report it.") from None

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _solve(self, work: Callable[[Engine], list[Record]]) -> list[tuple[Record, str]]:
        engine = self._engine
        assert engine is not None
        started = time.perf_counter()
        try:
            results = [(record, to_json(record)) for record in work(engine)]
        except Exception as error:
            self.errors += 1
            self._log.warn("error", f"A batch of samples failed with {error!r}. Please report it. Carrying on.")
            log.debug("Where it happened:", exc_info=True)
            results = []
        if results:
            self.durations.observe(time.perf_counter() - started)
        refused = Counter(engine.refused)
        for reason, count in (refused - self.refused).items():
            self._log.warn(reason, f"Samples refused as {reason!r}: {count}. {_CURES.get(reason, '')}".rstrip())
        self.time, self.refused = engine.time, refused
        return results


def _compiled_engine(plant: Plant) -> Engine:
    """Kernels compile when first called, which must not be after the service has said that it is ready."""
    engine = Engine(plant)
    rehearse()
    return engine

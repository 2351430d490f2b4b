"""The live service: source → inbox → engine → sink, watched over HTTP."""

import asyncio
import logging
from collections import Counter
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, disable_created_metrics

from softgauge.engine.records import Record
from softgauge.plant import Plant
from softgauge.service.connect import mqtt_connector
from softgauge.service.inbox import Inbox
from softgauge.service.metrics import record_metrics, service_metrics
from softgauge.service.solver import Solver
from softgauge.service.web import application, listening
from softgauge_connectors.interfaces import Sink, Source

log = logging.getLogger(__name__)

_GATHERING = 0.02  # s that a batch's first sample waits for others
_SHORTEST_SILENCE = 1.0  # s; any less could fall between the samples of one scan
_LAST_DELIVERY = 5.0  # s


class Service:
    def __init__(self, plant: Plant, mqtt5: bool = True) -> None:
        self._plant = plant
        self._inbox, self._solver = Inbox(), Solver()
        broker = mqtt_connector(plant, mqtt5)
        self._source: Source = broker
        self._sink: Sink = broker
        self._source.deliver_to(self._inbox)
        self._newest: dict[tuple[str, str], Record] = {}
        self._made: Counter[str] = Counter()
        self.url: str | None = None

    def why_not_ready(self) -> str | None:
        if self._inbox.closed:
            return "stopping"
        if not self._solver.ready:
            return "compiling the models"
        return None if self._source.connected else "not connected to the broker"

    def collect(self) -> Iterator[Metric]:
        """Prometheus's collector protocol. It runs on another thread, hence the copies."""
        yield from record_metrics(self._newest.copy().values())
        yield from service_metrics(self._inbox, self._solver, self._sink, self._made.copy())

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set; then solve what has arrived, deliver its records and return."""
        disable_created_metrics()  # type: ignore[no-untyped-call]
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        async with listening(application(registry, self.why_not_ready), *self._plant.http.address()) as self.url:
            log.info("Metrics are at %s/metrics.", self.url)
            try:
                await self._serve(stop)
            except ExceptionGroup as failures:
                raise failures.exceptions[0] from None
            finally:
                self._solver.close()
        log.info("Stopped.")

    async def _serve(self, stop: asyncio.Event) -> None:
        async with asyncio.TaskGroup() as tasks:
            # Samples that come while the models compile wait in the inbox.
            connection = tasks.create_task(self._source.run())
            solving = tasks.create_task(self._solve())
            await stop.wait()
            self._inbox.close()
            if not self._solver.ready:
                solving.cancel()
            await asyncio.wait([solving])
            await self._deliver_the_rest()
            connection.cancel()

    async def _solve(self) -> None:
        await self._solver.start(self._plant)
        log.info("The models are ready.")
        silence = max(self._plant.plant.lateness / 1000, _SHORTEST_SILENCE)
        points_open = False
        while True:
            await self._inbox.wait(silence if points_open else None)
            if len(self._inbox):
                await asyncio.sleep(_GATHERING)
                self._publish(await self._solver.feed(self._inbox.take()))
                points_open = True
            elif self._inbox.closed:
                # Open grid points stay open: a record made of half a scan would differ from the replay's.
                return
            else:
                self._publish(await self._solver.flush())
                points_open = False

    def _publish(self, results: list[tuple[Record, str]]) -> None:
        for record, text in results:
            path = record["kind"], record["source"]
            self._newest[path] = record
            self._made[record["kind"]] += 1
            self._sink.send(path, text)

    async def _deliver_the_rest(self) -> None:
        try:
            async with asyncio.timeout(_LAST_DELIVERY if self._sink.connected else 0):
                await self._sink.drain()
        except TimeoutError:
            log.warning("%d records could not be delivered before stopping.", self._sink.waiting)

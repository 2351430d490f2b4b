"""The live service: source → inbox → engine → sink, watched over HTTP."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, disable_created_metrics

from softgauge.base.errors import InputError
from softgauge.engine.records import Record, to_json
from softgauge.plant import Plant
from softgauge.service.api import api_routes
from softgauge.service.commands import Desk, Order
from softgauge.service.connect import mqtt_connector
from softgauge.service.inbox import Inbox
from softgauge.service.metrics import alarm_metrics, operation_metrics, record_metrics, service_metrics
from softgauge.service.probes import Probes
from softgauge.service.solver import Solver
from softgauge.service.web import application, listening
from softgauge_connectors.interfaces import Sink, Source

log = logging.getLogger(__name__)

_GATHERING = 0.02  # s that a batch's first sample waits for others
_SHORTEST_SILENCE = 1.0  # s; any less could fall between the samples of one scan
_SILENCE_CHECK = 1.0  # s between two reports of a silence to the engine
_LAST_DELIVERY = 5.0  # s


class Service:
    def __init__(self, plant: Plant, mqtt5: bool = True) -> None:
        self._plant = plant
        self._inbox, self._solver = Inbox(), Solver()
        broker = mqtt_connector(plant, mqtt5)
        self._source: Source = broker
        self._sink: Sink = broker
        self._source.deliver_to(self._inbox)
        self._desk, self._probes = Desk(self._inbox.submit), Probes(plant)
        broker.pass_commands_to(self._on_command)
        self._alarms: dict[tuple[str, str], Record] = {}
        self._raised: Counter[str] = Counter()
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
        yield from alarm_metrics(self._alarms.copy().values())
        yield from operation_metrics(self._probes.newest.copy().values(), self._raised.copy(), self._desk.counts.copy())
        yield from service_metrics(self._inbox, self._solver, self._sink, self._made.copy())

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set; then solve what has arrived, deliver its records and return."""
        disable_created_metrics()  # type: ignore[no-untyped-call]
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        host, port = self._plant.http.address()
        app = application(registry, self.why_not_ready)
        app.add_routes(api_routes(lambda: list(self._alarms.values()), self._desk, host))
        async with listening(app, host, port) as self.url:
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
            probing = tasks.create_task(self._probes.run())
            await stop.wait()
            probing.cancel()
            self._inbox.close()
            if not self._solver.ready:
                solving.cancel()
            await asyncio.wait([solving])
            await self._deliver_the_rest()
            connection.cancel()

    async def _solve(self) -> None:
        await self._solver.start(self._plant)
        log.info("The models are ready.")
        lateness = max(self._plant.plant.lateness / 1000, _SHORTEST_SILENCE)
        points_open, last_heard = False, time.monotonic()
        while True:
            await self._inbox.wait(_SILENCE_CHECK)
            if order := self._inbox.take_order():
                await self._obey(order)
            elif len(self._inbox):
                await asyncio.sleep(_GATHERING)
                self._publish(await self._solver.feed(self._inbox.take()))
                points_open, last_heard = True, time.monotonic()
            elif self._inbox.closed:
                # Open grid points stay open: a record made of half a scan would differ from the replay's.
                return
            elif (silence := time.monotonic() - last_heard) >= lateness:
                if points_open:
                    self._publish(await self._solver.flush())
                    points_open = False
                self._publish(await self._solver.note_silence(silence))

    def _on_command(self, verb: str, payload: bytes, retained: bool) -> None:
        if retained:
            self._desk.note_retained(verb)
        else:
            self._desk.take(verb, payload, lambda answer: self._sink.send(["answer"], to_json(answer), lasting=False))

    async def _obey(self, order: Order) -> None:
        try:
            self._publish(await self._solver.obey(order.command))
        except InputError as error:
            order.finish(str(error))
        else:
            order.finish(None)

    def _publish(self, results: list[tuple[Record, str]]) -> None:
        for record, text in results:
            kind, source = record["kind"], record["source"]
            self._made[kind] += 1
            if kind == "probe":
                self._probes.send(record)
            elif kind == "alarm":
                self._alarms[source, record["name"]] = record
                self._raised[record["priority"]] += record["event"] == "raised"
                self._sink.send((kind, source, record["name"]), text)
            else:
                self._newest[kind, source] = record
                self._sink.send((kind, source), text)

    async def _deliver_the_rest(self) -> None:
        try:
            async with asyncio.timeout(_LAST_DELIVERY if self._sink.connected else 0):
                await self._sink.drain()
        except TimeoutError:
            log.warning("%d records could not be delivered before stopping.", self._sink.waiting)

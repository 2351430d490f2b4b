"""The live service: sources → inbox → engine → sinks, watched over HTTP."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, disable_created_metrics

from softgauge.base.errors import InputError
from softgauge.engine.records import Record, to_json
from softgauge.plant import Plant
from softgauge.service.api import api_routes
from softgauge.service.backlog import Backlog
from softgauge.service.commands import Desk, Order
from softgauge.service.inbox import Inbox
from softgauge.service.metrics import alarm_metrics, operation_metrics, record_metrics, service_metrics
from softgauge.service.plugins import make_connectors
from softgauge.service.probes import Probes
from softgauge.service.solver import Solver
from softgauge.service.web import application, listening

log = logging.getLogger(__name__)

_GATHERING = 0.02  # s that a batch's first sample waits for others
_SHORTEST_SILENCE = 1.0  # s; any less could fall between the samples of one scan
_SILENCE_CHECK = 1.0  # s between two reports of a silence to the engine
_LAST_DELIVERY = 5.0  # s


class Service:
    def __init__(self, plant: Plant, mqtt5: bool = True, folder: Path = Path()) -> None:
        """Relative paths in the connectors' tables count from `folder`."""
        self._plant = plant
        self._inbox, self._solver = Inbox(), Solver()
        backlog = self._backlog = Backlog(self._inbox)
        self._connectors = make_connectors(plant, folder, lambda name: backlog.lane(name).catching_up, mqtt5)
        self._sinks = self._connectors.every_sink()
        for name, source in self._connectors.sources.items():
            source.deliver_to(backlog.lane(name))
            backlog.holding = True  # a source may find its backlog only once it has connected
        self._desk, self._probes = Desk(self._inbox.submit), Probes(plant)
        if broker := self._connectors.broker:
            broker.deliver_to(backlog)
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
        if self._connectors.broker and not self._connectors.broker.connected:
            return "not connected to the broker"
        away = [name for name, source in self._connectors.sources.items() if not source.connected]
        return f"not connected to the source {', '.join(away)}" if away else None

    def collect(self) -> Iterator[Metric]:
        """Prometheus's collector protocol. It runs on another thread, hence the copies."""
        yield from record_metrics(self._newest.copy().values())
        yield from alarm_metrics(self._alarms.copy().values())
        yield from operation_metrics(self._probes.newest.copy().values(), self._raised.copy(), self._desk.counts.copy())
        yield from service_metrics(self._inbox, self._solver, self._connectors, self._made.copy())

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
            connections = [tasks.create_task(connector.run()) for connector in self._connectors.by_key().values()]
            solving = tasks.create_task(self._solve())
            probing = tasks.create_task(self._probes.run())
            await stop.wait()
            probing.cancel()
            self._backlog.release(everything=True)
            self._inbox.close()
            if not self._solver.ready:
                solving.cancel()
            await asyncio.wait([solving])
            await self._deliver_the_rest()
            for connection in connections:
                connection.cancel()

    async def _solve(self) -> None:
        await self._solver.start(self._plant)
        log.info("The models are ready.")
        lateness = max(self._plant.plant.lateness / 1000, _SHORTEST_SILENCE)
        points_open, last_heard = False, time.monotonic()
        while True:
            self._backlog.release()
            await self._inbox.wait(_SILENCE_CHECK)
            if order := self._inbox.take_order():
                await self._obey(order)
            elif len(self._inbox):
                await asyncio.sleep(_GATHERING)
                backfilled = self._inbox.taken < self._backlog.past_ends
                self._publish(await self._solver.feed(self._inbox.take()), backfilled)
                points_open, last_heard = True, time.monotonic()
            elif self._inbox.closed:
                # Open grid points stay open: a record made of half a scan would differ from the replay's.
                return
            elif not self._backlog.holding and (silence := time.monotonic() - last_heard) >= lateness:
                if points_open:
                    self._publish(await self._solver.flush())
                    points_open = False
                self._publish(await self._solver.note_silence(silence))

    def _on_command(self, verb: str, payload: bytes, retained: bool) -> None:
        if retained:
            self._desk.note_retained(verb)
        elif broker := self._connectors.broker:
            self._desk.take(verb, payload, lambda answer: broker.send(["answer"], to_json(answer), lasting=False))

    async def _obey(self, order: Order) -> None:
        try:
            self._publish(await self._solver.obey(order.command))
        except InputError as error:
            order.finish(str(error))
        else:
            order.finish(None)

    def _publish(self, results: list[tuple[Record, str]], backfilled: bool = False) -> None:
        for record, text in results:
            kind, source = record["kind"], record["source"]
            self._made[kind] += 1
            if kind == "probe":
                if not (backfilled and record["offset"]):
                    self._probes.send(record)
            elif kind == "alarm":
                self._alarms[source, record["name"]] = record
                self._raised[record["priority"]] += record["event"] == "raised"
                self._send((kind, source, record["name"]), text)
            else:
                self._newest[kind, source] = record
                self._send((kind, source), text)

    def _send(self, path: Sequence[str], text: str) -> None:
        for sink in self._sinks:
            sink.send(path, text)

    async def _deliver_the_rest(self) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LAST_DELIVERY):
                for sink in self._sinks:
                    if sink.connected:
                        await sink.drain()
        if waiting := sum(sink.waiting for sink in self._sinks):
            log.warning("%d records could not be delivered before stopping.", waiting)

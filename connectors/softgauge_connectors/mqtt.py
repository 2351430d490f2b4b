"""MQTT: samples in, retained records out, both at QoS 1.

[mqtt]
url = "mqtt://127.0.0.1:1883"
subscribe = "plant/{tag}"    # where each tag arrives, unless it has its own `topic`; + and # are wildcards
publish = "softgauge/north"  # records go to PUBLISH/KIND/SOURCE, and commands come on PUBLISH/command/VERB
"""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import islice

import aiomqtt

from softgauge_connectors.interfaces import CommandHandler, Receiver
from softgauge_connectors.mqtt_connection import Connection
from softgauge_connectors.mqtt_layout import Layout, NoTagError
from softgauge_connectors.mqtt_topics import OWN_KINDS, Pick, Route, Router, filter_fault, topic_fault, without_overlap

log = logging.getLogger(__name__)

_MOST_WAITING = 100_000  # records
_IN_FLIGHT = 20  # records; Mosquitto's default limit
_TOPICS_REMEMBERED = 65_536


class MqttConnector(Connection):
    """A Source and a Sink on one connection. Its records, and the `own_topics`, are never read as samples."""

    def __init__(
        self,
        host: str,
        port: int,
        routes: Sequence[Route],
        prefix: str,
        layout: Layout | None = None,
        version5: bool = True,
        own_topics: Collection[str] = (),
    ) -> None:
        for fault in (topic_fault(prefix), *(filter_fault(route.topic) for route in routes)):
            if fault:
                raise ValueError(fault)
        super().__init__(host, port, version5)
        self._prefix, self._layout, self._command_prefix = prefix, layout or Layout(), f"{prefix}/command/"
        self._own_topics, self._own_prefixes = own_topics, tuple(f"{prefix}/{kind}/" for kind in OWN_KINDS)
        self._on_command: CommandHandler | None = None
        router = Router(routes)
        self._filters, self._picks = list(router.filters), lru_cache(_TOPICS_REMEMBERED)(router.picks)
        self._heard_on: dict[int, str] = {}
        self._mixed: set[int] = set()
        self._receiver: Receiver | None = None
        self._outbox: deque[tuple[str, str, bool]] = deque()
        self._retained: dict[str, str] = {}
        self._has_mail, self._drained = asyncio.Event(), asyncio.Event()
        self._drained.set()
        self.dropped = 0

    def deliver_to(self, receiver: Receiver) -> None:
        self._receiver = receiver

    def pass_commands_to(self, handler: CommandHandler) -> None:
        self._on_command = handler

    @property
    def waiting(self) -> int:
        return len(self._outbox)

    def send(self, path: Sequence[str], payload: str, lasting: bool = True) -> None:
        if len(self._outbox) >= _MOST_WAITING:
            self._outbox.popleft()
            self.dropped += 1
        self._outbox.append(("/".join([self._prefix, *path]), payload, lasting))
        self._drained.clear()
        self._has_mail.set()

    async def drain(self) -> None:
        await self._drained.wait()

    async def _work(self, client: aiomqtt.Client, place: str) -> None:
        commands = [f"{self._command_prefix}+"] if self._on_command else []
        await self._subscribe(client, without_overlap(self._filters + commands))
        self.connected = True
        log.info("Connected to %s, listening to %d topics.", place, len(self._filters))
        await self._publish(client)

    def _client(self, version: aiomqtt.ProtocolVersion) -> aiomqtt.Client:
        client = self._listening_client(version, self._on_message)
        client.pending_calls_threshold = _IN_FLIGHT
        return client

    def _on_message(self, message: aiomqtt.Message) -> None:
        topic = message.topic.value
        if topic.startswith(self._command_prefix):
            # An empty message is how a retained one is deleted.
            if self._on_command and message.payload:
                self._on_command(topic.removeprefix(self._command_prefix), message.payload, message.retain)
        elif topic.startswith(self._own_prefixes) or topic in self._own_topics:
            return
        elif self._receiver is not None and (picks := self._picks(topic)):
            self._read(message, picks, self._receiver)

    def _read(self, message: aiomqtt.Message, picks: list[Pick], receiver: Receiver) -> None:
        topic, arrival = message.topic.value, time.time_ns() // 1_000_000
        samples, faults = self._layout.read(message.payload, picks, arrival)
        for place, stamp, value in samples:
            if self._heard_on.setdefault(place, topic) != topic and place not in self._mixed:
                self._mixed.add(place)
                cure = "If they are different instruments, narrow its `topic`."
                log.warning("One tag arrives on both %r and %r. %s", self._heard_on[place], topic, cure)
            if stamp is None and message.retain:
                detail = 'a retained value with no "time" may be of any age. The next one published will count.'
                receiver.refuse("retained", f"on {topic!r}, {detail}")
            else:
                receiver.accept(place, arrival if stamp is None else stamp, value)
        for fault in faults:
            if not (isinstance(fault, NoTagError) and self._is_about_other_tags(picks)):
                receiver.refuse(fault.reason, f"on {topic!r}, {fault}")

    def _is_about_other_tags(self, picks: list[Pick]) -> bool:
        """A gateway sends only what has changed, so once each tag has been found, a message without it is no fault."""
        return all(pick.route.place in self._heard_on and not pick.named_by_topic for pick in picks)

    async def _publish(self, client: aiomqtt.Client) -> None:
        # A broker that restarted may have forgotten its retained messages.
        renewed = {topic for topic, _, _ in self._outbox}
        self._outbox.extendleft((topic, text, True) for topic, text in self._retained.items() if topic not in renewed)
        while True:
            while self._outbox:
                batch, dropped_before = list(islice(self._outbox, _IN_FLIGHT)), self.dropped
                async with asyncio.TaskGroup() as tasks:
                    for topic, payload, lasting in batch:
                        # The acknowledgement may wait behind a burst of samples; the keepalive finds a dead link.
                        tasks.create_task(client.publish(topic, payload, qos=1, retain=lasting, timeout=math.inf))
                self._retained.update((topic, payload) for topic, payload, lasting in batch if lasting)
                for _ in range(len(batch) - (self.dropped - dropped_before)):
                    self._outbox.popleft()
            self._drained.set()
            self._has_mail.clear()
            await self._has_mail.wait()

"""MQTT: one topic for each tag in, retained records out, both at QoS 1.

[mqtt]
url = "mqtt://127.0.0.1:1883"
subscribe = "plant/{tag}"    # where each tag arrives, unless it has its own `topic`
publish = "softgauge/north"  # records go to PUBLISH/KIND/SOURCE, and commands come on PUBLISH/command/VERB
"""

import asyncio
import logging
import math
import re
import time
from collections import deque
from collections.abc import Sequence
from datetime import UTC, tzinfo
from itertools import islice

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from softgauge_connectors.interfaces import CommandHandler, Receiver
from softgauge_connectors.mqtt_connection import Connection
from softgauge_connectors.payloads import PayloadError, decode

log = logging.getLogger(__name__)

_MOST_WAITING = 100_000  # records
_IN_FLIGHT = 20  # records; Mosquitto's default limit
_TOPICS_PER_REQUEST = 200
# Wildcards, and the control characters and non-characters for which a broker drops the client.
_NOT_IN_TOPIC = re.compile(r"[+#\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")


def topic_fault(topic: str) -> str | None:
    """Why this text is not the name of exactly one topic, if it is not."""
    if not topic:
        return "a topic cannot be empty"
    if found := _NOT_IN_TOPIC.search(topic):
        kind = "a wildcard" if found[0] in "+#" else "not allowed"
        return f"{found[0]!r} is {kind} in MQTT, so {topic!r} is not the name of one topic"
    if topic.startswith("$share/"):
        return f"{topic!r} is a shared subscription, which would bring only some of the samples"
    if len(topic.encode()) > 60_000:
        return "the topic is too long for MQTT"
    return None


class MqttConnector(Connection):
    """A Source and a Sink on one connection. Tag `i` arrives on `topics[i]`."""

    def __init__(
        self, host: str, port: int, topics: Sequence[str | None], prefix: str, zone: tzinfo = UTC, version5: bool = True
    ) -> None:
        for topic in (*topics, prefix):
            if topic is not None and (fault := topic_fault(topic)):
                raise ValueError(fault)
        super().__init__(host, port, version5)
        self._prefix, self._zone, self._command_prefix = prefix, zone, f"{prefix}/command/"
        self._on_command: CommandHandler | None = None
        self._tag_of = {topic: tag for tag, topic in enumerate(topics) if topic is not None}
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
        await self._subscribe(client)
        self.connected = True
        log.info("Connected to %s, listening to %d topics.", place, len(self._tag_of))
        await self._publish(client)

    def _client(self, version: aiomqtt.ProtocolVersion) -> aiomqtt.Client:
        on_message = self._on_message

        class Immediate(asyncio.Queue[aiomqtt.Message]):
            """Hands each message on as it is read; `client.messages` would start a task for each."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                on_message(item)

        properties = None
        if version is aiomqtt.ProtocolVersion.V5:
            # By default Mosquitto has 20 messages in flight, queues 1,000 more and drops the rest of a burst.
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum = 65_535
        client = self._new_client(version, properties=properties, queue_type=Immediate, keepalive=30)
        client.pending_calls_threshold = _IN_FLIGHT
        return client

    def _on_message(self, message: aiomqtt.Message) -> None:
        tag = self._tag_of.get(message.topic.value)
        if tag is None and self._on_command and message.topic.value.startswith(self._command_prefix):
            # An empty message is how a retained one is deleted.
            if message.payload:
                self._on_command(
                    message.topic.value.removeprefix(self._command_prefix), message.payload, message.retain
                )
            return
        if tag is None or self._receiver is None:
            return
        arrival = time.time_ns() // 1_000_000
        try:
            stamp, value = decode(message.payload, arrival, self._zone)
        except PayloadError as error:
            self._receiver.refuse(error.reason, f"on {message.topic.value!r}, {error}")
            return
        if stamp is None and message.retain:
            detail = 'a retained value with no "time" may be of any age. The next one published will count.'
            self._receiver.refuse("retained", f"on {message.topic.value!r}, {detail}")
        else:
            self._receiver.accept(tag, arrival if stamp is None else stamp, value)

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        topics, denied = list(self._tag_of), []
        if self._on_command:
            topics.append(f"{self._command_prefix}+")
        for start in range(0, len(topics), _TOPICS_PER_REQUEST):
            some = topics[start : start + _TOPICS_PER_REQUEST]
            codes = await client.subscribe([(topic, 1) for topic in some], timeout=60)
            denied += [topic for topic, code in zip(some, codes, strict=False) if getattr(code, "is_failure", False)]
        if denied:
            log.warning("The broker denies %d topics, such as %r. Check its access rules.", len(denied), denied[0])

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

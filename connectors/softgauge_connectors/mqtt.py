"""MQTT: one topic for each tag in, retained records out, both at QoS 1.

[mqtt]
url = "mqtt://127.0.0.1:1883"
subscribe = "plant/{tag}"    # where each tag arrives, unless it has its own `topic`
publish = "softgauge/north"  # records go to PUBLISH/KIND/SOURCE
"""

import asyncio
import logging
import math
import re
import socket
import time
from collections import deque
from collections.abc import Sequence
from datetime import UTC, tzinfo
from itertools import islice

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from softgauge_connectors.interfaces import Receiver
from softgauge_connectors.payloads import PayloadError, decode

log = logging.getLogger(__name__)
_library_log = logging.getLogger("mqtt")
# An acknowledgement that comes after its wait was cancelled, as on stopping, would be logged with a traceback.
_library_log.addFilter(lambda record: not str(record.msg).startswith("Unexpected message ID"))

_FIRST_RETRY, _LONGEST_RETRY = 0.1, 5.0  # s
_REMINDER = 60.0  # s between log lines while the broker is away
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


class MqttConnector:
    """A Source and a Sink on one connection. Tag `i` arrives on `topics[i]`.

    MQTT 5 is offered first, unless `version5` is false, and 3.1.1 if the broker declines.
    """

    def __init__(
        self, host: str, port: int, topics: Sequence[str], prefix: str, zone: tzinfo = UTC, version5: bool = True
    ) -> None:
        for topic in (*topics, prefix):
            if fault := topic_fault(topic):
                raise ValueError(fault)
        self._host, self._port, self._prefix, self._zone = host, port, prefix, zone
        self._versions = [aiomqtt.ProtocolVersion.V5] * version5 + [aiomqtt.ProtocolVersion.V311]
        self._tag_of = {topic: tag for tag, topic in enumerate(topics)}
        self._receiver: Receiver | None = None
        self._outbox: deque[tuple[str, str]] = deque()
        self._retained: dict[str, str] = {}
        self._has_mail, self._drained = asyncio.Event(), asyncio.Event()
        self._drained.set()
        self.connected = False
        self.dropped = 0

    def deliver_to(self, receiver: Receiver) -> None:
        self._receiver = receiver

    @property
    def waiting(self) -> int:
        return len(self._outbox)

    def send(self, path: Sequence[str], payload: str) -> None:
        if len(self._outbox) >= _MOST_WAITING:
            self._outbox.popleft()
            self.dropped += 1
        self._outbox.append(("/".join([self._prefix, *path]), payload))
        self._drained.clear()
        self._has_mail.set()

    async def drain(self) -> None:
        await self._drained.wait()

    async def run(self) -> None:
        place = f"the broker at {self._host}:{self._port}"
        pause, last_warning = _FIRST_RETRY, -math.inf
        while True:
            for version in self._versions:
                error = await self._attempt(version, place)
                if self.connected or not _may_be_an_older_broker(error):
                    break
            if self.connected:
                self.connected = False
                log.warning("Lost %s. Reconnecting.", place)
                pause, last_warning = _FIRST_RETRY, -math.inf
            elif time.monotonic() - last_warning > _REMINDER:
                last_warning = time.monotonic()
                log.warning("Cannot connect to %s: %s. Check it and mqtt.url. Still trying.", place, error)
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_RETRY)

    async def _attempt(self, version: aiomqtt.ProtocolVersion, place: str) -> Exception:
        # In a task of its own, as an error while disconnecting would otherwise swallow the caller's cancellation.
        entered = asyncio.get_running_loop().create_future()
        session = asyncio.create_task(self._session(version, place, entered))
        try:
            return await asyncio.shield(session)
        finally:
            # aiomqtt connects on a thread, which would outlive a cancellation and call into a closed loop.
            await asyncio.wait([entered, session], return_when=asyncio.FIRST_COMPLETED)
            while not session.done():
                session.cancel()
                await asyncio.wait([session], timeout=1)

    async def _session(self, version: aiomqtt.ProtocolVersion, place: str, entered: asyncio.Future[None]) -> Exception:
        """Connect, and work until the connection fails. Returns what ended it."""
        try:
            async with self._client(version) as client, asyncio.TaskGroup() as tasks:
                entered.set_result(None)
                tasks.create_task(_until_disconnected(client))
                await self._subscribe(client)
                self.connected = True
                log.info("Connected to %s, listening to %d topics.", place, len(self._tag_of))
                await self._publish(client)
        except* aiomqtt.MqttError as failures:
            error = failures.exceptions[0]
        return error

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
        client = aiomqtt.Client(
            self._host,
            self._port,
            protocol=version,
            properties=properties,
            queue_type=Immediate,
            logger=_library_log,
            keepalive=30,
            timeout=5,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client.pending_calls_threshold = _IN_FLIGHT
        return client

    def _on_message(self, message: aiomqtt.Message) -> None:
        tag = self._tag_of.get(message.topic.value)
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
        for start in range(0, len(topics), _TOPICS_PER_REQUEST):
            some = topics[start : start + _TOPICS_PER_REQUEST]
            codes = await client.subscribe([(topic, 1) for topic in some], timeout=60)
            denied += [topic for topic, code in zip(some, codes, strict=False) if getattr(code, "is_failure", False)]
        if denied:
            log.warning("The broker denies %d topics, such as %r. Check its access rules.", len(denied), denied[0])

    async def _publish(self, client: aiomqtt.Client) -> None:
        # A broker that restarted may have forgotten its retained messages.
        renewed = {topic for topic, _ in self._outbox}
        self._outbox.extendleft(message for message in self._retained.items() if message[0] not in renewed)
        while True:
            while self._outbox:
                batch, dropped_before = list(islice(self._outbox, _IN_FLIGHT)), self.dropped
                async with asyncio.TaskGroup() as tasks:
                    for topic, payload in batch:
                        # The acknowledgement may wait behind a burst of samples; the keepalive finds a dead link.
                        tasks.create_task(client.publish(topic, payload, qos=1, retain=True, timeout=math.inf))
                self._retained.update(batch)
                for _ in range(len(batch) - (self.dropped - dropped_before)):
                    self._outbox.popleft()
            self._drained.set()
            self._has_mail.clear()
            await self._has_mail.wait()


async def _until_disconnected(client: aiomqtt.Client) -> None:
    async for _ in client.messages:
        pass


def _may_be_an_older_broker(error: Exception) -> bool:
    """A broker that knows only MQTT 3.1.1 refuses version 5, or hangs up without an answer."""
    return isinstance(error, MqttConnectError) or "timed out" in str(error)

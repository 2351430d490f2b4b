"""A connection to a broker that comes back whenever it drops."""

import asyncio
import logging
import math
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

log = logging.getLogger(__name__)
_library_log = logging.getLogger("mqtt")
# An acknowledgement that comes after its wait was cancelled, as on stopping, would be logged with a traceback.
_library_log.addFilter(lambda record: not str(record.msg).startswith("Unexpected message ID"))

_FIRST_RETRY, _LONGEST_RETRY = 0.1, 5.0  # s
_REMINDER = 60.0  # s between log lines while the broker is away
_TOPICS_PER_REQUEST = 200


class Connection(ABC):
    """MQTT 5 is offered first, unless `version5` is false, and 3.1.1 if the broker declines."""

    def __init__(self, host: str, port: int, version5: bool, setting: str = "mqtt.url") -> None:
        self._host, self._port, self._setting = host, port, setting
        self._versions = [aiomqtt.ProtocolVersion.V5] * version5 + [aiomqtt.ProtocolVersion.V311]
        self.connected = False

    @abstractmethod
    def _client(self, version: aiomqtt.ProtocolVersion) -> aiomqtt.Client: ...

    @abstractmethod
    async def _work(self, client: aiomqtt.Client, place: str) -> None:
        """Set `connected`, and use the client until cancelled."""

    def _new_client(self, version: aiomqtt.ProtocolVersion, **options: Any) -> aiomqtt.Client:
        no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
        return aiomqtt.Client(
            self._host, self._port, protocol=version, logger=_library_log, timeout=5, socket_options=no_delay, **options
        )

    def _listening_client(
        self, version: aiomqtt.ProtocolVersion, on_message: Callable[[aiomqtt.Message], None]
    ) -> aiomqtt.Client:
        class Immediate(asyncio.Queue[aiomqtt.Message]):
            """Hands each message on as it is read; `client.messages` would start a task for each."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                on_message(item)

        properties = None
        if version is aiomqtt.ProtocolVersion.V5:
            # By default Mosquitto has 20 messages in flight, queues 1,000 more and drops the rest of a burst.
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum = 65_535
        return self._new_client(version, properties=properties, queue_type=Immediate, keepalive=30)

    async def _subscribe(self, client: aiomqtt.Client, topics: Sequence[str]) -> None:
        denied = []
        for start in range(0, len(topics), _TOPICS_PER_REQUEST):
            some = topics[start : start + _TOPICS_PER_REQUEST]
            codes = await client.subscribe([(topic, 1) for topic in some], timeout=60)
            denied += [topic for topic, code in zip(some, codes, strict=False) if getattr(code, "is_failure", False)]
        if denied:
            log.warning("The broker denies %d topics, such as %r. Check its access rules.", len(denied), denied[0])

    def _on_loss(self) -> None:  # noqa: B027 - most connections have nothing to do
        """Called when a working connection has dropped."""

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
                self._on_loss()
                log.warning("Lost %s. Reconnecting.", place)
                pause, last_warning = _FIRST_RETRY, -math.inf
            elif time.monotonic() - last_warning > _REMINDER:
                last_warning = time.monotonic()
                log.warning("Cannot connect to %s: %s. Check it and %s. Still trying.", place, error, self._setting)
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
                await self._work(client, place)
        except* aiomqtt.MqttError as failures:
            error = failures.exceptions[0]
        return error


async def _until_disconnected(client: aiomqtt.Client) -> None:
    async for _ in client.messages:
        pass


def _may_be_an_older_broker(error: Exception) -> bool:
    """A broker that knows only MQTT 3.1.1 refuses version 5, or hangs up without an answer."""
    return isinstance(error, MqttConnectError) or "timed out" in str(error)

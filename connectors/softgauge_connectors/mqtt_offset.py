"""An offset for a controller, on a connection of its own: a connection has only one last will."""

import asyncio
import contextlib
from collections.abc import Callable

import aiomqtt

from softgauge_connectors.mqtt_connection import Connection

_KEEPALIVE = 10  # s; the broker sends the will after one and a half of these
_FAREWELL = 0.9  # s, within the second that a cancelled session is given


class OffsetPublisher(Connection):
    """`zero` makes the message that is sent on connecting, on stopping and as the will.

    Zero is retained. Any other offset is sent at most once and at QoS 0, so that nothing keeps it for later.
    """

    def __init__(self, host: str, port: int, topic: str, zero: Callable[[], str]) -> None:
        super().__init__(host, port, version5=False)
        self._topic, self._zero = topic, zero
        self._newest: tuple[str, bool] | None = None
        self._changed = asyncio.Event()

    def send(self, payload: str, is_zero: bool) -> None:
        """Takes the place of any message that has not gone yet."""
        self._newest = payload, is_zero
        self._changed.set()

    def _client(self, version: aiomqtt.ProtocolVersion) -> aiomqtt.Client:
        will = aiomqtt.Will(self._topic, self._zero(), qos=1, retain=True)
        return self._new_client(version, keepalive=_KEEPALIVE, will=will)

    async def _work(self, client: aiomqtt.Client, place: str) -> None:
        try:
            first = self._newest[0] if self._newest and self._newest[1] else self._zero()
            self._changed.clear()
            await client.publish(self._topic, first, qos=1, retain=True)
            self.connected = True
            while True:
                await self._changed.wait()
                self._changed.clear()
                assert self._newest is not None
                payload, is_zero = self._newest
                await client.publish(self._topic, payload, qos=int(is_zero), retain=is_zero)
        finally:
            # An orderly disconnection cancels the will.
            with contextlib.suppress(aiomqtt.MqttError):
                await client.publish(self._topic, self._zero(), qos=1, retain=True, timeout=_FAREWELL)

"""Sparkplug B in. It listens as a host application that is not the primary one, and writes only rebirth requests."""

import asyncio
import logging
import math
import time

from paho.mqtt.client import MQTTMessage
from pydantic import StrictBool

from softgauge_connectors.interfaces import Receiver, Source
from softgauge_connectors.mqtt_broker import Broker, BrokerKeys
from softgauge_connectors.mqtt_connection import Connection
from softgauge_connectors.mqtt_link import Link
from softgauge_connectors.mqtt_rate import for_qos_0
from softgauge_connectors.mqtt_topics import topic_fault
from softgauge_connectors.payloads import PayloadError
from softgauge_connectors.plugins import ConnectorError, Context, WantedTag
from softgauge_connectors.sparkplug_node import Node
from softgauge_connectors.sparkplug_payload import decode, rebirth_request

SAMPLE = """\
[source.edge]
type = "sparkplug"
url = "mqtt://127.0.0.1:1883"  # or mqtts://; the keys for certificates and passwords are those of [mqtt]
# rebirth = false  # never ask a node to repeat its births; aliases are then unknown until its next one

[tags.DO_5]
source = "edge"
address = "North/Gateway/PLC1/Tank 5/DO"  # GROUP/NODE/DEVICE/METRIC, or GROUP/NODE/METRIC
"""

log = logging.getLogger(__name__)

_NAMESPACE = "spBv1.0"
_NODE_VERBS, _DEVICE_VERBS = ("NBIRTH", "NDATA", "NDEATH"), ("DBIRTH", "DDATA", "DDEATH")
# Every host on the broker pays for a rebirth, so requests that keep being needed come ever more seldom.
_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 300.0  # s
_CHECK = 0.1  # s between two looks for nodes that need a birth


class Settings(BrokerKeys):
    rebirth: StrictBool = True


def source(settings: Settings, context: Context) -> Source:
    tags: dict[tuple[str, str], list[WantedTag]] = {}
    for tag in context.tags:
        group, node, metric = [*tag.address.split("/", 2), "", ""][:3]
        if not (group and node and metric.strip("/")) or group == _NAMESPACE or topic_fault(f"{group}/{node}"):
            cure = 'Write GROUP/NODE/DEVICE/METRIC or GROUP/NODE/METRIC, as in "North/Gateway/PLC1/DO".'
            raise ConnectorError(f"{tag.address!r} is not a Sparkplug address. {cure}", tag=tag.name)
        tags.setdefault((group, node), []).append(tag)
    return _Sparkplug(settings.broker(context.folder, f"source.{context.name}"), settings.rebirth, tags)


class _Sparkplug(Connection):
    def __init__(self, broker: Broker, rebirth: bool, tags: dict[tuple[str, str], list[WantedTag]]) -> None:
        super().__init__(broker, version5=True)
        self._tags, self._rebirth, self._allowance = tags, rebirth, for_qos_0()
        self._nodes: dict[tuple[str, str], Node] = {}
        self._asked: dict[tuple[str, str], tuple[float, float]] = {}  # when, and the pause that follows

    def deliver_to(self, receiver: Receiver) -> None:
        self._receiver = receiver
        self._nodes = {key: Node("/".join(key), tags, receiver) for key, tags in self._tags.items()}

    async def _work(self, link: Link) -> None:
        await link.subscribe([f"{_NAMESPACE}/{group}/+/{node}/#" for group, node in self._nodes])
        self.connected = True
        log.info("Connected to %s, listening to %d Sparkplug nodes.", self._broker, len(self._nodes))
        while True:
            for (group, name), node in self._nodes.items():
                if self._rebirth and node.needs_birth and self._take_turn((group, name)):
                    request = rebirth_request(time.time_ns() // 1_000_000)
                    link.publish_once(f"{_NAMESPACE}/{group}/NCMD/{name}", request)
            await asyncio.sleep(_CHECK)

    def _take_turn(self, key: tuple[str, str]) -> bool:
        now, (asked, pause) = time.monotonic(), self._asked.get(key, (-math.inf, 0.0))
        if now - asked < pause:
            return False
        self._asked[key] = now, _FIRST_PAUSE if now - asked > 2 * _LONGEST_PAUSE else min(2 * pause, _LONGEST_PAUSE)
        return True

    def _on_loss(self) -> None:
        self._asked = {key: (asked, _FIRST_PAUSE) for key, (asked, _) in self._asked.items()}
        for node in self._nodes.values():
            node.lose()

    def _on_message(self, message: MQTTMessage) -> None:
        topic = message.topic
        _, group, verb, name, *device = topic.split("/")
        if verb not in (_DEVICE_VERBS if device else _NODE_VERBS) or len(device) > 1:
            return
        if message.retain:
            detail = "a retained message may be of any age. Have the node publish without retain, as Sparkplug asks."
            self._receiver.refuse("retained", f"on {topic!r}, {detail}")
            return
        if not message.qos and not self._allowance.take():
            self._receiver.refuse("rate", f"on {topic!r}, messages exceed {self._allowance}. Publish less often.")
            return
        try:
            payload = decode(bytes(message.payload))
        except PayloadError as error:
            self._receiver.refuse(error.reason, f"on {topic!r}, {error}")
        else:
            self._nodes[group, name].take(verb, "".join(device), payload)

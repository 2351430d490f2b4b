"""From a plant file to its connectors."""

from zoneinfo import ZoneInfo

from softgauge.base.errors import InputError
from softgauge.plant import Plant
from softgauge_connectors.mqtt import MqttConnector, topic_fault


def mqtt_connector(plant: Plant, version5: bool = True) -> MqttConnector:
    prefix = f"softgauge/{plant.plant.name}" if plant.mqtt.publish is None else plant.mqtt.publish.rstrip("/")
    fault = topic_fault(prefix) or (prefix.startswith("$") and "topics that start with $ belong to the broker")
    if fault:
        raise InputError(f'mqtt.publish: {fault}. Give the start of the records\' topics, as in "softgauge/north".')
    host, port = plant.mqtt.address()
    topics = list(tag_topics(plant).values())
    return MqttConnector(host, port, topics, prefix, ZoneInfo(plant.plant.timezone), version5)


def tag_topics(plant: Plant) -> dict[str, str]:
    """The one topic on which each used tag arrives."""
    owners: dict[str, str] = {}
    for tag in plant.used_tags():
        own = plant.tag(tag).topic
        topic = own or plant.mqtt.subscribe.replace("{tag}", tag)
        if fault := topic_fault(topic):
            key = f"tags.{tag}.topic" if own else "mqtt.subscribe"
            raise InputError(f"{key}: {fault}. Spell out the topic on which {tag} arrives.")
        if (other := owners.setdefault(topic, tag)) != tag:
            raise InputError(
                f"tags.{tag if own else other}.topic: {other} and {tag} would both arrive on {topic!r}. "
                "Give each its own topic, or use one tag in both places."
            )
    return {tag: topic for topic, tag in owners.items()}

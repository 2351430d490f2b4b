"""From a plant file to its connectors."""

from collections.abc import Collection
from zoneinfo import ZoneInfo

from softgauge.base.errors import InputError
from softgauge.plant import Plant
from softgauge_connectors.mqtt import MqttConnector, topic_fault


def mqtt_connector(plant: Plant, version5: bool = True, tags: Collection[str] | None = None) -> MqttConnector:
    """`tags` are those that arrive by MQTT; `None` is all."""
    prefix, topic_of = _prefix(plant), tag_topics(plant, tags)
    topics = [topic_of.get(tag) for tag in plant.used_tags()]
    return MqttConnector(*plant.mqtt.address(), topics, prefix, ZoneInfo(plant.plant.timezone), version5)


def _prefix(plant: Plant) -> str:
    prefix = f"softgauge/{plant.plant.name}" if plant.mqtt.publish is None else plant.mqtt.publish.rstrip("/")
    if fault := _publishing_fault(prefix):
        raise InputError(f'mqtt.publish: {fault}. Give the start of the records\' topics, as in "softgauge/north".')
    return prefix


def _publishing_fault(topic: str) -> str | None:
    return topic_fault(topic) or ("topics that start with $ belong to the broker" if topic.startswith("$") else None)


def probe_topics(plant: Plant) -> dict[str, str]:
    """The topic of each estimator's probe, which nothing else of the service uses."""
    prefix, taken, topics = _prefix(plant), set(tag_topics(plant).values()), {}
    reserved = tuple(f"{prefix}/{kind}/" for kind in ("estimate", "balance", "alarm", "command", "answer"))
    for name, estimator in plant.estimator.items():
        if probe := estimator.probe:
            topic = topics[name] = f"{prefix}/probe/{name}" if probe.topic is None else probe.topic
            in_use = topic in taken or f"{topic}/".startswith(reserved)
            if fault := f"{topic!r} has another use" if in_use else _publishing_fault(topic):
                raise InputError(f"estimator.{name}.probe.topic: {fault}. Give the offset a topic of its own.")
            taken.add(topic)
    return topics


def tag_topics(plant: Plant, tags: Collection[str] | None = None) -> dict[str, str]:
    """The one topic on which each used tag arrives."""
    owners: dict[str, str] = {}
    for tag in plant.used_tags():
        if tags is not None and tag not in tags:
            continue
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

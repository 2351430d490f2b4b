"""A broker's URL to its host and port."""

from urllib.parse import urlsplit

_MQTT_PORT = 1883


def split_address(text: str) -> tuple[str, int | None] | None:
    """The host and port of `host`, `host:port` or `[v6]:port`, or `None` for anything else."""
    try:
        parts = urlsplit(f"//{text}")
        if parts.hostname and parts.netloc == text and text.isprintable() and not {" ", "@"} & set(text):
            parts.hostname.encode("idna")
            return parts.hostname, parts.port
    except ValueError:
        pass
    return None


def broker_address(url: str) -> tuple[str, int]:
    # No message repeats the URL, as it may hold a password.
    scheme, _, rest = url.strip().partition("://")
    if "@" in rest or scheme.lower() in ("mqtts", "ssl", "tls", "ws", "wss"):
        raise ValueError(
            "only plain MQTT with no user name is supported. Bridge the topics to a local broker, "
            'and give that, as in "mqtt://127.0.0.1:1883".'
        )
    address = split_address(rest.removesuffix("/")) if scheme.lower() in ("mqtt", "tcp") else None
    if address is None or address[1] == 0:
        raise ValueError('is not a broker\'s address. Write mqtt://HOST:PORT, as in "mqtt://127.0.0.1:1883".')
    return address[0], address[1] or _MQTT_PORT

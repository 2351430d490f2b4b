"""`[mqtt]` and `[http]`: where the service connects and where it listens."""

from urllib.parse import urlsplit

from pydantic import field_validator

from softgauge.base.settings import Table

_MQTT_PORT = 1883


def _split_address(text: str) -> tuple[str, int | None] | None:
    """The host and port of `host`, `host:port` or `[v6]:port`, or `None` for anything else."""
    try:
        parts = urlsplit(f"//{text}")
        if parts.hostname and parts.netloc == text and text.isprintable() and not {" ", "@"} & set(text):
            parts.hostname.encode("idna")
            return parts.hostname, parts.port
    except ValueError:
        pass
    return None


def _broker_address(url: str) -> tuple[str, int]:
    # No message repeats the URL, as it may hold a password.
    scheme, _, rest = url.strip().partition("://")
    if "@" in rest or scheme.lower() in ("mqtts", "ssl", "tls", "ws", "wss"):
        raise ValueError(
            "only plain MQTT with no user name is supported. Bridge the topics to a local broker, "
            'and give that, as in "mqtt://127.0.0.1:1883".'
        )
    address = _split_address(rest.removesuffix("/")) if scheme.lower() in ("mqtt", "tcp") else None
    if address is None or address[1] == 0:
        raise ValueError('is not a broker\'s address. Write mqtt://HOST:PORT, as in "mqtt://127.0.0.1:1883".')
    return address[0], address[1] or _MQTT_PORT


def _listen_address(listen: str) -> tuple[str, int]:
    address = _split_address(listen.strip())
    if address is None or address[1] is None:
        raise ValueError(
            f'{listen!r} is not HOST:PORT. Write "127.0.0.1:9464" for this machine only, '
            'or "0.0.0.0:9464" for every network.'
        )
    return address[0], address[1]


class Mqtt(Table):
    url: str = f"mqtt://127.0.0.1:{_MQTT_PORT}"
    subscribe: str = "plant/{tag}"
    publish: str | None = None  # softgauge/NAME, after the plant

    def address(self) -> tuple[str, int]:
        return _broker_address(self.url)

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        _broker_address(url)
        return url

    @field_validator("subscribe")
    @classmethod
    def _check_subscribe(cls, template: str) -> str:
        if "{tag}" not in template:
            raise ValueError(f'{template!r} needs {{tag}} where the tag\'s name goes, as in "plant/{{tag}}".')
        return template


class Http(Table):
    listen: str = "127.0.0.1:9464"

    def address(self) -> tuple[str, int]:
        return _listen_address(self.listen)

    @field_validator("listen")
    @classmethod
    def _check_listen(cls, listen: str) -> str:
        _listen_address(listen)
        return listen

"""`[mqtt]` and `[http]`: where the service connects and where it listens."""

from pydantic import field_validator

from softgauge.base.settings import Table
from softgauge_connectors.mqtt_address import broker_address, split_address


def _listen_address(listen: str) -> tuple[str, int]:
    address = split_address(listen.strip())
    if address is None or address[1] is None:
        raise ValueError(
            f'{listen!r} is not HOST:PORT. Write "127.0.0.1:9464" for this machine only, '
            'or "0.0.0.0:9464" for every network.'
        )
    return address[0], address[1]


class Mqtt(Table):
    url: str = "mqtt://127.0.0.1:1883"
    subscribe: str = "plant/{tag}"
    publish: str | None = None  # softgauge/NAME, after the plant
    time_path: str | None = None
    quality_path: str | None = None
    good_quality: tuple[int, ...] | None = None

    def address(self) -> tuple[str, int]:
        return broker_address(self.url)

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        broker_address(url)
        return url

    @field_validator("good_quality", mode="before")
    @classmethod
    def _check_good_quality(cls, codes: object) -> object:
        if codes is not None and not (isinstance(codes, list | tuple) and codes):
            raise ValueError("must list the quality numbers that mean good, as in [0] or [1, 192].")
        return codes


class Http(Table):
    listen: str = "127.0.0.1:9464"

    def address(self) -> tuple[str, int]:
        return _listen_address(self.listen)

    @field_validator("listen")
    @classmethod
    def _check_listen(cls, listen: str) -> str:
        _listen_address(listen)
        return listen

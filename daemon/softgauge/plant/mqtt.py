"""`[mqtt]`: the broker, and the topics on it."""

from pydantic import field_validator

from softgauge.base.settings import Table
from softgauge_connectors.mqtt_address import broker_address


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

"""`[http]`: where the service listens, and the token that its commands need."""

from pydantic import field_validator

from softgauge.base.settings import Table
from softgauge_connectors.mqtt_address import split_address


def _listen_address(listen: str) -> tuple[str, int]:
    address = split_address(listen.strip())
    if address is None or address[1] is None:
        raise ValueError(
            f'{listen!r} is not HOST:PORT. Write "127.0.0.1:9464" for this machine only, '
            'or "0.0.0.0:9464" for every network.'
        )
    return address[0], address[1]


class Http(Table):
    listen: str = "127.0.0.1:9464"
    token_env: str | None = None
    token_file: str | None = None

    def address(self) -> tuple[str, int]:
        return _listen_address(self.listen)

    @field_validator("listen")
    @classmethod
    def _check_listen(cls, listen: str) -> str:
        _listen_address(listen)
        return listen

"""A secret is never written in the plant file. Its table has `NAME_env` or `NAME_file` instead."""

import os
from pathlib import Path

from softgauge_connectors.plugins import ConnectorError


def read_secret(name: str, variable: str | None, file: str | None, folder: Path) -> str | None:
    """`variable` and `file` are the values of those two keys. No error repeats them, as either may be the secret."""
    if variable and file:
        raise ConnectorError(f"give either this or `{name}_env`.", f"{name}_file")
    if variable:
        if not os.environ.get(variable):
            raise ConnectorError(f"that environment variable is not set. Set it to the {name}.", f"{name}_env")
        return os.environ[variable]
    if not file:
        return None
    try:
        secret = (folder / file).read_text("utf-8-sig").rstrip("\r\n")
    except (OSError, ValueError):
        raise ConnectorError(f"cannot be read. Name a UTF-8 file with the {name}.", f"{name}_file") from None
    if not secret:
        raise ConnectorError(f"that file is empty. Write the {name} in it.", f"{name}_file")
    return secret

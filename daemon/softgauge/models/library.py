"""The built-in models: each is a TOML file beside this one."""

import functools
import tomllib
from pathlib import Path

from softgauge.base.settings import validate
from softgauge.models.schema import ModelTable

_FOLDER = Path(__file__).parent


def built_in_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


@functools.cache
def built_in(name: str) -> ModelTable:
    return validate(ModelTable, tomllib.loads((_FOLDER / f"{name}.toml").read_text(encoding="utf-8")))

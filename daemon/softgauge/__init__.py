"""Soft sensors for process plants."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from softgauge.fitting.frames import fit
    from softgauge.reconcile.frames import reconcile
    from softgauge.service.replay import replay

__all__ = ["fit", "reconcile", "replay"]

# Imported on first use, so that the command line starts without the numerical libraries.
_HOMES = {"fit": "softgauge.fitting.frames", "replay": "softgauge.service.replay"}


def __getattr__(name: str) -> object:
    if name == "reconcile":
        return import_module("softgauge.reconcile")  # a package that can be called
    if name not in _HOMES:
        raise AttributeError(f"module 'softgauge' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

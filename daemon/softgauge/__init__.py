"""Soft sensors for process plants."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from softgauge.fitting.frames import fit
    from softgauge.reconciliation.frames import reconcile
    from softgauge.replaying.frames import replay

__all__ = ["fit", "reconcile", "replay"]

# Imported on first use, so that the command line starts without the numerical libraries.
_HOMES = {"fit": "fitting", "reconcile": "reconciliation", "replay": "replaying"}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'softgauge' has no attribute {name!r}")
    return getattr(import_module(f"softgauge.{_HOMES[name]}.frames"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

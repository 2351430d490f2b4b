"""The balance solver and its diagnosis.

Call it as `softgauge.reconcile(problem, data=None, *, sensitivities=False)`; docs/reconciliation.md has the rest.
"""

import sys
from types import ModuleType
from typing import Any


class _CallablePackage(ModuleType):
    """Importing this package binds `softgauge.reconcile` to it, so it has to stand in for the function of that name."""

    def __call__(self, problem: Any, data: Any = None, *, sensitivities: bool = False) -> Any:
        from softgauge.reconcile.frames import reconcile

        return reconcile(problem, data, sensitivities=sensitivities)


sys.modules[__name__].__class__ = _CallablePackage

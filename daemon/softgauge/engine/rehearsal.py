"""Compiles every kernel ahead of need. They serve all models, so one small plant reaches them all."""

import functools
import gc

import numpy as np

from softgauge.engine.engine import Engine
from softgauge.plant import parse_plant

_PLANT = {
    "model": {"line": {"inputs": ["u"], "parameters": {"gain": 1}, "outputs": {"y": "gain * u"}}},
    "estimator": {"line": {"model": "line", "window": "1h", "signals": {"u": "U", "y": "Y"}}},
    "balance": {"same": {"equations": ["U = Y"]}},
}


@functools.cache
def rehearse() -> None:
    engine = Engine(parse_plant(_PLANT))
    minutes = np.arange(181).repeat(2)
    values = 2 + minutes // 10 % 2 + 0.001 * np.random.default_rng(0).standard_normal(len(minutes))
    # The compiler makes millions of objects that last, and looking through them for garbage takes a tenth of its time.
    gc.disable()
    try:
        engine.feed(np.tile([0, 1], 181), minutes * 60_000, values)
        engine.flush()
    finally:
        gc.enable()

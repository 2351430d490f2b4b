"""On a cold cache, a second process compiles the kernels that a tracker needs last, while this one does the first."""

import atexit
import contextlib
import functools
import gc
import logging
import os
import subprocess
import sys

import numpy as np

from softgauge.base.cache import cache_folder
from softgauge.base.compiled import is_cached
from softgauge.dynamics.filter_code import filter_code
from softgauge.dynamics.filtering import new_trials
from softgauge.engine.tracking import gate, pooling
from softgauge.engine.tracking.binding import Binder
from softgauge.engine.tracking.feedback import unexplained
from softgauge.engine.tracking.noise_levels import learn_noise
from softgauge.engine.tracking.state import new_memory, new_pool
from softgauge.engine.tracking.window_fit import new_fit
from softgauge.plant import parse_plant

# Kernels serve every model, so the smallest one reaches them all.
SMALLEST_PLANT: dict[str, object] = {
    "model": {"line": {"inputs": ["u"], "parameters": {"gain": 1}, "outputs": {"y": "gain * u"}, "controlled": "u"}},
    "estimator": {"line": {"model": "line", "window": "1h", "signals": {"u": "U", "y": "Y"}}},
}


@functools.cache
def compile_ahead() -> None:
    if is_cached(pooling.__name__, "absorb"):
        return
    logging.getLogger(__name__).info("Compiling. This takes up to a minute, and only on the first run.")
    if (os.cpu_count() or 1) < 2:
        return
    with contextlib.suppress(OSError):  # without it, this process compiles them when it needs them
        helper = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | {"SOFTGAUGE_CACHE": str(cache_folder())},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        atexit.register(_stop, helper)


def _stop(helper: "subprocess.Popen[bytes]") -> None:
    helper.kill()
    helper.wait()


def _call_the_last_kernels() -> None:
    binding = Binder(parse_plant(SMALLEST_PLANT), {"U": 0, "Y": 1}).bind("line")
    traits, points = binding.traits, binding.traits.points
    memory, pool = new_memory(traits, np.zeros(0), 0), new_pool(traits)
    fit, trials = new_fit(1, points), new_trials(filter_code(binding.system), points, 1, 1)
    verdict, column = gate.new_verdict(1, gate.TOO_FEW), np.zeros((points, 1))
    step = pooling.find_step(traits, memory, pool, fit, verdict, 0)
    pooling.absorb(traits, memory, pool, fit, verdict, step, 0)
    gate.distrust_noise(traits.spread, fit)
    gate.judge(traits, pool.supported_at, fit, trials, 0.0, verdict, np.zeros((1, points)))
    unexplained(column, column, 0, column)
    learn_noise(traits, memory, np.ones(1), fit, trials, 0, True)


if __name__ == "__main__":
    gc.disable()  # the compiler's objects all live to the end
    _call_the_last_kernels()

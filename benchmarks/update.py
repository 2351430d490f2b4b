"""The cost of one full update of one tank, from samples to record, beside SciPy on the same window.

usage: python benchmarks/update.py
"""

import time

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from softgauge.base.arrays import Floats
from softgauge.demo.plant import HEALTHY, SATURATION, VOLUME, plant_document, simulate
from softgauge.engine.engine import Engine
from softgauge.engine.records import to_json
from softgauge.plant import parse_plant

DATA = simulate(HEALTHY, 10 * 24)[0]


def softgauge_update() -> float:
    document = plant_document(HEALTHY)
    del document["balance"]
    engine = Engine(parse_plant(document))
    tags = np.tile(np.arange(len(engine.tags)), len(DATA))
    times = DATA.index.as_unit("ms").astype("int64").to_numpy().repeat(len(engine.tags))
    values = DATA[engine.tags].to_numpy().ravel()
    started = time.process_time()
    lines = [to_json(record) for record in engine.feed(tags, times, values)]
    return (time.process_time() - started) / len(lines)


def scipy_window() -> float:
    """The plain simulation fit, which is less work: no filter, gate, pool or test."""
    window = DATA[600:720]
    hours = np.arange(120) / 60
    do, *inputs = (window[tag].to_numpy() for tag in ("DO", "AIR", "DO_IN", "FLOW"))

    def residuals(x: Floats) -> Floats:
        def rate(t: float, c: Floats) -> Floats:
            air, do_in, flow = (np.interp(t, hours, column) for column in inputs)
            return x[0] * air / 1000 * (SATURATION - c) + flow / VOLUME * (do_in - c) - x[1]

        return solve_ivp(rate, (0, hours[-1]), x[2:], t_eval=hours, max_step=1 / 60).y[0] - do

    started = time.process_time()
    least_squares(residuals, [5, 40, do[0]], xtol=1e-4)
    return time.process_time() - started


if __name__ == "__main__":
    softgauge_update()
    ours, theirs = (float(np.median([work() for _ in range(5)])) for work in (softgauge_update, scipy_window))
    print(f"Softgauge, full update  {ours * 1e3:8.2f} ms")
    print(f"SciPy, simulation fit   {theirs * 1e3:8.2f} ms   {theirs / ours:.0f} times as long")

"""Many like tanks, each with data of its own."""

import functools

import pandas as pd

from softgauge.demo.plant import Scenario, simulate

TANKS = """
[estimator."tank{n}"]
each = { n = "1..20" }
model = "aeration"
signals = { do = "DO_{n}", air = "AIR_{n}", do_in = "DO_IN_{n}", flow = "FLOW_{n}" }
constants = { volume = 1333, saturation = 8.0, air_ref = 1000, air_exponent = 1 }
"""


def true_kla(n):
    return 4 + n / 10


@functools.cache
def tanks_data():
    scenarios = {n: Scenario(seed=n, kla_ref=true_kla(n), fouling_per_day=0) for n in range(1, 21)}
    parts = [simulate(s, 12)[0][["DO", "AIR", "DO_IN", "FLOW"]].add_suffix(f"_{n}") for n, s in scenarios.items()]
    return pd.concat(parts, axis=1).round(3)

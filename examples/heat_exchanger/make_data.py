"""Writes data.csv: two days of a steam heater whose fouling grows from 0.1 to 0.3 m2 K/kW."""

import numpy as np
import pandas as pd

random = np.random.default_rng(0)
seconds = np.arange(0, 2 * 86_400, 10)
fouling = 0.1 + 0.2 * seconds / seconds[-1]
flow = 10 + 2 * np.sin(seconds / 900)  # kg/s
inlet = 20 + 3 * np.sin(seconds / 14_000)
steam = 130 + 4 * np.sin(seconds / 2300)

transfer = 40 / (1 / 1.5 + fouling) / 4.18  # kg/s
settled = (flow * inlet + transfer * steam) / (flow + transfer)
decay = np.exp(-10 * (flow + transfer) / 900)
outlet = settled.copy()
for k in range(1, len(seconds)):
    target = (settled[k - 1] + settled[k]) / 2
    outlet[k] = target + (outlet[k - 1] - target) * decay[k]

noise = random.standard_normal((4, len(seconds)))
columns = {
    "time": pd.Timestamp("2025-06-02T00:00:00Z") + pd.to_timedelta(seconds, unit="s"),
    "T_IN": inlet + 0.1 * noise[0],
    "T_OUT": outlet + 0.1 * noise[1],
    "T_STEAM": (steam + 0.2 * noise[2]) * 1.8 + 32,
    "FLOW": 3.6 * flow * (1 + 0.005 * noise[3]),
    "true_fouling": fouling,
}
pd.DataFrame(columns).to_csv("data.csv", index=False, float_format="%.3f")

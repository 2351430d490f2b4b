"""A month at ten times the demo's size, through Mosquitto and `softgauge run`: its memory, and its store's size.

usage: python benchmarks/race/soak.py
"""

import json
import tempfile
import time
from pathlib import Path

from live import Live, tanks_file

from softgauge.demo.plant import Scenario, simulate

TANKS, DAYS, MOST = 10, 30, "20MB"
BALANCE = '[balance.air{n}]\nequations = ["AIR_{n} + AIR_B_{n} + AIR_C_{n} = AIR_TOTAL_{n}"]\n'

if __name__ == "__main__":
    data = simulate(Scenario(upset_at=200, fault_at=400), 24 * DAYS)[0].round(3)
    rows, times = data.to_dict("records"), data.index.as_unit("ms").astype("int64").tolist()
    text = tanks_file(TANKS, "15min") + "".join(BALANCE.format(n=n) for n in range(TANKS))
    print("| day | memory, MB | against day 3 | store and its log, MB | records |\n|---|---|---|---|---|")
    settings = f"store.max_size={MOST}", "mqtt.subscribe=scan"
    with tempfile.TemporaryDirectory() as folder, Live(Path(folder), text, *settings) as live:
        settled = 0.0
        for day in range(DAYS):
            for k in range(1440 * day, 1440 * (day + 1)):
                # Each tank runs an hour behind the one before.
                scan = {f"{tag}_{n}": value for n in range(TANKS) for tag, value in rows[k - 60 * n].items()}
                live.publish("scan", json.dumps(scan | {"time": times[k]}))
            while live.metric("softgauge_plant_timestamp_seconds") < times[k] / 1000 or live.is_busy():
                time.sleep(0.2)
            if day % 3 == 2:
                memory = live.metric("process_resident_memory_bytes") / 1e6
                settled = settled or memory
                size = sum(file.stat().st_size for file in Path(folder, "state").iterdir()) / 1e6
                made = live.metric("softgauge_records_total")
                print(f"| {day + 1} | {memory:.0f} | {memory / settled:.3f} | {size:.1f} | {made:,.0f} |", flush=True)

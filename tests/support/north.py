"""A small plant file, its data as messages, and what `replay` makes of them."""

import json
import subprocess

from softgauge.demo.plant import Scenario, simulate
from support.service import SOFTGAUGE

BALANCE = """
[plant]
name = "north"

[tags]
AIR = { unit = "Nm3/h", sigma = "1%" }
AIR_B = { unit = "Nm3/h", sigma = "1%" }
AIR_C = { unit = "Nm3/h", sigma = "1%" }
AIR_TOTAL = { unit = "Nm3/h", sigma = "1%" }

[balance.air]
equations = ["AIR + AIR_B + AIR_C = AIR_TOTAL"]
"""
ESTIMATOR = """
[estimator.tank]
model = "aeration"
signals = { do = "DO", air = "AIR", do_in = "DO_IN", flow = "FLOW" }
constants = { volume = 1333, saturation = 8.0, air_ref = 1000 }
"""
QUICK_FLUSH = "plant.lateness=5s"


def plant_data(hours):
    return simulate(Scenario(upset_at=16, fault_at=22), hours)[0].round(3)


def air_data(hours):
    return plant_data(hours).filter(like="AIR")


def messages(data):
    return [
        (f"plant/{tag}", json.dumps({"time": time.isoformat(), "value": value}))
        for time, row in zip(data.index, data.to_dict("records"), strict=True)
        for tag, value in row.items()
    ]


def replayed(plant_file, data, *overrides):
    data.to_csv(table := plant_file.with_name("data.csv"))
    command = [*SOFTGAUGE, "replay", plant_file, table, *(f"--set={setting}" for setting in overrides)]
    return subprocess.run(command, capture_output=True, check=True).stdout.splitlines()


def payloads(client):
    return [message.payload for message in client.messages if not message.topic.endswith("/status")]

"""Whole processes, with a warm cache: the start, and `replay` of a year. It needs Linux."""

import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from figures import table
from live import peak_megabytes

from softgauge.demo.plant import HEALTHY, simulate

_SOFTGAUGE = [sys.executable, "-m", "softgauge"]
_PLANT = """
[estimator.tank]
model = "aeration"
signals = { do = "DO", air = "AIR", do_in = "DO_IN", flow = "FLOW" }
constants = { volume = 1333, saturation = 8.0, air_ref = 1000 }

[balance.air]
equations = ["AIR + AIR_B + AIR_C = AIR_TOTAL"]

[balance.water]
equations = ["Q_IN + Q_RAS + Q_INT = FLOW", "Q_IN = Q_EFF + Q_WAS"]
"""
_SHARES = {"Q_IN": 0.2, "Q_RAS": 0.2, "Q_INT": 0.6, "Q_EFF": 0.196, "Q_WAS": 0.004}  # of the tank's flow


def _year() -> pd.DataFrame:
    """Four simulated weeks of twelve tags, over and over."""
    data, truth = simulate(HEALTHY, 28 * 24)
    noise = np.random.default_rng(0).normal(1, 0.02, (len(_SHARES), len(data)))
    data = data.assign(
        **{tag: share * truth.FLOW * own for (tag, share), own in zip(_SHARES.items(), noise, strict=True)}
    )
    times = pd.date_range("2025-01-01T00:00Z", periods=365 * 1440, freq="min").strftime("%Y-%m-%dT%H:%M:%SZ")
    return pd.DataFrame(np.resize(data[:-1].round(3), (len(times), data.shape[1])), times.rename("time"), data.columns)


def _to_first_line(arguments: list[object]) -> float:
    started = time.perf_counter()
    with subprocess.Popen([*_SOFTGAUGE, *arguments], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        if not process.stdout.readline():
            raise SystemExit(f"softgauge {arguments[0]} printed nothing.")
        taken = time.perf_counter() - started
        process.stdout.read()
    return taken


def _to_the_end(arguments: list[object]) -> tuple[float, float]:
    started, peak = time.perf_counter(), 0.0
    with subprocess.Popen([*_SOFTGAUGE, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, peak_megabytes(process.pid))
            time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"softgauge {arguments[0]} failed.")
    return time.perf_counter() - started, peak


def race() -> None:
    year, rows = _year(), []
    with TemporaryDirectory() as folder:
        (plant := Path(folder, "plant.toml")).write_text(_PLANT)
        for days in (1, 91, 365):
            year[: days * 1440].to_csv(Path(folder, f"{days}.csv"))
        for title, arguments in (
            ("`--help`", ["--help"]),
            ("the first record of a day", ["replay", plant, Path(folder, "1.csv")]),
        ):
            rows.append([title, median([_to_first_line(arguments) for _ in range(6)][1:]), ""])
        for days in (91, 365):
            rows.append([f"`replay` of {days} days", *_to_the_end(["replay", plant, Path(folder, f"{days}.csv")])])
    table(["process", "s", "peak MB"], rows)

"""How soon each alarm finds its fault on random plants, and how often it is raised without one, as Markdown tables."""

import argparse
import math
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import pandas as pd

from simulator import Plant, draw, record
from watching import Watched, watch

HEALTHY_DAYS, FOULING_DAYS, LEARNING_DAYS = 28, 30, 7
SIGNALS = {"DO and air": (), "with ammonia": ("ammonia", "do_neighbour")}
NAMES = "kla_ref_shift", "kla_ref_drift", "our_shift", "air_demand_rise", "air_demand_fall", "do_probe", "model"
FOULING, PROBE_FOULING = 0.007, 0.02  # a day


def is_excited(plant: Plant) -> bool:
    return plant.control in ("stepped", "timer", "two_point", "sticky_valve") and plant.step_min <= 2


def raised(found: Watched) -> list[dict]:
    return [event for event in found.events if event["event"] == "raised" and event["name"] in NAMES]


def delays(found: Watched, onset: float) -> dict[str, float]:
    """In hours, by the alarm's name."""
    later = [event for event in raised(found) if event["day"] >= onset]
    hours = {event["name"]: 24 * (event["day"] - onset) for event in reversed(later)}
    return hours | {"any": min(hours.values(), default=math.nan)}


def trial(seed: int) -> list[dict]:
    plant, onset, rows = draw(seed), round(10 + seed * 0.618 % 1, 3), []
    faults = {
        "none": replace(plant, days=HEALTHY_DAYS),
        "transfer falls 25%": replace(plant, days=12, drop=(onset, 0.25)),
        "toxic load": replace(plant, days=12, toxic=onset),
        "probe fouls": replace(plant, days=25, probe_fouling=(onset, PROBE_FOULING, onset + 12), film_lag_s=60),
    }
    if is_excited(plant):
        faults["diffusers foul"] = replace(plant, days=FOULING_DAYS, fouling_per_day=FOULING)
    for fault, faulty in faults.items():
        recorded = record(faulty)
        for signals, more in list(SIGNALS.items())[: 1 if faulty.fouling_per_day else None]:
            found = watch(faulty, *recorded, *more)
            row = {"seed": seed, "excited": is_excited(plant), "fault": fault, "signals": signals}
            if fault == "none":
                row |= {name: sum(event["name"] == name for event in raised(found)) for name in NAMES}
                row["holds"] = share_held(found, "air_demand", 0.0)
            else:
                row |= delays(found, 0.0 if faulty.fouling_per_day else onset)
            if faulty.fouling_per_day:
                row["holds"] = share_held(found, "kla_trend", 100 * math.log(1 - FOULING))
            rows.append(row)
    return rows


def share_held(found: Watched, name: str, truth: float) -> float:
    entries = (record["values"][name] for record in found.estimates)
    return pd.Series([e["low"] <= truth <= e["high"] for e in entries if e["status"] == "ok"], dtype=float).mean()


def show(*rows: list[str]) -> None:
    for cells in (rows[0], ["---"] * len(rows[0]), *rows[1:]):
        print(f"| {' | '.join(cells)} |")
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=6000, help="the first seed")
    parser.add_argument("--plants", type=int, default=54)
    parser.add_argument("--each", help="a CSV file for a row a run")
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        trials = pool.map(trial, range(arguments.first, arguments.first + arguments.plants))
        runs = pd.DataFrame([row for rows in trials for row in rows])
    if arguments.each:
        runs.to_csv(arguments.each)
    healthy, lines = runs[runs.fault == "none"], []
    for (fault, signals), part in runs[runs.fault != "none"].groupby(["fault", "signals"], sort=False):
        within, unit, scale = (3, "h", 1) if "foul" not in fault else (24 * FOULING_DAYS, "days", 24)
        for name in ("any", *NAMES):
            own = part[part.excited] if name.startswith(("kla", "our")) else part
            if (own[name] <= within).mean() > 0.1:
                found = f"{(own[name] <= within).mean():.0%} of {len(own)}"
                lines.append(
                    [fault, signals, name, found, f"{own[name][own[name] <= within].median() / scale:.1f} {unit}"]
                )
    show(["fault", "signals", "alarm", "found (sudden faults: within 3 h)", "median time"], *lines)
    # An air demand's alarms can come only after its learning.
    months = {name: (HEALTHY_DAYS - LEARNING_DAYS * name.startswith("air")) / 30 for name in NAMES}
    rates = healthy.groupby("signals", sort=False)[list(NAMES)].mean() / pd.Series(months)
    lines = [[name, *(f"{rate:.2f}" for rate in rates[name])] for name in NAMES]
    show(["false alarms a month", *rates.index], *lines, ["all", *(f"{rate:.2f}" for rate in rates.sum(axis=1))])
    print(f"The limits of air_demand hold zero in {healthy.holds.mean():.0%} of the healthy records.")
    print(f"Those of kla_trend hold the true rate in {runs[runs.fault == 'diffusers foul'].holds.mean():.0%}.")


if __name__ == "__main__":
    main()

"""Accuracy and false alarms on random plants with real instruments and historians, as a Markdown table."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pandas as pd

from simulator import draw, record
from watching import watch

KINDS = {
    "stepped": "stepped setpoint",
    "timer": "on and off",
    "two_point": "on and off",
    "ammonia_cycles": "switched by ammonia",
    "sticky_valve": "sticking valve",
    "shared_header": "shared header or manual",
    "manual": "shared header or manual",
    "ammonia_cascade": "constant or cascade",
    "constant": "constant or cascade",
}
HEAD = "air", "plants", "has a value", "median error", "half-width", "coverage", "confidently wrong", "false alarms"


def trial(seed: int, told: bool, signals: tuple[str, ...]) -> dict[str, object]:
    plant = draw(seed)
    found = watch(plant, *record(plant), *signals, **({"air_exponent": plant.exponent} if told else {}))
    scored = found.kla.loc[1:]
    given = scored.dropna(subset="value")
    error, covered = (given.value / given.true - 1).abs(), given.true.between(given.low, given.high)
    coarse = plant.step_min == 5 and KINDS[plant.control] != "constant or cascade"
    return {
        "kind": "any but constant, logged every 5 minutes" if coarse else KINDS[plant.control],
        "records": len(scored),
        "given": len(given),
        "error": error.median(),
        "half_width": ((given.high - given.low) / 2 / given.true).median(),
        "covered": covered.sum(),
        "wrong": ((error > 0.1) & ~covered).sum(),
        "alarms": len(found.alarms),
        "months": plant.days / 30,
    }


def row(name: str, plants: pd.DataFrame) -> list[str]:
    given = plants.given.sum()
    figures = ["-"] * 4
    if given:
        shares = f"{plants.covered.sum() / given:.1%}", f"{plants.wrong.sum() / given:.1%}"
        figures = [f"{plants.error.median():.1%}", f"±{plants.half_width.median():.0%}", *shares]
    monthly = f"{plants.alarms.sum() / plants.months.sum():.2f} a month"
    return [name, str(len(plants)), f"{given / plants.records.sum():.0%}", *figures, monthly]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=2000, help="the first seed")
    parser.add_argument("--plants", type=int, default=90)
    parser.add_argument("--exponent", action="store_true", help="the plant file states the air exponent")
    parser.add_argument("--offgas", action="store_true", help="the plant has an off-gas analyser")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.plants)
    with ProcessPoolExecutor() as pool:
        plants = pd.DataFrame(
            pool.map(partial(trial, told=arguments.exponent, signals=("offgas",) * arguments.offgas), seeds)
        )
    rows = [row(str(name), part) for name, part in plants.groupby("kind", sort=False)]
    for cells in (HEAD, ["---"] * len(HEAD), *rows, row("all", plants)):
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()

"""Accuracy and alarms on the BSM1 plant, as Markdown tables. Recording needs the `bench` extra."""

import argparse
import math
import os
import sys
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import median_high

import pandas as pd
from recorder import CONTROLS, DAY, START, Run, recording
from scipy.stats import chi2
from trials import METER, Trial, replay

from softgauge.engine.records import Record

SETTLED = START + pd.Timedelta(hours=6)
MONTH = 30  # days


def estimates(records: list[Record], truth: pd.Series) -> pd.DataFrame:
    rows = {pd.Timestamp(r["time"]): r["values"]["kla_ref"] for r in records if r["kind"] == "estimate"}
    table = pd.DataFrame.from_dict(rows, orient="index")[["value", "low", "high", "status"]]
    return table.astype({"value": float, "low": float, "high": float}).assign(true=truth).loc[SETTLED:]


def accuracy_row(control: str, runs: list[pd.DataFrame]) -> list[str]:
    everything = pd.concat(runs)
    given = everything.dropna(subset="value")
    shares = [f"{(everything.status == 'ok').mean():.0%}", f"{len(given) / len(everything):.0%}"]
    if given.empty:
        return [control, *shares, "-", "-", "-", "0"]
    error = (given.value / given.true - 1).abs()
    covered = given.true.between(given.low, given.high)
    by_run = [run.true.between(run.low, run.high)[run.value.notna()].mean() for run in runs if run.value.notna().any()]
    return [
        control,
        *shares,
        f"{error.median():.1%}",
        f"±{((given.high - given.low) / 2 / given.value).median():.1%}",
        f"{covered.mean():.1%} ({min(by_run):.1%})",
        f"{((error > 0.1) & ~covered).sum()} of {len(given):,}",
    ]


def span(minutes: float) -> str:
    if math.isinf(minutes):
        return "missed"
    if minutes < 120:
        return f"{minutes:.0f} min"
    return f"{minutes / 60:.3g} h" if minutes < 2 * DAY else f"{minutes / DAY:.2g} d"


def detection_row(fault: str, trials: list[Trial], delays: list[float]) -> list[str]:
    """A miss counts as the longest delay, so it cannot flatter the median."""
    others = sum(any(not trial.is_right(alarm) for alarm in trial.raised) for trial in trials)
    return [
        fault,
        span(trials[0].watched),
        f"{sum(map(math.isfinite, delays))} of {len(trials)}",
        span(median_high(delays)),
        span(max(filter(math.isfinite, delays), default=math.inf)),
        str(others),
    ]


def detection_rows(trials: list[Trial]) -> list[list[str]]:
    by_fault = defaultdict(list)
    for trial in sorted(trials, key=lambda trial: trial.fault.startswith("fouling")):
        by_fault[trial.fault].append(trial)
    rows = []
    for fault, group in by_fault.items():
        rows.append(detection_row(fault, group, [trial.detected for trial in group]))
        if group[0].about == METER:
            rows.append([*detection_row("… and is named alone", group, [trial.named for trial in group])[:-1], ""])
    return rows


def false_alarm_row(control: str, days: int, count: int) -> list[str]:
    most = chi2.ppf(0.95, 2 * count + 2) / 2  # the upper limit of a Poisson count
    return [control, str(days), str(count), f"{count / days * MONTH:.1f}", f"{most / days * MONTH:.1f}"]


def show(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print("\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)), end="\n\n")


def list_failures(false_alarms: dict[Run, list[Record]], trials: list[Trial]) -> None:
    def tell(run: Run, case: str, what: str) -> None:
        print(f"- {run.control}, seed {run.seed}, {case}: {what}")

    def words(alarm: Record) -> str:
        return f"{alarm['id']}: {alarm['message']}"

    for run, alarms in false_alarms.items():
        for alarm in alarms:
            tell(run, "healthy", words(alarm))
    for trial in trials:
        case = f"{trial.fault} from {trial.onset:%Y-%m-%d %H:%M}"
        if math.isinf(trial.detected):
            tell(trial.run, case, "missed")
        elif trial.about == METER and math.isinf(trial.named):
            tell(trial.run, case, "not named alone")
        for alarm in trial.raised:
            if not trial.is_right(alarm):
                tell(trial.run, case, words(alarm))


def main() -> None:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "softgauge" / "bsm1"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="runs of each kind of control (default: %(default)s)")
    parser.add_argument("--cache", type=Path, default=cache, help="where recordings are kept (default: %(default)s)")
    parser.add_argument("--failures", action="store_true", help="also list each false alarm, miss and other alarm")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be 1 or more")

    tracked, false_alarms, trials = defaultdict(list), {}, []
    for run in (Run(control, seed + 1) for control in CONTROLS for seed in range(options.seeds)):
        try:
            branches = recording(run, options.cache)
        except ModuleNotFoundError as error:
            sys.exit(f"Recording needs {error.name}. In the checkout, run: pip install -e '.[bench]'")
        records, found = replay(run, branches)
        tracked[run.control].append(estimates(records, branches["healthy"]["true_kla_ref"]))
        false_alarms[run] = [r for r in records if r["kind"] == "alarm" and r["event"] == "raised"]
        trials += found

    show(
        ["control", "`ok`", "has a value", "median error", "half-width", "coverage (worst run)", "confidently wrong"],
        [accuracy_row(control, runs) for control, runs in tracked.items()],
    )
    show(
        ["fault", "watched for", "found", "median", "slowest found", "trials with another alarm"],
        detection_rows(trials),
    )
    counts = {
        control: (days * options.seeds, sum(len(false_alarms[run]) for run in false_alarms if run.control == control))
        for control, days in CONTROLS.items()
    }
    counts["all"] = sum(days for days, _ in counts.values()), sum(count for _, count in counts.values())
    show(
        ["control", "healthy plant days", "false alarms", "a month", "at most (95%)"],
        [false_alarm_row(control, *count) for control, count in counts.items()],
    )
    if options.failures:
        list_failures(false_alarms, trials)


if __name__ == "__main__":
    main()

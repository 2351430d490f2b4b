"""A commented plant file from an export."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from softgauge.base.durations import HOUR, MINUTE, format_duration
from softgauge.base.errors import InputError, suggest
from softgauge.base.settings import naming
from softgauge.base.text import toml_key, toml_literal
from softgauge.onboarding.guessing import Guess, Tank, guess_step, guess_tags, guess_tanks, tank_of
from softgauge.plant import Plant
from softgauge_connectors.tables import TableError, TableReader, survey

_MOST_SAMPLES = 5_000_000
_ANOXIC = 0.3  # mg/L


def _read(path: Path, settings: Plant) -> tuple[int, list[Guess]]:
    zone, options = ZoneInfo(settings.plant.timezone), settings.files.model_dump()
    try:
        columns = survey(path)
        with TableReader([column.name for column in columns], zone, **options) as reader:
            reader.add(path)
            batches, count = [], 0
            for batch in reader.samples():
                batches.append(batch)
                if (count := count + len(batch.time)) > _MOST_SAMPLES:
                    break
    except TableError as error:
        raise InputError(str(error)) from None
    tag, time, value = (np.concatenate(parts) for parts in zip(*batches, strict=True))
    order = np.argsort(tag, kind="stable")
    edges = np.searchsorted(tag[order], np.arange(1, len(columns)))
    times, values = np.split(time[order], edges), np.split(value[order], edges)
    with naming(path):
        step = settings.plant.step if "step" in settings.plant.model_fields_set else guess_step(times)
    return step, guess_tags([(column.name, column.unit) for column in columns], times, values, step)


def _tag_line(guess: Guess) -> str:
    fields = [f"column = {toml_literal(guess.column)}"] * (guess.column != guess.tag)
    fields += [f"unit = {toml_literal(guess.unit)}"] if guess.unit else []
    fields += ["range = [-0.5, 20]"] * (guess.role == "do" and guess.unit == "mg/L")
    notes = ["the unit is a guess"] * guess.unit_is_guessed + [f"noise about {guess.noise:.2g}"] * (guess.noise > 0)
    table = f"{{ {', '.join(fields)} }}" if fields else "{}"
    return f"{toml_key(guess.tag)} = {table}" + (f"  # {'; '.join(notes)}" if notes else "")


def _estimator(tank: Tank, step: int, taken: set[str]) -> list[str]:
    name = "tank" + "_".join(re.findall(r"[0-9]+", re.sub(r"(?i)o2|m3", "", tank.do.column)))[:40]
    name = next(each for each in (name, *(f"{name}_{n}" for n in range(2, len(taken) + 3))) if each not in taken)
    taken.add(name)
    known = tank.do.values[np.isfinite(tank.do.values)]
    # A tank that spends much of its time without oxygen shows less in each hour.
    length = 6 * HOUR if len(known) and np.mean(known < _ANOXIC) > 0.25 else 2 * HOUR
    every = math.ceil(max(15 * MINUTE * (1 + (length > 2 * HOUR)), 12 * step) / step) * step
    window = max(math.ceil(length / every), 8) * every
    signals = {"do": tank.do, "air": tank.air} | tank.others
    offgas = signals.pop("offgas", None)  # it needs the volume, which no export tells
    listed = ", ".join(f"{role} = {toml_literal(guess.tag)}" for role, guess in signals.items())
    offer = offgas and [
        f"# Off-gas gives kLa under any control. Add offgas = {toml_literal(offgas.tag)} to the signals,",
        "# the zone's volume in m3 to the constants, and a unit such as Nm3/h or scfm to the air's tag.",
    ]
    return [
        "",
        f"[estimator.{name}]",
        'model = "aeration"',
        f'window = "{format_duration(window)}"',
        f'every = "{format_duration(every)}"',
        "# Check this pairing. The DO of the inflow (do_in) and the flow, with the volume, would improve it.",
        f"signals = {{ {listed} }}",
        "# kLa rests on the saturation, so fill these in: the site's height and the diffusers' depth, in m.",
        "constants = { elevation = 0, depth = 0 }",
        *(offer or []),
    ]


def _named_tank(guesses: Sequence[Guess], do: str, air: str) -> Tank:
    by_column = {guess.column: guess for guess in guesses}
    for flag, column in (("--do", do), ("--air", air)):
        if column not in by_column:
            raise InputError(f"{flag}: no column is called {column!r}. {suggest(column, by_column)}")
    if do == air:
        raise InputError("--do and --air name one column. Give each its own.")
    return tank_of(by_column[do], by_column[air], guesses)


def draft(path: Path, settings: Plant, pair: tuple[str, str] | None) -> tuple[str, list[Tank]]:
    """The file's text and the tanks in it. `settings` gives its `[plant]` and `[files]`."""
    step, guesses = _read(path, settings)
    tanks = [_named_tank(guesses, *pair)] if pair else guess_tanks(guesses)
    if not tanks:
        columns = ", ".join(repr(guess.column[:60]) for guess in guesses[:20])
        raise InputError(
            f"{path}: no pair of a DO and an air flow stands out among {columns}. Name them with --do and --air."
        )
    files = settings.files.model_dump(mode="json", exclude_unset=True)
    lines = [
        "# A first plant file, with guesses from one export. Read it through.",
        "[plant]",
        f"name = {toml_literal(settings.plant.name)}",
        f'step = "{format_duration(step)}"',
        f"timezone = {toml_literal(settings.plant.timezone)}  # of the times that carry no offset",
        *(["", "[files]", *(f"{key} = {toml_literal(str(value))}" for key, value in files.items())] if files else []),
        "",
        "# For `softgauge run`:",
        "# [mqtt]",
        '# url = "mqtt://127.0.0.1:1883"',
        '# subscribe = "plant/{tag}"',
        "",
        "# Noise is learned, so the figures here are only for your eyes. Give a tag's `sigma` to fix it.",
        "[tags]",
        *map(_tag_line, guesses),
    ]
    taken: set[str] = set()
    lines += [line for tank in tanks for line in _estimator(tank, step, taken)]
    lines += ["", "# Meters that must add up check each other:", "# [balance.air]", '# equations = ["A + B = TOTAL"]']
    return "\n".join(lines) + "\n", tanks

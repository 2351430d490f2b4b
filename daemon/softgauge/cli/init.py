"""`softgauge init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from softgauge.base.errors import InputError
from softgauge.cli.options import Overrides

# A plant needs something to compute before its other settings can be checked.
_STAND_IN = {"balance": {"none": {"every": "1d", "equations": ["A = B"]}}}


def init(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="An export from the historian.", show_default=False)],
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to write.")] = Path("plant.toml"),
    do: Annotated[str | None, typer.Option(metavar="COLUMN", help="The DO, if it is not guessed.")] = None,
    air: Annotated[str | None, typer.Option(metavar="COLUMN", help="The air flow that goes with it.")] = None,
    overrides: Overrides = None,
) -> None:
    """Write a plant file to start from. --set takes keys of [plant] and [files], as in plant.timezone=Europe/Oslo."""
    from softgauge.base.settings import overridden
    from softgauge.onboarding.drafting import draft
    from softgauge.onboarding.warning_signs import foreseen_warnings
    from softgauge.plant import parse_plant

    if (do is None) != (air is None):
        raise InputError("--do and --air go together. Give both, or neither.")
    if output.exists():
        raise InputError(f"{output}: exists already, and is left as it is. Give another name with --output.")
    given = overridden({}, overrides or ())
    if others := sorted(given.keys() - {"plant", "files"}):
        raise InputError(f"--set {others[0]}: init takes only keys of [plant] and [files]. Edit the file afterwards.")
    text, tanks = draft(data, parse_plant(given | _STAND_IN), (do, air) if do and air else None)
    with output.open("x", encoding="utf-8") as file:
        file.write(text)
    print(f"Wrote {output}, with an estimator for each of these:")
    for tank in tanks:
        more = "".join(f", {role} {guess.tag}" for role, guess in tank.others.items() if role != "offgas")
        print(f"  DO {tank.do.tag}, air {tank.air.tag}{more}")
        print(*(f"    {line}" for line in foreseen_warnings(tank)), sep="\n")
    print(f"Read it through, then: softgauge check {shlex.join([str(output), str(data)])}")

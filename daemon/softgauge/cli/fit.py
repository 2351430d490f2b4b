"""`softgauge fit`."""

from pathlib import Path
from typing import Annotated

import typer

from softgauge.cli.options import ClusterAddress, Overrides

_NO_SOLUTION = 1


def fit(
    problem_file: Annotated[
        Path, typer.Argument(metavar="PROBLEM.toml", help="The model, and how to fit it.", show_default=False)
    ],
    data: Annotated[
        Path | None,
        typer.Argument(metavar="[DATA]", help="A table, in place of the problem's own data.", show_default=False),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole report as one JSON object.")] = False,
    html: Annotated[
        Path | None, typer.Option("--html", metavar="FILE.html", help="Write the report as one page, with plots.")
    ] = None,
    append: Annotated[
        Path | None, typer.Option("--append", metavar="FILE", help="Add the whole report, as text, to a file.")
    ] = None,
    values: Annotated[
        Path | None,
        typer.Option("--write-values", metavar="FILE.toml", help="Write the fitted values as a plant file takes them."),
    ] = None,
    profile: Annotated[bool, typer.Option("--profile", help="Add profile-likelihood limits.")] = False,
    cluster: ClusterAddress = None,
    overrides: Overrides = None,
) -> None:
    """Calibrate a model against data, and say how far to trust the result."""
    from softgauge.cli.fit_run import Files, run_fit

    settings = [*(overrides or ()), *["report.profile=true"] * profile]
    if not run_fit(problem_file, data, settings, as_json, Files(html, append, values), cluster):
        raise typer.Exit(_NO_SOLUTION)

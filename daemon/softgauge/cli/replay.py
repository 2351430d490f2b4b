"""`softgauge replay`."""

import logging
import sys
from pathlib import Path
from typing import Annotated

import typer

from softgauge.cli.options import Overrides, PlantFile

_log = logging.getLogger(__name__)


def replay(
    plant_file: PlantFile,
    data: Annotated[list[Path], typer.Argument(metavar="DATA...", help="CSV files: a time, and a column a tag.")],
    overrides: Overrides = None,
) -> None:
    """Run the engine over exported data.

    Prints a summary on a terminal, and otherwise each record as a line of JSON.
    """
    from softgauge.cli.replay_summary import NO_RECORDS, Summary, describe_refused, progress_bar
    from softgauge.engine.records import to_json
    from softgauge.service.replay import Replay

    summary = Summary() if sys.stdout.isatty() else None
    count = 0
    # Beside a pipe the bar would write over whatever the next program prints.
    with progress_bar(shown=summary is not None) as progress:
        run = Replay(plant_file, overrides or ())
        for record in run.records(data, progress=progress):
            count += 1
            if summary:
                summary.add(record)
            else:
                sys.stdout.buffer.write(to_json(record).encode() + b"\n")
    if not count:
        _log.warning(NO_RECORDS)
    elif summary:
        summary.show(run.samples)
    if run.engine.refused.total():
        _log.warning(describe_refused(run.engine.refused, run.samples))

"""The race's tables and its plot."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple


class Row(NamedTuple):
    panel: str
    contender: str
    seconds: float


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 99.5 else f"{value:.2g}"


def table(head: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for cells in (head, ["---"] * len(head), *rows):
        print("|", " | ".join(map(_cell, cells)), "|")
    print(flush=True)


def plot(rows: Sequence[Row], path: Path) -> None:
    """Dots, as a bar has no length on a logarithmic axis."""
    from matplotlib.figure import Figure

    panels = {row.panel: sorted((r for r in rows if r.panel == row.panel), key=lambda r: -r.seconds) for row in rows}
    figure = Figure((8, 0.9 + 0.24 * len(rows) + 0.4 * len(panels)), layout="constrained")
    sizes = [len(own) + 0.4 for own in panels.values()]
    for axes, (title, own) in zip(
        figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=sizes)[:, 0], panels.items(), strict=True
    ):
        for place, row in enumerate(own):
            axes.plot(1e3 * row.seconds, place, "o", color="#1f62b0" if "Softgauge" in row.contender else "#777")
            axes.annotate(
                _cell(1e3 * row.seconds), (1e3 * row.seconds, place), (7, -3), textcoords="offset points", size=9
            )
        axes.set_yticks(range(len(own)), [row.contender for row in own], size=9)
        axes.set(xscale="log", ylim=(-0.7, len(own) - 0.3), xmargin=0.1)
        axes.set_title(title, loc="left", size=10, weight="bold")
        axes.grid(axis="x", color="#e4e4e4")
        axes.spines[["top", "right"]].set_visible(False)
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.set_xlabel("milliseconds, on a logarithmic scale; less is better")
    figure.savefig(path, dpi=110)

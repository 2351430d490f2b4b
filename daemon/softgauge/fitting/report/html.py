"""The report as one HTML page that loads nothing."""

from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np

from softgauge.fitting.report import sections
from softgauge.fitting.report.build import Report, strict
from softgauge.fitting.report.profiles import profiles
from softgauge.fitting.report.sections import Grid, Line, Section
from softgauge.fitting.report.svg import Marks, legend, plot
from softgauge.fitting.report.uncertainty import uncertainty
from softgauge.fitting.solution import Solution

_MOST_POINTS_LISTED = 1000
_STYLE = """
:root { color-scheme: light dark; --faint: #8883; }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1040px; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.5em; overflow-wrap: anywhere; }
h2 { font-size: 1.2em; margin-top: 1.8em; border-bottom: 1px solid var(--faint); }
p { margin: .5em 0; }
.good { color: #1a8a4a; } .warning { color: #b86e00; } .bad { color: #d63a2f; }
.table { overflow-x: auto; margin: 1em 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2em .9em; text-align: right; border-bottom: 1px solid var(--faint); white-space: nowrap; }
tr > :first-child { text-align: left; padding-left: 0; }
summary { cursor: pointer; padding: .2em 0; }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(400px, 100%), 1fr)); gap: 1em 2em; }
figure { margin: .6em 0 0; break-inside: avoid; }
figcaption { font-weight: 600; }
.legend span { margin-right: 1em; }
svg text { font-size: 12px; fill: currentColor; }
svg path { fill: none; stroke: currentColor; stroke-linejoin: round; }
svg .grid { stroke: var(--faint); }
.guide { stroke-dasharray: 5 4; opacity: .6; }
.line { stroke-width: 1.8; } .stems { stroke-width: 4; } .stems.many { stroke-width: 1; }
.dots { stroke-width: 6.5; stroke-linecap: round; opacity: .8; } .dots.many { stroke-width: 3; opacity: .5; }
.c0 { color: #2b7bba; } .c1 { color: #e07b00; } .c2 { color: #009e73; }
.c3 { color: #cc79a7; } .c4 { color: #8564d6; } .c5 { color: #8a8a8a; }
"""


def page(solution: Solution, report: Report, title: str = "") -> str:
    """Profiles that the report lacks are computed here, unless its settings turn them off."""
    heading = escape(f"Fit of {title}" if title else "Fit report")
    with np.errstate(all="ignore"):
        body = "\n".join(_body(solution, report))
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">"
        f"<title>{heading}</title><style>{_STYLE}</style></head>\n<body><h1>{heading}</h1>\n{body}\n</body></html>\n"
    )


def _body(solution: Solution, report: Report) -> Iterator[str]:
    yield _section(sections.summary(report))
    for name, response in report["responses"].items():
        yield _section(sections.response_section(report, name))
        if len(report["experiments"]) > 1:
            yield legend(
                {
                    entry["experiment"]: report["experiments"][entry["experiment"]]
                    for entry in response["autocorrelation"]
                }
            )
        yield _plots(*_response_plots(solution, report, name))
    found = report["profiles"]
    if found is None and solution.problem.report.profile is None:
        found = strict(profiles(solution, uncertainty(solution)))
    if found:
        yield _section(sections.profile_section(found))
        yield _plots(*(_profile_plot(name, profile) for name, profile in found.items()))
    yield _section(sections.search_section(report))
    if report["objective"] is not None:
        yield _plots(*_convergence_plots(solution, report))
    if report["starts"] > 1:
        yield _section(sections.starts_section(report))
        ends = np.sort(np.array(report["start_objectives"], float))
        marks = [Marks("dots", np.arange(1, len(ends) + 1), ends)]
        yield _plots(
            plot("Where each start ended", "starts, best first", "objective", marks, counts=True, may_be_log=True)
        )
    if report["correlation"] and len(report["parameters"]) > 1:
        yield _section(sections.matrix_section(report, "correlation"))
    yield "<h2>Details</h2>"
    for title, blocks in sections.details(report, _MOST_POINTS_LISTED):
        yield f"<details><summary>{escape(title)}</summary>{''.join(map(_block, blocks))}</details>"


def _section(section: Section) -> str:
    return f"<h2>{escape(section.title)}</h2>" * bool(section.title) + "".join(map(_block, section.blocks))


def _block(block: Line | Grid) -> str:
    if isinstance(block, Line):
        lead = f'<b class="{block.tone}">{escape(block.lead)}</b> ' * bool(block.lead)
        return f"<p>{lead}{escape(block.text)}</p>"
    head = "".join(f"<th>{escape(cell)}</th>" for cell in block.headings)
    rows = "".join(f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in block.rows)
    return f'<div class="table"><table><tr>{head}</tr>{rows}</table></div>'


def _plots(*figures: str) -> str:
    return f'<div class="plots">{"".join(figures)}</div>'


def _response_plots(solution: Solution, report: Report, name: str) -> Iterator[str]:
    response, x_label = report["responses"][name], report["x_label"]
    if x_label == "time" and solution.problem.model.states:
        x_label += f" ({solution.problem.model.time_unit})"
    label = f"{name} ({response['unit']})" if response["unit"] else name
    columns = {key: np.array(values, float) for key, values in response["points"].items()}
    runs = {entry["experiment"]: columns["experiment"] == entry["experiment"] for entry in response["autocorrelation"]}

    def dots(x: str, y: str) -> list[Marks]:
        return [Marks("dots", columns[x][own], columns[y][own], index) for index, own in runs.items()]

    curves = [Marks("line", *curve, index) for index in runs if (curve := solution.curve(name, index)) is not None]
    if len(curves) == len(runs):
        yield plot("Measured (dots) and fitted (line)", x_label, label, [*dots("x", "observed"), *curves])
    else:
        ends = [columns["predicted"].min(), columns["predicted"].max()]
        marks = [Marks("line", ends, ends, 5), *dots("predicted", "observed")]
        yield plot("Measured against fitted", f"fitted {label}", f"measured {label}", marks)
    yield plot("Residuals", x_label, "measured − fitted", dots("x", "residual"), [0])
    yield plot(
        "Standardized residuals",
        f"fitted {label}",
        "weighted residual / w",
        dots("predicted", "standardized_residual"),
        [-2, 0, 2],
    )
    series = [entry for entry in response["autocorrelation"] if entry["values"]]
    if series:
        stems = [
            Marks(
                "stems",
                np.arange(1, len(e["values"]) + 1) + 0.5 * k / len(series),
                np.array(e["values"], float),
                e["experiment"],
            )
            for k, e in enumerate(series)
        ]
        band = 1.96 / min(entry["count"] for entry in series) ** 0.5
        yield plot(
            "Autocorrelation, and the 95% band of white noise",
            "lag",
            "autocorrelation",
            stems,
            [-band, 0, band],
            counts=True,
        )
    if np.ptp(columns["weighted_residual"] - columns["residual"]):
        yield plot("Weighted residuals", x_label, "weighted residual", dots("x", "weighted_residual"), [0])
        yield plot("Percent error", x_label, "% of measured", dots("x", "percent_error"), [0])


def _profile_plot(name: str, profile: dict[str, Any]) -> str:
    marks = [Marks(kind, profile["values"], profile["objectives"]) for kind in ("line", "dots")]
    return plot(
        f"Profile of {name}: its limits are at the dashed line", name, "least objective", marks, [profile["threshold"]]
    )


def _convergence_plots(solution: Solution, report: Report) -> Iterator[str]:
    if not solution.names:
        return
    values = np.array(report["history"], float)
    marks = [Marks(kind, np.arange(len(values)), values) for kind in ("line", "dots")]
    yield plot("Convergence", "iteration", "objective", marks, counts=True, may_be_log=True)
    path = np.array([x[: len(solution.names)] for _, x in solution.result.history])
    farthest = np.abs(path - solution.values).max(axis=0)
    shares = (path - solution.values) / np.where(farthest > 0, farthest, 1)
    lines = [Marks("line", np.arange(len(path)), share, k) for k, share in enumerate(shares.T)]
    paths = plot(
        "Each parameter's way to its last value", "iteration", "share of its greatest distance", lines, [0], counts=True
    )
    yield f"<div>{paths}{legend(dict(enumerate(solution.names)))}</div>"

"""The report's words and tables, which the text and the HTML page both show."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

from softgauge.fitting.report.build import Report

Tone = Literal["plain", "good", "warning", "bad"]

_TESTS = {
    "regression": "Regression",
    "lack_of_fit": "Lack of fit",
    "portmanteau": "Portmanteau (Box-Pierce)",
    "ljung_box": "Portmanteau (Ljung-Box)",
    "reference": "Reference deviation",
}
_POINT_COLUMNS = ("observed", "predicted", "percent_error", "residual", "weighted_residual", "standardized_residual")
_MOST_OPTIMA = 10


class Line(NamedTuple):
    text: str
    tone: Tone = "plain"
    lead: str = ""  # a few words before it, which carry the tone


class Grid(NamedTuple):
    """The first column is a label."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


class Section(NamedTuple):
    title: str
    blocks: list[Line | Grid]


def figure(number: float | None, digits: int = 6) -> str:
    return "-" if number is None else f"{number:z.{digits}g}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _words(key: str) -> str:
    return key.replace("_", " ")


def _percent(share: float) -> str:
    """With the digits that tell it from 100%."""
    decimals = min(max(-1 - math.floor(math.log10(1 - share)), 1), 6) if share < 1 else 0
    return f"{share:.{decimals}%}"


def summary(report: Report) -> Section:
    best_of = f", the best of {report['starts']:,} starts" * (report["starts"] > 1)
    ending = f"after {_count(report['iterations'], 'iteration')}{best_of}; stopped by {_words(report['stopped_by'])}."
    blocks: list[Line | Grid] = [
        Line(ending, "good", "Converged") if report["converged"] else Line(ending, "bad", "Did not converge"),
        *(Line(note, "warning", "Note:") for note in report["notes"]),
        _parameter_grid(report),
    ]
    if report["responses"] and not report["parameters"]:
        blocks = [Line("The model is held against the data as it stands.", "good", "Nothing to fit."), *blocks[1:-1]]
    if report["outputs"]:
        goals = {name: goal["target"] for name, goal in report["settings"]["goals"].items()}
        aims = {name: aim if isinstance(aim, str) else figure(aim) for name, aim in goals.items()}
        rows = [[name, figure(value), aims.get(name, "")] for name, value in report["outputs"].items()]
        blocks.append(Grid(["output", "value", "goal"], rows))
    if report["responses"]:
        words = f"Sum of squares {figure(report['sum_of_squares'])} over {_count(report['count'], 'point')}"
        if (explained := report["variation_explained"]) is not None:
            words += f"; {_percent(explained)} of the variation explained" if explained > 0 else "; worse than the mean"
        blocks.append(Line(f"{words}."))
    blocks += [Line(f"Left out {_count(count, 'value')}: {why}.") for why, count in report["left_out"].items()]
    blocks += [Line(warning, "warning", "Warning:") for warning in report["warnings"]]
    return Section("", blocks)


def _parameter_grid(report: Report) -> Grid:
    parameters, level = report["parameters"], f"{100 * report['confidence']:g}%"
    has_limits = any(entry["se"] is not None for entry in parameters.values())
    inseparable = {name for group in report["over_parameterisation"]["inseparable"] for name in group["parameters"]}
    rows = []
    for name, entry in parameters.items():
        # Enough digits to tell the limits apart.
        ratio = abs(entry["value"] or 0) / entry["se"] if entry["se"] else 0
        digits = min(max(6, math.ceil(math.log10(ratio)) + 2), 12) if 0 < ratio < math.inf else 6
        limits = [figure(entry["se"], 4), figure(entry["low"], digits), figure(entry["high"], digits)] * has_limits
        remark = "on its bound" if entry["at_bound"] else "not determined" * (name in inseparable)
        rows.append([name, figure(entry["value"], digits), *limits, entry["unit"] or "", remark])
    label = "setting" if report["settings"]["goals"] else "parameter"
    headings = [label, "value", *["se", f"{level} low", f"{level} high"] * has_limits, "unit", ""]
    used = [k for k in range(len(headings)) if any(row[k] for row in rows)]
    return Grid([headings[k] for k in used], [[row[k] for k in used] for row in rows])


def response_section(report: Report, name: str) -> Section:
    response = report["responses"][name]
    explained = response["variation_explained"]
    expected = 70 if report["settings"]["errors"] == "cauchy" else 95
    words = (
        f"{_count(response['count'], 'point')}; "
        + (f"{_percent(explained)} of the variation explained; " if explained is not None and explained > 0 else "")
        + f"gamma {figure(response['gamma'], 3)}{' (estimated)' * response['gamma_estimated']}, "
        f"w {figure(response['w'], 4)}{' (estimated)' * response['w_estimated']}. "
        f"{response['share_within_2']:.0%} of the standardized residuals lie within ±2, where {expected}% are expected."
    )
    tests = [_test_line(_TESTS[key], check) for key, check in response["checks"].items()]
    return Section(f"Response {name}", [Line(words), *tests])


def _test_line(name: str, check: dict[str, Any]) -> Line:
    if check["passed"] is None:
        return Line(check["conclusion"], "plain", f"{name} not tested:")
    symbol = "F" if len(check["degrees"]) == 2 else "chi²"
    degrees = ", ".join(figure(count) for count in check["degrees"])
    p = "p < 0.0001" if check["p"] < 1e-4 else f"p = {check['p']:.2g}"
    words = f"{symbol}({degrees}) = {figure(check['statistic'], 4)}, {p}. {check['conclusion']}"
    return Line(words, "good", f"{name} passed:") if check["passed"] else Line(words, "bad", f"{name} FAILED:")


def profile_section(found: dict[str, Any]) -> Section:
    return Section("Profile limits", [Line(profile["conclusion"]) for profile in found.values()])


def starts_section(report: Report) -> Section:
    optima = report["optima"]
    rows = [
        [f"{optimum['hits']:,}", figure(optimum["objective"], 8), *map(figure, optimum["parameters"].values())]
        for optimum in optima[:_MOST_OPTIMA]
    ]
    words = (
        f"{report['starts']:,} starts ended at {len(optima):,} distinct {'optimum' if len(optima) == 1 else 'optima'}."
    )
    if optima and optima[0]["hits"] == 1:
        words += " Only one reached the best, so a better one may exist. Use more starts."
    return Section("Starts", [Line(words), Grid(["hits", "objective", *report["parameters"]], rows)])


def search_section(report: Report) -> Section:
    settings, gradient = report["settings"], report["gradient"]
    rows = [
        [
            name,
            figure(p["start"]),
            figure(p["value"]),
            *(figure(gradient[key][name], 3) for key in ("values", "relative")),
        ]
        for name, p in report["parameters"].items()
    ]
    rows.append(["(objective)", figure(report["first_objective"]), figure(report["objective"]), "", ""])
    errors = f" with {settings['errors'].title()} errors" * (settings["objective"] == "likelihood")
    words = (
        f"Objective {settings['objective']}{errors}, optimizer {settings['optimizer']}, "
        f"{_count(report['evaluations'], 'evaluation')}. Solver: {settings['solver'].rstrip('.')}. "
        f"Derivatives: {'exact' if settings['exact_derivatives'] else 'finite differences'}. "
        f"Largest relative gradient: {figure(gradient['norm'], 2)}."
    )
    return Section("Search", [Line(words), Grid(["", "first", "last", "gradient", "relative"], rows)])


def matrix_section(report: Report, key: str) -> Section:
    names = list(report["parameters"])
    rows = [[name, *(figure(number, 4) for number in row)] for name, row in zip(names, report[key], strict=True)]
    blocks: list[Line | Grid] = [Grid(["", *names], rows)]
    if key == "covariance":
        freedom = f"{_count(report['degrees_of_freedom'], 'degree')} of freedom"
        blocks.append(Line(f"From {report['covariance_method']}. The limits use Student's t with {freedom}."))
    return Section("Gauss-Newton Hessian" if key == "hessian" else key.title(), blocks)


def details(report: Report, most_points: int | None) -> Iterator[Section]:
    """What is there to be looked up. A response with more points shows those that are fitted worst."""
    yield from (matrix_section(report, key) for key in ("covariance", "hessian") if report[key])
    for name, response in report["responses"].items():
        points, shown = response["points"], list(range(response["count"]))
        cut = ""
        if most_points is not None and len(shown) > most_points:
            shown = sorted(sorted(shown, key=lambda i: -abs(points["weighted_residual"][i] or 0))[:most_points])
            cut = f", the {most_points:,} fitted worst"
        several = len(report["experiments"]) > 1
        labels = [
            f"{report['experiments'][points['experiment'][i]]}: " * several + str(points["row"][i]) for i in shown
        ]
        headings = ["observed", "predicted", "error %", "residual", "weighted", "standardized"]
        for title, heads, columns in (
            ("Points", headings, [points[key] for key in _POINT_COLUMNS]),
            ("Sensitivities", list(response["sensitivities"]), list(response["sensitivities"].values())),
        ):
            rows = [
                [label, *(figure(column[i], 5) for column in (points["x"], *columns))]
                for label, i in zip(labels, shown, strict=True)
            ]
            yield Section(f"{title} of {name}{cut}", [Grid(["row", report["x_label"], *heads], rows)])
    yield Section("Settings", [Grid(["key", "value"], list(_flattened(report["settings"])))])


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[list[str]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield [prefix + key, value if isinstance(value, str) else json.dumps(value)]

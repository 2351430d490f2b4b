"""The Prometheus and Grafana files."""

import json
import re
import subprocess
from pathlib import Path

import pytest
import yaml

from support.broker import need

ROOT = Path(__file__).parents[2]
DEPLOY, ALERT_TESTS = ROOT / "deploy", Path(__file__).with_name("alerts_test.yml")
MANUAL = (ROOT / "docs/service.md").read_text()
GROUPS = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"]
RULES = [rule for group in GROUPS for rule in group["rules"]]
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/softgauge.json").read_text())
METRIC = r"\bsoftgauge_\w+"


def promtool(*arguments):
    result = subprocess.run([need("promtool", "prometheus"), *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def dashboard_queries():
    """Each query, with the labels that are read from its result."""
    for panel in DASHBOARD["panels"]:
        for target in panel["targets"]:
            yield target["expr"], re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))
    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            query, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            yield query, [label]


def unknown_names(query, labels_read=()):
    """Going by the manual's table, which another test holds to the code."""
    rows = [line.split("|") for line in MANUAL.splitlines() if line.startswith("| `softgauge_")]
    known = {name: set(re.findall(r"\w+", row[2])) for row in rows for name in re.findall(METRIC, row[1])}
    metrics = re.findall(METRIC, query)
    unknown = set(metrics) - set(known)
    for metric, matchers in re.findall(rf"({METRIC}){{(.*?)}}", query):
        for label, values in re.findall(r'(\w+)[=!~]+"(.*?)"', matchers):
            unknown |= {label} - known.get(metric, set())
            if label in ("reason", "status", "result"):
                unknown |= {value for value in values.split("|") if f"`{value}`" not in MANUAL}
    grouped = re.findall(r"\w+", " ".join(re.findall(r"\b(?:by|on|without|ignoring) \((.*?)\)", query)))
    if metrics:  # the result has the labels of the first
        unknown |= {*grouped, *labels_read} - known.get(metrics[0], set())
    return unknown - {"job", "instance"}


def test_prometheus_accepts_its_config_and_finds_the_rules():
    assert f"{len(RULES)} rules found" in promtool("check", "config", DEPLOY / "prometheus/prometheus.yml")
    promtool("check", "rules", "--lint-fatal", DEPLOY / "prometheus/alerts.yml")


def test_each_alert_fires_when_it_should_and_not_otherwise():
    assert {rule["alert"] for rule in RULES} == set(re.findall(r"Softgauge[A-Z]\w+", ALERT_TESTS.read_text()))
    promtool("test", "rules", ALERT_TESTS)


def test_the_dashboard_has_only_queries_that_prometheus_can_parse(tmp_path):
    queries = [query.replace("$__rate_interval", "5m") for query, _ in dashboard_queries()]
    rules = [{"record": f"query{place}", "expr": query} for place, query in enumerate(queries)]
    (tmp_path / "rules.yml").write_text(yaml.safe_dump({"groups": [{"name": "dashboard", "rules": rules}]}))
    assert f"{len(queries)} rules found" in promtool("check", "rules", tmp_path / "rules.yml")
    variables = {variable["name"] for variable in DASHBOARD["templating"]["list"]}
    assert set(re.findall(r"\$(\w+)", " ".join(queries))) <= variables


def test_each_metric_and_label_exists():
    uses = [(rule["expr"], re.findall(r"\$labels\.(\w+)", str(rule))) for rule in RULES] + list(dashboard_queries())
    files = [path for folder in ("prometheus", "grafana") for path in (DEPLOY / folder).rglob("*") if path.is_file()]
    uses += [(name, []) for path in files for name in re.findall(METRIC, path.read_text())]
    assert set().union(*(unknown_names(*use) for use in uses)) == set()


@pytest.mark.parametrize(
    ("query", "labels_read", "unknown"),
    [
        ("softgauge_lag", [], "softgauge_lag"),
        ('softgauge_estimate_value{tank="a"}', [], "tank"),
        ('softgauge_estimate_status{status="fine"}', [], "fine"),
        ("sum by (source, tank) (softgauge_estimate_value)", [], "tank"),
        ("softgauge_lag_seconds", ["source"], "source"),
    ],
)
def test_a_wrong_name_would_be_found(query, labels_read, unknown):
    assert unknown_names(query, labels_read) == {unknown}

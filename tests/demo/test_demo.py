import re
import subprocess

import pytest
from rich.console import Console

from softgauge.demo.chart import Point, chart
from softgauge.demo.plant import DEMO, simulate
from support.service import SOFTGAUGE

ESTIMATE = re.compile(r"^(\S+) kla_ref ([\d.]+) 1/h .* truth ([\d.]+) ", re.MULTILINE)


def demo(*arguments):
    return subprocess.run([*SOFTGAUGE, "demo", *arguments], capture_output=True, text=True, timeout=300)


def test_the_demo_follows_the_true_kla_and_ends_on_time():
    result = demo("--speed=1e6", "--duration=12h")
    assert result.returncode == 0, result.stderr
    assert not re.search("WARNING|ERROR|Traceback", result.stderr)
    time, estimate, truth = ESTIMATE.findall(result.stdout)[-1]
    assert time == "2025-03-03T12:00:00Z"
    assert float(truth) == round(simulate(DEMO, 12)[1].kla_ref.iloc[-1], 2)
    assert float(estimate) == pytest.approx(float(truth), rel=0.15)
    assert "the meters agree" in result.stdout
    (alarm,) = re.findall(r"^\S+T(\S+) ALARM (\S+) raised.*mark of a toxic load", result.stdout, re.MULTILINE)
    assert alarm == ("11:00:00Z", "steady/air_demand_fall")
    assert result.stdout.count(" raised") == 1
    assert "\x1b" not in result.stdout


def test_on_a_terminal_it_draws_a_screen(monkeypatch):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "80", "LINES": "24"}.items():
        monkeypatch.setenv(name, value)
    result = demo("--speed=1e6", "--duration=4h")
    assert result.returncode == 0, result.stderr
    for text in (
        "Day 1, 04:00",
        "kla_ref, 1/h",
        "95% limits",
        "●",
        "AIR_TOTAL",
        "air demand",
        "Open http://127.0.0.1:",
    ):
        assert text in result.stdout


def test_sigterm_ends_the_demo_cleanly():
    with subprocess.Popen([*SOFTGAUGE, "demo"], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline()
        process.terminate()
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 0
    assert not re.search("WARNING|ERROR|Traceback", errors)


@pytest.mark.parametrize("argument", ["--speed=0", "--speed=nan", "--duration=12"])
def test_a_wrong_flag_exits_2_and_is_named(argument):
    result = demo(argument)
    assert result.returncode == 2
    assert argument.partition("=")[0] in result.stderr


def test_the_chart_puts_each_mark_at_its_level_and_ends_on_the_newest():
    points = [Point(5, None, None, None)] * 99 + [Point(5, 4, 3, 4.5)]
    console = Console(width=40)
    with console.capture() as captured:
        console.print(chart("k", points, 17, 4))
    assert [row[-2:] for row in captured.get().splitlines()[:4]] == ["──", "  ", " ·", " ●"]

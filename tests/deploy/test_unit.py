import re
import subprocess
import sys
from pathlib import Path

import pytest

from support.broker import need

UNIT = (Path(__file__).parents[2] / "systemd/softgauge@.service").read_text()


def analyze(folder, unit, *arguments):
    """The unit names the installed program, which systemd wants to find."""
    (folder / "softgauge@.service").write_text(unit.replace("/opt/softgauge/bin/softgauge", sys.executable))
    command = [need("systemd-analyze", "systemd"), *arguments, folder / "softgauge@north.service"]
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


@pytest.mark.parametrize("misspelt", [False, True])
def test_systemd_has_no_complaint(tmp_path, misspelt):
    result = analyze(tmp_path, UNIT.replace("WatchdogSec", "Watchdog") if misspelt else UNIT, "verify")
    # An unknown key is only a warning, and other units on the machine may have their own.
    assert ("softgauge@" in result.stdout or result.returncode != 0) == misspelt, result.stdout


def test_the_unit_is_hardened(tmp_path):
    report = analyze(tmp_path, UNIT, "security", "--offline=true").stdout
    assert float(re.search(r"Overall exposure level for \S+ (\d+\.\d)", report)[1]) < 2, report

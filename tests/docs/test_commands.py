"""Each command of the manual, in bash. Only the addresses differ: they are this test's own."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from support import north
from support.broker import HOST, eventually, need
from support.dask import Dask
from support.manual import ROOT, blocks
from support.service import Running

# .ci/run installs and tests. Docker and a running systemd are out of a test's reach. `Dask` starts
# a scheduler and workers of its own.
ELSEWHERE = re.compile(
    r"python3 -m venv|(\S*/)?pip |docker |systemctl |\./make-secrets|cd deploy|mosquitto_pub -u|dask "
)
ENDLESS = re.compile(r"softgauge (demo|run|replay .*--follow)")


def commands(block):
    lines = [re.sub(r"\s+# .*", "", line) for line in block.text.replace("\\\n", "").splitlines()]
    return [line.replace("/opt/softgauge/bin/", "") for line in lines if not ELSEWHERE.match(line)]


@pytest.fixture(autouse=True)
def on_the_path(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def bash(command):
    done = subprocess.run(["bash", "-ec", command], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextmanager
def until_interrupted(command):
    with Path("endless.log").open("w") as log:
        process = subprocess.Popen(["bash", "-c", f"exec {command}"], stdout=log, stderr=log)
    try:
        yield
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0, Path("endless.log").read_text()
    finally:
        process.kill()


def wait_for(pattern):
    return eventually(lambda: re.search(pattern, Path("endless.log").read_text()), 240)


def own_addresses(broker):
    return f" --set mqtt.url={broker.url} --set http.listen={HOST}:0"


@pytest.mark.parametrize("block", [b for b in blocks("sh") if commands(b) and b.page != "first-steps"], ids=str)
def test_a_block_runs(block, folder, broker, export):
    if "softgauge init" in block.text:
        Path("plant.toml").unlink()
    (folder / "systemd").symlink_to(ROOT / "systemd")
    (folder / "etc/systemd/system").mkdir(parents=True)
    with ExitStack() as stack:
        if asks := re.search("^(curl|mosquitto_pub) ", block.text, re.MULTILINE):
            need("curl", "curl"), need("mosquitto_pub", "mosquitto-clients")
            service = stack.enter_context(Running(folder / "plant.toml", broker))
            service.wait_until_ready()
            if "/api/" in block.text:
                broker.client().publish(north.messages(export[:130]))
                eventually(lambda: (service.metric("records_total", kind="estimate") or 0) >= 8, 120)
            address = re.search(r"([\d.]+:\d+)/metrics", service.log())[1]
        scheduler = stack.enter_context(Dask(folder)).address if "--cluster" in block.text else ""
        before = ""
        for command in commands(block):
            if command.startswith("cd "):
                before = f"{command}; "
            elif ENDLESS.match(command):
                with until_interrupted(command + own_addresses(broker) * command.startswith("softgauge run")):
                    wait_for(
                        "Dashboard: "
                        if "demo" in command
                        else "models are ready"
                        if " run " in command
                        else '"estimate"'
                    )
            elif asks:
                command = command.replace("127.0.0.1:9464", address).replace("curl ", "curl --fail ")
                bash(command.replace("mosquitto_pub ", f"mosquitto_pub -h {HOST} -p {broker.port} "))
            else:
                bash(before + command.replace(" /etc/", " etc/").replace("tcp://10.0.0.1:8786", scheduler))
        if "-t plant/" in block.text and asks:
            eventually(lambda: service.metric("samples_received_total") == len(commands(block)))
        if "/command/" in block.text:
            # The manual's alarm is not active here.
            eventually(lambda: [service.metric("commands_total", result=r) for r in ("done", "refused")] == [1, 1])


def test_the_first_steps_lead_from_an_export_to_a_live_kla(folder, broker, export):
    Path("plant.toml").unlink()
    *offline, live = [command for block in blocks("sh", page="first-steps") for command in commands(block)]
    assert "yes" in "".join(map(bash, offline)).lower()
    assert "kla_ref" in Path("past.html").read_text()
    with Path("plant.toml").open("a") as file:
        file.write(blocks("toml", page="first-steps")[0].text)
    reader = broker.client("softgauge/plant/estimate/#")
    with until_interrupted(live + own_addresses(broker)):
        wait_for("models are ready"), wait_for("Connected")
        broker.client().publish(north.messages(export[["DO_5", "AIR_5"]][:185]))
        eventually(lambda: any(json.loads(m.payload)["values"]["kla_ref"]["value"] for m in reader.messages), 120)


@pytest.mark.parametrize("block", blocks("console"), ids=str)
def test_a_transcript_is_what_the_command_prints(block, folder, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    command, *shown = block.text.splitlines()
    printed = [line.split() for line in bash(command.removeprefix("$ ")).splitlines()]
    assert [line for line in shown if "─" not in line and line.split() not in printed] == []

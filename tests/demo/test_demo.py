"""`gridflock demo`, as a new user runs it."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager

import httpx
import pytest

from support.servers import DEADLINE_S, wait_until


@contextmanager
def demo(folder, *options):
    """A setting that would stop `gridflock run` shows that the demo reads none."""
    environment = os.environ | {"TMPDIR": str(folder), "GRIDFLOCK_HTTP": "?", "PYTHONUTF8": "1"}
    command = [sys.executable, "-m", "gridflockd", "demo", "--devices", "30", *options]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def test_the_demo_ends_by_itself_beats_uncontrolled_charging_and_leaves_nothing(tmp_path):
    with demo(tmp_path, "--seconds", "0") as process:
        output, errors = process.communicate()
    assert (process.returncode, errors) == (0, "")

    def figures(label):
        row = re.search(rf"{label} +([\d.]+)\D+([\d.]+)", output)
        return float(row[1]), float(row[2])

    assert len(re.findall(r"\d\d:\d\d +\d+ plugged in", output)) > 10
    assert re.search("Cars full on time +30 of 30 +30 of 30", output)
    uncontrolled, managed = figures("Energy delivered")
    assert managed == pytest.approx(uncontrolled, abs=0.11)
    for label in ("Cost", "Peak load"):
        uncontrolled, managed = figures(label)
        assert managed < 0.8 * uncontrolled
    assert figures("Time over the limit")[1] == 0
    assert list(tmp_path.iterdir()) == []


def test_the_printed_address_serves_the_fleet_and_stopping_cleans_up(tmp_path):
    with demo(tmp_path, "--seconds", "3600") as process:
        url = next(line for line in process.stdout if line.startswith("Dashboard")).split()[1]
        label, link = next(process.stdout).split()
        with httpx.Client(base_url=url, timeout=DEADLINE_S, trust_env=False) as http:
            assert "<title>Gridflock</title>" in http.get("/").text
            wait_until(lambda: http.get("/api/v1/status").json()["devices"])
            assert http.get("/api/v1/stations").json()["counts"]["ok"] == 4
            proof = {"Authorization": f"Bearer {link.partition('#')[2]}"}
            assert (label, http.get(link).status_code) == ("Driver", 200)
            assert http.get("/api/v1/driver", headers=proof).json()["id"] == "wallbox-1:1"
        process.send_signal(signal.SIGTERM)
        _, errors = process.communicate(timeout=DEADLINE_S)
    assert (process.returncode, errors) == (130, "gridflock: the demo was stopped\n")
    assert list(tmp_path.iterdir()) == []

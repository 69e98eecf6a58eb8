"""The unit and the compose file, as far as they can be checked without running them."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from gridflockd.config import load_config, unknown_variables
from support.servers import program

UNITS = pytest.mark.parametrize("name", ["gridflock.service", "gridflock-ocpp@9000.service"])


def analyze(deploy, unit, *arguments):
    text = (deploy / unit.name.replace("9000", "")).read_text()
    unit.write_text(text.replace("/opt/gridflock/bin", str(Path(sys.executable).parent)))
    command = [program("systemd-analyze"), *arguments, unit]
    return subprocess.run(command, capture_output=True, text=True)


@UNITS
def test_systemd_finds_no_fault_in_the_unit(deploy, tmp_path, name):
    result = analyze(deploy, tmp_path / name, "verify")
    # An unknown key is only a warning.
    assert name not in result.stdout + result.stderr
    assert result.returncode == 0


@UNITS
def test_systemd_rates_the_unit_as_hardened(deploy, tmp_path, name):
    result = analyze(deploy, tmp_path / name, "security", "--offline=true", "--threshold=20")
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_setting_in_the_example_exists(deploy, tmp_path):
    text = (deploy / "gridflock.toml").read_text()
    everything = tmp_path / "gridflock.toml"
    everything.write_text(re.sub(r"^# (\[|\w+ = )", r"\1", text, flags=re.MULTILINE))
    config = load_config(everything)
    assert config.http_token_file and config.planning.sites and config.planning.gateways


def test_compose_names_real_settings_files_and_ports(deploy, monkeypatch):
    compose = yaml.safe_load((deploy / "compose.yaml").read_text())
    for service in compose["services"].values():
        for source in (volume.partition(":")[0] for volume in service["volumes"]):
            assert source in compose["volumes"] or (deploy / source).exists()
        for name in re.findall(r"/run/secrets/([\w-]+)", json.dumps(service)):
            assert name in service["secrets"]
            assert (deploy / compose["secrets"][name]["file"]).read_text().strip()

    broker = compose["services"]["mosquitto"]
    settings = "".join(path.read_text() for path in (deploy / "mosquitto").glob("*.conf"))
    mounted = {volume.split(":")[1] for volume in broker["volumes"]}
    assert set(re.findall(r"^\w+file (\S+)", settings, re.MULTILINE)) < mounted
    assert broker["ports"] == ["8883:8883"]

    for service in ("gridflock", "ocpp"):
        for name, value in compose["services"][service]["environment"].items():
            monkeypatch.setenv(name, value)
    assert unknown_variables() == []
    port = load_config(deploy / "gridflock.toml").broker.rpartition(":")[2]
    assert f"\nlistener {port}\n" in settings


def test_making_secrets_again_keeps_them_and_keeps_others_out(deploy):
    def secrets():
        return {
            path.name: path.read_bytes()
            for path in (deploy / "secrets").glob("*")
            if path.is_file()
        }

    before = secrets()
    subprocess.run([deploy / "make-secrets.sh", "127.0.0.1"], check=True, capture_output=True)
    assert secrets() == before
    assert before["broker-password"].strip() not in before["passwords"]
    assert (deploy / "secrets").stat().st_mode & 0o077 == 0

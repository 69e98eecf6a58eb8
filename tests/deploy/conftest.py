"""A copy of deploy/ with its secrets made, and Mosquitto running on the shipped files."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from support.servers import Mosquitto, free_port, program

USERS = ("car-a", "car-b", "gateway-1", "signals", "homeassistant", "+")


@pytest.fixture(scope="module")
def deploy(tmp_path_factory, pytestconfig):
    program("openssl"), program("mosquitto_passwd")
    folder = tmp_path_factory.mktemp("deploy") / "deploy"
    shipped = pytestconfig.rootpath / "deploy"
    shutil.copytree(shipped, folder, ignore=shutil.ignore_patterns("secrets"))
    subprocess.run([folder / "make-secrets.sh", "127.0.0.1"], check=True, capture_output=True)
    return folder


@pytest.fixture(scope="module")
def broker(deploy):
    """Only the listeners' addresses and the folders differ from gridflock.conf."""
    secrets = deploy / "secrets"
    passwords = {user: f"password of {user}" for user in USERS}
    for user, password in passwords.items():
        subprocess.run(
            ["mosquitto_passwd", "-b", secrets / "passwords", user, password], check=True
        )
    passwords["gridflockd"] = (secrets / "broker-password").read_text().strip()
    shutil.copy(deploy / "mosquitto/acl", secrets)

    server, tls_port = Mosquitto(), free_port()
    text = (deploy / "mosquitto/gridflock.conf").read_text()
    for shipped, here in {
        "/etc/mosquitto/gridflock/": f"{secrets}/",
        "listener 1883 127.0.0.1\n": f"listener {server.port} 127.0.0.1\n",
        "listener 8883\n": f"listener {tls_port} 127.0.0.1\n",
    }.items():
        assert shipped in text
        text = text.replace(shipped, here)
    assert len(re.findall("^listener", text, re.MULTILINE)) == 2
    stay_root = "user root\n" if os.geteuid() == 0 else ""
    Path(server.folder, "mosquitto.conf").write_text(stay_root + text)
    with server:
        yield SimpleNamespace(
            port=server.port, tls_port=tls_port, passwords=passwords, ca=secrets / "server.crt"
        )

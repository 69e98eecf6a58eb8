"""A clean install, a copy of deploy/ with its secrets made, and Mosquitto on the shipped files."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from support.image import Image
from support.servers import Mosquitto, free_port, program, wait_until

USERS = ("car-a", "car-b", "gateway-1", "signals", "homeassistant", "+")


@pytest.fixture(scope="session")
def image(pytestconfig):
    with tempfile.TemporaryDirectory(prefix="gridflock-test-") as root:
        built = Image(Path(root), pytestconfig.rootpath)
        built.build()
        yield built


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
    """Only the listeners' addresses and the folders differ from the shipped files."""
    secrets = deploy / "secrets"
    passwords = {user: f"password of {user}" for user in USERS}
    for user, password in passwords.items():
        subprocess.run(
            ["mosquitto_passwd", "-b", secrets / "passwords", user, password], check=True
        )
    passwords["gridflockd"] = (secrets / "broker-password").read_text().strip()
    passwords["ocpp"] = (secrets / "ocpp-broker-password").read_text().strip()
    shutil.copy(deploy / "mosquitto/acl", secrets)

    server, local_port, tls_port = Mosquitto(), free_port(), free_port()
    included = server.folder / "conf.d"
    included.mkdir()
    here = {
        "/etc/mosquitto/gridflock/": f"{secrets}/",
        "/etc/mosquitto/conf.d": str(included),
        "/mosquitto/data/": f"{server.folder}/",
        "listener 1883 127.0.0.1\n": f"listener {local_port} 127.0.0.1\n",
        "listener 1884\n": f"listener {server.port} 127.0.0.1\n",
        "listener 8883\n": f"listener {tls_port} 127.0.0.1\n",
    }

    def moved(name):
        text = (deploy / "mosquitto" / name).read_text()
        assert set(re.findall("^listener.*\n", text, re.MULTILINE)) < set(here)
        return re.sub("|".join(map(re.escape, here)), lambda found: here[found[0]], text)

    stay_root = "user root\n" if os.geteuid() == 0 else ""
    (server.folder / "mosquitto.conf").write_text(stay_root + moved("container.conf"))
    (included / "gridflock.conf").write_text(moved("gridflock.conf"))
    with server:
        wait_until(lambda: " running" in server.log, "all three listeners")
        yield SimpleNamespace(
            port=local_port,
            container_port=server.port,
            tls_port=tls_port,
            passwords=passwords,
            ca=secrets / "server.crt",
        )

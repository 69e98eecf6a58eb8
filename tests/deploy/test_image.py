"""The Dockerfile's own commands, run in a folder in place of an image.

The dependencies come from the present environment, so nothing is fetched. Gridflock itself is built
as a wheel from the files that the Dockerfile copies, and runs away from the checkout.
"""

import json
import os
import pwd
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import pytest

from support.servers import DEADLINE_S, free_port, program, wait_until

PACKAGES = sysconfig.get_path("purelib")
VERSION = "python{}.{}".format(*sys.version_info)


class Image:
    def __init__(self, root, checkout):
        self.root, self.checkout = root, checkout
        text = (checkout / "deploy/Dockerfile").read_text().replace("\\\n", "")
        text = re.sub(r"(?<=[ =])/(?=src|opt|var)", f"{root}/", text)
        self.lines = [line.split(maxsplit=1) for line in text.splitlines() if line[:1].isupper()]
        self.home = Path(self.arguments("WORKDIR")[0])
        self.user = {}
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            self.user = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        self.environment = {
            name: value.replace("$PATH", os.defpath)
            for name, _, value in (line.partition("=") for line in self.arguments("ENV"))
        }

    def arguments(self, instruction):
        return [rest for word, rest in self.lines if word == instruction]

    def user_can(self, *command):
        return subprocess.run(["env", *command], capture_output=True, **self.user).returncode == 0

    def python(self):
        """This version of Python, from a place where the unprivileged user may run it."""
        for python in (os.path.realpath(sys.executable), f"/usr/bin/{VERSION}"):
            if self.user_can(python, "-c", "import os"):
                return python
        pytest.skip(f"an unprivileged user can run no {VERSION}")

    def dependencies(self):
        """This environment's packages, or a copy of them if it lies in a private folder."""
        if self.user_can("ls", PACKAGES):
            return PACKAGES
        return str(shutil.copytree(PACKAGES, self.root / "dependencies"))

    def build(self):
        for *sources, target in map(str.split, self.arguments("COPY")):
            for source in () if sources[0].startswith("--from") else sources:
                self.copy(self.checkout / source, Path(target))
        make_venv, install, *prepare, _add_user = map(shlex.split, self.arguments("RUN"))
        venv = Path(make_venv[-1])
        subprocess.run([self.python(), *make_venv[1:], "--without-pip"], check=True)
        # A plain path in a .pth file does not bring in that folder's editable install.
        (venv / "lib" / VERSION / "site-packages/dependencies.pth").write_text(self.dependencies())
        offline = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
        subprocess.run([venv / "bin/python", "-m", "pip", *install[1:], *offline], check=True)
        shutil.rmtree(self.root / "src")
        for command in prepare:
            subprocess.run(["env", *command], check=True, cwd=self.root)
        subprocess.run(["chmod", "-R", "a+rX,a-w", self.root], check=True)
        self.root.chmod(0o755)
        self.home.mkdir(parents=True)
        if self.user:
            os.chown(self.home, self.user["user"], self.user["group"])

    @staticmethod
    def copy(source, target):
        if source.is_dir():
            shutil.copytree(source, target, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            target.mkdir(exist_ok=True)
            shutil.copy(source, target)

    def start(self, command, **environment):
        environment = self.environment | environment
        return subprocess.Popen(command, cwd=self.home, env=environment, **self.user)


def kernels(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.nbi")}


@pytest.fixture
def image(pytestconfig):
    with tempfile.TemporaryDirectory(prefix="gridflock-test-") as root:
        built = Image(Path(root), pytestconfig.rootpath)
        built.build()
        yield built


def test_the_image_plans_for_a_device_as_an_unprivileged_user_with_a_read_only_install(
    image, broker
):
    assert image.arguments("USER")[-1].split(":")[0] not in ("0", "root")
    command = [
        word for line in ("ENTRYPOINT", "CMD") for word in json.loads(*image.arguments(line))
    ]
    health_check = json.loads(image.arguments("HEALTHCHECK")[0].partition(" CMD ")[2])
    address = f"127.0.0.1:{free_port()}"
    settings = {
        "GRIDFLOCK_HTTP": address,
        "GRIDFLOCK_HTTP_TOKEN": "open-sesame",
        "GRIDFLOCK_BROKER": f"mqtt://127.0.0.1:{broker.container_port}",
        "GRIDFLOCK_BROKER_USERNAME": "gridflockd",
        "GRIDFLOCK_BROKER_PASSWORD": broker.passwords["gridflockd"],
    }
    departure = (datetime.now(UTC) + timedelta(hours=4)).isoformat()
    registration = json.dumps({"departure": departure, "energy_kwh": 20, "power_kw": 11})
    as_car = ["-h", "127.0.0.1", "-p", str(broker.tls_port), "--cafile", broker.ca, "-q", "1"]
    as_car += ["-u", "car-a", "-P", broker.passwords["car-a"], "-t"]
    publish = [program("mosquitto_pub"), *as_car, "gridflock/devices/car-a/register"]
    subscribe = [program("mosquitto_sub"), *as_car, "gridflock/devices/car-a/setpoint", "-C", "1"]

    daemon = image.start(command, **settings)
    web = httpx.Client(base_url=f"http://{address}", timeout=DEADLINE_S, trust_env=False)

    def ready():
        assert daemon.poll() is None
        try:
            return web.get("/readyz").is_success
        except httpx.TransportError:
            return False

    try:
        wait_until(ready, "the daemon to be ready")
        assert image.start(health_check, **settings).wait(DEADLINE_S) == 0
        subprocess.run([*publish, "-m", registration], check=True)
        setpoint = json.loads(subprocess.check_output(subscribe, timeout=DEADLINE_S))
        status = web.get("/api/v1/status", headers={"Authorization": "Bearer open-sesame"}).json()
        assert web.get("/").is_success and web.get("/static/main.js").is_success
        daemon.terminate()
        assert daemon.wait(DEADLINE_S) == 0
    finally:
        daemon.kill()
        web.close()

    assert setpoint["power_kw"] == pytest.approx(5, abs=0.2)
    assert (status["state"], status["method"], status["devices"]) == ("ok", "exact", 1)
    assert (image.home / "gridflock.db").is_file()
    shipped, used = image.root / "opt/gridflock/kernels", Path(image.environment["NUMBA_CACHE_DIR"])
    assert kernels(used) == kernels(shipped) != {}, "the daemon had to compile"
    assert image.start(health_check, **settings).wait(DEADLINE_S) != 0

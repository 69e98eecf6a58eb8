"""The Dockerfile's own commands, run in a folder in place of an image.

The dependencies come from the present environment, so nothing is fetched. Gridflock itself is built
as a wheel from the files that the Dockerfile copies, and runs away from the checkout.
"""

import os
import pwd
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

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

"""Every rig ends with three checks: no error logged, nothing rejected, and every frame valid."""

import json
import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from stations.rig import Rig


@pytest.fixture(params=["1.6", "2.0.1"])
def version(request):
    return request.param


@pytest.fixture(scope="session")
def ocpp_rpc(pytestconfig):
    """Gives jobs to strict.js, or is None where .ci/run has not installed ocpp-rpc."""
    places = [
        Path(venv) / "npm/node_modules" for venv in (sys.prefix, pytestconfig.rootpath / ".venv")
    ]
    found = [place for place in places if (place / "ocpp-rpc").is_dir()]
    if not found or not shutil.which("node"):
        yield None
        return
    command = ["node", Path(__file__).with_name("strict.js")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | {"NODE_PATH": str(found[0])}, **pipes) as node:

        def ask(**job):
            print(json.dumps(job), file=node.stdin, flush=True)
            return json.loads(node.stdout.readline())

        yield ask
        node.kill()


@pytest.fixture
def strict(ocpp_rpc):
    return ocpp_rpc or pytest.skip("npm's ocpp-rpc is not installed; .ci/run shows how")


@pytest.fixture
def make(ocpp_rpc, caplog):
    """Makes rigs: `make(version, settings)`."""
    rigs = []

    def make(version, settings, **options):
        rigs.append(Rig(version, {"forecast": False} | settings, **options))
        return rigs[-1]

    yield make
    ours = [each for each in caplog.get_records("call") if each.name.startswith("gridflock")]
    assert [each for each in ours if each.levelno >= logging.ERROR] == []
    for rig in rigs:
        assert rig.daemon.status(rig.now)["last_rejection"] is None
        if ocpp_rpc:
            assert ocpp_rpc(frames=rig.frames) == []

import os

import pytest
from typer.testing import CliRunner

from gridflockd.cli import app
from support.daemon import Devices
from support.servers import Mosquitto, Postgres


@pytest.fixture(autouse=True)
def no_settings_from_outside(monkeypatch):
    for name in os.environ:
        if name.startswith("GRIDFLOCK_"):
            monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def _cluster():
    with Postgres() as server:
        yield server


@pytest.fixture
def postgres(_cluster):
    yield _cluster
    if _cluster.process is None:
        _cluster.start()


@pytest.fixture
def sqlite_url(tmp_path):
    return f"sqlite:///{tmp_path}/gridflock.db"


@pytest.fixture(params=["sqlite", "postgres"])
def database_url(request, sqlite_url):
    if request.param == "sqlite":
        return sqlite_url
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def broker():
    with Mosquitto() as server:
        yield server


@pytest.fixture
def devices(broker):
    with Devices(broker.port) as client:
        yield client


@pytest.fixture
def check(sqlite_url):
    def check(**settings):
        settings = (
            dict.fromkeys(["http", "embedded_broker"], "127.0.0.1:0")
            | {"database": sqlite_url}
            | settings
        )
        variables = {f"GRIDFLOCK_{k.upper()}": str(v) for k, v in settings.items() if v}
        return CliRunner().invoke(app, ["check"], env=variables, catch_exceptions=False)

    return check

import os

import pytest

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

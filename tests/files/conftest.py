from zoneinfo import ZoneInfo

import pytest

from gridflockd.files.reading import Hints
from gridflockd.files.series import read_series
from gridflockd.files.session_log import read_sessions


@pytest.fixture
def save(tmp_path):
    def write(content, name="file.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def _hints(timezone="Europe/Berlin", **hints):
    return Hints(timezone and ZoneInfo(timezone), **hints)


@pytest.fixture
def sessions(save):
    """Read text or bytes as a sessions file, in Berlin unless told otherwise."""

    def read(content, power_kw=None, sites=None, **hints):
        return read_sessions(
            save(content), _hints(**hints), power_kw=power_kw, sites=sites, max_power_kw=1000
        )

    return read


@pytest.fixture
def series(save):
    def read(kind, content, **hints):
        return read_series(save(content), kind, _hints(**hints))

    return read

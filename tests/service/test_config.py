import re
from pathlib import Path

import pytest

from gridflockd.config import Config, ConfigError, load_config, unknown_variables
from gridflockd.mqtt.login import configured_broker
from gridflockd.service.http import required_token
from gridflockd.store.database import Database


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **flags):
        (tmp_path / "g.toml").write_text(text, encoding)
        return load_config(tmp_path / "g.toml", **flags)

    return load


def test_the_defaults_stay_on_loopback():
    config = load_config()
    assert (config.broker, config.embedded_broker) == (None, "127.0.0.1:1883")
    assert (config.http, config.database) == ("127.0.0.1:8080", "sqlite:///gridflock.db")


def test_flags_override_variables_which_override_the_file(load, monkeypatch):
    monkeypatch.setenv("GRIDFLOCK_HTTP", "127.0.0.1:2")
    monkeypatch.setenv("GRIDFLOCK_SLOT_MINUTES", "30")
    monkeypatch.setenv("GRIDFLOCK_PREFIX", "")
    text = 'http = "127.0.0.1:1"\nslot_minutes = 5\nprefix = "depot"\n[sites.a]\nlimit_kw = 11'
    config = load(text, http="127.0.0.1:3", broker=None)
    assert (config.http, config.planning.slot_minutes, config.prefix) == (
        "127.0.0.1:3",
        30,
        "depot",
    )
    assert config.planning.sites["a"].limit_kw == 11


def test_a_variable_can_name_the_file_or_hold_a_table(tmp_path, monkeypatch):
    (tmp_path / "g.toml").write_text("limit_kw = 7")
    monkeypatch.setenv("GRIDFLOCK_CONFIG", str(tmp_path / "g.toml"))
    monkeypatch.setenv("GRIDFLOCK_SITES", '{"a": {"limit_kw": 3}}')
    planning = load_config().planning
    assert (planning.limit_kw, planning.sites["a"].limit_kw) == (7, 3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_editors_save_them(load, encoding):
    assert list(load('[sites."Tromsø"]\r\nlimit_kw = 1\r\n', encoding).planning.sites) == ["Tromsø"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("brokre = 'x'", "g.toml: brokre is not a setting; did you mean broker?"),
        ("slot_minute = 5", "did you mean slot_minutes?"),
        ("[site.a]\nlimit_kw = 1", "did you mean sites?"),
        ("[sites.a]\nlimit_k = 1", "sites.a.limit_k is not a setting; did you mean limit_kw?"),
        ("[sites.a]\nbroker = 'x'", "move broker above the first [table]"),
        ("[sites]\na = 11", "should be a table, [sites.a]"),
        ("[sites.a]\nparent = 'b'", "unknown parent 'b'"),
        ("[sites.a]\nparent = 'b'\n[sites.b]\nparent = 'a'", "cycle"),
        ("[feeds.price]\ntopic = 'x'", "feeds.price.unit is missing"),
        ("[feeds.wind]\ntopic = 'x'\nunit = 'kw'", "'wind' is no signal"),
        ("[planning]\nslot_minutes = 5", "planning is not a setting"),
        ("limit_kw = nan", "limit_kw: should be a finite number"),
        ("http = '8080'", "http: must be HOST:PORT"),
        ("http = 'localhost:99999'", "http: must be HOST:PORT"),
        ("embedded_broker = '0.0.0.0:1883'", "serves loopback only"),
        ("prefix = 'a/#'", "without +, #"),
        ("limit_kw = 11 kW", "is not valid TOML"),
        pytest.param("a = " + "[" * 100_000, "is not valid TOML", id="deep"),
        ("http_token = 'a'\nhttp_token_file = 'b'", "are both set"),
    ],
)
def test_a_mistake_is_named(load, text, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        load(text)


def test_an_error_names_the_variable_or_flag_that_caused_it(monkeypatch, tmp_path):
    with pytest.raises(ConfigError, match=r"^--http: "):
        load_config(http="nowhere")
    with pytest.raises(ConfigError, match=r"cannot read .*none\.toml: No such file"):
        load_config(tmp_path / "none.toml")
    monkeypatch.setenv("GRIDFLOCK_LEASE_SECONDS", "soon")
    with pytest.raises(ConfigError, match=r"^GRIDFLOCK_LEASE_SECONDS: "):
        load_config()


def test_only_unknown_variables_are_warned_of(monkeypatch):
    for name in ("DATA", "URL", "BROKRE", "SERVICE_HOST"):
        monkeypatch.setenv(f"GRIDFLOCK_{name}", "x")
    assert load_config() == Config()
    assert unknown_variables() == [
        "GRIDFLOCK_BROKRE is not a setting; did you mean GRIDFLOCK_BROKER?",
        "GRIDFLOCK_SERVICE_HOST is not a setting",
    ]


def test_a_secret_file_in_a_higher_layer_replaces_the_secret(load, tmp_path, monkeypatch):
    (tmp_path / "token").write_text("from the file\r\n")
    monkeypatch.setenv("GRIDFLOCK_HTTP_TOKEN_FILE", str(tmp_path / "token"))
    config = load("http_token = 'inline'")
    assert config.secret("http_token") == "from the file"
    (tmp_path / "token").write_text("\n")
    with pytest.raises(ConfigError, match="is empty"):
        config.secret("http_token")


@pytest.mark.parametrize("address", ["0.0.0.0:80", "[::]:80", "depot.example:80"])
def test_http_beyond_loopback_needs_a_token(address):
    with pytest.raises(ConfigError, match="needs a token"):
        required_token(Config(http=address, http_token=""))
    assert required_token(Config(http=address, http_token="t")) == "t"


@pytest.mark.parametrize("address", ["127.0.0.1:80", "[::1]:80", "localhost:80"])
def test_http_on_loopback_needs_none(address):
    assert required_token(Config(http=address)) is None


def test_a_broker_url_gives_the_port_the_login_and_tls():
    broker = configured_broker(Config(broker="mqtts://me:p%40ss@localhost"))
    assert (*broker.address, broker.username, broker.password) == ("localhost", 8883, "me", "p@ss")
    assert broker.tls.check_hostname
    assert configured_broker(Config(broker="localhost:1")).address == ("localhost", 1)


@pytest.mark.parametrize(
    "settings",
    [
        {"broker": "http://me:hunter2@localhost"},
        {"broker": "mqtt://me:hunter2/x@localhost"},
        {"broker": "mqtt://me:12/hunter2@localhost"},
        {"broker": "mqtt://localhost", "broker_password": "hunter2"},
        {"broker": "mqtt://localhost", "broker_password_file": "hunter2"},
        {"broker": "mqtt://me:hunter2@localhost", "broker_ca_file": "ca.pem"},
        {"broker": "mqtts://me:hunter2@localhost", "broker_ca_file": "missing.pem"},
        {"database": "mysql://me:hunter2@localhost/db"},
        {"database": "postgresql://me:a@hunter2@localhost/db"},
        {"database": "postgresql://me:hunter2"},
        {"database": "sqlite://"},
        {"http_token": ["hunter2"]},
    ],
)
def test_a_bad_login_is_refused_without_showing_the_secret(settings):
    with pytest.raises(ConfigError) as caught:
        config = load_config(**settings)
        assert "hunter2" not in repr(config).replace("PosixPath('hunter2')", "")
        configured_broker(config)
        Database(config.database)
    assert "hunter2" not in str(caught.value)


def test_every_setting_is_documented():
    page = (Path(__file__).parents[2] / "docs/reference/configuration.md").read_text()
    assert [name for name in Config.model_fields if f"`{name}`" not in page] == ["planning"]

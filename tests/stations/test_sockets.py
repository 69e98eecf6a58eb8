"""Who gets in, and what one station cannot do to another."""

import base64
import json
import logging
import ssl
import subprocess
import time
import tomllib

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

from gridflockd.address import Address
from gridflockd.config import Config, ConfigError, load_config
from gridflockd.ocpp import server, sockets
from gridflockd.ocpp.admission import Admission, Caller, Refusal
from gridflockd.ocpp.wire.frames import MAX_FRAME_BYTES
from stations.wire import Wires, dial
from support.daemon import DaemonThread
from support.servers import DEADLINE_S, program

KEY = "00112233445566778899aabbccddeeff"
HEARTBEAT = '[2,"1","Heartbeat",{}]'


def basic(name, password):
    return {"Authorization": "Basic " + base64.b64encode(name.encode() + b":" + password).decode()}


def verdict(url, **options):
    try:
        with dial(url, **options) as socket:
            socket.send(HEARTBEAT)
            return "served" if "currentTime" in socket.recv(DEADLINE_S) else "ignored"
    except InvalidStatus as refusal:
        return refusal.response.status_code


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stations")
    (folder / "key").write_text(f"{KEY}\n")
    return folder


def start(folder, name, **settings):
    stations = {"open": {}, "other": {}, "é 1": {}, "locked": {"password_file": folder / "key"}}
    database = f"sqlite:///{folder}/{name}.db"
    planning = {"stations": stations}
    return DaemonThread(ocpp="127.0.0.1:0", database=database, planning=planning, **settings)


@pytest.fixture(scope="module")
def url(folder):
    with start(folder, "plain") as daemon:
        yield daemon.daemon.addresses["ocpp"]


@pytest.mark.parametrize(
    ("path", "options", "expected"),
    [
        ("open", {}, "served"),
        ("open", {"version": None}, "served"),
        ("open", {"version": "2.1"}, 400),
        ("open", {"origin": "https://page.example"}, 401),
        ("%C3%A9%201", {"version": "2.0.1"}, "served"),
        ("", {}, 404),
        ("a%2Fb", {}, 404),
        ("locked", {}, 401),
        ("locked", {"additional_headers": basic("locked", b"wrong")}, 401),
        ("locked", {"additional_headers": basic("open", KEY.encode())}, 401),
        ("locked", {"additional_headers": {"Authorization": "Basic é="}}, 401),
        ("locked", {"additional_headers": basic("locked", KEY.encode())}, "served"),
        ("locked", {"additional_headers": basic("locked", bytes.fromhex(KEY))}, "served"),
    ],
)
def test_the_handshake(url, path, options, expected):
    assert verdict(f"{url}/{path}", **options) == expected


def test_an_unknown_station_is_refused_and_the_log_shows_what_would_admit_it(url, caplog):
    with caplog.at_level(logging.WARNING):
        assert [verdict(f"{url}/new.%22one") for _ in range(2)] == [404, 404]
    assert list(tomllib.loads(caplog.records[0].to_admit_it)["stations"]) == ['new."one']


def test_the_lines_that_admit_a_station_ask_for_its_site_where_there_are_sites(caplog):
    admission = Admission(Config(planning={"sites": {"house": {}}}), Address("127.0.0.1", 0))
    admission.admit(Caller("/ocpp/new"))
    assert "site" in tomllib.loads(caplog.records[0].to_admit_it)["stations"]["new"]


def test_beyond_loopback_nothing_gets_in_without_a_password_or_a_certificate(folder):
    """The address is only named here. Nothing listens on it."""
    stations, everywhere = {"open": {}}, Address("0.0.0.0", 0)
    with pytest.raises(ConfigError, match="password or a certificate"):
        Admission(Config(planning={"stations": stations}), everywhere)
    stations["locked"] = {"password_file": folder / "key"}
    admit = Admission(Config(planning={"stations": stations}), everywhere).admit
    assert isinstance(admit(Caller("/ocpp/open", address="127.0.0.1")), Refusal)
    assert admit(Caller("/ocpp/open", certified="open")) == "open"
    assert admit(Caller("/ocpp/locked", basic("locked", KEY.encode())["Authorization"])) == "locked"


def test_tls_and_client_certificates(folder):
    def issue(name, *signer):
        kind = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "1"]
        files = ["-keyout", f"{name}.key", "-out", f"{name}.crt", "-subj", f"/CN={name.strip('_')}"]
        line = [program("openssl"), "req", "-x509", *kind, *files, *signer]
        subprocess.run(line, cwd=folder, check=True, capture_output=True)

    def trust(name=None):
        context = ssl.create_default_context(cafile=folder / "host.crt")
        if name:
            context.load_cert_chain(folder / f"{name}.crt", folder / f"{name}.key")
        return context

    issue("host", "-addext", "subjectAltName=IP:127.0.0.1"), issue("ca"), issue("locked_")
    for name in ("locked", "other"):
        issue(name, "-CA", "ca.crt", "-CAkey", "ca.key")
    files = {"cert": "host.crt", "key": "host.key", "ca": "ca.crt"}
    settings = {f"ocpp_{kind}_file": folder / name for kind, name in files.items()}
    with start(folder, "tls", **settings) as daemon:
        url = daemon.daemon.addresses["ocpp"] + "/locked"
        assert verdict(url, ssl=trust("locked")) == "served"
        assert verdict(url, ssl=trust("other")) == verdict(url, ssl=trust()) == 401
        assert (
            verdict(url, ssl=trust(), additional_headers=basic("locked", KEY.encode())) == "served"
        )
        with pytest.raises((OSError, EOFError, WebSocketException)):
            verdict(url, ssl=trust("locked_"))


def test_a_flood_is_slowed_and_a_huge_frame_cut_off_while_another_station_charges(url, caplog):
    with Wires() as wires, dial(f"{url}/open", max_queue=None, close_timeout=0.1) as bad:
        began = time.monotonic()
        for junk in ("", "[", '[2,"1",["a"],{}]', '[3,"never asked",{}]', b"\xff", "[" * 5000):
            bad.send(junk)
        for _ in range(3000):
            bad.send(HEARTBEAT)
        good = wires.add(url, "other", "2.0.1")
        good.plug()
        wires.until(lambda: len(good.profiles) == 2, "the good station's profile")
        answers = []
        with pytest.raises(TimeoutError):
            while True:
                answers.append(json.loads(bad.recv(0)))
        allowed = sockets.BURST_FRAMES + sockets.FRAMES_PER_SECOND * (time.monotonic() - began)
        assert answers[0][:3] == [4, "1", "FormationViolation"] and 1 < len(answers) <= allowed + 3
    with dial(f"{url}/open") as bad, pytest.raises(ConnectionClosed):
        bad.send("x" * (MAX_FRAME_BYTES + 1))
        bad.recv(DEADLINE_S)
    assert not [each for each in caplog.records if each.levelno >= logging.ERROR]


def test_any_traffic_counts_as_life_and_none_ends_a_connection(folder, monkeypatch):
    monkeypatch.setattr(server, "SILENT_S", 2.0)
    with start(folder, "quiet") as daemon:
        url = daemon.daemon.addresses["ocpp"]
        with dial(f"{url}/open") as talking, dial(f"{url}/other") as silent:
            with pytest.raises(ConnectionClosed):
                for _ in range(DEADLINE_S * 20):
                    talking.pong()
                    with pytest.raises(TimeoutError):
                        while True:
                            silent.recv(0.05)
            talking.send(HEARTBEAT)
            assert talking.recv(DEADLINE_S)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ('[stations.a]\nsite = "moon"', "stations.a.site"),
        ("[stations.a]\nmax_amps = 16", "did you mean max_a"),
        ('[stations.a]\nphases = ["L1", "L1"]', "must name lines"),
        ('[stations."a/b"]', "without /"),
        ('[tags.a]\ndeparture = "soon"', "time of day"),
        ("[tags.a]\n[tags.A]", "only in case"),
        ('ocpp_upstream = "https://billing.example"', "must be ws://"),
        ('ocpp = "9000"', "HOST:PORT"),
    ],
)
def test_a_mistake_in_the_settings_is_named(tmp_path, text, named):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(ConfigError, match=named):
        load_config(tmp_path / "a.toml")

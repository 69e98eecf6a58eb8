"""Logging in to the broker, `gridflock check`, and secrets."""

import json
import logging
import subprocess

import pytest

from gridflockd.service.host.logs import Formatter
from support.daemon import DaemonThread, Devices
from support.servers import Mosquitto, free_port, program


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    new = [program("openssl"), "req", "-x509", "-nodes", "-days", "2", "-newkey", "ec"]
    new += ["-pkeyopt", "ec_paramgen_curve:prime256v1"]
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    authority = ["-addext", "keyUsage=keyCertSign"]
    for name, options in {
        "ca": authority,
        "stranger": authority,
        "server": [*signed, "-addext", "subjectAltName=IP:127.0.0.1"],
        "client": signed,
    }.items():
        files = ["-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem"]
        subprocess.run([*new, *files, *options], cwd=folder, check=True, capture_output=True)
    add_user = [program("mosquitto_passwd"), "-b", "-c", "passwords", "daemon", "hunter2"]
    subprocess.run(add_user, cwd=folder, check=True, capture_output=True)
    (folder / "secret").write_text("hunter2\n")
    return folder


@pytest.fixture(scope="module")
def strict_broker(keys):
    lines = [f"cafile {keys}/ca.pem", f"certfile {keys}/server.pem", f"keyfile {keys}/server.key"]
    lines += ["require_certificate true", f"password_file {keys}/passwords"]
    with Mosquitto("\n".join(lines)) as server:
        yield server


@pytest.fixture
def login(keys, strict_broker):
    return {
        "broker": f"mqtts://127.0.0.1:{strict_broker.port}",
        "broker_username": "daemon",
        "broker_password_file": keys / "secret",
        "broker_ca_file": keys / "ca.pem",
        "broker_cert_file": keys / "client.pem",
        "broker_key_file": keys / "client.key",
    }


def test_tls_with_a_client_certificate_a_password_and_a_token(
    keys, strict_broker, login, sqlite_url, caplog
):
    def log_in(client):
        client.tls_set(keys / "ca.pem", keys / "client.pem", keys / "client.key")
        client.username_pw_set("daemon", "hunter2")

    caplog.set_level(logging.DEBUG)
    with (
        DaemonThread(database=sqlite_url, http_token_file=keys / "secret", **login) as daemon,
        Devices(strict_broker.port, prepare=log_in) as devices,
    ):
        for number in range(100):
            devices.register(f"car{number}")
        devices.wait_power("car99", 11)
        assert daemon.get("/api/v1/status")[0] == 401
        daemon.token = "hunter2"
        shown = [daemon.wait_state("ok"), daemon.get("/metrics"), devices.heard]
    assert "hunter2" not in str([shown, [vars(record) for record in caplog.records]])


@pytest.mark.parametrize("version", ["auto", "3.1.1"])
def test_check_names_each_fault_of_a_login(check, login, keys, version):
    login |= {"mqtt_version": version}
    assert "with TLS" in check(**login).stdout
    for change, advice in [
        ({"broker_password_file": None, "broker_password": "hunter3"}, "refused the login"),
        ({"broker_ca_file": keys / "stranger.pem"}, "broker_ca_file signed"),
        ({"broker": login["broker"].replace("127.0.0.1", "localhost")}, "names this host"),
        ({"broker_cert_file": None, "broker_key_file": None}, "broker_cert_file"),
        ({"broker_key_file": keys / "stranger.key"}, "must be PEM files"),
    ]:
        result = check(**login | change)
        assert (result.exit_code, advice in result.stdout) == (2, True), result.stdout
        assert "hunter" not in result.output
    assert "use mqtts://" in check(broker=login["broker"].replace("mqtts", "mqtt")).stdout


def test_check_finds_an_acl_that_denies_in_silence(check, tmp_path, monkeypatch):
    monkeypatch.setattr("gridflockd.service.broker_check.PATIENCE_S", 0.5)
    (tmp_path / "acl").write_text("topic write #\n")
    with Mosquitto(f"allow_anonymous true\nacl_file {tmp_path}/acl") as server:
        assert "read and write gridflock/#" in check(broker=server.url).stdout


def test_a_listener_that_ties_client_ids_to_users_is_refused(check, keys):
    with Mosquitto(f"use_username_as_clientid true\npassword_file {keys}/passwords") as server:
        result = check(broker=server.url, broker_username="daemon", broker_password="hunter2")
    assert "the daemon needs two" in result.stdout


def test_check_passes_before_a_start_and_beside_a_daemon(check, broker, database_url, tmp_path):
    settings = {"broker": broker.url, "database": database_url}
    result = check(**settings)
    assert (result.exit_code, "will be" in result.stdout) == (0, True)
    assert not (tmp_path / "gridflock.db").exists()
    with DaemonThread(**settings) as daemon:
        result = check(**settings, http=daemon.url)
        assert (result.exit_code, "is current" in result.stdout) == (0, True)
        assert "the port is in use now" in result.stdout
        assert daemon.status()["state"] == "ok"


def test_check_reports_every_fault_at_once(check, postgres):
    url = postgres.new_database()
    postgres.execute(
        f"ALTER DATABASE {url.rpartition('/')[2]} SET default_transaction_read_only=on"
    )
    result = check(broker=f"mqtt://127.0.0.1:{free_port()}", database=url, http="0.0.0.0:8080")
    assert result.exit_code == 2
    for cause in ("cannot reach the broker", "read-only transaction", "needs a token"):
        assert cause in result.stdout


def test_a_database_password_comes_from_a_file(check, postgres, keys):
    name = postgres.new_database().rpartition("/")[2]
    postgres.execute("CREATE ROLE guarded LOGIN PASSWORD 'hunter2'")
    postgres.execute(f"ALTER DATABASE {name} OWNER TO guarded")
    rules = postgres.folder / "data" / "pg_hba.conf"
    rules.write_text(f"host all guarded 127.0.0.1/32 scram-sha-256\n{rules.read_text()}")
    postgres.kill()
    postgres.start()
    url = postgres.url(name).replace("gridflock@", "guarded@")
    assert check(database=url, database_password_file=keys / "secret").exit_code == 0
    refused = check(database=url.replace("@", ":hunter3@"))
    assert "password authentication failed" in refused.stdout
    assert "hunter" not in refused.output


@pytest.mark.parametrize("as_json", [True, False])
def test_a_log_line_hides_secrets_and_cannot_be_forged(as_json):
    fields = {"name": "library", "levelname": "INFO", "msg": "hunter2\nerror", "topic": "a\nb"}
    line = Formatter(as_json, ["hunter2"]).format(logging.makeLogRecord(fields))
    assert "hunter2" not in line
    assert "\n" not in line
    assert json.loads(line)["topic"] == "a\nb" if as_json else line.endswith(r'topic="a\nb"')

"""`gridflock status` and `gridflock device`."""

import http.server
import json
import re
import socket
import threading

import pytest
from typer.testing import CliRunner

from gridflockd.cli import app


def gridflock(*arguments, **environment):
    unset = dict.fromkeys(["GRIDFLOCK_URL", "GRIDFLOCK_HTTP_TOKEN", "GRIDFLOCK_HTTP_TOKEN_FILE"])
    return CliRunner().invoke(app, arguments, env=unset | {"COLUMNS": "200"} | environment)


def squeezed(result):
    assert result.exit_code == 0, result.output
    return re.sub(r" +", " ", result.stdout)


def test_status_shows_the_fleet_the_sites_and_who_is_at_risk(fleet):
    text = squeezed(gridflock("status", "--url", fleet.url))
    assert "State ok" in text
    assert "45 registered, 1 charging, 1 at risk" in text
    assert "11.0 kW planned, 10.5 kW measured" in text
    assert text.index("garage 2 11.0 0.0 11.0 0.0") < text.index("feeder 3 11.0 0.0 100.0 89.0")
    assert re.search(r"hurried charging .* 15\.0", text)


def test_status_gives_the_reasons_and_the_last_rejection(start):
    running = start()
    running.send(
        ("signals/price", [{"start": running.at(-2), "end": running.at(-1), "value": 0.2}]),
        running.car("van", 2, 10),
        running.car("bus", 2, 10, power_kw=11000),
    )
    text = squeezed(gridflock("status", "--url", running.url))
    assert "State degraded" in text and f"Reason {running.get('status')['reasons'][0]}" in text
    assert "Rejected 1; the last, on devices/bus/register: power_kw" in text


def test_device_says_why_it_waits_and_when_it_will_charge(fleet):
    text = squeezed(gridflock("device", "patient", "--url", fleet.url))
    assert "State waiting" in text
    assert f"Why {fleet.get('devices/patient')['reason']}" in text
    assert "Threshold 0.1 per kWh" in text and "Level now 0.3 per kWh" in text
    assert re.search(r"\d\d:\d\d .* \d\d:\d\d 11\.00", text)


def test_an_id_is_printed_as_it_is(fleet):
    assert fleet.MARKUP_ID in squeezed(gridflock("device", fleet.MARKUP_ID, "--url", fleet.url))


def test_json_is_the_apis_answer(fleet):
    for command, path in (["status"], "status"), (["device", "patient"], "devices/patient"):
        result = gridflock(*command, "--json", "--url", fleet.url)
        assert json.loads(result.stdout) == fleet.get(path)


def test_the_address_may_come_from_the_environment(fleet):
    address = fleet.url.removeprefix("http://")
    everywhere = address.replace("127.0.0.1", "0.0.0.0")
    for variable in {"GRIDFLOCK_URL": f"{fleet.url}/"}, {"GRIDFLOCK_HTTP": everywhere}:
        assert "45 registered" in squeezed(gridflock("status", **variable))


@pytest.mark.parametrize(
    ("name", "code", "message"),
    [("nobody", 1, "no device 'nobody' is registered"), ("a/b", 2, "without /"), ("", 2, "1 to")],
)
def test_an_unknown_id_is_named(fleet, name, code, message):
    result = gridflock("device", name, "--json", "--url", fleet.url)
    assert (result.exit_code, result.stdout) == (code, "") and message in result.stderr


def test_nothing_listening_says_what_to_do():
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{taken.getsockname()[1]}"
        result = gridflock("status", "--url", url)
    assert result.exit_code == 1
    assert url in result.stderr and "gridflock run" in result.stderr


def test_another_program_on_the_port_is_not_taken_for_the_daemon():
    with http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        result = gridflock("status", "--url", f"127.0.0.1:{server.server_port}")
    assert result.exit_code == 1 and "does not answer as Gridflock" in result.stderr


@pytest.mark.parametrize("url", ["mqtt://127.0.0.1:1883", "http://", "127.0.0.1:port", "http://["])
def test_a_malformed_address_is_bad_input(url):
    result = gridflock("status", "--url", url)
    assert result.exit_code == 2 and "http://HOST:PORT" in result.stderr


def test_the_token_comes_from_a_variable_or_a_file(start, tmp_path):
    status = ("status", "--url", start(http_token="sesame").url)
    (tmp_path / "token").write_text("sesame\r\n", encoding="utf-8-sig")
    assert "needs a token" in gridflock(*status).stderr
    assert "refused the token" in gridflock(*status, GRIDFLOCK_HTTP_TOKEN="barley").stderr
    assert "cannot read" in gridflock(*status, GRIDFLOCK_HTTP_TOKEN_FILE=str(tmp_path)).stderr
    for way in (
        {"GRIDFLOCK_HTTP_TOKEN": "sesame"},
        {"GRIDFLOCK_HTTP_TOKEN_FILE": f"{tmp_path}/token"},
    ):
        assert "0 registered" in squeezed(gridflock(*status, **way))

"""What operators and drivers can change: over HTTP, from a terminal, and in Chromium."""

import logging
import os
from pathlib import Path

import pytest
import segno
from playwright.sync_api import expect

from stations.wire import Wires
from support.daemon import DaemonThread
from web.test_commands import gridflock, squeezed

TOKEN = "sesame"
OPERATOR = {"Authorization": f"Bearer {TOKEN}"}
PHONE = {"width": 360, "height": 740}


@pytest.fixture
def running(start):
    """Two cars that wait for the cheap hour from 20:00."""
    running = start(http_token=TOKEN, planning={"departure_margin_minutes": 0})
    running.http.headers.update(OPERATOR)
    at, prices = running.at, [0.3, 0.3, 0.1] + [0.2] * 45
    steps = [{"start": at(h), "end": at(h + 1), "value": p} for h, p in enumerate(prices)]
    running.mine = running.car("mine", 8, 11, session_id="private", driver="private")
    running.send(("signals/price", steps), running.mine, running.car("theirs", 8, 5))
    return running


def change(running, **wish):
    answer = running.http.patch("/api/v1/devices/mine", json=wish)
    running.daemon.settle()
    return answer


def asked(running):
    view = running.get("devices/mine")
    return view["departure"], view["energy_kwh"], round(view["power_kw"], 3)


def as_driver(running):
    url = running.http.post("/api/v1/devices/mine/link").json()["url"]
    return url, {"Authorization": f"Bearer {url.partition('#')[2]}"}


def shoot(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png", full_page=True)


def test_writes_need_the_token_even_on_loopback_and_are_logged(start, running, caplog):
    writes = [("PATCH", "mine"), ("POST", "mine/link"), ("DELETE", "mine/link")]
    open_one = start()
    for method, path in writes:
        request = (method, f"/api/v1/devices/{path}")
        refused = open_one.http.request(*request, json={"charge_now": True})
        assert refused.status_code == 403 and "http_token_file" in refused.text
        assert running.http.request(*request, headers={"Authorization": ""}).status_code == 401
        with caplog.at_level(logging.INFO, "gridflockd"):
            assert running.http.request(*request, json={"charge_now": True}).status_code == 200
    logged = [(each.message, each.device) for each in caplog.records if hasattr(each, "by")]
    assert logged == [(e, "mine") for e in ("session changed", "link given out", "link revoked")]


def test_a_wish_stands_until_the_device_says_something_new(running):
    at = running.at
    assert change(running, departure=at(5), energy_kwh=4).json()["wishes"] == [
        "departure",
        "energy_kwh",
    ]
    running.send(running.mine)
    assert asked(running) == (at(5), 4, 0)
    change(running, charge_now=True)
    running.send((running.mine[0], running.mine[1] | {"energy_kwh": 9}))
    assert asked(running) == (at(5), 9, 11)
    change(running, charge_now=False)
    assert asked(running) == (at(5), 9, 0)
    running.send(running.car("mine", 8, 11, session_id="next"))
    assert asked(running) == (at(8), 11, 0) and running.get("devices/mine")["wishes"] == []


def test_wishes_and_links_survive_a_restart(start, tmp_path):
    settings = {"http_token": TOKEN, "database": f"sqlite:///{tmp_path}/a.db"}
    with start(**settings) as before:
        before.http.headers.update(OPERATOR)
        before.send(before.car("mine", 8, 11))
        change(before, energy_kwh=3)
        _, driver = as_driver(before)
    after = start(**settings)
    after.send(after.car("mine", 8, 11))
    assert after.http.get("/api/v1/driver", headers=driver).json()["session"]["energy_kwh"] == 3


def test_a_bad_wish_is_told_why_and_changes_nothing(running):
    for body, named in (
        (b"{}", "give departure"),
        (b"[", "JSON"),
        (b'{"departure": "2020-01-01T00:00:00Z"}', "in the past"),
        (b'{"departure": "2030-01-01T00:00:00Z"}', "31 days"),
        (b'{"energy_kwh": 1e6, "charge_now": true}', "max_energy_kwh"),
        (b'{"power_kw": 1}', "not a known field"),
        (b'{"charge_now": true, "session_id": "older"}', "has ended"),
        (b" " * 5000, "4096"),
    ):
        answer = running.http.patch("/api/v1/devices/mine", content=body)
        assert answer.status_code in (413, 422) and named in answer.json()["detail"]
    assert running.get("devices/mine")["wishes"] == []


def test_a_link_controls_one_device_shows_nobody_else_and_can_be_revoked(running):
    http, (url, driver) = running.http, as_driver(running)
    assert as_driver(running)[0] == url
    seen = http.get("/api/v1/driver", headers=driver)
    assert seen.json()["session"]["ready_at"] == running.at(3)
    assert "private" not in seen.text and "theirs" not in seen.text
    for method, path in (
        ("GET", "devices"),
        ("PATCH", "devices/theirs"),
        ("POST", "devices/mine/link"),
    ):
        assert http.request(method, f"/api/v1/{path}", headers=driver).status_code == 401

    def wish(**body):
        return http.patch("/api/v1/driver", headers=driver, json=body).status_code

    assert (wish(energy_kwh=2, id="theirs"), wish(energy_kwh=2, session_id="old")) == (422, 409)
    assert wish(energy_kwh=2) == 200
    assert [each["energy_kwh"] for each in running.get("devices")["devices"]] in ([2, 5], [5, 2])
    assert 429 in (wish(charge_now=True) for _ in range(45))
    http.delete("/api/v1/devices/mine/link")
    assert wish(energy_kwh=1) == http.get("/api/v1/driver", headers=driver).status_code == 403
    assert as_driver(running)[0] != url


def test_the_commands(running, tmp_path):
    def run(*words):
        return gridflock(*words, "--url", running.url, GRIDFLOCK_HTTP_TOKEN=TOKEN)

    flags = ("--departure", running.at(4), "--energy-kwh", "7", "--charge-now")
    assert "gets 7.0 kWh" in squeezed(run("change", "mine", *flags))
    running.daemon.settle()
    assert asked(running) == (running.at(4), 7, 11)
    for words, named in (((), "give --departure"), (("--departure", "25:00"), "like 07:30")):
        assert named in run("change", "mine", *words).output
    assert (
        squeezed(run("link", "mine", "--qr", str(tmp_path / "a.svg"))).strip()
        == as_driver(running)[0]
    )
    assert "<svg" in (tmp_path / "a.svg").read_text()
    assert [run("link", "mine", "--revoke").exit_code for _ in range(2)] == [0, 1]
    assert "No station" in squeezed(run("stations"))


def test_a_driver_on_a_phone(page, running):
    page.set_viewport_size(PHONE)
    page.goto(as_driver(running)[0])
    headline = page.get_by_role("heading", level=1)
    expect(headline).to_have_text("Ready by 21:00")
    expect(page.locator("#detail")).to_have_text("Waiting. Charging starts at 20:00.")
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    assert all(each.bounding_box()["height"] >= 44 for each in page.locator("input, button").all())
    shoot(page, "driver")

    def save(leaves, kwh, outcome):
        page.get_by_label("I leave").fill(f"2026-05-04T{leaves}")
        page.get_by_label("I need").fill(kwh)
        page.get_by_role("button", name="Save").click()
        expect(page.get_by_role("status")).to_have_text(outcome)
        running.daemon.settle()

    save("17:00", "5", "Not saved: that time has passed.")
    save("19:00", "15", "Saved.")
    expect(headline).to_have_text("4 kWh short when you leave")
    page.get_by_role("button", name="Charge now").click()
    expect(page.get_by_role("button", name="Back to smart charging")).to_be_visible()
    page.get_by_label("I need").fill("5.5")
    page.get_by_role("button", name="Save").click()
    expect(page.locator("#progress")).to_contain_text("0 of 5.5 kWh")
    running.daemon.settle()
    expect(headline).to_have_text("Ready by 18:30")

    running.http.delete("/api/v1/devices/mine/link")
    page.reload()
    expect(headline).to_have_text("This link no longer works")


def test_an_operator_sees_the_stations_prints_a_code_and_changes_a_session(page, tmp_path):
    stations = {"<b>a": {"max_a": 16}, "b": {}, "never": {}}
    planning = {"limit_kw": 50, "reaction_seconds": 0, "stations": stations}
    settings = {"http_token": TOKEN, "database": f"sqlite:///{tmp_path}/a.db", "planning": planning}
    with DaemonThread(ocpp="127.0.0.1:0", **settings) as daemon, Wires() as wires:
        address = daemon.daemon.addresses["ocpp"]
        good, bad = wires.add(address, "<b>a", "2.0.1"), wires.add(address, "b", "1.6")
        bad.accepts = lambda held: False
        car = good.plug()
        good.needs(good.now + 7200, 30), bad.plug()
        wires.until(lambda: good.amperes(car) == 16 and len(bad.asked("SetChargingProfile")) > 3)

        page.goto(daemon.url)
        page.get_by_label("Token").fill(TOKEN)
        page.get_by_role("button", name="Open").click()
        rows = page.locator("#station-rows tr")
        expect(rows).to_contain_text(["refuses its profile", "unseen", "<b>a"])
        shoot(page, "stations")
        page.get_by_role("button", name="QR code of <b>a:1").click()
        url = page.locator("#label a").inner_text()
        dark = sum(map(sum, segno.make_qr(url, error="m").matrix))
        assert page.locator("#label path").get_attribute("d").count("M") == dark
        shoot(page, "label")
        page.get_by_role("button", name="Close").click()

        rows.last.get_by_role("link").click()
        page.get_by_label("Needs in all").fill("0")
        page.get_by_role("button", name="Save").click()
        expect(page.locator("#actions")).to_contain_text("Saved.")
        shoot(page, "device")
        wires.until(lambda: good.amperes(car) == 0, "the pause")

        page.goto(url)
        expect(page.locator("#departure-note")).to_contain_text("Your car has set this")
        expect(page.get_by_label("I leave")).to_be_disabled()
        driver = {"Authorization": f"Bearer {url.partition('#')[2]}"}
        later = {"departure": "2100-01-01T00:00:00Z"}
        assert (
            page.request.patch(f"{daemon.url}/api/v1/driver", headers=driver, data=later).status
            == 409
        )

"""The aggregator's routes, commands and chart, against a running daemon."""

import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor, as_completed

import pytest
from playwright.sync_api import expect
from pytest import approx

from gridflockd.control.views import market
from gridflockd.service import queries
from support.daemon import DaemonThread, Devices
from support.servers import DEADLINE_S, wait_until
from web.test_commands import gridflock, squeezed


def test_the_routes_give_the_chain_and_the_flexibility(fleet):
    chain = fleet.get("constraints")["constraints"]
    assert chain[0] == {
        "intervals": [{"start": fleet.at(1), "end": fleet.at(2)}],
        "energy_kwh": approx(43 * 5 + 11, abs=0.1),
    }
    assert chain[-1]["energy_kwh"] == approx(43 * 5 + 22, abs=0.1)
    found = fleet.get("flexibility", start=fleet.at(1), end=fleet.at(2))
    assert (found["min_kwh"], found["max_kwh"]) == approx((0, 226), abs=0.1)
    unencoded = "flexibility?start=2026-05-04T21:00:00+02:00&end=2026-05-04T22:00+0200"
    assert fleet.http.get(f"/api/v1/{unencoded}").json() == found
    status, now = fleet.get("status"), fleet.get("flexibility", end=fleet.at(0.25))
    assert (status["up_kw"], status["down_kw"]) == (now["up_kw"], 0)
    assert status["up_kw"] > 400 and status["flexibility_at"] == fleet.at(0)


@pytest.mark.parametrize(
    ("query", "detail"),
    [
        ("start=tomorrow", "start: must be an RFC 3339 time"),
        ("end=2026-05-04T20:00:00", "end: needs an offset"),
        (
            "start=2026-05-04T20:00Z&end=2026-05-04T19:00Z",
            "end: must be at least a second after st",
        ),
        ("start=2026-05-04T10:00Z", "end: must be at least a second after now"),
        (f"start={'9' * 300}", "start: "),
    ],
)
def test_bad_times_are_named(fleet, query, detail):
    answer = fleet.http.get(f"/api/v1/flexibility?{query}")
    assert answer.status_code == 422 and answer.json()["detail"].startswith(detail)


def test_queries_that_hang_hold_up_nothing_and_too_many_are_refused(tmp_path, monkeypatch):
    release, running = threading.Event(), []

    def hang(*_):
        running.append(True)
        return {"released": release.wait(DEADLINE_S)}

    with (
        DaemonThread(database=f"sqlite:///{tmp_path}/state.db") as daemon,
        Devices(daemon.mqtt_port) as devices,
        ThreadPoolExecutor(queries.MOST_WAITING + 1) as pool,
    ):
        monkeypatch.setattr(daemon.daemon.controller.market, "flexibility", lambda *_: hang)
        asked = [
            pool.submit(daemon.get, "/api/v1/flexibility") for _ in range(queries.MOST_WAITING + 1)
        ]
        code, body = next(as_completed(asked)).result()
        assert code == 503 and "8 queries are waiting" in body
        devices.register("car", hours=2, energy_kwh=10)
        devices.wait_power("car", 5)
        assert daemon.status()["charging"] == len(running) == 1
        release.set()
        assert sorted(each.result()[0] for each in asked) == [200] * queries.MOST_WAITING + [503]
        wait_until(lambda: daemon.status()["up_kw"] == approx(6, abs=0.02), "the room to turn up")

        release.clear()
        monkeypatch.setattr(queries, "PATIENCE_S", 0.05)
        assert "took more than 0.05 s" in daemon.get("/api/v1/flexibility")[1]
        monkeypatch.undo()
        release.set()
        assert daemon.get("/api/v1/constraints")[0] == 200


def test_a_solver_that_fails_is_named_and_the_status_goes_on(start, monkeypatch):
    running = start()
    for question in ("Leeway", "turning_kw"):
        monkeypatch.setattr(market, question, lambda *_: 1 / 0)
    running.send(running.car("car", 2, 10))
    answer, status = running.http.get("/api/v1/constraints"), running.get("status")
    assert answer.status_code == 503 and "ZeroDivisionError" in answer.json()["detail"]
    assert (status["charging"], status["up_kw"], status["flexibility_at"]) == (1, 0, None)


def test_a_large_fleet_keeps_its_constraints_for_a_while(start, monkeypatch):
    monkeypatch.setattr(queries, "REST_FACTOR", 1e9)
    running = start()
    for cars in (1, 2):
        running.send(running.car(f"car-{cars}", 2, 10))
        kept = running.get("constraints")
        assert kept["band"][-1]["max_kwh"] == approx(10 * cars, abs=0.01)
    monkeypatch.setattr(market, "LARGE_FLEET", 2)
    running.send(running.car("car-3", 2, 10))
    assert running.get("constraints") == kept


def test_history_survives_a_restart(start, tmp_path):
    database = f"sqlite:///{tmp_path}/state.db"
    first = start(database=database)
    target = {"start": first.at(0), "end": first.at(1), "value": 3}
    first.send(first.car("van", 2, 10), ("signals/target", [target]))
    for _ in range(2):
        first.clock.set(first.clock.now() + 900)
        first.daemon.settle()
    history = first.get("plan")["history"]
    assert [(past["target_kw"], round(past["fleet_kw"], 2)) for past in history] == [(3, 3)] * 2
    first.close()
    second = start(database=database)
    second.clock.set(first.clock.now())
    assert second.get("plan")["history"] == history


def test_the_commands(fleet):
    text = squeezed(gridflock("constraints", "--url", fleet.url))
    assert re.search(r" 24\.00 237\.0", text)
    times = "--start", fleet.at(1), "--end", "2026-05-04T22:00+02:00"
    text = squeezed(gridflock("flexibility", *times, "--url", fleet.url))
    assert "At least 0.0 kWh" in text and "kW throughout, at a cost of" in text
    as_json = gridflock("flexibility", *times, "--json", "--url", fleet.url).stdout
    assert json.loads(as_json) == fleet.get("flexibility", start=fleet.at(1), end=fleet.at(2))
    refused = gridflock("flexibility", "--start", "25:00", "--url", fleet.url)
    assert refused.exit_code == 2 and "--start must be a time such as" in refused.output


def test_the_dashboard_draws_the_plan_inside_the_band(page, fleet):
    page.goto(fleet.url)
    expect(page.locator("#band-note")).to_contain_text("237 kWh to come")
    band, plan = (page.locator(f"#band-chart path.{kind}") for kind in ("window", "fleet"))
    expect(band).to_have_attribute("d", re.compile(r"^M\d.*Z$"))
    expect(plan).to_have_attribute("d", re.compile(r"^M\d"))
    page.locator("#band-chart .plot").press("End")
    expect(page.locator("#band-chart .legend")).to_contain_text("237 kWh to 237 kWh")

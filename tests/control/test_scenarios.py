"""Kinds of fault that users of other charging planners have reported."""

import random

import pytest
from pytest import approx

from control.rig import HOUR, Rig, allowance, iso, pieces, power_at, seconds


def test_shared_circuit():
    rig = Rig(sites={"circuit": {"limit_kw": 11}})
    rig.prices(0.30, 0.10, 0.20)
    rig.register("late", 3, 11, 11, site="circuit")
    rig.settle()
    assert rig.schedule("late") == [(1, 2, 11)]
    rig.register("early", 2, 11, 11, site="circuit")
    rig.settle()
    assert rig.schedule("early") == [(1, 2, 11)]
    assert rig.schedule("late") == [(2, 3, 11)]
    assert rig.cost(0.30, 0.10, 0.20) == approx(3.30)
    rig.run(3)
    assert rig.drawn == approx({"early": 11, "late": 11})


def test_unreachable_target():
    rig = Rig()
    rig.register("hurried", 0.75, 26, 11)
    rig.register("other", 4, 10, 11)
    rig.settle()
    assert rig.schedule("hurried") == [(0, 0.75, 11)]
    assert rig.retained["hurried"]["shortfall_kwh"] == 17.75
    assert rig.retained["other"]["shortfall_kwh"] == 0
    assert (rig.status()["state"], rig.status()["at_risk"]) == ("ok", 1)
    rig.run(4)
    assert rig.drawn == approx({"hurried": 8.25, "other": 10}, abs=1e-3)
    assert [session.shortfall_kwh for session in rig.finished] == approx([17.75, 0])


@pytest.mark.parametrize(
    ("arrival", "departure", "delivered"),
    [
        ("2026-03-29T00:00:00+01:00", "2026-03-29T06:00:00+02:00", 50),
        ("2026-10-25T00:00:00+02:00", "2026-10-25T04:00:00+01:00", 50),
    ],
)
def test_clock_change(arrival, departure, delivered):
    rig = Rig(start=seconds(arrival), timezone="Europe/Vienna")
    body = {"arrival": arrival, "departure": departure, "energy_kwh": 55, "power_kw": 10}
    rig.send("devices/car/register", body)
    rig.settle()
    assert rig.retained["car"]["shortfall_kwh"] == 5
    rig.run(8)
    assert rig.drawn["car"] == approx(delivered)


def test_zero_and_negative_prices():
    rig = Rig()
    rig.prices(0, -0.05, -0.40, 0.10)
    rig.register("car", 4, 11, 11)
    rig.settle()
    assert rig.schedule("car") == [(2, 3, 11)]
    assert rig.cost(0, -0.05, -0.40, 0.10) == approx(-4.40)


def test_a_price_of_zero_is_a_price():
    rig = Rig()
    rig.prices(0.2, 0, 0.1)
    rig.register("car", 3, 11, 11)
    rig.settle()
    assert rig.schedule("car") == [(1, 2, 11)]


@pytest.mark.parametrize("slot_minutes", [5, 15, 60])
def test_mixed_resolution(slot_minutes):
    rig = Rig(slot_minutes=slot_minutes)
    rig.prices(0.2)
    rig.signal("signals/price", [0.1, 0.3, 0.3, 0.3], first=1, each=0.25)
    rig.register("car", 2, 2, 8)
    rig.settle()
    assert rig.schedule("car") == [(1, 1.25, 8)]


@pytest.mark.parametrize("hours", [21, 45])
def test_stay_outlasts_known_prices(hours):
    rig = Rig()
    rig.prices(*[0.02] * 5, *[0.30] * 9)
    rig.register("car", hours, 20, 10)
    rig.settle()
    assert rig.planned_kwh("car", 0, 5) == approx(20, abs=1e-3)
    slots = rig.controller.views.plan(rig.now)["slots"]
    assert [slot["price_estimated"] for slot in slots] == [False] * 56 + [True] * 40
    assert all(slot["price"] > 0.02 for slot in slots[56:])
    assert rig.status()["state"] == "ok"
    assert rig.status()["notes"] == ["the plan uses estimated prices from 2026-05-05T00:00:00Z"]


@pytest.mark.parametrize("days_ago", [0.2, 30])
def test_dead_price_feed(days_ago):
    rig = Rig()
    rig.signal("signals/price", [0.3, 0.1, 0.2], first=-24 * days_ago)
    rig.register("car", 6, 30, 11)
    rig.settle()
    assert rig.status()["state"] == "degraded"
    assert "price feed has stopped" in rig.status()["reasons"][0]
    rig.run(6)
    assert rig.drawn["car"] == approx(30, abs=1e-3)
    rig.signal("signals/price", [0.1], first=6)
    assert rig.status()["state"] == "ok"


@pytest.mark.parametrize("prices", [(), (0.3, 0.1, 0.2, 0.4)])
def test_minimum_current(prices):
    rig = Rig(limit_kw=10)
    rig.prices(*prices)
    for car in "abc":
        rig.register(car, 4, 6, 11.04, min_power_kw=4.14)
    rig.run(4)
    for _, setpoint in rig.published:
        powers = [setpoint["power_kw"], setpoint["fallback_kw"], *(p[2] for p in pieces(setpoint))]
        assert all(kw == 0 or 4.14 <= kw <= 11.04 for kw in powers)
    for _, moment, _, _ in rig.draws:
        assert sum(start <= moment < end for _, start, end, _ in rig.draws) <= 2
    assert rig.drawn == approx(dict.fromkeys("abc", 6), abs=0.011)


@pytest.mark.parametrize(
    ("tie_break", "min_power_kw", "noisy"),
    [("flattest", 0, "step"), ("earliest", 0, "register"), ("flattest", 11, "register")],
)
def test_flapping(tie_break, min_power_kw, noisy):
    rig, rng = Rig(tie_break=tie_break), random.Random(1)
    rig.prices(*[0.2] * 5)
    rig.register("car", 5, 30, 11, min_power_kw=min_power_kw)
    rig.meter("car", 1000)
    meter = {"true": 0.0, "shown": 0.0}

    def read_and_replan():
        error, true = rng.uniform(0.99, 1.01), rig.drawn["car"]
        stepped = meter["shown"] + (true - meter["true"]) * error
        meter.update(true=true, shown=stepped if noisy == "step" else true * error)
        rig.meter("car", 1000 + meter["shown"])
        rig.signal("signals/carbon", [rng.uniform(100, 200)])

    rig.run(5, every_s=30, each=read_and_replan)
    assert rig.status()["plan_id"] >= 590
    assert rig.starts("car") == 1
    assert rig.drawn["car"] == approx(30, rel=0.015)


@pytest.mark.parametrize(("every_s", "with_power"), [(60, True), (60, False), (900, False)])
def test_slow_car(every_s, with_power):
    rig = Rig()
    rig.prices(0.1, 0.5, 0.4, 0.3, 0.35, 0.2, 0.2, 0.2)
    rig.register("car", 8, 40, 10)
    rig.car_kw["car"] = lambda offered: min(offered, 7)
    rig.meter("car", 0)

    def read():
        power = {"power_kw": min(rig.holding["car"]["power_kw"], 7)} if with_power else {}
        rig.meter("car", rig.drawn["car"], **power)

    rig.run(1, every_s, read)
    assert max(kw for _, _, kw in rig.schedule("car")) == 8.4
    assert rig.planned_kwh("car", 1) * 7 / 8.4 == approx(33, abs=0.05)
    assert "takes only 7 kW" in rig.view("car")["reason"]
    rig.run(8, every_s, read)
    # Below its cap it takes all of an offer, so rare readings may let it run a little over.
    assert 39.95 <= rig.drawn["car"] <= (40.05 if every_s == 60 else 40.2)


def test_solve_crosses_a_boundary():
    rig = Rig()
    rig.prices(0.1, 0.5, 0.2)
    rig.now += HOUR - 2
    rig.register("car", 3, 5, 10)
    rig.register("later", 3, 20, 10, arrival=rig.at(1))
    job = rig.controller.snapshot(rig.now)
    outcome = job.solve()
    rig.now += 5
    rig.controller.adopt(outcome, rig.now)
    rig.publish()
    assert rig.status()["planned_at"] == "2026-05-04T10:59:58Z"
    assert rig.retained["car"]["power_kw"] == 0
    assert rig.retained["later"]["power_kw"] == 10
    assert rig.controller.needs_plan
    rig.run(3)
    assert rig.drawn["car"] == approx(5, abs=1e-3)


def test_old_retained_messages():
    rig = Rig()
    car = {"energy_kwh": 20, "power_kw": 11}
    old_reading = {"at": rig.at(-2), "total_kwh": 500}
    rig.send("devices/live/meter", old_reading, retained=True)
    expired = rig.send("devices/gone/register", car | {"departure": rig.at(-1)}, retained=True)
    live = car | {"arrival": rig.at(-3), "departure": rig.at(5)}
    assert rig.send("devices/live/register", live, retained=True)["status"] == "accepted"
    rig.send("devices/live/meter", old_reading, retained=True)
    rig.meter("live", 512)
    rig.settle()
    assert expired["status"] == "rejected"
    assert expired["reason"].startswith("departure")
    assert list(rig.retained) == ["live"]
    assert rig.view("live")["delivered_kwh"] == 0


@pytest.mark.parametrize("limit_kw", [None, 9])
def test_restart(limit_kw):
    rig = Rig(limit_kw=limit_kw)
    rig.register("a", 6, 24, 11)
    rig.register("b", 4, 10, 11)
    rig.run(1.1)
    before = dict(rig.retained)
    views = {car: rig.view(car) for car in "ab"}
    rig.published.clear()
    rig.restart()
    rig.settle()
    assert {car for car, _ in rig.published} == {"a", "b"}
    for car, setpoint in rig.published:
        assert setpoint == before[car]
        assert rig.view(car)["delivered_kwh"] == views[car]["delivered_kwh"]
    rig.run(6)
    assert rig.drawn == approx({"a": 24, "b": 10}, abs=1e-3)
    assert [session.delivered_kwh for session in rig.finished] == approx([10, 24], abs=1e-3)


def test_meter_glitch():
    rig = Rig()
    rig.register("car", 8, 20, 11)
    for reading in [1000, 1008, "restart", 1008, 0, 1009]:
        if reading == "restart":
            rig.restart()
            continue
        rig.meter("car", reading)
        rig.settle()
        if reading != 1009:
            rig.drift(rig.now + (2700 if reading == 1000 else 600))
    assert rig.view("car")["delivered_kwh"] == 9
    rig.register("car", 8, 20, 11)
    rig.register("car", 9, 20, 11)
    rig.settle()
    assert rig.view("car")["delivered_kwh"] == 9
    assert rig.planned_kwh("car", 75 / 60) == approx(11, abs=0.01)


def test_wrong_unit():
    ack = Rig().register("car", 8, 20, 11000)
    assert ack["status"] == "rejected"
    assert ack["reason"].startswith("power_kw")
    assert "watts, send 11" in ack["reason"]
    assert Rig(max_power_kw=20000).register("ferry", 8, 20, 11000)["status"] == "accepted"


def test_silent_charger():
    rig = Rig(sites={"circuit": {"limit_kw": 11}})
    rig.prices(*[0.1] * 2, *[0.2] * 8)
    rig.register("quiet", 4, 40, 11, site="circuit")
    rig.register("other", 10, 30, 11, site="circuit")

    def read():
        for car in {"quiet", "other"} - rig.deaf:
            rig.meter(car, rig.drawn[car])

    rig.run(0.5, 60, read)
    last = rig.holding["quiet"]
    assert last["power_kw"] > 0
    assert 0 < last["fallback_kw"] + rig.holding["other"]["fallback_kw"] <= 11
    rig.deaf.add("quiet")
    rig.run(0.7, 60, read)
    assert rig.view("quiet")["state"] == "silent"
    assert rig.status()["silent"] == 1
    rig.run(3, 60, read)  # The rig audits the limit against what the quiet charger still holds.
    assert rig.retained["quiet"]["valid_until"] == last["valid_until"]
    assert power_at(allowance(last), rig.now) == last["fallback_kw"] == 5.5
    rig.deaf.clear()
    rig.holding["quiet"] = rig.retained["quiet"]
    rig.run(3.1, 60, read)
    assert rig.view("quiet")["state"] == "charging"
    assert seconds(rig.retained["quiet"]["valid_until"]) > rig.now
    rig.run(10, 300, read)
    assert rig.drawn["other"] == approx(30, abs=0.05)


def test_silent_site_meter():
    rig = Rig(sites={"house": {"limit_kw": 20, "safe_demand_kw": 15}})
    rig.signal("sites/house/demand", [4], each=0.1)
    rig.register("car", 2, 100, 22, site="house")
    rig.settle()
    assert (rig.retained["car"]["power_kw"], rig.status()["state"]) == (16, "ok")
    rig.run(0.1)
    assert (rig.retained["car"]["power_kw"], rig.status()["state"]) == (5, "degraded")
    assert rig.status()["reasons"] == [
        "the demand feed of site house is silent, so a safe allowance of 15 kW applies"
    ]
    rig.send("sites/house/demand", [{"start": iso(rig.now), "end": rig.at(1), "value": 2}])
    rig.settle()
    assert (rig.retained["car"]["power_kw"], rig.status()["state"]) == (18, "ok")


@pytest.mark.parametrize(("overstay_hours", "drawn"), [(0, 10), (0.5, 15), (5, 25)])
def test_past_the_deadline(overstay_hours, drawn):
    rig = Rig(overstay_hours=overstay_hours)
    rig.register("car", 1, 25, 10)
    rig.run(1.1)
    if overstay_hours:
        assert (rig.view("car")["state"], rig.view("car")["shortfall_kwh"]) == ("overdue", 15)
    rig.run(3)
    assert rig.drawn["car"] == approx(drawn, abs=1e-3)
    (session,) = rig.finished
    assert (session.shortfall_kwh, session.delivered_kwh) == approx((15, drawn), abs=1e-3)
    assert (rig.retained, rig.status()["devices"]) == ({}, 0)

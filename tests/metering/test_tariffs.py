"""Prices that add up, sites that pay for themselves, and the month's peak, on default settings."""

import random
from datetime import datetime, time
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pydantic import ValidationError
from pytest import approx

from control.rig import HOUR, START, Rig, pieces, power_at
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.tariff_settings import DAYS, Fee
from gridflockd.control.signals.fees import fee_intervals

OSLO = ZoneInfo("Europe/Oslo")
FEEDS = {
    "spot": {"topic": "spot", "unit": "per_kwh", "signal": "price"},
    "fee": {"topic": "fee", "unit": "per_kwh", "signal": "price", "add": True},
}


def default_rig(**settings):
    return Rig(**{"departure_margin_minutes": "auto", "reaction_seconds": 15} | settings)


def hourly_kwh(rig, device, hours):
    return [
        sum(
            kw
            * max(min(end, rig.start + (hour + 1) * HOUR) - max(start, rig.start + hour * HOUR), 0)
            for each, start, end, kw in rig.draws
            if each == device
        )
        / HOUR
        for hour in range(hours)
    ]


def prices(rig, hours):
    slots = rig.controller.views.plan(rig.now)["slots"]
    return [slot["price"] for slot in slots[: 4 * hours : 4]]


def site(rig, name):
    return next(each for each in rig.daemon.sites(rig.now) if each["name"] == name)


@pytest.mark.parametrize("order", [("spot", "fee"), ("fee", "spot", "fee")])
def test_a_fee_on_spot_adds_up_however_often_it_is_sent(order):
    rig, values = (
        default_rig(feeds=FEEDS),
        {"spot": [0.05, 0.12, 0.2, 0.3], "fee": [0.2, 0.04, 0.03, 0.2]},
    )
    for name in order:
        rig.signal(f"/{name}", values[name])
    rig.restart()
    rig.register("car", 4, 11, 11)
    rig.run(4)
    assert np.dot(hourly_kwh(rig, "car", 4), np.add(*values.values())) == approx(1.76, abs=0.01)
    assert rig.status()["month_cost"] == approx(1.76, abs=0.01)


def test_a_part_whose_feed_has_gone_is_forgotten_and_one_that_stops_is_named():
    rig = default_rig(feeds=FEEDS)
    rig.signal("/spot", [0.1, 0.1])
    rig.signal("/fee", [0.2])
    rig.run(1.25)
    assert "the price feed fee has stopped" in rig.status()["reasons"][0]
    assert prices(rig, 1) == approx([0.3])
    rig.restart(feeds={})
    assert (prices(rig, 1), rig.status()["state"]) == (approx([0.1]), "ok")


def test_fees_and_tax_are_added_and_a_site_builds_on_the_price_above():
    day = {"per_kwh": 0.1, "start": "13:00", "end": time(14), "days": ["mon"], "months": [5]}
    sites = {
        "a": {"fees": [{"per_kwh": 0.2}]},
        "b": {"price_per_kwh": 1, "tax_percent": 0},
        "c": {},
    }
    rig = default_rig(timezone="Europe/Oslo", tax_percent=25, fees=[day], sites=sites)
    rig.prices(0.2, 0.2, 0.4)
    assert prices(rig, 3) == approx([0.25, 0.375, 0.5])
    assert [site(rig, name)["price"] for name in sites] == approx([0.5, 1, 0.25])
    assert rig.controller.views.plan(rig.now)["slots"][4]["export_price"] == approx(0.2)


def test_fees_alone_are_a_price():
    rig = default_rig(fees=[{"per_kwh": 0.3, "start": "06:00", "end": "12:10"}])
    rig.register("car", 8, 11, 11)
    rig.settle()
    assert pieces(rig.holding["car"])[0][0] == START + 130 * 60
    assert rig.status()["objective"] == "price"


@pytest.mark.parametrize("zone", ["Europe/Oslo", "America/Santiago", "Australia/Lord_Howe"])
def test_fees_follow_the_wall_clock_across_daylight_saving(zone):
    chance, clock = random.Random(zone), ZoneInfo(zone)
    days = [datetime(2026, 1, 1, 12, tzinfo=clock).timestamp() + 86_400 * day for day in range(365)]
    offsets = [datetime.fromtimestamp(day, clock).utcoffset() for day in days]
    changes = [days[k] for k in range(364) if offsets[k] != offsets[k + 1]]
    assert len(changes) == 2
    for change in changes * 10:
        spans = [
            [chance.choice([0, 10, 110, 130, 150, 180, 360, 1410]) for _ in "ab"] for _ in "abc"
        ]
        weekdays = [chance.sample(range(7), 5) for _ in spans]
        fees = tuple(
            Fee(
                per_kwh=2**k,
                start=time(*divmod(a, 60)),
                end=time(*divmod(b, 60)),
                days=[DAYS[d] for d in weekdays[k]],
            )
            for k, (a, b) in enumerate(spans)
        )
        known = fee_intervals(fees, zone, change, change + 86_400)
        for moment in np.arange(change, change + 86_400, 600):
            local = datetime.fromtimestamp(moment, clock)
            minute = 60 * local.hour + local.minute
            assert known.at(moment) == sum(
                2**k
                for k, (a, b) in enumerate(spans)
                if (minute - a) % 1440 < ((b - a) % 1440 or 1440) and local.weekday() in weekdays[k]
            )


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"fees": [{"per_kwh": 1, "start": "25:00"}]}, "local time of day"),
        ({"fees": [{"per_kwh": 1, "start": 6}]}, "local time of day"),
        ({"fees": [{"per_kwh": 1, "days": ["monday"]}]}, "'mon'"),
        ({"fees": [{"per_kwh": 1, "months": [0]}]}, "months"),
        ({"peak_minutes": 45}, "15, 30 or 60"),
        ({"feeds": {"price+x": {"topic": "t", "unit": "per_kwh"}}}, "is no signal"),
        ({"feeds": {"meter": {"topic": "t", "unit": "w", "line": "L1"}}}, "for a current"),
    ],
)
def test_a_bad_tariff_is_named(settings, cause):
    with pytest.raises(ValidationError, match=cause):
        Settings(**settings)


@pytest.mark.parametrize("most", [2000, 0])
def test_each_site_charges_in_its_own_cheap_hour(most):
    rig = default_rig(sites={"a": {}, "b": {}, "c": {}}, replan_all_devices=most)
    rig.prices(0.3, 0.3, 0.1, 0.3)
    for name in "abc":
        rig.register(name, 4, 5, 11, site=name)
    rig.signal("sites/b/price", [0.5, 0.2, 0.5, 0.5])
    rig.signal("sites/a/price", [0.1, 0.4, 0.4, 0.4])
    rig.run(4)
    assert [np.argmax(hourly_kwh(rig, name, 4)) for name in "abc"] == [0, 1, 2]
    assert [site(rig, name)["month_cost"] for name in "abc"] == approx([0.5, 1, 0.5], abs=0.01)
    assert rig.status()["month_cost"] == approx(2, abs=0.02)


@pytest.mark.parametrize(
    "own", [{"peak_price": 5}, {"peak_price": 5, "peak_minutes": 60}, {"flat": True}]
)
@pytest.mark.parametrize("priced", [False, True])
def test_each_garage_keeps_its_own_peak_low(own, priced):
    rig = default_rig(sites={"a": own, "b": own})
    if priced:
        rig.prices(*[0.2] * 8)
    for name in "ab":
        rig.register(name, 8, 22, 11, site=name)
    rig.run(8)
    for name in "ab":
        assert rig.drawn[name] == approx(22, abs=0.01)
        assert site(rig, name)["peak_kw"] == approx(2.75, abs=0.02)


def test_one_house_has_no_use_of_anothers_sun():
    rig = default_rig(sites={"sunny": {}, "shady": {}}, export_price_per_kwh=0.05)
    rig.prices(0.3, 0.2, 0.2, 0.2)
    rig.send("sites/sunny/meter", -6)
    rig.send("sites/shady/meter", 0.5)
    for name in ("sunny", "shady"):
        rig.register(name, 4, 5, 11, site=name)
    rig.settle()
    assert [rig.holding[name]["power_kw"] for name in ("sunny", "shady")] == approx([6, 0])


def test_a_car_that_arrives_alone_is_planned_beside_its_sites_other_cars():
    rig = default_rig(sites={"a": {"flat": True}}, replan_all_devices=0)
    for name in range(30):
        rig.register(f"other{name}", 8, 1, 11)
    rig.register("first", 2, 8, 11, site="a")
    rig.settle()
    rig.register("second", 4, 8, 11, site="a")
    rig.settle()
    assert power_at(pieces(rig.holding["second"]), START + HOUR) == approx(0, abs=0.01)


def drive_capped_car(rig, hours, kw):
    for minute in range(round(60 * hours) + 1):
        rig.run(minute / 60)
        rig.meter("car", kw * minute / 60, power_kw=kw)


@pytest.mark.parametrize("place", [{}, {"site": "a"}])
def test_the_months_peak_is_the_meters_and_not_the_setpoints(place):
    rig = default_rig(peak_price=1, sites={"a": {}})
    rig.register("car", 1, 11, 11, **place)
    drive_capped_car(rig, 0.5, 3.7)
    assert max(setpoint["power_kw"] for _, setpoint in rig.published) == 11
    assert rig.status()["peak_kw"] == approx(3.7, abs=0.01)
    rig.restart()
    assert rig.status()["peak_kw"] == approx(3.7, abs=0.01)


@pytest.mark.parametrize(("minutes", "peak_kw"), [(15, 10), (60, 4)])
def test_the_main_meters_peak_is_a_mean_over_the_window(minutes, peak_kw):
    rig = default_rig(sites={"a": {"peak_price": 3, "peak_minutes": minutes}})
    for minute in range(61):
        rig.run(minute / 60)
        rig.send("sites/a/meter", 10 if 15 <= minute < 30 else 2)
    rig.restart()
    figures = site(rig, "a")
    assert (figures["peak_kw"], figures["peak_cost"]) == approx((peak_kw, 3 * peak_kw))
    assert figures["month_kwh"] == approx(4)


def test_the_room_below_a_given_peak_is_used_and_lapses_with_the_month():
    start = datetime(2026, 5, 31, 20, tzinfo=OSLO).timestamp()
    sites = {"a": {"peak_price": 5, "peak_so_far_kw": 8}}
    rig = default_rig(start=start, timezone="Europe/Oslo", sites=sites)
    rig.prices(0.1, 0.3, 0.3, 0.3)
    rig.register("car", 4, 8, 11, site="a")
    rig.run(3.9)
    assert hourly_kwh(rig, "car", 4) == approx([8, 0, 0, 0], abs=0.05)
    rig.restart()
    rig.run(4.5)
    rig.restart()
    rig.run(5)
    assert site(rig, "a")["peak_kw"] == 0
    rig.restart(sites={"a": {"peak_price": 5, "peak_so_far_kw": 6}})
    rig.run(5.5)
    assert site(rig, "a")["peak_kw"] == 6


def test_a_safe_allowance_is_no_peak():
    rig = default_rig(sites={"a": {"limit_kw": 20, "safe_demand_kw": 15, "peak_price": 1}})
    rig.run(1)
    assert site(rig, "a")["peak_kw"] == rig.status()["peak_kw"] == 0


def test_limits_on_export_reach_the_scheduler(monkeypatch):
    import gridflock

    calls, schedule = [], gridflock.schedule
    monkeypatch.setattr(
        gridflock, "schedule", lambda *a, **k: calls.append((a, k)) or schedule(*a, **k)
    )
    rig = default_rig(export_limit_kw=7, sites={"a": {"export_limit_kw": 3, "demand_kw": 1}})
    rig.register("car", 1, 1, 11, site="a")
    rig.settle()
    (_, horizon), keywords = calls[-1]
    assert (horizon.export_limit_kw[0], keywords["sites"]["a"].export_limit_kw[0]) == (7, 3 + 1)
    assert rig.status()["state"] == "ok"

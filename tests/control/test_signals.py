"""Signals of any shape, the feeds that people forward, and the settings that describe them."""

import json

import numpy as np
import pytest
from pydantic import ValidationError
from pytest import approx

from control.rig import HOUR, START, Rig, iso
from gridflockd.control.base.settings import Settings
from gridflockd.control.signals.intervals import Intervals
from gridflockd.control.signals.signals import Signals
from gridflockd.protocol.price_feeds import FeedError, parse_feed

T0, T1, T2 = (START + hours * HOUR for hours in range(3))
HOURS = [(T0, T1), (T1, T2)]


def entries(keys, values, convert=iso):
    rows = zip(HOURS, values, strict=True)
    return [dict(zip(keys, (convert(a), convert(b), value), strict=True)) for (a, b), value in rows]


OWN = ("start", "end", "value")
FEEDS = {
    "evcc": (entries(OWN, [0.3, 0.1]), "per_kwh"),
    "older evcc": (entries(("start", "end", "price"), [0.3, 0.1]), "per_kwh"),
    "newer evcc": ([[T0, T1, 0.3], [T1, T2, 0.1]], "per_kwh"),
    "nord pool": (
        {
            "today": [30, 10],
            "raw_today": entries(OWN, [30, 10]),
            "raw_tomorrow": [{"start": iso(T2), "end": iso(T2 + HOUR), "value": None}],
            "unit": "kWh",
            "price_in_cents": True,
        },
        "cents_per_kwh",
    ),
    "tibber": (
        {
            "today": [{"startsAt": iso(T0), "total": 0.3}],
            "tomorrow": [{"startsAt": iso(T1), "total": 0.1}],
        },
        "per_kwh",
    ),
    "octopus": (
        {"results": entries(("valid_from", "valid_to", "value_inc_vat"), [30, 10])[::-1]},
        "cents_per_kwh",
    ),
    "octopus in home assistant": (
        {"rates": entries(("start", "end", "value_inc_vat"), [0.3, 0.1])},
        "per_kwh",
    ),
    "awattar": (
        {
            "data": [
                entry | {"unit": "Eur/MWh"}
                for entry in entries(
                    ("start_timestamp", "end_timestamp", "marketprice"),
                    [300, 100],
                    lambda moment: int(moment * 1000),
                )
            ]
        },
        "per_mwh",
    ),
}


@pytest.mark.parametrize("name", FEEDS)
def test_every_feed_gives_the_same_prices(name):
    document, unit = FEEDS[name]
    rig = Rig(feeds={"price": {"topic": "home/tariff", "unit": unit}})
    assert rig.router.feed_topics == ("home/tariff",)
    rig.send("/home/tariff", document)
    rig.send("/home/tariff", b"")
    slots = rig.controller.views.plan(rig.now)["slots"]
    assert [slot["price"] for slot in slots[:8]] == [0.3] * 4 + [0.1] * 4
    assert [slot["price_estimated"] for slot in slots[:9]] == [False] * 8 + [True]
    assert rig.status()["rejected"] == 0


def test_a_feed_that_contradicts_its_configured_unit_is_refused():
    rig = Rig(feeds={"price": {"topic": "t", "unit": "per_kwh"}})
    rig.send("/t", FEEDS["awattar"][0])
    assert rig.status()["objective"] == "flat"
    assert rig.status()["last_rejection"] == {
        "topic": "/t",
        "reason": "unit: the feed is in per_mwh, but per_kwh is expected",
    }


@pytest.mark.parametrize(("day", "slots"), [("2025-10-26", 100), ("2026-03-29", 92)])
def test_days_of_23_and_25_hours(data_dir, day, slots):
    document = json.loads((data_dir / f"prices-at-{day}.json").read_text())
    start = document["data"][0]["start_timestamp"] / 1000
    rig = Rig(start=start, horizon_hours=slots / 4)
    rig.send("signals/price", document)
    prices = [slot["price"] for slot in rig.controller.views.plan(start)["slots"]]
    assert prices == approx([entry["marketprice"] / 1000 for entry in document["data"]])


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"prices": []}, "payload: must be a list"),
        ([5], r"\[0\]: must be an object"),
        ([{"start": iso(T0), "value": 1}], r"\[0\].end: is required"),
        ([[T1, T0, 1]], r"\[0\].end: must be after"),
        ([[T0 * 1000, T1 * 1000, 1]], r"\[0\].start: as a number it must be Unix seconds"),
        ([[T0, T1, 1], [T1, T2, [1]]], r"\[1\].value: must be a number"),
    ],
)
def test_a_bad_feed_names_the_entry(document, message):
    with pytest.raises(FeedError, match=message):
        parse_feed(document)


@pytest.mark.parametrize(
    ("topic", "value", "field"),
    [
        ("sites/nowhere/limit", 1, "topic"),
        ("signals/wind", 1, "topic"),
        ("sites/s/limit", -1, "value"),
    ],
)
def test_a_bad_signal_is_reported_and_ignored(topic, value, field):
    rig = Rig(sites={"s": {"limit_kw": 5}})
    rig.signal(topic, [value])
    assert rig.controller.rejections.take()[0].reason.startswith(f"{field}:")
    assert rig.database == {}


def test_later_values_win_and_gaps_take_yesterday_s():
    signals = Signals(Settings(slot_minutes=60))
    for spans in ([(-24, -20, 0.7), (0, 2, 0.1), (3, 6, 0.3)], [(0.5, 1, 0.2)]):
        start, end, value = np.array(spans).T
        signals.update("price", Intervals(START + start * HOUR, START + end * HOUR, value))
    conditions = signals.conditions(START, START + 7 * HOUR)
    assert ((conditions.edges_s - START) / HOUR).tolist() == [0, 0.5, 1, 2, 3, 4, 5, 6, 7]
    assert conditions.price == approx([0.1, 0.2, 0.1, 0.7, 0.3, 0.3, 0.3, 3.95 / 9])
    assert conditions.price_estimated.nonzero()[0].tolist() == [3, 7]


def test_a_feed_that_never_stops_does_not_grow():
    rig = Rig(sites={"s": {"limit_kw": 50}})
    sizes = []
    for minute in range(300):
        rig.now = START + 60 * minute
        rig.signal("sites/s/demand", [10 + minute % 7], first=minute / 60, each=1 / 30)
        sizes.append(len(rig.database["signal", "sites/s/demand"]))
    assert sizes[-1] == sizes[100]


def test_carbon_counts_by_its_weight():
    for weight, hour in [(0, 0), (0.5, 1)]:
        rig = Rig(carbon_price_per_kg=weight)
        rig.prices(0.10, 0.15)
        rig.signal("signals/carbon", [400, 100])
        rig.register("car", 2, 10, 10)
        rig.settle()
        assert rig.schedule("car") == [(hour, hour + 1, 10)]


def test_solar_is_used_when_exporting_it_pays_less():
    rig = Rig(export_price_per_kwh=0.05)
    rig.prices(0.2, 0.3)
    rig.signal("signals/demand", [0, -6])
    rig.register("car", 2, 10, 11)
    rig.settle()
    assert rig.schedule("car") == [(0, 1, 4), (1, 2, 6)]


def test_a_site_s_solar_adds_to_its_room():
    rig = Rig(sites={"s": {"limit_kw": 5}})
    rig.signal("sites/s/demand", [-4, 2])
    rig.register("car", 2, 30, 11, site="s")
    rig.audit = lambda: None
    rig.settle()
    assert rig.schedule("car") == [(0, 1, 9), (1, 2, 3)]
    assert rig.controller.views.sites(rig.now)[0]["headroom_kw"] == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sites": {"a": {"parent": "b"}}}, "site 'a' has the unknown parent 'b'"),
        ({"sites": {"a": {"parent": "b"}, "b": {"parent": "a"}}}, "cycle: a -> b -> a"),
        ({"sites": {"a/b": {}}}, "without /"),
        ({"slot_minutes": 7}, "divide the day"),
        ({"timezone": "Mars/Base"}, "unknown time zone"),
        ({"feeds": {"price": {"topic": "t", "unit": "kw"}}}, "must be one of per_kwh"),
        ({"feeds": {"wind": {"topic": "t", "unit": "kw"}}}, "is no signal"),
        ({"gateways": {"a": {"device_prefix": "x"}, "b": {"device_prefix": "xy"}}}, "overlap"),
    ],
)
def test_bad_settings_say_what_is_wrong(settings, message):
    with pytest.raises(ValidationError, match=message):
        Settings(**settings)


@pytest.mark.parametrize(("kind", "planned", "live"), [("limit", 20, 5), ("demand", 2, 17)])
def test_a_repeated_retained_signal_cannot_undo_a_later_curtailment(kind, planned, live):
    rig = Rig(sites={"depot": {"limit_kw": 22}})
    day = [{"start": rig.at(0), "end": rig.at(24), "value": planned}]
    rig.send(f"sites/depot/{kind}", day, retained=True)
    rig.signal(f"sites/depot/{kind}", [live])
    rig.register("bus", 2, 100, 50, site="depot")
    rig.settle()
    rig.restart()
    rig.send(f"sites/depot/{kind}", day, retained=True)
    rig.settle()
    assert rig.schedule("bus") == [(0, 1, 5), (1, 2, 20)]
    rig.send(f"sites/depot/{kind}", day)
    rig.settle()
    assert rig.schedule("bus") == [(0, 2, 20)]


@pytest.mark.parametrize("name", ["demand", "carbon"])
@pytest.mark.parametrize("each_h", [1, 1 / 60])
def test_a_signal_that_steps_inside_a_slot_is_followed_exactly(name, each_h):
    rig = Rig(start=START + 400, carbon_price_per_kg=1)
    rig.signal(f"signals/{name}", [10, 2, 10], each=each_h)
    rig.register("car", 3 * each_h, 7 * each_h, 11)
    rig.settle()
    assert rig.schedule("car") == [(round(each_h, 4), round(2 * each_h, 4), 7)]

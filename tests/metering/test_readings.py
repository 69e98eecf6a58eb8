"""What meters publish, and what happens when they do not."""

import json
import random
import re
import tomllib
from pathlib import Path

import pytest
from pytest import approx

from control.rig import Rig

PAGE = (Path(__file__).parents[2] / "docs/reference/meter.md").read_text()
EXAMPLE = tomllib.loads(re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)[0])
SHELLY = {"id": 0, "a_current": 10, "b_current": 2, "c_current": 1, "total_act_power": 2990.0}
TASMOTA = {"Time": "x", "ENERGY": {"Power": [2300, 460, 230], "Current": [10, 2, 1]}}
P1 = {"electricity_currently_delivered": "0.000", "electricity_currently_returned": "01.250"}


def home(feed=None, **site):
    feeds = {"it": {"topic": "m", "unit": "w", "signal": "sites/home/meter"} | feed} if feed else {}
    sites = {"home": {"limit_kw": 14} | site}
    return Rig(sites=sites, feeds=feeds, departure_margin_minutes="auto", reaction_seconds=15)


def shown(rig, name="home"):
    site = next(each for each in rig.daemon.sites(rig.now) if each["name"] == name)
    return site["meter_kw"], [line["demand_a"] for line in site["lines"]]


def offer_kw(rig):
    rig.register("car", 1, 11, 11, site="home")
    rig.settle()
    return rig.holding["car"]["power_kw"]


@pytest.mark.parametrize(
    ("site", "topic", "payload", "kw", "amperes"),
    [
        ("shelly", "shellypro3em/status/em:0", SHELLY, 2.99, [10, 2, 1]),
        ("tasmota", "tele/meter/SENSOR", TASMOTA, 2.99, [10, 2, 1]),
        ("tasmota", "tele/meter/SENSOR", {"ENERGY": {"Power": 460, "Current": 2}}, 0.46, [2, 0, 0]),
        ("p1", "dsmr/json", P1, -1.25, []),
        ("assistant", "statestream/sensor/grid_power/state", b"1234.5", 1.2345, []),
        ("assistant", "statestream/sensor/grid_power/state", b'"-80"', -0.08, []),
    ],
)
def test_the_documented_meters_are_read(site, topic, payload, kw, amperes):
    rig = Rig(**EXAMPLE)
    rig.send(f"/{topic}", payload)
    assert rig.status()["rejected"] == 0
    assert shown(rig, site) == (approx(kw), approx(amperes, abs=0.01))


@pytest.mark.parametrize(
    ("payload", "kw", "amperes"),
    [
        (b"6.9", 6.9, [10, 10, 10]),
        (b"01.380*kW", 1.38, [2, 2, 2]),
        ({"power_kw": "2,3", "current_a": [10, 0, 0], "at": "whenever"}, 2.3, [10, 0, 0]),
        ({"current_a": [1, 2, 7]}, 2.3, [1, 2, 7]),
        ({"power_kw": 6.9, "current_a": [20, "unavailable", None]}, 6.9, [20, 10, 10]),
        ({"power_kw": -2.3, "current_a": [15, 3, 2]}, -2.3, [-15, 3, 2]),
    ],
)
def test_our_own_payloads_are_read(payload, kw, amperes):
    rig = home(limit_a=25)
    rig.send("sites/home/meter", payload)
    assert shown(rig) == (approx(kw), approx(amperes, abs=0.01))


@pytest.mark.parametrize(
    ("path", "payload"),
    [
        ("emeters[1].power", {"emeters": [{}, {"power": 500}]}),
        ("emeters.0.power", {"emeters": [{"power": 500}]}),
        ("params.em:0.total", {"params": {"em:0": {"total": 500}}}),
        ("SML.1-0:16.7.0", {"SML": {"1-0:16.7.0": "500"}}),
    ],
)
def test_paths(path, payload):
    rig = home({"path": path})
    rig.send("/m", payload)
    assert shown(rig)[0] == 0.5


def test_a_reading_in_pieces_counts_once_all_have_come():
    meter = {"signal": "sites/home/meter", "add": True}
    feeds = {f"p{k}": meter | {"topic": f"p{k}", "unit": "w"} for k in (1, 2)}
    feeds["a"] = {"signal": "sites/home/meter", "topic": "a", "unit": "a", "line": "L2"}
    rig = Rig(sites={"home": {"limit_a": 25}}, feeds=feeds)
    rig.send("/a", 12)
    rig.send("/p1", 1000)
    assert rig.status()["state"] == "degraded"
    rig.send("/p2", 2450)
    assert shown(rig) == (approx(3.45), approx([5, 12, 5], abs=0.01))
    for minute in range(1, 8):
        rig.run(minute / 60)
        rig.send("/p1", 1000)
    assert rig.status()["state"] == "degraded"


@pytest.mark.parametrize(
    ("feed", "payload", "cause"),
    [
        (
            {"path": "ENERGY.power"},
            TASMOTA,
            "no 'power' of 'ENERGY.power'; there is Power, Current",
        ),
        ({"path": "ENERGY"}, TASMOTA, "power_kw: is required"),
        ({"unit": "w"}, TASMOTA, "set feeds.NAME.path"),
        ({"unit": "w"}, b"unavailable", "must be a number, not 'unavailable'"),
        ({"unit": "w"}, b"NaN", "must be a number"),
        ({"unit": "w"}, b"true", "must be a number"),
        ({"unit": "w"}, b"2 kW", "the reading is in kw"),
        ({"unit": "kw"}, b"2300", "is it in watts?"),
    ],
)
def test_what_cannot_be_read_is_named_and_is_no_reading(feed, payload, cause):
    rig = home(feed, safe_demand_kw=10)
    rig.send("/m", payload)
    assert cause in rig.status()["last_rejection"]["reason"]
    assert offer_kw(rig) == 4
    assert rig.status()["reasons"] == [
        "the meter of site home has never been read, so a safe allowance of 10 kW applies"
    ]


def test_any_payload_is_read_or_refused():
    chance, rig = random.Random(0), Rig(**EXAMPLE)
    leaves = [None, True, -1e300, 1e11, 0, -3, 2.5, "", "7", "x", [], {}]
    keys = ["power_kw", "current_a", "ENERGY", "Power", "Current", *SHELLY, *P1]

    def value(depth):
        if not depth or chance.random() < 0.4:
            return chance.choice(leaves)
        if chance.random() < 0.4:
            return [value(depth - 1) for _ in range(chance.randrange(5))]
        return {key: value(depth - 1) for key in chance.sample(keys, 7)}

    topics = [f"/{feed['topic']}" for feed in EXAMPLE["feeds"].values()] + ["sites/shelly/meter"]
    rig.audit = lambda: None
    rig.register("car", 1, 5, 11, site="shelly")
    for count in range(1500):
        rig.now += 0.1
        rig.send(chance.choice(topics), value(2))
        if count % 100 == 0:
            rig.settle()
            json.dumps([rig.status(), rig.daemon.sites(rig.now)], allow_nan=False)
            assert rig.status()["method"] == "exact"
    assert 100 < rig.status()["rejected"] < 1500


@pytest.mark.parametrize("signal", ["sites/home/demand", "sites/home/meter"])
@pytest.mark.parametrize(
    ("site", "kw"), [({}, 0), ({"safe_demand_kw": 9}, 5), ({"demand_kw": 8}, 6)]
)
def test_a_feed_that_never_parses_means_the_safe_allowance(signal, site, kw):
    rig = home({"signal": signal}, **site)
    rig.send("/m", {"apower": 9000})
    assert offer_kw(rig) == kw
    assert "has never been read" in rig.status()["reasons"][0]
    assert ("set safe_demand_kw" in rig.status()["reasons"][0]) == (not site)
    rig.send("/m", 2000 + 1000 * kw * signal.endswith("meter"))
    rig.run(2 / 60)
    assert (rig.holding["car"]["power_kw"], rig.status()["state"]) == (11, "ok")


def test_the_fleets_demand_feed_is_expected_too():
    rig = Rig(limit_kw=14, feeds={"demand": {"topic": "m", "unit": "w"}})
    rig.register("car", 1, 11, 11)
    rig.settle()
    assert (rig.holding["car"]["power_kw"], rig.status()["state"]) == (0, "degraded")


def test_a_stale_meter_means_the_highest_load_seen_also_after_a_restart():
    rig = home()
    for tick in range(60):
        rig.run(tick / 360)
        rig.send("sites/home/meter", 9 if tick == 3 else 2)
    assert offer_kw(rig) == 11
    assert rig.holding["car"]["fallback_kw"] <= 5
    assert rig.daemon.next_due(rig.now) <= rig.now + 60
    rig.run(11 / 60)
    for _ in range(2):
        assert rig.holding["car"]["power_kw"] == 5
        assert rig.status()["reasons"] == [
            "the meter of site home is silent, so a safe allowance of 9 kW applies"
        ]
        rig.restart()
        rig.settle()
    rig.restart(sites={"home": {"limit_kw": 14, "meter": False}})
    rig.send("sites/home/meter", 13)
    rig.run(13 / 60)
    assert (rig.holding["car"]["power_kw"], rig.status()["state"]) == (11, "ok")


def test_a_retained_reading_is_no_reading():
    rig = home(safe_demand_kw=10)
    rig.send("sites/home/meter", 1, retained=True)
    assert offer_kw(rig) == 4


def test_a_meter_whose_feed_was_removed_is_not_missed():
    rig = home({"unit": "w"})
    rig.send("/m", 100)
    rig.restart(feeds={})
    assert rig.status()["state"] == "ok"


def test_readings_are_not_stored():
    rig, chance, written = home(), random.Random(0), []
    for _ in range(1800):
        rig.now += 1
        rig.daemon.send("gridflock/sites/home/meter", b"%f" % chance.uniform(1, 3), rig.now)
        rig.daemon.advance(rig.now)
        written += [len(json.dumps(record.value)) for record in rig.controller.take_changes()]
    assert len(written) <= 12
    assert max(written) < 2000


def test_a_step_of_the_clock_makes_a_reading_stale():
    rig = home(safe_demand_kw=10)
    rig.send("sites/home/meter", 1)
    rig.now -= 7200
    rig.settle()
    assert rig.status()["state"] == "degraded"
    rig.send("sites/home/meter", 1)
    assert rig.status()["state"] == "ok"


def test_a_price_of_the_moment_holds_for_the_hour():
    rig = Rig(feeds={"price": {"topic": "p", "unit": "cents_per_kwh", "path": "state", "scale": 2}})
    rig.send("/p", {"state": "12.5"})
    slots = rig.controller.views.plan(rig.now)["slots"]
    assert [(slot["price"], slot["price_estimated"]) for slot in slots[3:5]] == [
        (0.25, False),
        (0.25, True),
    ]

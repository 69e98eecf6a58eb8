"""Cars that do not take what they are offered, and meters that are wrong."""

import json
import math
from datetime import datetime, timedelta, timezone

import pytest
from pytest import approx

from cars.driveway import NIGHT, Driveway, without
from control.rig import HOUR, iso, seconds
from gridflockd.control.fleet.states import Car
from gridflockd.control.intake.car_model import TRANSITIONS

CHEAPEST = 11 * (0.10 + 0.11 + 0.12) + 7 * 0.13
EITHER_METER = pytest.mark.parametrize("meter", [None, without("power_kw")], ids=["power", "kwh"])


def test_every_state_leads_back_to_following():
    assert set(TRANSITIONS) == set(Car)
    assert all(Car.FOLLOWING in following.values() for following in TRANSITIONS.values())


@EITHER_METER
@pytest.mark.parametrize(("slow", "slow_h", "later"), [(0.4, 1 / 12, 0.88), (0.3, 0.4, 0.95)])
def test_a_car_that_starts_slowly_is_not_capped_for_good(meter, slow, slow_h, later):
    rig = Driveway(None)

    def takes(offered):
        return offered * (slow if rig.hours < slow_h else later)

    rig.plug("car", 10, 60, 7.36, takes=takes, meter=meter)
    rig.live(10)
    assert rig.drawn["car"] == approx(60, abs=0.1)


@EITHER_METER
@pytest.mark.parametrize("prices", [NIGHT, None], ids=["prices", "flat"])
@pytest.mark.parametrize(("wakes_min", "least_kw", "kwh"), [(8, 4.14, 40), (25, 6, 15)])
def test_a_car_that_wakes_late_and_has_an_undeclared_minimum_fills(
    meter, prices, wakes_min, least_kw, kwh
):
    rig, since = Driveway(prices, limit_kw=11), [None]

    def takes(offered):
        since[0] = (since[0] or rig.now) if rig.offered_kw("car") >= least_kw else None
        return offered if since[0] and rig.now - since[0] >= 60 * wakes_min else 0.0

    rig.plug("car", 8, kwh, takes=takes, meter=meter)
    rig.live(8)
    assert rig.drawn["car"] == approx(kwh, rel=0.01)


def test_a_late_waker_is_served_where_the_limit_is_below_a_usual_minimum():
    rig = Driveway(limit_kw=3)
    rig.plug("car", 8, 15, takes=lambda offered: offered * (rig.hours > 1.5))
    rig.live(8)
    assert rig.drawn["car"] == approx(15, abs=0.1)


@pytest.mark.parametrize("paused_kwh", [5, 15])
def test_a_car_that_pauses_beside_a_rival_still_fills(paused_kwh):
    rig, paused = Driveway(None, limit_kw=11), []

    def takes(offered):
        if rig.drawn["car"] >= paused_kwh and not paused:
            paused.append(rig.hours)
        return 0.0 if paused and rig.hours < paused[0] + 0.7 else offered

    rig.plug("car", 8, 25, takes=takes)
    rig.plug("neighbour", 8, 40)
    rig.live(8)
    assert rig.drawn == approx({"car": 25, "neighbour": 40}, abs=0.1)


@EITHER_METER
@pytest.mark.parametrize(("battery_kwh", "tapered"), [(20, 0.2), (20, 0), (3, 0)])
def test_a_car_that_is_full_early_frees_its_room(meter, battery_kwh, tapered):
    rig = Driveway(limit_kw=11)
    takes = rig.battery("full", battery_kwh, tapered=tapered)
    rig.plug("full", 8, 35, takes=takes, meter=meter, priority=1)
    rig.plug("neighbour", 8, 55)
    rig.live(7.9)
    assert rig.drawn["neighbour"] == approx(55, abs=0.1)
    assert rig.view("full")["car"] in ("full", "asleep", "prompted")


def test_a_slow_car_leaves_the_room_that_it_does_not_use():
    rig = Driveway(limit_kw=11)
    rig.plug("slow", 8, 25, takes=lambda offered: min(offered, 3.7))
    rig.plug("neighbour", 8, 54)
    rig.live(8)
    assert rig.drawn == approx({"slow": 25, "neighbour": 54}, abs=0.2)


def scaled(name, factor):
    return lambda reading: reading | {name: reading[name] * factor}


@pytest.mark.parametrize(
    ("meter", "every_s", "fault"),
    [
        (scaled("total_kwh", 1000), 10, "in Wh"),
        (scaled("total_kwh", 1000), 900, "in Wh"),
        (lambda reading: {"total_kwh": reading["total_kwh"] * 1000}, 60, "in Wh"),
        (scaled("total_kwh", 10), 60, "faster"),
        (scaled("total_kwh", 0.001), 60, "stands still"),
        (scaled("total_kwh", 0), 60, "stands still"),
        (scaled("power_kw", 1000), 60, "in watts"),
    ],
)
def test_a_meter_in_a_wrong_unit_is_named_and_costs_nothing(meter, every_s, fault):
    rig = Driveway(limit_kw=11)
    rig.plug("car-7", meter=meter)
    rig.live(5.2, every_s)
    assert any("car-7" in note and fault in note for note in rig.status()["notes"])
    assert fault in rig.view("car-7")["meter_fault"]
    rig.live(8)
    assert (rig.drawn["car-7"], rig.paid("car-7")) == approx((40, CHEAPEST), abs=0.1)


@pytest.mark.parametrize("with_power", [True, False])
@pytest.mark.parametrize("kind", ["hourly", "quarter-hourly", "whole kWh"])
def test_a_coarse_register_is_bridged(kind, with_power):
    rig, shown = Driveway(limit_kw=11), {}

    def meter(reading):
        period = rig.hours // (1 if kind == "hourly" else 0.25)
        total = shown.setdefault(period, reading["total_kwh"])
        total = math.floor(reading["total_kwh"]) if kind == "whole kWh" else total
        return {"total_kwh": total} | ({"power_kw": reading["power_kw"]} if with_power else {})

    rig.plug("car", meter=meter, takes=lambda offered: 0.95 * offered)
    rig.live(7.9)
    assert rig.view("car")["meter_fault"] is None
    assert 39.6 <= rig.drawn["car"] <= (41 if kind == "whole kWh" or not with_power else 40.1)


@pytest.mark.parametrize("stops_kwh", [0, 12, 30])
def test_a_register_that_has_stopped_with_no_power_beside_it_leaves_no_car_short(stops_kwh):
    rig = Driveway(limit_kw=11)

    def meter(reading):
        return {"total_kwh": min(reading["total_kwh"], 100 + stops_kwh)}

    rig.plug("car", meter=meter, takes=rig.battery("car", 40))
    rig.plug("neighbour", 8, 20)
    rig.live(8)
    assert rig.drawn["car"] >= 40
    assert rig.drawn["neighbour"] == approx(20, abs=0.1)


def test_an_old_value_as_the_first_reading_credits_nothing():
    rig = Driveway()
    rig.plug("car", meter=lambda reading: reading | ({} if rig.hours else {"total_kwh": 70}))
    rig.live(8)
    assert rig.drawn["car"] == approx(40, abs=0.2)


@pytest.mark.parametrize("off_s", [-HOUR, -300, -400 * 86_400, 200, 2 * HOUR, None])
def test_a_wrong_or_stopped_clock_costs_nothing(off_s):
    rig = Driveway(limit_kw=11)

    def meter(reading):
        return reading | {"at": iso(rig.start if off_s is None else rig.now + off_s)}

    rig.plug("car", meter=meter, takes=lambda offered: 0.9 * offered)
    rig.live(8)
    assert [rig.drawn["car"], rig.finished[0].delivered_kwh] == approx([40, 40], abs=0.05)


def local(reading, hours):
    moment = datetime.fromtimestamp(seconds(reading["at"]), timezone(timedelta(hours=hours)))
    return reading | {"at": f"{moment:%Y-%m-%d %H:%M:%S}"}


PLAIN = {
    "no time": without("at"),
    "unix": lambda reading: reading | {"at": seconds(reading["at"])},
    "unix ms as text": lambda reading: reading | {"at": f"{seconds(reading['at']) * 1000:.0f}"},
    "uptime": lambda reading: reading | {"at": 12},
    "east": lambda reading: local(reading, 2),
    "west": lambda reading: local(reading, -7),
    "text": lambda reading: {name: str(value) for name, value in reading.items()},
    "unavailable power": lambda reading: reading | {"power_kw": "unavailable"},
    "unavailable register": lambda reading: reading | {"total_kwh": "unavailable"},
    "bare": lambda reading: reading["total_kwh"],
    "bare text": lambda reading: json.dumps(str(reading["total_kwh"])).encode(),
}


@pytest.mark.parametrize("form", PLAIN)
def test_readings_are_read_as_small_devices_send_them(form):
    rig = Driveway(None, departure_margin_minutes=0)
    rig.plug("car", 1, 11, meter=PLAIN[form], takes=lambda offered: 0.9 * offered)
    rig.live(0.5)
    assert rig.status()["rejected"] == 0
    assert rig.view("car")["delivered_kwh"] == approx(0.45 * 11, abs=0.05)


@pytest.mark.parametrize("body", [b"[1]", b'"soon"', b'{"total_kwh": "much"}', b'{"kwh": 1}'])
def test_a_reading_with_nothing_to_read_is_refused(body):
    rig = Driveway()
    rig.register("car", 8, 40, 11)
    assert rig.send("devices/car/meter", body)["status"] == "rejected"


@pytest.mark.parametrize(
    "old", [{"cap_mw": 1_400_000, "capped_ms": 1}, {"probing": True, "uptake": 0.3, "trial_h": 0.1}]
)
def test_a_row_of_the_first_release_keeps_its_energy_and_loses_its_cap(old):
    rig = Driveway(departure_margin_minutes=0)
    rig.plug("car")
    rig.live(3)
    stored = json.loads(rig.database["device", "car"])
    since = ("car_state", "moved_ms", "slowness", "drew_milliwatt", "lost_kwh", "skew_ms")
    rig.database["device", "car"] = json.dumps(without(*since)(stored) | old)
    rig.restart()
    assert rig.view("car")["delivered_kwh"] == approx(11)
    rig.live(8)
    assert rig.drawn["car"] == approx(40, abs=0.05)

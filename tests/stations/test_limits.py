"""Profiles follow the plan, and limits hold whatever chargers do."""

import json

import pytest

from stations.charger import Charger, seconds_of
from stations.rig import HOUR, garage


def two_cars(make, version, kind, limit_a=16):
    """`odd` is charging flat out when `plain` comes, which is in more of a hurry."""
    rig = make(version, garage("odd", "plain", limit_a=limit_a))
    odd, plain = rig.add("odd", kind), rig.add("plain")
    odd.plug()
    rig.wish("odd:1", hours=10, energy_kwh=200)
    rig.run(120)
    assert odd.amperes(odd.cars[1]) == 16
    return rig, odd, plain


def hurry(rig, charger):
    car = charger.plug(tag="urgent")
    rig.wish(f"{charger.name}:1", hours=1, energy_kwh=11)
    return car


def test_the_default_profile_comes_first_and_a_transactions_ends_in_the_fallback(make, version):
    rig = make(version, garage("a"))
    charger = rig.add("a")
    (default,) = charger.profiles
    assert (default.purpose, default.connector, default.level) == ("TxDefaultProfile", 0, 3)
    car = charger.plug()
    assert charger.amperes(car) == 0
    rig.prices(0.3, 0.1, 0.1, 0.1, 0.3, 0.3, 0.3, 0.3, 0.3)
    rig.wish("a:1", hours=8, energy_kwh=20)
    view = rig.device("a:1")
    expiry = seconds_of(view["valid_until"])
    assert (view["gateway"], view["site"], view["rated_kw"]) == ("ocpp", "garage", 11.04)
    assert view["fallback_kw"] > 0
    assert charger.limit_a(car, expiry - 1) == 0
    for at in (expiry, expiry + 1000 * HOUR):
        assert charger.limit_a(car, at) == pytest.approx(view["fallback_kw"] / 0.69, abs=0.1)
    rig.run(4 * HOUR + 60)
    assert car.taken_kwh == pytest.approx(20, abs=0.25)
    assert min(start for start, *_ in charger.draws) >= rig.now - 3 * HOUR - 60


@pytest.mark.parametrize(
    ("settings", "amperes"),
    [
        ({}, 32),
        ({"limit_kw": 100}, 0),
        ({"fallback": "zero"}, 0),
        ({"limit_kw": 100, "stations": {"a": {"default_a": 6}}}, 6),
    ],
)
def test_a_car_that_comes_while_the_station_is_offline_gets_the_default(make, settings, amperes):
    rig = make("1.6", {"stations": {"a": {}}} | settings)
    charger = rig.add("a", max_a=32)
    rig.disconnect(charger)
    assert charger.amperes(charger.plug()) == amperes


def test_an_increase_waits_until_the_reduction_is_accepted(make, version):
    class Slow(Charger):
        delayed = None

        def reply(self, *call):
            self.delayed.append(call) if self.delayed is not None else super().reply(*call)

    rig, slow, plain = two_cars(make, version, Slow)
    slow.delayed = []
    car = hurry(rig, plain)
    rig.run(25)
    assert slow.delayed and plain.amperes(car) == 0
    (call,), slow.delayed = slow.delayed, None
    slow.reply(*call)
    rig.run(60)
    assert plain.amperes(car) >= 6 and rig.peak_a() <= 16 and rig.reasons() == ""


@pytest.mark.parametrize("fault", ["refuses its profile", "does not answer", "is offline"])
def test_a_station_that_takes_no_reduction_keeps_its_room_and_is_named(make, version, fault):
    rig, odd, plain = two_cars(make, version, Charger, limit_a=24)
    if fault == "is offline":
        rig.disconnect(odd)
    elif fault == "does not answer":
        odd.reply = lambda *call: None
    else:
        odd.accepts = lambda held: False
    car = hurry(rig, plain)
    rig.run(600)
    assert "odd:1" in rig.reasons() and fault in rig.reasons()
    assert odd.amperes(odd.cars[1]) == 16 and 6 <= plain.amperes(car) <= 8

    odd.__dict__.pop("reply", None), odd.__dict__.pop("accepts", None)
    if not odd.online:
        rig.connect(odd)
    rig.run(180)
    assert rig.reasons() == "" and rig.health("odd")["problems"] == []
    assert plain.amperes(car) > 12 and rig.peak_a() <= 24


def test_a_station_that_refuses_every_profile_has_its_real_draw_reserved(make, version):
    class Stubborn(Charger):
        def accepts(self, held):
            return False

    rig = make(version, garage("odd", "plain", limit_a=20))
    odd, plain = rig.add("odd", Stubborn), rig.add("plain")
    odd.plug(max_a=10)
    rig.settle()
    car = hurry(rig, plain)
    rig.run(30)
    assert plain.amperes(car) == 0, "until it is measured, it may draw its whole rating"
    rig.run(120)
    assert 9.5 < plain.amperes(car) <= 10 and rig.peak_a() <= 20
    assert "odd:1" in rig.reasons() and "refuses" in rig.reasons()
    assert "no default profile" in rig.health("odd")["problems"][0]
    odd.unplug()
    rig.run(60)
    assert plain.amperes(car) == 16 and rig.reasons() == ""


def test_connectors_are_devices_of_their_own(make, version):
    rig = make(version, garage("twin"))
    twin = rig.add("twin")
    cars = [twin.plug(connector=number, kwh=6) for number in (1, 2)]
    for number in (1, 2):
        rig.wish(f"twin:{number}", hours=1.5, energy_kwh=6)
    rig.run(1.5 * HOUR - 30)
    assert [car.taken_kwh for car in cars] == pytest.approx([6, 6], abs=0.07)
    assert rig.peak_a() <= 16
    twin.unplug(2)
    assert rig.device("twin:1") and not rig.device("twin:2")


def test_one_phase_cars_on_rotated_stations_get_a_line_each(make, version):
    class Ammeter(Charger):
        def samples(self, car):
            amperes = {"L1": self.amperes(car), "L2": 0, "L3": 0}
            lines = [self.sample("Current.Import", a, phase=line) for line, a in amperes.items()]
            return super().samples(car) + lines

    settings = garage("a", "b") | {"sites": {"garage": {"limit_a": 16}}}
    settings["stations"]["b"]["phases"] = ["L2", "L3", "L1"]
    rig = make(version, settings)
    chargers = [rig.add(name, Ammeter) for name in "ab"]
    for charger in chargers:
        charger.plug(phases=1)
        rig.wish(f"{charger.name}:1", hours=3, energy_kwh=30)
    rig.run(HOUR)
    assert [each.amperes(each.cars[1]) for each in chargers] == [16, 16]
    assert rig.peak_a() <= 16


def test_a_dc_station_gets_watts_and_reports_its_state_of_charge(make, version):
    class Direct(Charger):
        least_a = 0

    tags = {"van": {"capacity_kwh": 80, "target_soc_percent": 80}}
    rig = make(version, {"limit_kw": 3, "stations": {"dc": {"dc_kw": 50}}, "tags": tags})
    charger = rig.add("dc", Direct, max_a=100)
    car = charger.plug(tag="VAN", soc=30, max_a=100)
    rig.run(120)
    view = rig.device("dc:1")
    assert (view["energy_kwh"], view["rated_kw"], view["min_power_kw"]) == (40, 50, 0)
    assert charger.profiles[-1].schedule["chargingRateUnit"] == "W"
    assert charger.kw(car) == pytest.approx(3, abs=0.01)
    assert rig.health("dc")["connectors"][0]["transaction"]["soc_percent"] == 30
    assert "SoC" in json.dumps(charger.calls)


@pytest.mark.parametrize("periods", [1, 2, 3])
def test_a_station_with_few_periods_still_gets_its_energy_in_the_cheap_hours(make, periods):
    rig = make("1.6", garage("a") | {"valid_minutes": 600, "departure_margin_minutes": 0})
    charger = rig.add("a", type("Short", (Charger,), {"periods": periods}))
    rig.prices(0.3, 0.1, 0.3, 0.1, 0.3, 0.3)
    car = charger.plug()
    rig.wish("a:1", hours=5, energy_kwh=22)
    rig.run(5 * HOUR - 60)
    assert car.taken_kwh == pytest.approx(22, abs=0.25)
    hours = {int((start - car.started + 1) // HOUR) for start, *_ in charger.draws}
    assert hours == {1, 3} and rig.reasons() == ""


def test_reductions_go_on_while_the_database_is_away(make, version):
    rig, odd, _ = two_cars(make, version, Charger)
    rig.storing = False
    window = {"start": odd.stamp(), "end": "2026-05-05T18:00:00Z"}
    rig.send("sites/garage/limit", [window | {"value": 5}])
    assert odd.kw(odd.cars[1]) <= 5

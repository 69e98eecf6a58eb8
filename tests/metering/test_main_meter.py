"""The main meter in closed loop, on default settings."""

import random

import pytest
from pytest import approx

from benchmarks.main_meter import (
    FUSE_A,
    HOUR,
    START,
    House,
    evening,
    iso,
    jumping_load,
    longest_overload_s,
)
from gridflockd.replay.cars import Traits

HOME = {"sites": {"home": {"limit_kw": 14}}}
LATE = Traits(reaction_s=12)


def even(kw):
    return lambda since: [(kw(since) if callable(kw) else kw) / 3] * 3


def offers_kw(car, since_s=0):
    return [kw for moment, kw in car.offers if moment >= START + since_s]


def send_prices(house, topic, values):
    spans = [(START + k * HOUR, START + (k + 1) * HOUR) for k in range(len(values))]
    house.send(
        topic,
        [
            {"start": iso(a), "end": iso(b), "value": v}
            for (a, b), v in zip(spans, values, strict=True)
        ],
    )


@pytest.mark.parametrize("reading_s", [10, 60])
@pytest.mark.parametrize("metered", [True, False])
@pytest.mark.parametrize("traits", [Traits(), LATE])
def test_a_meter_that_sees_the_chargers_does_not_hunt(reading_s, metered, traits):
    house = House(HOME, even(2), reading_s)
    car = house.plug("car", 4, 40, 11, traits, metered=metered)
    house.run(4)
    assert car.drawn_kwh == approx(40, abs=0.1)
    running = [kw for _, kw in car.offers if kw]
    assert min(running) > 9.9
    assert len(car.stretches) <= 5
    assert not house.overloads_s(14)


@pytest.mark.parametrize("metered", [True, False])
def test_a_jump_is_answered_before_any_solve_and_the_room_comes_back(metered, monkeypatch):
    house = House(HOME, even(lambda since: 9 if 300 <= since < 900 else 2))
    car = house.plug("car", 1, 11, 11, Traits(12, 0.9), metered=metered)
    house.run(300 / HOUR, step_s=1)
    with monkeypatch.context() as patch:
        patch.setattr("gridflockd.control.controller.Controller.snapshot", lambda *_: None)
        house.send("sites/home/meter", 9 + car.power_kw)
        told = house.daemon._controller.next_setpoints(house.now).setpoints
    assert 3 < told[0].power_kw <= 5.5
    car.offer(house.now, [(house.now, told[0].power_kw)])
    house.run(900 / HOUR, step_s=1)
    assert house.overloads_s(14) == [12]
    assert 4.5 < car.offers[-2][1] < 5.6
    assert car.offers[-1][1] == 11
    assert len(car.offers) <= 5


def test_a_wobble_is_not_passed_on():
    chance = random.Random(1)
    house = House(HOME, even(lambda _: chance.gauss(5, 0.2)), reading_s=1)
    car = house.plug("car", 1, 11, 11, LATE)
    house.run(0.5)
    assert house.daemon.status(house.now)["plan_id"] <= 20
    assert house.setpoints <= 20
    assert sum(house.overloads_s(14)) <= 10
    assert car.drawn_kwh > 0.9 * 9 / 2


@pytest.mark.parametrize("metered", [True, False])
def test_a_car_that_takes_nothing_is_not_mistaken_for_room(metered):
    house = House(HOME, even(6))
    house.plug("full", 2, 22, 11, metered=metered, takes_kwh=0)
    house.run(0.3)
    assert house.daemon.sites(house.now)[0]["demand_kw"] == approx(6)
    house.plug("car", 1, 11, 11, LATE, priority=1)
    house.run(0.3)
    assert not house.overloads_s(14)


def test_a_car_without_a_meter_that_takes_little_is_cut_until_the_fuse_holds():
    house = House(HOME, even(lambda since: 2 if since < 600 else 12))
    car = house.plug("car", 1, 11, 11, LATE, metered=False)
    house.run(300 / HOUR)
    car.rated_kw, car.traits = 20, Traits(12, tapers=True)
    car.wanted_kwh, car.drawn_kwh = 1000, 999
    house.run(600 / HOUR, step_s=1)
    assert sum(house.overloads_s(14)) <= 2 * (5 + 15) + 5


@pytest.mark.parametrize("seed", range(2))
def test_a_house_that_jumps_is_over_its_fuse_for_one_reading_and_the_reaction(seed):
    load = jumping_load(seed, 1.5, mean_gap_s=120)
    house = House({"sites": {"home": {"limit_a": FUSE_A}}}, load, currents=True)
    cars = list(evening(house, random.Random(seed), 1.5))
    house.run(1.5, step_s=1)
    assert 0 < longest_overload_s(house) <= 5 + max(car.traits.reaction_s for car in cars) + 1
    assert sum(car.drawn_kwh for car in cars) > 3


def test_a_house_without_a_car_causes_no_plans():
    house = House({"sites": {"home": {"limit_kw": 14}, "depot": {}}}, jumping_load(0, 0.2, 30))
    house.plug("car", 4, 10, 11, metered=False, site="depot", lines=())
    house.run(0.2)
    assert house.daemon.status(house.now)["plan_id"] == 1


def test_each_line_keeps_its_own_room():
    house = House({"sites": {"home": {"limit_a": 20}}}, lambda _: [2.3, 0, 0], currents=True)
    cars = [house.plug(n, 1, 3.68, 3.68, lines=(n,), phases=[n]) for n in ("L1", "L2")]
    house.run(0.2)
    assert [car.power_kw for car in cars] == approx([2.3, 3.68], abs=0.02)
    lines = house.daemon.sites(house.now)[0]["lines"]
    assert [line["headroom_a"] for line in lines] == approx([0, 4, 20], abs=0.1)
    assert house.daemon.status(house.now)["shortfall_kwh"] == approx(3.68 - 2.3, abs=0.05)


def test_a_car_on_an_unknown_line_is_not_taken_for_the_house():
    house = House({"sites": {"home": {"limit_a": 25}}}, lambda _: [0.46] * 3, currents=True)
    car = house.plug("car", 1, 7.36, 7.36, LATE, lines=("L2",))
    house.run(0.4)
    assert offers_kw(car) == approx([5.29], abs=0.02)


def test_a_meter_above_another_does_not_count_its_load_twice():
    sites = {
        "home": {"limit_kw": 14},
        "shed": {"parent": "home", "demand_kw": 1},
        "flat": {"parent": "home"},
    }
    house = House({"sites": sites}, even(6))
    house.send("sites/flat/meter", 3)
    car = house.plug("car", 1, 11, 11, site="shed")
    house.run(0.05)
    assert car.power_kw == approx(8)
    assert [site["demand_kw"] for site in house.daemon.sites(house.now)] == approx([6, 1, 3])


@pytest.mark.parametrize("topic", ["sites/home/meter", "signals/meter"])
def test_live_surplus_is_used_while_it_is_there(topic):
    sun = even(lambda since: -6 if since < 3 * HOUR else 0)
    house = House({"sites": {"home": {}}, "export_price_per_kwh": 0.07}, sun, 60, topic=topic)
    send_prices(house, "signals/price", [0.3] * 6 + [0.25] * 8)
    car = house.plug("car", 14, 18, 11)
    house.run(3)
    assert car.drawn_kwh == approx(18, abs=0.05)
    assert max(sum(lines) for _, lines in house.loads) < 0.01


def test_live_surplus_from_a_demand_feed_is_used_too():
    house = House({"sites": {"home": {}}, "export_price_per_kwh": 0.07}, even(0), 60, topic="x")
    send_prices(house, "signals/price", [0.3] * 6 + [0.25] * 8)
    car = house.plug("car", 14, 18, 11)
    for _ in range(90):
        live = {"start": iso(house.now), "end": iso(house.now + 240), "value": -6}
        house.send("signals/demand", [live])
        house.run(120 / HOUR)
    assert car.drawn_kwh == approx(18, abs=0.05)


@pytest.mark.parametrize("metered", [True, False])
def test_a_car_follows_the_rising_sun(metered):
    sun = even(lambda since: -min(6, since / 200))
    house = House(HOME | {"export_price_per_kwh": 0.07}, sun, 10)
    send_prices(house, "signals/price", [0.3] * 3 + [0.25] * 8)
    car = house.plug("car", 11, 18, 11, Traits(12, 0.92), metered=metered)
    house.run(0.5)
    assert car.power_kw > 0.9 * 6
    assert max(sum(lines) for _, lines in house.loads) < 0.2


def test_surplus_that_ends_is_not_replaced_from_the_grid():
    sun = even(lambda since: -6 if since < HOUR else 0.5)
    house = House({"sites": {"home": {}}, "export_price_per_kwh": 0.07}, sun, 10)
    send_prices(house, "signals/price", [0.3] * 3 + [0.25] * 4)
    car = house.plug("car", 7, 18, 11, LATE)
    house.run(2)
    assert car.drawn_kwh == approx(6, abs=0.2)


def test_export_above_import_waits_until_after_the_sun():
    house = House({"sites": {"home": {}}}, even(lambda since: -5 if since < 3 * HOUR else 0), 60)
    send_prices(house, "signals/price", [0.25] * 3 + [0.28] * 5)
    send_prices(house, "signals/export_price", [0.45] * 8)
    car = house.plug("car", 8, 5, 11)
    house.run(3)
    assert car.drawn_kwh == 0
    house.run(5)
    assert car.drawn_kwh == approx(5, abs=0.02)


def test_the_usual_demand_is_learnt_and_planned_around():
    oven = even(lambda since: 11 if 2 <= since / HOUR % 24 < 4 else 1)
    got = []
    for days in (0, 1):
        house = House(HOME | {"departure_margin_minutes": 0}, oven, 300)
        house.run(24 * days, step_s=300)
        house.reading_s = 60
        dear_first = [0.3, 0.3, 0.1, 0.1]
        send_prices(house, "signals/price", [0.3] * 24 * days + dear_first)
        car = house.plug("car", 4, 20, 11)
        house.run(4)
        got.append(car.drawn_kwh)
    assert got[0] < 8
    assert got[1] == approx(20, abs=0.3)

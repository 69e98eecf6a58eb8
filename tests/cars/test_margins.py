"""Time in hand, and what drivers ask for."""

import random

import pytest
from pytest import approx

from cars.driveway import DAY_AND_NIGHT, NIGHT, Driveway
from control.rig import HOUR
from gridflockd.simulation import Simulation

FALLING = (0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1)


def visit(rig, early_h, **fields):
    """An unmetered stay of a stated four hours. Returns the margin that it was given."""
    rig.register("visitor", rig.hours + 4, 5, 11, **fields)
    margin = rig.view("visitor")["margin_minutes"]
    rig.now += (4 - early_h) * HOUR - 1
    rig.send("devices/visitor/unregister", {})
    rig.settle()
    return margin


def test_a_car_that_leaves_early_has_used_the_earlier_hours_of_the_same_price():
    rig = Driveway(DAY_AND_NIGHT)
    rig.plug("car", 8, 20)
    rig.live(6)
    assert (rig.drawn["car"], rig.paid("car", DAY_AND_NIGHT)) == approx((20, 2), abs=0.01)


@pytest.mark.parametrize(
    ("settings", "schedule"),
    [
        ({}, [(4, 6, 10)]),
        ({"tie_break": "flattest"}, [(4, 8, 5)]),
        ({"departure_margin_minutes": 0}, [(4, 8, 5)]),
        ({"departure_margin_minutes": 90}, [(4, 6.5, 8)]),
    ],
)
def test_the_settings_decide_how_early_a_plan_ends(settings, schedule):
    rig = Driveway(DAY_AND_NIGHT, **settings)
    rig.register("car", 8, 20, 10)
    rig.settle()
    assert rig.schedule("car") == schedule


@pytest.mark.parametrize("margin", [-1, "soon", True, None, float("nan")])
def test_a_bad_margin_is_refused_by_name(margin):
    with pytest.raises(ValueError, match='must be "auto", or a number of minutes'):
        Simulation({"departure_margin_minutes": margin})


@pytest.mark.parametrize(("share", "tapered"), [(1, 0.2), (0.9, 0), (0.88, 0.2), (0.95, 0.3)])
def test_a_car_that_tapers_or_draws_under_its_offer_fills_with_no_history(share, tapered):
    rig = Driveway(DAY_AND_NIGHT)
    rig.plug("car", 7, takes=rig.battery("car", 40, share=share, tapered=tapered))
    assert "87 minutes for a taper and an under-draw" in rig.view("car")["margin_reason"]
    rig.live(7)
    assert rig.drawn["car"] == approx(40, abs=0.05)


def test_a_car_that_is_not_full_by_its_margin_goes_on_at_once():
    rig = Driveway(FALLING, departure_margin_minutes=420)
    rig.register("car", 8, 22, 11)
    rig.settle()
    assert rig.schedule("car") == [(0, 2, 11)]


def test_what_a_limit_keeps_from_the_margin_follows_without_a_pause():
    rig = Driveway(FALLING, departure_margin_minutes=360, limit_kw=11, reaction_seconds=0)
    for car in "abc":
        rig.register(car, 8, 12, 11)
    rig.run(3.5)
    assert rig.drawn == approx(dict.fromkeys("abc", 12), abs=0.01)


@pytest.mark.parametrize("seed", range(40))
def test_neither_margins_nor_reserves_cost_any_car_its_energy(seed):
    rng = random.Random(seed)
    sites = {"top": {"limit_kw": 14}, "a": {"limit_kw": 8, "parent": "top"}, "b": {"limit_kw": 9}}
    cars = [
        (f"car{k}", rng.uniform(2, 8), rng.uniform(3, 25), rng.choice([3.7, 11])) for k in range(7)
    ]
    fields = [
        {"site": rng.choice(list(sites)), "priority": rng.choice([0, 0, 1])}
        | {"arrival": Driveway(None).at(rng.choice([0, 0, 1]))}
        for _ in cars
    ]
    shortfalls = []
    for margin in (0, rng.uniform(30, 300)):
        rig = Driveway(FALLING, departure_margin_minutes=margin, sites=sites, reaction_seconds=0)
        for car, own in zip(cars, fields, strict=True):
            wishes = {
                "reserve_kwh": rng.choice([0, 4]),
                "precondition_minutes": rng.choice([0, 20]),
            }
            rig.register(*car, **own, **(wishes if margin else {}))
        rig.plan()
        shortfalls.append([rig.view(car[0])["shortfall_kwh"] for car in cars])
        assert rig.status()["state"] == "ok"
    assert shortfalls[1] == approx(shortfalls[0], abs=0.01)


def test_a_margin_is_learnt_for_the_site_survives_a_restart_and_falls_again():
    rig = Driveway(None, sites={"hasty": {}, "calm": {}})
    assert visit(rig, 2, site="hasty") == 0
    rig.restart()
    assert visit(rig, 1, site="hasty") == 120
    rig.register("car", rig.hours + 8, 6, 11, site="hasty")
    rig.settle()
    assert rig.schedule("car")[-1][1] == approx(rig.hours + 6, abs=1e-3)
    assert "120 minutes in case it leaves early, going by 2 earlier" in rig.view("car")["reason"]
    rig.send("devices/car/unregister", {})
    assert [visit(rig, 0, site="calm") for _ in range(16)][::15] == [120, 0]
    assert [visit(rig, 0, site="hasty") for _ in range(45)][::44] == [120, 0]


def test_each_driver_gets_a_margin_of_their_own():
    rig = Driveway(None)
    for _ in range(12):
        margins = visit(rig, 2, driver="hasty"), visit(rig, 0, driver="punctual")
    assert (*margins, visit(rig, 0, driver="stranger")) == (120, 0, 120)
    assert not any("hasty" in str(record) for record in rig.database.items())


def test_a_lucky_run_is_not_taken_for_a_habit():
    rig = Driveway(None)
    for turn in range(18):
        visit(rig, 2 * (turn % 3 == 2), driver="erratic")
    assert [visit(rig, 0, driver="lucky") for _ in range(6)] == [120] * 6


def test_a_guessed_departure_starts_cautious_and_is_learnt_apart():
    rig = Driveway(None)
    assert visit(rig, 3, departure_guessed=True) == 120
    assert (visit(rig, 0), visit(rig, 0, departure_guessed=True)) == (0, 180)


def test_the_allowance_goes_where_cars_take_what_they_are_offered():
    rig, margins = Driveway(None), []
    for _ in range(22):
        rig.plug("car", rig.hours + 0.5, 3)
        margins.append(rig.view("car")["margin_minutes"])
        rig.live(rig.hours + 0.49, 300)
        rig.unplug("car")
    assert (margins[0], margins[-1]) == (6.5, 0)


@pytest.mark.parametrize("margin", [0, "auto"])
def test_a_reserve_is_stored_at_once_and_the_rest_when_it_is_cheap(margin):
    rig = Driveway(departure_margin_minutes=margin)
    rig.plug("car", reserve_kwh=8)
    rig.live(8)
    assert rig.drawn_in("car", 0, 8 / 11) == approx(8, abs=0.01)
    assert rig.drawn_in("car", 2, 5) == approx(32, abs=0.01)
    assert rig.drawn["car"] == approx(40, abs=0.01)


def test_two_reserves_on_one_circuit_are_both_stored_before_the_cheap_hours():
    rig = Driveway(limit_kw=11)
    for car in "ab":
        rig.register(car, 8, 20, 11, reserve_kwh=8)
    rig.run(1.6)
    assert rig.drawn == approx({"a": 8, "b": 8}, abs=0.1)


@pytest.mark.parametrize(("energy_kwh", "battery_kwh"), [(5, 5), (20, 15)])
def test_a_full_car_has_power_on_offer_while_it_preconditions(energy_kwh, battery_kwh):
    rig = Driveway(limit_kw=11)
    rig.plug("car", 8, energy_kwh, takes=rig.battery("car", battery_kwh), precondition_minutes=30)
    rig.live(7.75)
    assert (rig.offered_kw("car"), rig.view("car")["shortfall_kwh"]) == (11, 0)
    assert rig.paid("car") <= NIGHT[3] * energy_kwh


def test_preconditioning_yields_to_another_cars_energy():
    rig = Driveway(limit_kw=11, reaction_seconds=0)
    rig.register("warm", 1, 0, 11, precondition_minutes=30)
    rig.register("empty", 1, 11, 11)
    rig.run(1)
    assert rig.drawn["empty"] == approx(11, abs=0.01)


BATTERY = {"energy_kwh": None, "capacity_kwh": 60, "soc_percent": 30, "target_soc_percent": 80}


@pytest.mark.parametrize("fields", [("total_kwh", "power_kw"), ("power_kw",), ()])
def test_a_state_of_charge_is_reached_whatever_the_losses(fields):
    rig = Driveway()

    def soc():
        return 30 + 0.85 * rig.drawn["car"] / 0.6

    def meter(reading):
        return {name: reading[name] for name in fields} | {"soc_percent": int(soc())}

    rig.plug("car", meter=meter, **BATTERY)
    assert rig.view("car")["energy_kwh"] == 30
    rig.live(8)
    assert soc() == approx(80, abs=1)


def test_a_state_of_charge_may_be_registered_again():
    rig = Driveway(None, departure_margin_minutes=0)

    def register(**changes):
        fields = BATTERY | changes
        rig.register("car", 3, fields.pop("energy_kwh"), 11, **fields)
        return rig.view("car")["energy_kwh"]

    register()
    rig.run(1)
    assert [register(), register(soc_percent=45), register(soc_percent=45)] == approx([30, 31, 31])


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({"energy_kwh": 5}, "target_soc_percent"),
        ({"capacity_kwh": None}, "capacity_kwh"),
        ({"capacity_kwh": 60_000}, "capacity_kwh"),
        ({"soc_percent": None}, "soc_percent"),
        ({"soc_percent": 101}, "soc_percent"),
        ({"reserve_kwh": -1}, "reserve_kwh"),
        ({"precondition_minutes": 2000}, "precondition_minutes"),
        ({"driver": ""}, "driver"),
    ],
)
def test_a_bad_wish_is_refused_by_name(fields, field):
    rig = Driveway()
    ack = rig.send(
        "devices/car/register", {"departure": rig.at(8), "power_kw": 11} | BATTERY | fields
    )
    assert ack["reason"].startswith(f"{field}:")

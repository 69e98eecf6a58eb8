"""No limit is exceeded for longer than one reading and the devices' reaction."""

import random
from datetime import datetime
from functools import partial

import numpy as np
import pytest

from batteries.yard import HOUR, Yard

READING_S, REACTION_S, STEP_S = 10, 15, 5
GRACE_S = READING_S + REACTION_S + STEP_S


def depot(seed=0, *, main_meter=False, durable=False, **site):
    """Four cars that need twice what the connection of 20 kW gives, and a battery."""
    chance = random.Random(seed)
    settings = {"sites": {"depot": {"limit_kw": 20} | site}, "departure_margin_minutes": 0}
    yard = Yard(settings | {"horizon_hours": 2}, site="depot", main_meter=main_meter)
    if durable:
        yard.restart()
    yard.signal("price", [0.3] * 4)
    battery = yard.battery("store", 60, 80, 25, delay_s=chance.choice([0, 5, 10]), efficiency=0.95)
    for number in range(4):
        late = {"delay_s": chance.choice([0, 5, 10, 15]), "min_power_kw": chance.choice([0, 4.1])}
        yard.car(f"car{number}", 9.5, 11, 1, **late)
    return yard, battery


def cars_kw(yard):
    return sum(each.power_kw for name, each in yard.devices.items() if name != "store")


def test_a_battery_lets_cars_charge_above_the_limit_and_never_breaks_it():
    yard, _ = depot(1)
    yard.run(300)
    assert cars_kw(yard) > 30
    yard.run(HOUR - 300)
    assert yard.longest_beyond_s(-100, 20) == 0
    assert min(yard.devices[f"car{number}"].stored_kwh for number in range(4)) > 9.4


@pytest.mark.parametrize("seed", range(9))
def test_the_limit_holds_when_the_battery_fails(seed):
    yard, battery = depot(seed, main_meter=seed % 2 == 1)
    yard.run(200 + 5 * random.Random(seed).randrange(20))
    assert cars_kw(yard) > 25
    match seed % 3:
        case 0:
            battery.stopped = True
        case 1:
            battery.stopped, battery.reports = True, False
        case 2:
            battery.empty_kwh = battery.stored_kwh - 0.1
    yard.run(300)
    assert 0 < yard.longest_beyond_s(-100, 20) <= GRACE_S
    assert 15 < cars_kw(yard) <= 20
    assert yard.view("car0")["shortfall_kwh"] > 0


@pytest.mark.parametrize("site", [{}, {"export_limit_kw": 0}])
def test_noisy_meters_do_not_keep_everybody_busy(site):
    yard, _ = depot(1, **site)
    yard.error = partial(random.Random(0).gauss, 1, 0.005)
    yard.run(180)
    before = [len(device.setpoints) for device in yard.devices.values()]
    yard.run(600)
    assert cars_kw(yard) > 30
    assert yard.longest_beyond_s(*((-0.3, 20.3) if site else (-100, 20))) == 0
    told = [len(device.setpoints) for device in yard.devices.values()]
    assert max(np.subtract(told, before)) <= 10


def test_a_battery_without_readings_makes_no_room():
    yard, battery = depot()
    battery.reports = False
    yard.run(120)
    assert cars_kw(yard) == pytest.approx(20, abs=0.01)
    assert yard.view("car0")["shortfall_kwh"] > 0


def test_a_battery_that_is_heard_again_makes_room_again():
    yard, battery = depot()
    yard.run(120)
    battery.reports = False
    yard.run(60)
    assert cars_kw(yard) <= 20
    battery.reports = True
    yard.run(180)
    assert cars_kw(yard) > 30
    assert yard.longest_beyond_s(-100, 20) == 0


def test_the_discharge_stops_last():
    yard, battery = depot(2)
    yard.run(200)
    battery.delay_s = 0
    for number in range(4):
        yard.devices[f"car{number}"].delay_s = REACTION_S
    fields = {"capacity_kwh": 60, "power_kw": 25, "discharge_kw": 25, "min_soc_percent": 90}
    yard.register("store", **fields)
    yard.run(100)
    assert battery.power_kw >= 0
    assert yard.longest_beyond_s(-100, 20) == 0


@pytest.mark.parametrize("upset", ["restart", "failure", "stopgap", "clock", "unregister"])
def test_the_limit_holds_when_the_daemon_is_upset_while_cars_lean(upset):
    yard, battery = depot(5, durable=True)
    yard.run(200)
    assert cars_kw(yard) > 30
    controller = yard.daemon._controller
    match upset:
        case "restart":
            yard.restart()
        case "failure" | "stopgap":
            yard.register("store", capacity_kwh=61, power_kw=25, discharge_kw=25)
            job = controller.snapshot(yard.now)
            controller.adopt(job.solve("fallback" if upset == "failure" else upset), yard.now)
        case "clock":
            yard.now -= 60
        case "unregister":
            yard.send("devices/store/unregister", {})
            battery.reports = False
    yard.run(200)
    assert yard.longest_beyond_s(-100, 20) <= (REACTION_S if upset == "unregister" else 0)


def test_schedules_keep_the_limit_without_the_daemon_and_expiry_powers_without_the_battery():
    yard, _ = depot(3)
    yard.run(200)
    last = [device.setpoints[-1] for device in yard.devices.values()]

    def power_kw(setpoint, moment):
        def seconds(text):
            return datetime.fromisoformat(text).timestamp()

        if moment >= seconds(setpoint["valid_until"]):
            return setpoint["fallback_kw"]
        steps = setpoint["schedule"]
        return sum(
            s["power_kw"] for s in steps if seconds(s["start"]) <= moment < seconds(s["end"])
        )

    for moment in range(int(yard.now), int(yard.now + HOUR), 5):
        assert sum(power_kw(setpoint, moment) for setpoint in last) <= 20 + 1e-6
    assert last[0]["fallback_kw"] == 0
    assert 0 < sum(setpoint["fallback_kw"] for setpoint in last) <= 20


@pytest.mark.parametrize("main_meter", [False, True])
def test_without_leave_to_export_a_battery_feeds_only_cars_that_draw(main_meter):
    yard, _ = depot(4, main_meter=main_meter, export_limit_kw=0)
    yard.run(400)
    assert cars_kw(yard) > 30
    assert yard.longest_beyond_s(0, 20) == 0
    for number in range(4):
        yard.devices[f"car{number}"].stopped = True
    yard.run(200)
    assert yard.longest_beyond_s(0, 20) <= GRACE_S
    assert yard.grid[-1][1] == pytest.approx(0, abs=0.1)


def test_no_car_waits_for_a_discharge_that_no_meter_could_show_it_to_take():
    settings = {"limit_kw": 10, "export_limit_kw": 0, "departure_margin_minutes": 0}
    yard = Yard(settings, step_s=60, reading_s=60)
    yard.signal("price", [0.3, 0.1, 0.2, 0.2, 0.2, 0.2])
    battery = yard.battery("store", 40, 100, 20)
    cars = [yard.car(name, 9, 11, 2) for name in "ab"]
    for car in cars:
        car.reports = False
    yard.run(2 * HOUR)
    assert [car.stored_kwh for car in cars] == pytest.approx([9, 9], abs=0.2)
    assert battery.stored_kwh == 40


def test_batteries_hand_an_export_limit_over():
    yard = Yard({"export_limit_kw": 5, "horizon_hours": 2})
    yard.signal("price", [0.9, 0.1, 0.1, 0.1, 0.1], hours=0.5)
    yard.battery("slow", 20, 90, 5, delay_s=15)
    assert yard.run(60)[-1] == pytest.approx(-5, abs=0.01)
    yard.register("slow", capacity_kwh=20, power_kw=5, discharge_kw=5, wear_per_kwh=2)
    quick = yard.battery("quick", 20, 90, 5)
    yard.run(90)
    assert quick.power_kw == pytest.approx(-5, abs=0.01)
    assert yard.longest_beyond_s(-5, 100) == 0


def test_a_discharge_keeps_the_current_of_its_line_and_covers_a_load_near_the_fuse():
    site = {"limit_a": 10, "demand_kw": 6}
    yard = Yard({"sites": {"home": site}, "horizon_hours": 2}, site="home")
    yard.signal("price", [0.9, 0.1, 0.1, 0.1, 0.1], hours=0.5)
    battery = yard.battery("store", 20, 90, 7, phases=["L1"])
    yard.run(30)
    assert battery.power_kw == pytest.approx(-2.3, abs=0.01)
    assert battery.setpoints[-1]["current_a"] == -10


def test_a_battery_covers_other_demand_that_is_above_the_limit():
    yard = Yard(
        {"sites": {"shop": {"limit_kw": 10, "demand_kw": 14}}, "horizon_hours": 2}, site="shop"
    )
    yard.signal("price", [0.3] * 4)
    yard.battery("store", 40, 90, 10, efficiency=0.9)
    yard.other_kw = 14
    assert yard.run(60)[-1] == pytest.approx(10, abs=0.01)


@pytest.mark.parametrize("site", [None, "home"])
def test_a_battery_takes_up_a_surplus_that_is_above_the_export_limit(site):
    limit = {"export_limit_kw": 5}
    yard = Yard({"horizon_hours": 2} | ({"sites": {site: limit}} if site else limit), site=site)
    yard.signal("price", [0.9, 0.1, 0.1, 0.1])
    yard.other_kw = -8
    yard.send(f"sites/{site}/meter" if site else "signals/meter", {"power_kw": -8})
    yard.battery("store", 40, 50, 10, efficiency=0.9)
    assert yard.run(10) == pytest.approx([-5, -5], abs=0.01)


def test_only_a_device_that_can_discharge_sees_a_negative_number():
    yard = Yard({"departure_margin_minutes": 0})
    yard.signal("price", [0.9, 0.1, 0.1, 0.1, 0.1, 0.1])
    plain = yard.car("plain", 10, 7, 5)
    both = yard.battery("both", 60, 70, 7, stay_h=5, target_soc_percent=80, session_id="one")
    yard.run(30)
    assert both.power_kw == -7
    told = len(both.setpoints)
    yard.register(
        "both", energy_kwh=6, power_kw=7, session_id="one", departure=yard.view("both")["departure"]
    )
    yard.daemon._controller.republish_all(yard.now)
    yard.run(30)
    for setpoint in plain.setpoints + both.setpoints[told:]:
        powers = [
            setpoint["fallback_kw"],
            *(s["power_kw"] for s in (setpoint, *setpoint["schedule"])),
        ]
        assert min(powers) >= 0
    assert both.setpoints[told:]

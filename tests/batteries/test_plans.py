"""What stationary batteries and bidirectional cars do, in closed loop."""

import numpy as np
import pytest

from batteries.yard import HOUR, START, Yard
from gridflockd.control.base.times import format_time

DAY = 24 * HOUR
SLOWLY = {"step_s": 300, "reading_s": 300}
HOME = {"sites": {"home": {}}, "price_per_kwh": 0.3, "export_price_per_kwh": 0.05}
STORE = {"power_kw": 5, "discharge_kw": 5, "capacity_kwh": 10}


def test_a_battery_buys_cheap_and_sells_dear_within_its_bounds():
    yard = Yard({"slot_minutes": 60}, **SLOWLY)
    yard.signal("price", [0.1, 0.1, 0.5, 0.5] * 4)
    battery = yard.battery("store", 10, 20, 5, min_soc_percent=20, efficiency=0.9)
    yard.run(2 * HOUR)
    assert battery.stored_kwh == pytest.approx(10, abs=0.05)
    yard.run(600)
    view = yard.view("store")
    assert (view["state"], view["departure"]) == ("discharging", None)
    assert view["battery"]["charge_below"] < view["battery"]["discharge_above"] <= 0.5 + 1e-6
    yard.run(2 * HOUR - 600)
    assert battery.stored_kwh == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("efficiency", [1, 0.9])
@pytest.mark.parametrize(
    "tariff", [{}, {"price_per_kwh": 0.3}, {"price_per_kwh": 0.3, "export_price_per_kwh": 0.1}]
)
def test_a_battery_is_not_emptied_by_the_horizon_and_never_times_out(tariff, efficiency):
    yard = Yard(tariff | {"max_stay_days": 1}, **SLOWLY)
    battery = yard.battery("store", 10, 60, 5, efficiency=efficiency)
    yard.run(300)
    yard.now += 400 * DAY
    yard.run(300)
    assert yard.view("store")["state"] == "holding"
    assert [step for setpoint in battery.setpoints for step in setpoint["schedule"]] == []


def test_wear_keeps_a_battery_from_a_small_gain():
    yard = Yard({}, **SLOWLY)
    yard.signal("price", [0.2, 0.25] * 4)
    battery = yard.battery("store", 10, 50, 5, wear_per_kwh=0.12)
    yard.run(300)
    assert min((step["power_kw"] for step in battery.setpoints[-1]["schedule"]), default=0) >= 0


def test_the_meter_gives_the_state_of_charge():
    yard = Yard({}, **SLOWLY)
    yard.signal("price", [0.5, 0.1, 0.1, 0.1, 0.1, 0.1])
    battery = yard.battery("store", 10, 0, 5)
    yard.register("store", session_id="unknown", **STORE)
    battery.reports, battery.stored_kwh = False, 3
    yard.run(300)
    assert "state of charge" in yard.view("store")["reason"]
    battery.reports = True
    yard.run(3300)
    assert battery.stored_kwh == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize("delay_s", [0, 10])
def test_behind_a_main_meter_it_follows_the_load_and_does_not_export(delay_s):
    yard = Yard(HOME, site="home", main_meter=True)
    yard.battery("store", 10, 80, 5, efficiency=0.95, delay_s=delay_s)
    for other_kw in (0.0, 2.0, 0.4, 3.5, 1.0, -2.0, -3.0, -0.5):
        yard.other_kw = other_kw
        settled = yard.run(150)[5:]
        assert settled == pytest.approx([0] * len(settled), abs=0.02), other_kw


@pytest.mark.parametrize("usual_kw", [-1.5, 1.5])
def test_it_turns_with_a_load_that_is_too_brief_for_any_plan(usual_kw):
    yard = Yard(HOME, site="home", main_meter=True)
    yard.battery("store", 10, 50, 5, efficiency=0.95)
    for other_kw, seconds in [(usual_kw, 120), (-usual_kw, 30)] * 2:
        yard.other_kw = other_kw
        assert yard.run(seconds)[-3:] == pytest.approx([0] * 3, abs=0.02)


def test_it_does_not_spend_on_a_brief_load_what_a_dearer_hour_needs():
    yard = Yard({"sites": {"home": {}}}, site="home", main_meter=True)
    yard.signal("price", [0.3, 0.3, 0.9, 0.3, 0.3, 0.3])
    yard.signal("export_price", [0.05, 0.05, 0.33, 0.05, 0.05, 0.05])
    battery = yard.battery("store", 10, 20, 5, efficiency=0.9)
    yard.other_kw = -0.5
    assert yard.run(120)[-1] == pytest.approx(0, abs=0.02)
    yard.other_kw = 2
    yard.run(20)
    assert battery.power_kw == 0


@pytest.mark.parametrize("site", [None, "garage"])
@pytest.mark.parametrize("unpaid", [{"export_limit_kw": 0}, {"export_price_per_kwh": 0}])
def test_it_is_filled_for_cars_that_have_yet_to_register(site, unpaid):
    """They have come at two on each day so far. The plan's last hour is the cheapest."""
    settings = {"forecast": True} | ({"sites": {site: unpaid}} if site else unpaid)
    yard = Yard(settings, site=site, **SLOWLY)
    arrivals = [START + 2 * HOUR - day * DAY for day in range(1, 8)]
    yard.daemon._controller.forecast.learn(arrivals, [each + HOUR for each in arrivals], 8, 11)
    yard.signal("price", [0.1, 0.3, 0.4, 0.3, 0.05, 0.05, 0.05, 0.05])
    battery = yard.battery("store", 10, 0, 10)
    assert min(yard.run(3 * HOUR)[:12]) >= 0
    assert battery.stored_kwh == pytest.approx(8, abs=0.1)


@pytest.mark.parametrize(("limit_kw", "prices"), [(0, [0.3] * 6), (3, [0.5] + [0.3] * 5)])
def test_it_follows_the_load_along_a_limit_on_export(limit_kw, prices):
    yard = Yard({"sites": {"home": {"export_limit_kw": limit_kw}}}, site="home", main_meter=True)
    yard.signal("price", prices)
    yard.battery("store", 10, 30, 5, efficiency=0.95, delay_s=5)
    for other_kw in (1, 1.5, -1, 0.5, -4.5, -3.5):
        yard.other_kw = other_kw
        assert yard.run(120)[4:] == pytest.approx([-limit_kw] * 20, abs=0.02), other_kw


def test_it_exports_when_that_pays():
    yard = Yard({"sites": {"home": {}}}, site="home", main_meter=True)
    yard.signal("price", [0.9] + [0.2] * 7)
    yard.signal("export_price", [0.8] + [0.05] * 7)
    yard.battery("store", 10, 80, 5)
    yard.other_kw = 1
    assert yard.run(60)[-1] == pytest.approx(-4)


@pytest.mark.parametrize("min_power_kw", [0, 4.1])
@pytest.mark.parametrize("margin", [0, 60])
def test_a_car_earns_only_beside_its_target_margin_and_minimum(margin, min_power_kw):
    yard = Yard({"departure_margin_minutes": margin, "slot_minutes": 30}, step_s=30, reading_s=300)
    yard.signal("price", [0.9, 0.8, 0.1, 0.2, 0.3, 0.05])
    fields = {"min_soc_percent": 35, "target_soc_percent": 71, "min_power_kw": min_power_kw}
    car = yard.battery("car", 60, 50, 7, stay_h=6, efficiency=0.95, **fields)
    yard.run(2 * HOUR)
    assert 21 - 0.1 <= car.stored_kwh < 24
    yard.run(4 * HOUR - 60 * margin)
    assert car.stored_kwh >= 42.6 - 0.1
    powers = {abs(s["power_kw"]) for each in car.setpoints for s in (each, *each["schedule"])}
    assert min(powers - {0}) >= min_power_kw


def test_a_car_stores_its_reserve_at_once_and_keeps_it():
    yard = Yard({"departure_margin_minutes": 0, "slot_minutes": 30}, step_s=60, reading_s=300)
    yard.signal("price", [0.8, 0.9, 0.9, 0.1, 0.1, 0.1])
    car = yard.battery("car", 60, 50, 7, stay_h=6, target_soc_percent=70, reserve_kwh=3.5)
    assert yard.run(1800) == pytest.approx([7] * 30)
    for _ in range(10):
        yard.run(900)
        assert car.stored_kwh >= 33.5 - 0.1


def test_a_car_below_its_floor_is_charged_back_at_once():
    yard = Yard({"departure_margin_minutes": 0}, **SLOWLY)
    yard.signal("price", [0.3, 0.29, 0.28, 0.27, 0.26, 0.25])
    fields = {"min_soc_percent": 30, "target_soc_percent": 50, "wear_per_kwh": 0.1}
    yard.battery("car", 60, 20, 6, stay_h=6, **fields)
    assert yard.run(HOUR + 600) == pytest.approx([6] * 12 + [0] * 2, abs=0.01)


def test_a_car_that_needs_its_whole_stay_never_discharges():
    yard = Yard({"departure_margin_minutes": 0}, **SLOWLY)
    yard.signal("price", [9, 0.1, 0.1])
    yard.battery("car", 60, 50, 7, stay_h=2, target_soc_percent=80)
    assert yard.run(600) == [7, 7]
    assert yard.view("car")["shortfall_kwh"] == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize("limit", [{}, {"limit_kw": 50}])
def test_constraints_flexibility_and_the_target_count_a_battery(limit):
    yard = Yard({"price_per_kwh": 0.3, "horizon_hours": 2} | limit, **SLOWLY)
    battery = yard.battery("store", 10, 50, 4, min_soc_percent=20)
    yard.run(300)
    answer = yard.daemon.flexibility(yard.now, yard.now, yard.now + HOUR)
    assert (answer["min_kwh"], answer["planned_kwh"], answer["max_kwh"]) == pytest.approx(
        (-3, 0, 4), abs=1e-3
    )
    assert yard.daemon.constraints(yard.now)["constraints"][-1]["energy_kwh"] == pytest.approx(
        5, abs=1e-3
    )
    assert yard.daemon.status(yard.now)["down_kw"] == pytest.approx(4, abs=1e-3)
    yard.signal("target", [-2])
    yard.run(300)
    assert battery.power_kw == pytest.approx(-2, abs=0.01)
    assert yard.daemon.status(yard.now)["batteries"]["discharge_kw"] == pytest.approx(2, abs=0.01)


def test_a_car_with_nothing_to_sell_has_thresholds_and_follows_a_target_either_way():
    yard = Yard({"price_per_kwh": 0.3}, **SLOWLY)
    yard.battery("car", 60, 50, 11, stay_h=6, target_soc_percent=55, efficiency=0.9)
    yard.run(300)
    view = yard.view("car")["battery"]
    assert view["charge_below"] <= 0.3 + 1e-6 < view["discharge_above"]
    answer = yard.daemon.flexibility(yard.now, yard.now, yard.now + HOUR)
    assert (answer["min_kwh"], answer["max_kwh"]) == pytest.approx((-11, 11), abs=0.01)
    for target_kw in (9, -4):
        yard.signal("target", [target_kw] * 2)
        assert yard.run(1800) == pytest.approx([target_kw] * 6, abs=0.01)


def test_a_battery_is_as_it_was_after_a_restart():
    yard = Yard({"limit_kw": 20}, **SLOWLY)
    yard.restart()
    yard.signal("price", [0.5, 0.1, 0.1, 0.1, 0.1, 0.1])
    battery = yard.battery("store", 10, 90, 5, min_soc_percent=10, wear_per_kwh=0.01)
    yard.run(900)
    before = yard.view("store")
    yard.restart()
    for field in ("power_kw", "schedule", "soc_percent", "departure"):
        assert yard.view("store")[field] == before[field]
    battery.reports = False
    assert yard.run(300) == [-5]


def test_batteries_idle_while_their_kernels_compile():
    yard = Yard({}, **SLOWLY)
    yard.daemon._controller.set_storage_ready(False)
    yard.signal("price", [0.5, 0.1, 0.1, 0.1, 0.1, 0.1])
    yard.battery("store", 10, 90, 5)
    assert yard.run(300) == [0]
    assert "compiling" in yard.daemon._controller.status(yard.now)["reasons"][0]
    yard.daemon._controller.set_storage_ready(True)
    assert yard.run(300) == [-5]


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"capacity_kwh": None}, "capacity_kwh: is required"),
        ({"discharge_kw": 5000}, "discharge_kw: 5000 is above"),
        ({"discharge_kw": -1}, "discharge_kw: must be"),
        ({"discharge_kw": 0}, "departure: is required"),
        ({"energy_kwh": 4}, "departure: is required"),
        ({"departure": format_time(START + HOUR)}, "soc_percent: is required"),
        ({"min_soc_percent": 60, "target_soc_percent": 50}, "min_soc_percent: must not"),
        ({"wear_per_kwh": -1}, "wear_per_kwh: must be"),
    ],
)
def test_a_bad_registration_is_refused(fields, reason):
    [ack] = Yard({}).send("devices/store/register", STORE | fields)
    assert ack["reason"].startswith(reason)


def test_the_ramp_limit_holds_through_a_change_from_buying_to_selling_and_back():
    yard = Yard({"ramp_kw": 3, "slot_minutes": 30}, **SLOWLY)
    yard.signal("price", [0.9, 0.1, 0.9, 0.1, 0.9, 0.1, 0.9, 0.1, 0.9])
    yard.battery("store", 40, 90, 8, efficiency=0.95)
    means_kw = np.reshape(yard.run(3 * HOUR), (-1, 6)).mean(axis=1)
    assert means_kw.min() < -4
    assert abs(np.diff(means_kw)).max() == pytest.approx(3, abs=0.05)

"""Meters and cars that do not behave as planned."""

import pytest
from pytest import approx

from control.rig import HOUR, Rig, iso


def metering(rig, *cars, late_s=0.0):
    def read():
        for car in cars:
            if car not in rig.deaf:
                rig.meter(car, 100 + rig.drawn[car], late_s)

    read()
    return read


@pytest.mark.parametrize(
    ("registers", "delivered"),
    [
        ([1000, 1002, 0, 1, 3], 5),  # a reset
        ([0, 2, 0, 1, 3], 5),  # a reset of a register that starts with the session
        ([1000, 1002, 0, 0, 1003], 3),  # a glitch
        ([1000, 1002, 99999, 1003], 3),  # a spike
        ([1000, 1002, 1030, 1003, 1004], 4),  # a spike that could have been real
        ([1000, 1002, 1001.9, 1001.95, 1003], 3),  # jitter
        ([0, 5000, 5001, 5003], 3),  # a glitch as the very first reading
        ([1000, 1002, 70000, 70001], 3),  # a new meter
    ],
)
def test_the_register_is_read_through_its_faults(registers, delivered):
    rig = Rig()
    rig.register("car", 8, 40, 11)
    for register in registers:
        rig.now += 900
        rig.meter("car", register)
    assert rig.view("car")["delivered_kwh"] == approx(delivered)


def test_readings_out_of_order_are_ignored():
    rig = Rig()
    rig.register("car", 8, 40, 11)
    rig.meter("car", 10)
    rig.now += 1800
    for total, late_s in [(14, 0), (12, 900), (14, 0), (13, 400)]:
        rig.meter("car", total, late_s)
    assert rig.view("car")["delivered_kwh"] == 4


@pytest.mark.parametrize("late_s", [-60, 60])
def test_a_clock_a_minute_off_costs_nothing(late_s):
    rig = Rig()
    rig.prices(0.1, 0.2, 0.3)
    rig.register("car", 3, 8, 11)
    rig.run(3, 120, metering(rig, "car", late_s=late_s))
    assert (rig.drawn["car"], rig.starts("car")) == (approx(8, abs=1e-3), 1)


def test_a_reading_that_was_held_up_counts_from_its_own_time():
    rig = Rig()
    rig.register("car", 2, 20, 10)
    rig.meter("car", 0)
    rig.run(0.5)
    rig.meter("car", 2.5, late_s=900)
    assert rig.view("car")["delivered_kwh"] == approx(5)


@pytest.mark.parametrize("share", [0.93, 0.6])
def test_a_car_that_draws_a_share_of_its_setpoint_still_fills(share):
    rig = Rig()
    rig.prices(0.1, 0.5, 0.5, 0.4, 0.3, 0.2, 0.2, 0.2)
    rig.register("car", 8, 35, 10)
    rig.car_kw["car"] = lambda offered: share * offered
    rig.run(8, 240, metering(rig, "car"))
    assert rig.drawn["car"] == approx(35, abs=0.36)


def test_a_slow_car_that_recovers_gets_its_power_back():
    rig = Rig()
    rig.register("car", 4, 36, 11)
    rig.car_kw["car"] = lambda offered: min(offered, 3 if rig.now < rig.start + 0.4 * HOUR else 11)
    rig.run(4, 120, metering(rig, "car"))
    assert rig.drawn["car"] == approx(36, abs=0.36)


def test_a_car_that_is_full_early_gives_its_room_to_another():
    rig = Rig(limit_kw=11)
    rig.register("full", 4, 30, 11, priority=1)
    rig.register("other", 4, 30, 11)
    rig.car_kw["full"] = lambda offered: offered if rig.drawn["full"] < 4 else 0
    rig.run(2, 120, metering(rig, "full", "other"))
    assert "draws nothing" in rig.view("full")["reason"]
    rig.run(4, 120, metering(rig, "full", "other"))
    assert rig.drawn["other"] == approx(30, abs=0.05)


def test_a_car_that_is_ahead_of_its_plan_is_stopped():
    rig = Rig()
    rig.register("car", 4, 10, 11)
    rig.meter("car", 0)
    rig.run(1)
    rig.meter("car", 10)
    rig.settle()
    assert (rig.retained["car"]["power_kw"], rig.retained["car"]["fallback_kw"]) == (0, 0)
    assert rig.view("car")["state"] == "done"


def test_a_car_that_leaves_early_frees_its_room():
    rig = Rig(limit_kw=10)
    rig.register("a", 2, 15, 11)
    rig.register("b", 2, 15, 11)
    rig.run(0.5)
    assert [rig.retained[car]["shortfall_kwh"] for car in "ab"] == approx([5, 5], abs=1e-3)
    rig.send("devices/a/unregister", {})
    rig.run(2)
    assert rig.drawn["b"] == approx(15, abs=1e-3)


def test_efficiency_separates_drawn_from_stored():
    rig = Rig(efficiency=0.9)
    rig.register("usual", 4, 18, 11)
    rig.register("own", 1, 10, 10, efficiency=0.8)
    rig.settle()
    assert rig.retained["own"]["shortfall_kwh"] == 2
    rig.run(4)
    assert rig.drawn == approx({"usual": 20, "own": 10}, abs=1e-3)


def test_devices_without_a_meter_and_rare_reporters_are_not_silent():
    rig = Rig(limit_kw=20)
    rig.register("plain", 4, 10, 11)
    rig.register("rare", 4, 10, 11)
    read = metering(rig, "rare")

    def check_and_read():
        assert (rig.status()["silent"], rig.status()["state"]) == (0, "ok")
        read()

    rig.run(3, 900, check_and_read)


def test_nobody_is_silent_while_the_daemon_cannot_hear():
    rig = Rig(limit_kw=20)
    rig.register("car", 8, 30, 11)
    rig.run(0.5, 60, metering(rig, "car"))
    rig.controller.set_listening(False, rig.now)
    rig.run(2)
    rig.controller.set_listening(True, rig.now)
    rig.run(2.05)
    assert rig.status()["silent"] == 0
    rig.run(2.1)
    assert rig.status()["silent"] == 1


def test_a_silent_device_keeps_the_setpoint_that_it_may_have_missed_the_end_of():
    rig = Rig(limit_kw=11)
    rig.prices(0.1, 0.2, 0.3, 0.3)
    rig.register("lost", 4, 11, 11)
    rig.run(0.1, 30, metering(rig, "lost"))
    rig.deaf.add("lost")
    rig.prices(0.3, 0.3, 0.1, 0.1)
    rig.run(0.2)
    assert (rig.retained["lost"]["power_kw"], rig.holding["lost"]["power_kw"]) == (0, 11)
    rig.restart()
    rig.register("new", 1, 11, 11)
    rig.run(1)
    assert rig.drawn["new"] < 5.6


def backlog(rig, car, hours):
    """Let time pass, and return the readings that a car took each minute without sending them."""
    readings = []
    rig.run(hours, 60, lambda: readings.append({"at": iso(rig.now), "total_kwh": rig.drawn[car]}))
    return readings


@pytest.mark.parametrize("metered_before", [False, True])
@pytest.mark.parametrize("hours", [0.9, 2.5])
@pytest.mark.parametrize("limits", [(11, 0, 0), (11, 3, 3), (3, 11, 11), (11, 0, 11)])
def test_a_backlog_of_readings_counts_once_and_slows_nobody(limits, hours, metered_before):
    rig = Rig(sites={"site": {}}, silence_minutes=600)
    rig.signal("sites/site/limit", limits, each=hours / 3)
    rig.register("car", 6, 100, 11, site="site")
    if metered_before:
        rig.meter("car", 0)
    for reading in backlog(rig, "car", hours):
        rig.send("devices/car/meter", reading)
    rig.settle()
    assert rig.drawn["car"] - 0.2 <= rig.view("car")["delivered_kwh"] <= rig.drawn["car"] + 0.01
    assert rig.schedule("car")[-1][2] == 11


@pytest.mark.parametrize("queued", [False, True])
def test_a_car_is_not_judged_by_the_time_that_the_daemon_was_away(queued):
    rig = Rig(sites={"site": {}})
    rig.signal("sites/site/limit", [3], each=0.1)
    rig.register("car", 4, 60, 11, site="site")
    rig.meter("car", 0)
    rig.settle()
    rig.now += 1500  # A simple device stays at 3 kW, whatever its schedule says.
    rig.restart()
    rig.settle()
    for minute in range(1 if queued else 25, 26):
        rig.meter("car", 3 * minute / 60, late_s=1500 - 60 * minute)
    rig.settle()
    assert rig.view("car")["delivered_kwh"] == approx(1.25)
    assert rig.retained["car"]["power_kw"] == 11


def test_a_slow_car_is_noticed_through_readings_that_always_lag():
    rig = Rig()
    rig.register("car", 8, 100, 11)
    rig.car_kw["car"] = lambda offered: min(offered, 7)
    rig.run(0.7, 300, lambda: rig.meter("car", rig.drawn["car"] - 7 * 200 / HOUR, late_s=200))
    assert rig.retained["car"]["shortfall_kwh"] == approx(100 - 7 * 8, abs=0.5)
    assert rig.retained["car"]["power_kw"] == approx(1.2 * 7, abs=0.05)


def test_readings_of_the_stay_count_however_late_they_come():
    rig = Rig()
    rig.register("car", 8, 20, 11, arrival=rig.at(-3))
    for total, late_h in [(900, 4), (1000, 3), (1008, 2), (1009, 0)]:
        rig.meter("car", total, late_s=late_h * HOUR)
    assert rig.view("car")["delivered_kwh"] == 9


def reporting_power(rig, car, most_kw):
    rig.car_kw[car] = lambda offered: min(offered, most_kw)
    return lambda: rig.meter(
        car, rig.drawn[car], power_kw=min(rig.holding[car]["power_kw"], most_kw)
    )


def test_a_single_phase_car_on_a_three_phase_charger_stays_known_as_slow():
    rig = Rig()
    rig.prices(0.1, 0.5, 0.4, 0.4, 0.3, 0.3, 0.2, 0.2)
    rig.register("car", 8, 18, 22)
    rig.meter("car", 0)
    read = reporting_power(rig, "car", 3.7)
    rig.run(0.9, 120, read)
    assert max(kw for _, _, kw in rig.schedule("car")) == 4.44
    rig.run(8, 120, read)
    assert rig.drawn["car"] == approx(18, abs=0.05)


@pytest.mark.parametrize("with_power", [False, True])
def test_trying_full_power_again_never_makes_a_slow_car_wait(with_power):
    rig = Rig()
    rig.prices(0.1, 0.5, 0.5, 0.5, 0.4, 0.3, 0.2, 0.2)
    rig.register("car", 8, 60, 11)
    rig.meter("car", 0)
    read = reporting_power(rig, "car", 7)
    rig.run(0.4, 60, read if with_power else lambda: rig.meter("car", rig.drawn["car"]))
    told = len(rig.published)
    rig.run(7.9, 60, read if with_power else lambda: rig.meter("car", rig.drawn["car"]))
    assert (rig.drawn["car"], rig.starts("car")) == (approx(7 * 7.9, abs=0.05), 1)
    assert all(sent["shortfall_kwh"] == approx(4, abs=0.2) for _, sent in rig.published[told:])
    offered = [sent["power_kw"] for _, sent in rig.published[told:]]
    assert offered.count(11) >= 5 and offered.count(8.4) >= 5


@pytest.mark.parametrize("late_h", [1.001, 2])
def test_a_clock_in_the_wrong_time_zone_leaves_no_car_short(late_h):
    rig = Rig()
    rig.prices(0.5, 0.5, 0.5, 0.1, 0.1, 0.1)
    rig.register("car", 6, 30, 11)
    rig.run(6, 120, metering(rig, "car", late_s=late_h * HOUR))
    assert rig.drawn["car"] == approx(30, abs=0.05)

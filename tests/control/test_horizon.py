"""The rolling horizon, what is published and when, and faults of the solver and the clock."""

import json
import random
from itertools import pairwise

import pytest
from pytest import approx

from control.rig import HOUR, Rig, seconds


def test_without_prices_the_load_is_flat_and_the_state_ok():
    rig = Rig()
    rig.signal("signals/demand", [8, 2, 5])
    rig.register("car", 3, 9, 11)
    rig.settle()
    assert rig.schedule("car") == [(1, 2, 6), (2, 3, 3)]
    assert (rig.status()["state"], rig.status()["objective"]) == ("ok", "flat")
    view = rig.view("car")
    assert (view["state"], view["threshold"]) == ("waiting", approx(8))
    json.dumps([view, rig.status(), rig.controller.views.plan(rig.now)], allow_nan=False)


def test_the_reason_compares_the_level_with_the_threshold():
    rig = Rig()
    rig.prices(0.3, 0.1, 0.2)
    rig.register("car", 3, 15, 10)
    rig.settle()
    assert rig.view("car")["reason"] == (
        "Waiting: the marginal price now, 0.3 per kWh, is above its threshold of 0.2 per kWh."
    )
    rig.run(1.5)
    assert rig.view("car")["reason"] == (
        "Charging at 10 kW: the marginal price now, 0.1 per kWh, "
        "is below its threshold of 0.2 per kWh."
    )


def test_the_current_slot_counts_only_for_the_time_left_in_it():
    rig = Rig(slot_minutes=60)
    rig.prices(0.1, 0.2)
    rig.now += 0.75 * HOUR
    rig.register("car", 2, 10, 10)
    rig.settle()
    assert rig.schedule("car") == [(0.75, 1, 10), (1, 2, 7.5)]


def test_windows_may_overlap_and_come_in_any_order():
    rig = Rig()
    spans = [(3, 4), (0, 0.5), (0.25, 1)]
    windows = [{"start": rig.at(start), "end": rig.at(end)} for start, end in spans]
    rig.send("devices/bus/register", {"windows": windows, "energy_kwh": 10, "power_kw": 11})
    rig.run(2)
    assert rig.view("bus")["state"] == "away"
    rig.restart()
    rig.settle()
    assert rig.schedule("bus") == [(3, 4, 5)]


def test_a_stay_beyond_the_horizon_is_not_rushed():
    rig = Rig(horizon_hours=6, slot_minutes=60)
    rig.register("car", 100, 50, 11)
    rig.settle()
    assert rig.schedule("car") == [(0, 100, 0.5)]


def test_stays_beyond_the_horizon_are_not_missed_under_a_shared_limit():
    rig = Rig(horizon_hours=3, slot_minutes=60, limit_kw=4, valid_minutes=240)
    rig.prices(*[0.5] * 6, *[0.1] * 24)
    rig.register("a", 30, 58, 11)
    rig.register("b", 30, 58, 11)
    rig.run(30)
    assert rig.drawn == approx({"a": 58, "b": 58}, abs=0.011)


def test_priority_decides_who_is_short():
    rig = Rig(limit_kw=10)
    rig.register("taxi", 2, 14, 11, priority=1)
    rig.register("a", 2, 10, 11)
    rig.register("b", 2, 10, 11)
    rig.settle()
    shortfalls = {car: held["shortfall_kwh"] for car, held in rig.retained.items()}
    assert shortfalls == approx({"taxi": 0, "a": 7, "b": 7}, abs=1e-3)
    total, page = rig.controller.views.devices(rig.now, offset=1, limit=5)
    assert (total, page[-1]["id"], page[0]["at_risk"]) == (3, "taxi", True)
    assert rig.controller.views.devices(rig.now, search="TAX")[0] == 1


def test_only_changes_and_renewals_are_published():
    rig = Rig(valid_minutes=120)
    rig.prices(0.3, 0.1, 0.2, 0.4)
    rig.register("car", 4, 11, 11)
    rig.run(0.9)
    assert len(rig.published) == 1
    rig.register("other", 4, 5, 11, arrival=rig.at(2))
    assert rig.settle() == ["other"]
    rig.run(3.9)
    assert [held["power_kw"] for car, held in rig.published if car == "car"] == [0, 11, 0, 0]


def test_renewals_are_spread_and_in_time():
    rig = Rig(replan_all_devices=0, slot_minutes=60)
    rig.prices(0.3, 0.1)
    car = {"departure": rig.at(2), "energy_kwh": 11, "power_kw": 11}
    rig.send("gateways/g/register", [car | {"id": str(index)} for index in range(1024)])
    rig.settle()
    bursts = []
    while rig.now < rig.start + 0.4 * HOUR:
        rig.drift(rig.controller.next_due(rig.now))
        assert min(seconds(held["valid_until"]) for held in rig.holding.values()) > rig.now + 400
        bursts.append(len(rig.settle()))
    assert max(bursts) == 256


def test_a_lowered_limit_is_urgent_and_reductions_go_first():
    rig = Rig(sites={"a": {"limit_kw": 11}, "b": {}}, limit_kw=12)
    rig.register("cut", 1, 11, 11, site="a", priority=1)
    rig.register("gains", 1, 11, 11, site="b")
    rig.run(0.1)
    rig.signal("sites/a/limit", [50], first=0.1)
    assert not rig.controller.plan_is_urgent
    assert rig.settle() == []
    assert "above its configured 11 kW" in rig.status()["notes"][0]
    rig.signal("sites/a/limit", [4], first=0.1)
    assert rig.controller.plan_is_urgent
    assert rig.settle() == ["cut", "gains"]
    assert [rig.retained[car]["power_kw"] for car in ("cut", "gains")] == [4, 8]


def test_a_large_fleet_plans_newcomers_around_the_rest_even_during_a_full_plan():
    rig = Rig(replan_all_devices=5, limit_kw=60)
    for index in range(30):
        rig.register(f"car{index}", 4, 4, 11)
    rig.settle()
    rig.register("first", 2, 10, 11)
    assert rig.settle() == ["first"]
    rig.drift(rig.start + 900)
    full = rig.controller.snapshot(rig.now)
    rig.register("second", 2, 10, 11)
    small = rig.controller.snapshot(rig.now)
    assert (full.full, small.full) == (True, False)
    rig.controller.adopt(small.solve(), rig.now)
    rig.publish()
    assert rig.planned_kwh("second") == approx(10, abs=1e-3)
    rig.controller.adopt(full.solve(), rig.now)
    rig.run(4)
    assert sum(rig.drawn.values()) == approx(140, abs=0.02)


def test_in_a_large_fleet_a_newcomer_can_move_its_neighbours():
    rig = Rig(replan_all_devices=2, sites={"circuit": {"limit_kw": 11}})
    rig.prices(0.1, 0.2)
    for index in range(50):
        rig.register(f"far{index}", 2, 5, 11)
    rig.register("patient", 2, 11, 11, site="circuit")
    rig.settle()
    rig.register("hurried", 1, 11, 11, site="circuit")
    assert set(rig.settle()) == {"patient", "hurried"}
    assert rig.status()["shortfall_kwh"] == 0


def test_a_plan_for_a_registration_that_has_changed_is_not_used():
    rig = Rig()
    rig.register("car", 1, 11, 11)
    job = rig.controller.snapshot(rig.now)
    rig.register("car", 1, 11, 3.7)
    rig.controller.adopt(job.solve(), rig.now)
    rig.publish()
    assert rig.published == []
    rig.settle()
    assert rig.retained["car"]["power_kw"] == 3.7


@pytest.mark.parametrize("fault", ["error", "overrun", "everything"])
def test_a_failing_solver_leaves_the_last_good_plan_and_a_safe_fallback(monkeypatch, fault):
    import gridflock

    rig, schedule = Rig(limit_kw=15), gridflock.schedule

    def failing(*args, policy, **kwargs):
        if fault == "everything" or policy.method != "fallback":
            raise RuntimeError("no luck")
        return schedule(*args, policy=policy, **kwargs)

    rig.register("old", 4, 20, 11)
    rig.settle()
    before = rig.retained["old"]
    monkeypatch.setattr(gridflock, "schedule", failing)
    rig.register("new", 4, 20, 11)
    if fault == "overrun":
        rig.controller.plan_failed(rig.controller.snapshot(rig.now), "no luck", rig.now)
    rig.settle()
    status = rig.status()
    assert (status["state"], rig.retained["old"]) == ("degraded", before)
    assert "no luck" in status["reasons"][0]
    expected = ("hold", 0, 20) if fault == "everything" else ("fallback", 10, 0)
    new = rig.retained["new"]
    assert (status["method"], new["power_kw"], new["shortfall_kwh"]) == expected
    monkeypatch.undo()
    rig.run(0.02)
    assert rig.status()["state"] == "ok"
    rig.run(4)
    assert rig.drawn == approx({"old": 20, "new": 20}, abs=1e-3)


@pytest.mark.parametrize("step_h", [-1, 0.2])
def test_a_clock_step_counts_nothing_twice(step_h):
    rig = Rig(limit_kw=20)
    rig.register("car", 4, 20, 11)
    rig.run(1)
    job = rig.controller.snapshot(rig.now) if rig.register("other", 4, 5, 11) else None
    rig.drift(rig.now + step_h * HOUR)
    rig.controller.adopt(job.solve(), rig.now)
    rig.settle()
    assert rig.view("car")["delivered_kwh"] == approx(rig.drawn["car"], abs=1e-3)
    assert 0 < seconds(rig.retained["car"]["valid_until"]) - rig.now <= 1800
    rig.run(4)
    assert rig.drawn == approx({"car": 20, "other": 5}, abs=0.011)


def test_after_a_long_outage_a_waiting_car_is_not_taken_for_full():
    rig = Rig()
    rig.prices(0.5, 0.5, 0.5, 0.1, 0.1)
    rig.register("car", 5, 20, 11)
    rig.settle()
    rig.now += 2.5 * HOUR
    rig.restart()
    rig.settle()
    assert rig.view("car")["delivered_kwh"] == 0
    assert rig.planned_kwh("car", 3) == approx(20, abs=1e-3)


def test_a_restart_stops_no_car_for_a_limit_that_falls_hours_ahead():
    rig = Rig(sites={"depot": {"limit_kw": 22}}, reaction_seconds=15, valid_minutes=600)
    for car in "ab":
        rig.register(car, 4, 44, 11, site="depot")
    rig.settle()
    rig.signal("sites/depot/limit", [11], first=2)
    rig.restart()
    repeated = rig.controller.next_setpoints(rig.now).setpoints
    assert [(each.power_kw, each.expiry_kw) for each in repeated] == [(11, 0)] * 2
    assert {each.schedule for each in repeated} == {((rig.now, rig.now + 7200 - 15, 11),)}


def test_a_restart_with_other_sites_keeps_the_sessions_and_obeys_the_new_limits():
    rig = Rig(sites={"old": {"limit_kw": 11}, "kept": {"limit_kw": 11}})
    rig.register("a", 2, 22, 11, site="old")
    rig.register("b", 2, 22, 11, site="kept")
    rig.signal("sites/old/limit", [9])
    rig.settle()
    rig.audit = lambda: None
    rig.restart(sites={"kept": {"limit_kw": 5}})
    assert rig.controller.plan_is_urgent
    rig.settle()
    assert rig.retained["b"]["power_kw"] == 5
    assert "site old is no longer configured" in rig.status()["reasons"][0]


def test_the_views_show_history_and_flexibility():
    rig = Rig(limit_kw=15)
    rig.register("tight", 2, 8, 4)
    rig.register("loose", 2, 4, 22)
    rig.run(1)
    plan = rig.controller.views.plan(rig.now)
    assert [past["fleet_kw"] for past in plan["history"]] == approx([6] * 4)
    assert [slot["fleet_kw"] for slot in plan["slots"][:5]] == approx([6] * 4 + [0])
    # The loose car can take all its 2 kWh in this slot, or none; the tight one cannot move.
    assert (rig.status()["up_kw"], rig.status()["down_kw"]) == approx((6, 2), abs=1e-4)
    rig.controller.set_reason("database", "the database is away")
    assert rig.status()["reasons"] == ["the database is away"]


def test_the_forecast_moves_a_car_ahead_of_those_to_come():
    planned = {}
    for forecast in (False, True):
        rig = Rig(forecast=forecast, slot_minutes=60, valid_minutes=6000)
        for day in range(2):
            rig.run(24 * day + 2)
            rig.register("daily", 24 * day + 4, 16, 8)
        rig.run(48)
        rig.restart()
        rig.register("car", 52, 12, 11)
        rig.settle()
        planned[forecast] = rig.planned_kwh("car", 48, 50)
    assert planned == approx({False: 6, True: 12}, abs=0.01)


def test_memory_levels_off():
    rig = Rig(slot_minutes=60, horizon_hours=4, valid_minutes=240, forecast=False)
    rig.audit = lambda: None
    sizes = []
    for hour in range(60):
        car = {"departure": rig.at(hour + 2), "energy_kwh": 5, "power_kw": 11}
        rig.send("gateways/g/register", [car | {"id": f"{hour}-{index}"} for index in range(50)])
        rig.send("gateways/g/unregister", [{"id": f"{hour - 1}-0"}])
        rig.run(hour + 1)
        table = rig.controller._table
        sizes.append((len(rig.database), len(table.stage), table.pieces._numbers.size))
    assert all(
        late <= 1.2 * max(early) for late, *early in zip(sizes[-1], *sizes[5:25], strict=True)
    )


def test_minimum_times_hold_across_plans():
    for minutes, on_until in [(0, 0.1), (20, 1 / 3)]:
        rig = Rig(min_on_minutes=minutes)
        rig.prices(0.1, 0.2, 0.2)
        rig.register("car", 3, 11, 11, min_power_kw=11)
        rig.run(0.1)
        rig.restart()
        rig.prices(0.3, 0.1, 0.2)
        rig.run(1)
        assert rig.drawn["car"] == approx(11 * on_until, abs=0.01)
        rig.run(3)
        assert rig.drawn["car"] == approx(11, abs=0.011)


def test_a_peak_that_has_been_paid_for_is_free_to_use_again():
    planned = []
    for earlier_kwh in (0, 10):
        rig = Rig(peak_price=5, slot_minutes=60)
        rig.prices(0.1, 0.1, 0.3)
        rig.register("earlier", 1, earlier_kwh, 10)
        rig.run(1)
        rig.restart()
        rig.register("car", 3, 10, 10)
        rig.settle()
        planned.append(rig.planned_kwh("car", 1, 2))
    assert planned == approx([5, 10], abs=0.01)


def test_the_ramp_limit_holds_or_the_status_says_why_not():
    rig = Rig(ramp_kw=4, slot_minutes=60, horizon_hours=4)
    rig.prices(0.3, 0.3, 0.1, 0.3)
    rig.register("car", 4, 12, 20)
    rig.run(3)
    loads = [past["fleet_kw"] for past in rig.controller.views.plan(rig.now)["history"]]
    assert max(abs(after - before) for before, after in pairwise(loads)) == approx(4, abs=0.01)
    assert rig.status()["state"] == "ok"
    rig.register("lorry", 4, 50, 50)
    rig.settle()
    assert "ramp" in rig.status()["reasons"][0]
    assert rig.retained["lorry"]["shortfall_kwh"] == 0


def test_a_method_of_the_paper_can_drive_the_controller():
    rig = Rig(method="greedy2", slot_minutes=60)
    rig.signal("signals/demand", [8, 2, 5])
    rig.register("car", 3, 9, 11)
    rig.settle()
    assert (rig.status()["method"], rig.status()["state"]) == ("greedy2", "ok")
    assert rig.planned_kwh("car", 1, 2) == approx(6, abs=0.01)


def test_in_a_large_fleet_a_distant_change_waits_for_the_renewal():
    rig = Rig(replan_all_devices=0)
    rig.prices(0.3, 0.1, 0.2)
    rig.register("car", 3, 11, 11)
    rig.settle()
    rig.prices(0.3, 0.2, 0.1)
    assert rig.settle() == []
    rig.run(0.25)
    assert rig.schedule("car") == [(2, 3, 11)]


def test_the_clock_alone_changes_no_schedule():
    rig, rng = Rig(limit_kw=70), random.Random(3)
    rig.audit = lambda: None
    rig.prices(*(rng.uniform(0.1, 0.4) for _ in range(12)))
    for index in range(40):
        rig.register(f"car{index}", rng.uniform(6, 12), rng.uniform(5, 20), 7.4)
    rig.settle()
    planned = {car: rig.planned_kwh(car, 3, 4.1) for car in rig.retained}
    rig.run(2)
    assert {car: rig.planned_kwh(car, 3, 4.1) for car in rig.retained} == planned


@pytest.mark.parametrize("arrival_h", [0, 0.24])
@pytest.mark.parametrize("stay_h", [8.02, 30.1])
def test_a_lone_car_draws_evenly_whenever_it_comes_and_goes(arrival_h, stay_h):
    rig = Rig()
    rig.register("car", arrival_h + stay_h, 30, 11, arrival=rig.at(arrival_h))
    rig.run(1)
    ((start, end, power_kw),) = rig.schedule("car")
    assert (start, end, power_kw) == approx((arrival_h, arrival_h + stay_h, 30 / stay_h), abs=1e-4)


@pytest.mark.parametrize("topic", ["signals/demand", "sites/feeder/demand"])
@pytest.mark.parametrize("solving", [False, True])
def test_a_large_fleet_sheds_load_before_it_is_planned_again(topic, solving):
    rig = Rig(limit_kw=100, sites={"feeder": {"limit_kw": 100}}, replan_all_devices=3)
    rig.prices(0.1, 0.2, 0.3, 0.4)
    for car in range(10):
        rig.register(f"car{car}", 4, 30, 10, site="feeder", min_power_kw=4, priority=car)
    rig.settle()
    rig.signal("signals/carbon", [100])
    job = rig.controller.snapshot(rig.now) if solving else None
    rig.signal(topic, [55, 0, 0, 0])
    rig.publish()
    assert [rig.retained[f"car{car}"]["power_kw"] for car in range(10)] == [4] * 9 + [9]
    if job:
        rig.controller.adopt(job.solve(), rig.now)
        rig.publish()
        assert sum(setpoint["power_kw"] for setpoint in rig.retained.values()) <= 45
    rig.run(1)
    assert 40 <= sum(rig.drawn.values()) <= 45.001
    rig.run(4)
    assert list(rig.drawn.values()) == approx([30] * 10, abs=0.011)


def test_a_car_that_leaves_early_in_a_slot_causes_no_burst():
    rig = Rig(slot_minutes=60)
    rig.register("early", 1.1, 2.2, 11)
    rig.register("late", 3, 3.8, 11)
    rig.settle()
    powers = [power for car in ("early", "late") for _, _, power in rig.schedule(car)]
    assert powers == approx([2, 2], abs=0.01)

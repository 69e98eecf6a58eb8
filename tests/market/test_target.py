"""Following a target, the fleet's limit as a signal, withdrawing, and history."""

import numpy as np
import pytest
from pytest import approx

from control.rig import Rig
from market.reference import HOURS, Case, Lp, at, hours_of

CLOSE = {"abs": 5e-3}
WITHDRAW = {"withdraw": True}


def hourly_kwh(rig, hours):
    rig.controller.republish_all(rig.now)  # A large fleet keeps later changes for a renewal.
    rig.settle()
    each = [[rig.planned_kwh(car, hour, hour + 1) for car in rig.retained] for hour in range(hours)]
    return approx(np.sum(each, axis=1).tolist(), **CLOSE)


@pytest.mark.parametrize("seed", range(16))
def test_no_plan_is_nearer_to_the_target_and_no_car_gets_less(seed):
    """The optimum of least squares is the plan that no other improves on along its gradient."""
    margin = ["auto", 0, 90, 30][seed % 4]
    settings = {"departure_margin_minutes": margin, "reaction_seconds": 0}
    settings |= {"billed": seed % 5 == 4}
    case = Case(seed, priced=seed % 3 > 0, replan_all_devices=2000 * (seed < 8), **settings)
    stored = sum(case.planned_kwh(0, HOURS, [name]) for name in case.cars)
    target = case.random.uniform(0, stored / 3, HOURS).round(1)
    target[case.random.random(HOURS) < 0.3] = np.nan
    case.signal("signals/target", target)
    case.advance(0)
    assert case.planned_kwh(0, HOURS) == approx(stored, abs=0.02)
    slots = np.array([hours_of(slot) for slot in case.daemon.constraints(at(0))["band"]])
    slots = slots[slots[:, 0] < HOURS]
    planned_kwh, hours = np.array([case.planned_kwh(*slot) for slot in slots]), np.diff(slots)[:, 0]
    off_kw = np.nan_to_num(planned_kwh / hours - target[slots[:, 0].astype(int)])
    lp = Lp(case, slots[:, 1])
    best = lp.least(lp.row(off_kw @ [lp.inside(*slot) for slot in slots]))
    assert off_kw @ planned_kwh <= best + 0.02 + 2e-3 * abs(best)
    status = case.daemon.status(at(0))
    assert status["target_deviation_kwh"] == approx(abs(off_kw) @ hours, abs=0.05)


def test_a_reduction_that_was_quoted_is_held_at_the_quoted_cost():
    rig = Rig(sites={"depot": {"limit_kw": 10}}, reaction_seconds=0)
    rig.prices(0.1, 0.2, 0.5)
    for van in "ab":
        rig.register(van, 3, 11, 11, site="depot")
    rig.settle()
    quote, before = rig.daemon.flexibility(rig.now, at(1), at(2)), rig.cost(0.1, 0.2, 0.5)
    rig.signal("signals/target", [10 - quote["down_kw"]], first=1)
    rig.settle()
    assert hourly_kwh(rig, 3) == [10, 2, 10]
    assert rig.cost(0.1, 0.2, 0.5) - before == approx(quote["down_cost"], **CLOSE)
    assert rig.status()["target_deviation_kwh"] == approx(0, **CLOSE)


def test_a_margin_gives_way_only_to_a_target_that_needs_it():
    rig = Rig(departure_margin_minutes=120)
    rig.prices(0.4, 0.3, 0.2, 0.1)
    rig.register("car", 4, 12, 10)
    rig.signal("signals/target", [7])
    rig.settle()
    assert hourly_kwh(rig, 4) == [7, 5, 0, 0]
    rig.signal("signals/target", [0, 0, 8])
    rig.settle()
    assert hourly_kwh(rig, 4) == [0, 0, 8, 4]


def test_only_the_car_and_the_energy_that_a_target_needs_go_past_a_margin():
    rig = Rig(departure_margin_minutes=120)
    rig.prices(0.5, 0.5, 0.5, 0.5, 0.4, 0.3, 0.2, 0.1)
    rig.register("needed", 4, 12, 10)
    rig.register("other", 8, 10, 10, arrival=rig.at(4))
    rig.signal("signals/target", [3], first=2)
    rig.settle()
    assert rig.planned_kwh("needed", 0, 2) == approx(9, **CLOSE)
    assert rig.planned_kwh("needed", 2, 3) == approx(3, **CLOSE)
    assert rig.planned_kwh("other", 5, 6) == approx(10, **CLOSE)


def test_a_car_is_not_left_short_for_a_target_and_the_status_says_so():
    rig = Rig()
    rig.register("car", 2, 16, 10)
    rig.signal("signals/target", [1, 1])
    rig.settle()
    status = rig.status()
    assert hourly_kwh(rig, 2) == [8, 8]
    assert (status["state"], status["shortfall_kwh"], status["target_kw"]) == ("ok", 0, 1)
    assert status["target_deviation_kwh"] == approx(14, **CLOSE)
    assert any("14.0 kWh off the target" in note for note in status["notes"])


def test_a_large_fleet_fits_a_newcomer_into_the_target_and_makes_room_if_it_must():
    rig = Rig(replan_all_devices=0)
    rig.prices(0.1, 0.2, 0.3, 0.4)
    rig.signal("signals/target", [30, 40])
    for number in range(100):
        rig.register(f"car-{number}", 4, 1, 11)
    rig.settle()
    rig.register("patient", 4, 2, 11)
    assert rig.settle() == ["patient"]
    assert hourly_kwh(rig, 3) == [30, 40, 32]
    rig.register("hurried", 1, 10, 11)
    rig.settle()
    assert hourly_kwh(rig, 3) == [30, 40, 42]
    rig.send("devices/hurried/unregister", {})
    rig.settle()
    assert hourly_kwh(rig, 3) == [30, 40, 32]


def test_history_compares_the_target_with_the_meters_and_survives_a_restart():
    rig = Rig()
    rig.register("car", 30, 200, 11)
    rig.signal("signals/target", [8])
    rig.signal("signals/limit", [9.5])
    rig.meter("car", 0)
    rig.run(1.5, 60, lambda: rig.meter("car", rig.drawn["car"] * 0.97))
    history = rig.controller.views.plan(rig.now)["history"]
    assert [past["target_kw"] for past in history] == [8] * 4 + [None] * 2
    assert [past["limit_kw"] for past in history] == [9.5] * 4 + [None] * 2
    for past in history[:4]:
        assert past["deviation_kw"] == approx(past["measured_kw"] - 8, abs=1e-5) != 0
    rig.restart()
    assert rig.controller.views.plan(rig.now)["history"] == history
    rig.run(26)
    rig.restart()
    assert len(rig.controller.views.plan(rig.now)["history"]) == 96
    assert sum(kind == "slot" for kind, _ in rig.database) == 96


@pytest.mark.parametrize("configured", [None, 15])
def test_a_limit_on_total_load_acts_at_once_and_is_stored(configured):
    rig = Rig(limit_kw=configured, sites={"depot": {"demand_kw": 1}}, reaction_seconds=0)
    rig.signal("signals/demand", [2] * 9)
    rig.register("a", 4, 22, 11, site="depot")
    rig.register("b", 4, 10, 11)
    rig.run(0.1)
    rig.signal("signals/limit", [7, 99])
    rig.settle()
    assert sum(rig.retained[car]["power_kw"] for car in "ab") == approx(4, **CLOSE)
    rig.restart()
    rig.settle()
    slots = rig.controller.views.plan(rig.now)["slots"]
    assert [slot["limit_kw"] for slot in slots[3:9:4]] == [7, configured or 99]
    assert sum(rig.planned_kwh(car, 0.5, 1) for car in "ab") == approx(2, **CLOSE)
    assert rig.status()["shortfall_kwh"] == 0
    rig.signal("signals/limit", [-1])
    assert "negative" in rig.status()["last_rejection"]["reason"]


SIGNALS = {
    "signals/price": [0.4, 0.1, 0.2, 0.3],
    "signals/carbon": [400, 100, 200, 300],
    "signals/demand": [6, 0, 0, 0],
    "signals/limit": [1, 1, 20, 20],
    "signals/target": [1, 1],
    "sites/depot/limit": [1, 1],
    "sites/depot/demand": [6, 0, 0, 0],
    "sites/depot/price": [0.4, 0.1, 0.2, 0.3],
}


@pytest.mark.parametrize("topic", SIGNALS)
def test_a_signal_that_is_withdrawn_leaves_no_trace(topic):
    rig = Rig(sites={"depot": {}}, carbon_price_per_kg=1, reaction_seconds=0)
    rig.register("car", 4, 12, 11, site="depot")
    rig.signal(topic, SIGNALS[topic])
    rig.settle()
    assert hourly_kwh(rig, 4) != [3] * 4
    rig.send(topic, WITHDRAW)
    for _ in range(2):
        rig.settle()
        status = rig.status()
        assert hourly_kwh(rig, 4) == [3] * 4
        assert (status["state"], status["rejected"], status["objective"]) == ("ok", 0, "flat")
        assert not [key for kind, key in rig.database if kind == "signal"]
        rig.restart()


def test_a_signal_is_withdrawn_from_a_time_on():
    rig = Rig(reaction_seconds=0)
    rig.register("car", 4, 10, 11)
    rig.signal("signals/limit", [1], each=4)
    rig.send("signals/limit", WITHDRAW | {"from": rig.at(2)})
    rig.restart()
    rig.settle()
    assert hourly_kwh(rig, 4) == [1, 1, 4, 4]


@pytest.mark.parametrize(
    ("payload", "retained", "reason"),
    [
        (b"", False, None),
        ([], False, None),
        (WITHDRAW, True, None),
        ({"withdraw": False}, False, "withdraw: must be true"),
        (WITHDRAW | {"from": "tomorrow"}, False, "from: must be an RFC 3339 time"),
        (WITHDRAW | {"form": "2026-05-04T12:00:00Z"}, False, ""),
    ],
)
def test_nothing_else_withdraws_a_limit(payload, retained, reason):
    rig = Rig(reaction_seconds=0)
    rig.register("car", 2, 10, 11)
    rig.signal("signals/limit", [1])
    rig.send("signals/limit", payload, retained=retained)
    rig.settle()
    assert hourly_kwh(rig, 2) == [1, 9]
    last = rig.status()["last_rejection"]
    assert last is None if reason is None else reason in last["reason"]


def test_a_repeat_of_a_retained_target_only_fills_gaps():
    rig = Rig()
    rig.register("car", 3, 10, 11)
    rig.signal("signals/target", [1])
    rig.send("signals/target", [{"start": rig.at(0), "end": rig.at(2), "value": 2}], retained=True)
    rig.settle()
    assert hourly_kwh(rig, 3) == [1, 2, 7]


def evening(rig, day):
    """Two cars at the start, and four more two hours later. Returns the energy until then."""
    for hours, cars in ((0, "ab"), (2, "cdef")):
        rig.run(24 * day + hours)
        for car in cars:
            rig.register(f"{car}{day}", 24 * day + 4, 10, 11)
    rig.run(24 * day + 4)
    until = rig.start + (24 * day + 2) * 3600
    draws = [draw for draw in rig.draws if draw[0][1:] == str(day)]
    return sum(kw * max(min(end, until) - start, 0) for _, start, end, kw in draws) / 3600


@pytest.mark.parametrize("signalled", [False, True])
def test_the_forecast_leaves_a_limits_cheap_hours_to_cars_to_come(signalled):
    rig = Rig(limit_kw=None if signalled else 20, slot_minutes=60)
    rig.signal("signals/limit", [20 if signalled else 99], each=100)
    rig.prices(*[0.3, 0.3, 0.1, 0.1, *[0.5] * 20] * 5)
    for day in range(3):
        evening(rig, day)
    assert evening(rig, 3) == approx(20, abs=2)


@pytest.mark.parametrize(("forecast", "early_kwh"), [(True, 20), (False, 0)])
def test_the_forecast_leaves_the_later_part_of_a_target_to_cars_to_come(forecast, early_kwh):
    rig = Rig(forecast=forecast, slot_minutes=60, reaction_seconds=0)
    for day in range(3):
        evening(rig, day)
    rig.signal("signals/target", [10, 10, 20, 20], first=72)
    assert evening(rig, 3) == approx(early_kwh, abs=2)

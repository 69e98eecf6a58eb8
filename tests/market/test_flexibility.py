"""The constraints and the flexibility, through Simulation."""

from itertools import pairwise

import numpy as np
import pytest
from pytest import approx

from control.rig import Rig
from gridflockd.control.views import market
from market.reference import HOURS, Case, Lp, at, hours_of

CLOSE = {"abs": 2e-3}
SETTINGS = [
    {},
    {"departure_margin_minutes": 0, "reaction_seconds": 0},
    {"departure_margin_minutes": 90, "priced": False},
    {"limited": False},
    {"replan_all_devices": 0, "peak_price": 1, "min_on_minutes": 10},
    {"billed": True},
]


def case_of(seed):
    case = Case(seed, **SETTINGS[seed % len(SETTINGS)])
    if seed % 2:
        case.advance(round(case.random.uniform(0, 2), 3))
    return case


def slot_edges(case, start, end):
    """Of the plan's slots, between two times."""
    ends = np.array([hours_of(slot)[1] for slot in case.daemon.constraints(at(case.now))["band"]])
    return np.array([start, *ends[(ends > start + 1e-9) & (ends < end - 1e-9)], end])


@pytest.mark.parametrize("seed", range(18))
def test_flexibility_is_that_of_the_per_device_lp(seed):
    case = case_of(seed)
    for length in (0.3, 1, 3):
        start = round(case.random.uniform(case.now, HOURS - length - 1), 3)
        start = np.ceil(start) if length == 1 else start
        end, edges = start + length, slot_edges(case, start, start + length)
        found = case.daemon.flexibility(at(case.now), at(start), at(end))
        assert found["planned_kwh"] == approx(case.planned_kwh(start, end), **CLOSE)
        least, most = Lp(case, edges).range_kwh((start, end))
        assert (found["min_kwh"], found["max_kwh"]) == approx((least, most), **CLOSE)
        for way, sign in (("down", -1), ("up", 1)):
            power_kw, cost = Lp(case, edges).turn(edges, sign)
            assert found[f"{way}_kw"] == approx(power_kw, abs=0.01)
            if not case.priced:
                assert found[f"{way}_cost"] is None
            elif power_kw > 0.01:
                assert found[f"{way}_cost"] == approx(cost, abs=0.01)
    status, edges = case.daemon.status(at(case.now)), slot_edges(case, case.now, case.now + 0.25)
    turns = [Lp(case, edges).turn(edges, sign)[0] for sign in (-1, 1)]
    assert [status["down_kw"], status["up_kw"]] == approx(turns, abs=0.01)


@pytest.mark.parametrize("seed", range(30, 42))
def test_each_constraint_and_the_band_are_those_of_the_lp(seed):
    case = case_of(seed)
    view = case.daemon.constraints(at(case.now))
    lp = Lp(case, slot_edges(case, case.now, HOURS))
    sets = [list(map(hours_of, each["intervals"])) for each in view["constraints"]]
    members = [sum(lp.inside(*span) for span in spans) for spans in sets]
    assert all((small <= large).all() for small, large in pairwise(members))
    assert sets[-1] == [approx((case.now, hours_of(view["band"][-1])[1]))]
    for index in {*case.random.integers(len(sets), size=6), len(sets) - 1}:
        most = view["constraints"][index]["energy_kwh"]
        assert most == approx(lp.range_kwh(*sets[index])[1], **CLOSE)
        if SETTINGS[seed % len(SETTINGS)].get("departure_margin_minutes") == 0 and not case.now:
            assert sum(case.planned_kwh(*span) for span in sets[index]) == approx(most, **CLOSE)
    for slot in view["band"][:30:5]:
        span = case.now, hours_of(slot)[1]
        assert (slot["min_kwh"], slot["max_kwh"]) == approx(lp.range_kwh(span), **CLOSE)
        assert slot["planned_kwh"] == approx(case.planned_kwh(*span), **CLOSE)


@pytest.mark.parametrize("seed", [5, 19, 33, 40])
def test_under_limits_on_lines_no_answer_is_beyond_the_lp_or_far_inside_it(seed):
    case = Case(seed, lines=True)
    lp, slack_kwh = Lp(case, [1.3, 3.7]), 0.01 * case.planned_kwh(0, HOURS)
    found, (least, most) = (
        case.daemon.flexibility(at(0), at(1.3), at(3.7)),
        lp.range_kwh((1.3, 3.7)),
    )
    unused = [found["min_kwh"] - least, most - found["max_kwh"]]
    lp = Lp(case, slot_edges(case, 0, HOURS))
    for each in case.daemon.constraints(at(0))["constraints"][::2]:
        unused.append(lp.range_kwh(*map(hours_of, each["intervals"]))[1] - each["energy_kwh"])
    print(f"at most {max(unused) / slack_kwh:.2f}% of the fleet's energy is not offered")
    assert -2e-3 <= min(unused) <= max(unused) <= slack_kwh


def energies(rig, start, end):
    found = rig.daemon.flexibility(rig.now, at(start), at(end))
    return approx((found["min_kwh"], found["planned_kwh"], found["max_kwh"]), **CLOSE)


def test_a_depot_that_can_be_checked_by_hand():
    rig = Rig(sites={"depot": {"limit_kw": 10}}, reaction_seconds=0)
    rig.prices(0.1, 0.2, 0.5)
    for van in "ab":
        rig.register(van, 3, 8, 11, site="depot")
    rig.settle()
    found = rig.daemon.flexibility(rig.now, at(1), at(2))
    assert energies(rig, 1, 2) == (0, 6, 10)
    assert (found["down_kw"], found["down_cost"]) == approx((6, 6 * 0.3), **CLOSE)
    assert (found["up_kw"], found["up_cost"]) == approx((4, 4 * 0.1), **CLOSE)
    assert energies(rig, 0, 2) == (6, 16, 16)


def test_a_margin_and_preheating_give_way_but_a_reserve_does_not():
    rig = Rig(departure_margin_minutes=120)
    rig.prices(0.4, 0.3, 0.2, 0.1)
    rig.register("car", 4, 15, 10, reserve_kwh=5, precondition_minutes=30)
    rig.settle()
    assert energies(rig, 0, 1) == (5, 5, 10)
    assert energies(rig, 0, 0.5) == (5, 5, 5)
    assert energies(rig, 2, 4) == (0, 0, 10)


@pytest.mark.parametrize("site", ["depot", None])
def test_a_silent_device_is_counted_but_cannot_move(site):
    rig = Rig(sites={"depot": {"limit_kw": 12}}, reaction_seconds=0)
    rig.register("quiet", 4, 20, 10, site=site)
    rig.settle()
    rig.meter("quiet", 0)
    rig.run(1)
    rig.register("other", 4, 3, 11, site="depot")
    rig.settle()
    assert rig.view("quiet")["state"] == "silent"
    held_kwh = rig.controller.views.plan(rig.now)["slots"][0]["fleet_kw"] / 4
    fixed_kwh = held_kwh - rig.planned_kwh("other", 1, 1.25)
    assert fixed_kwh > 0.5
    assert energies(rig, 1, 1.25) == (fixed_kwh, held_kwh, 3 if site else fixed_kwh + 2.75)
    assert rig.daemon.constraints(rig.now)["band"][0]["min_kwh"] == approx(fixed_kwh, **CLOSE)


def test_times_outside_the_plan():
    rig = Rig()
    assert energies(rig, 0, 1) == (0, 0, 0)
    assert [each["energy_kwh"] for each in rig.daemon.constraints(rig.now)["constraints"]] == [0]
    rig.register("car", 2, 10, 11)
    rig.run(1)
    assert energies(rig, -5, 9000) == (5, 5, 5)
    assert energies(rig, 500, 501) == (0, 0, 0)
    assert hours_of(rig.daemon.flexibility(rig.now)) == (1, 2)
    for start, end in ((0, 1), (3, 2), (2, 2), (2, np.nan), (np.inf, np.inf)):
        with pytest.raises(ValueError, match=r"^(end|start): must"):
            rig.daemon.flexibility(rig.now, rig.start + 3600 * start, rig.start + 3600 * end)


def test_asking_changes_nothing():
    asked, left = Case(7), Case(7)
    for hours in (0.1, 0.5, 1.3):
        asked.daemon.constraints(at(hours))
        asked.daemon.flexibility(at(hours), at(2), at(3))
        asked.daemon.status(at(hours))
        asked.advance(hours)
        left.advance(hours)
        assert asked.held == left.held


def test_a_chain_that_is_too_long_is_thinned(monkeypatch):
    case = Case(3)
    whole = case.daemon.constraints(at(0))["constraints"]
    monkeypatch.setattr(market, "MOST_INTERVALS", 20)
    view = case.daemon.constraints(at(0))
    assert 0 < view["left_out"] == len(whole) - len(view["constraints"])
    assert view["constraints"] == [each for each in whole if each in view["constraints"]]
    assert view["constraints"][-1] == whole[-1]

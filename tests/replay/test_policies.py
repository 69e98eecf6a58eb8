"""The policies that Gridflock is compared with, and the figures that compare them."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from gridflockd.offline.hindsight import plan_whole
from gridflockd.offline.score import score
from gridflockd.replay import policies
from gridflockd.replay.live import run_controller

TWO_CARS = [(0, 3, 25, 10), (0, 2, 5, 10)]
SITES = {
    "feeder": {"limit_kw": 16, "demand_kw": 2},
    "garage": {"limit_kw": 8, "parent": "feeder"},
}


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        (policies.uncontrolled, [(0, 0, 2.5, 10), (1, 0, 0.5, 10)]),
        (policies.equal_sharing, [(0, 0, 1, 5), (0, 1, 3, 10), (1, 0, 1, 5)]),
        (policies.earliest_deadline, [(0, 0.5, 3, 10), (1, 0, 0.5, 10)]),
    ],
)
def test_each_policy_on_a_shared_circuit(make_case, stretches, policy, expected):
    assert stretches(policy(make_case(TWO_CARS, limit_kw=10))) == expected


def test_least_laxity_serves_the_car_with_least_time_to_spare(make_case, stretches):
    case = make_case([(0, 3, 25, 10), (0, 1.75, 5, 10)], limit_kw=10, slot_minutes=60)
    expected = [(0, 0, 1, 10), (0, 1.5, 3, 10), (1, 1, 1.5, 10)]
    assert stretches(policies.least_laxity(case)) == expected


def test_sharing_passes_on_what_a_small_car_or_a_small_circuit_cannot_take(make_case, stretches):
    cars = [(0, 1, 99, 2), (0, 1, 99, 22), *[(0, 1, 99, 22, 0, "garage")] * 2]
    shared = policies.equal_sharing(make_case(cars, limit_kw=25, sites=SITES))
    assert [power_kw for *_, power_kw in stretches(shared)] == [2, 13, 4, 4]


def test_cars_on_their_own_crowd_into_the_cheapest_hour(make_case, stretches):
    cars, signals = [(0, 3, 15, 10), (0, 3, 10, 10)], {"price": [0.2, 0.1, 0.3]}
    free = policies.cheapest_slots(make_case(cars, signals))
    assert stretches(free) == [(0, 0, 0.5, 10), (0, 1, 2, 10), (1, 1, 2, 10)]
    case = make_case(cars, signals, limit_kw=10)
    held_back = score(case, policies.cheapest_slots(case))
    assert (held_back.peak_kw, held_back.shortfall_kwh) == pytest.approx((10, 0))
    assert held_back.cost == pytest.approx(5 * 0.2 + 10 * 0.1 + 10 * 0.3)


def test_the_figures_of_a_small_case(make_case):
    signals = {"price": [0.3, -0.1], "demand": [4, 1], "carbon": [100, 400]}
    case = make_case([(0, 2, 15, 10), (0.5, 1, 9, 6)], signals, limit_kw=15, slot_minutes=60)
    assert score(case, policies.uncontrolled(case)).as_json() == pytest.approx(
        {
            "requested_kwh": 24,
            "delivered_kwh": 18,
            "shortfall_kwh": 6,
            "cost": 13 * 0.3 - 5 * 0.1,
            "peak_kw": 20,
            "peak_slot_kw": 17,
            "carbon_kg": 1.3 + 2,
            "sessions_short": 1,
            "starts": 2,
            "over_limit_hours": 0.5,
            "squared_load": (14**2 + 20**2 + 11**2 + 1**2) / 2,
        }
    )


def test_time_over_a_parent_sites_limit_is_counted(make_case):
    case = make_case([(0, 2, 7, 7, 0, "garage"), (0.75, 2, 11, 11, 0, "feeder")], sites=SITES)
    assert score(case, policies.uncontrolled(case)).over_limit_hours == pytest.approx(0.25)


@settings(max_examples=15, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32), least_kw=st.sampled_from([0, 1.38, 3.7]))
def test_every_controlled_policy_keeps_windows_ranges_and_limits(make_case, seed, least_kw):
    rng = np.random.default_rng(seed)
    cars = [
        (
            start,
            start + rng.uniform(0.1, 6),
            rng.uniform(0, 30),
            rng.choice([3.7, 11]),
            least_kw,
            site,
        )
        for start, site in zip(
            rng.uniform(0, 6, 8), rng.choice(["", *SITES], 8).tolist(), strict=True
        )
    ]
    signals = {"price": rng.normal(0.2, 0.2, 12), "demand": rng.uniform(-5, 22, 12).round(2)}
    case = make_case(cars, signals, limit_kw=22, sites=SITES, slot_minutes=30)
    log, best = case.sessions, plan_whole(case).charging
    rules = (policies.equal_sharing, policies.earliest_deadline, policies.least_laxity)
    others = [rule(case) for rule in (*rules, policies.cheapest_slots)]
    live = run_controller(case).charging
    for charging in (best, live, *others):
        car, start_s, end_s, power_kw = charging
        assert ((start_s >= log.arrival_s[car]) & (end_s <= log.departure_s[car])).all()
        assert ((power_kw >= least_kw - 1e-9) & (power_kw <= log.power_kw[car] + 1e-9)).all()
        last_minute_kwh = log.power_kw / 60 * (charging is live)
        assert (charging.drawn_kwh(len(log)) <= log.energy_kwh + last_minute_kwh + 1e-3).all()
        result = score(case, charging)
        assert result.over_limit_hours == 0
        if not least_kw:
            assert result.delivered_kwh <= score(case, best).delivered_kwh + 1e-2

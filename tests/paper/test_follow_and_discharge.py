import cvxpy as cp
import numpy as np
import pytest

from gridflock import Fleet, follow, solve, solve_discharge
from paper.reference import in_order, random_case


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("allow_shortfall", [False, True])
def test_follow_gives_schedules_or_a_true_obstacle(seed, allow_shortfall):
    devices, arguments = random_case(seed, most_slots=16)
    random, hours = np.random.default_rng(seed), devices.hours
    slots = len(arguments["demand_kw"])
    one, other = (solve(devices.fleet, random.uniform(0, 99, slots), hours) for _ in range(2))
    share, scale = random.choice([0.5, 1, 1.3]), random.choice([1, 1, 0.9, 1.1])
    profile = (share * one.aggregate_kw + (1 - share) * other.aggregate_kw).clip(0) * scale

    answer = follow(devices.fleet, profile, hours, allow_shortfall=allow_shortfall)
    devices.assert_delivers(answer.plan)
    blocking, total = answer.blocking_slots, devices.deliverable_kwh.sum()
    if answer:
        assert not len(blocking)
        np.testing.assert_allclose(answer.plan.device_kw().sum(axis=0), profile, atol=1e-6)
        assert allow_shortfall or profile.sum() * hours == pytest.approx(total)
        return
    assert answer.asked_kwh == pytest.approx(profile[blocking].sum() * hours)
    if answer.asked_kwh > answer.bound_kwh:
        bound = devices.absorbable_kwh(blocking)
    else:
        assert not allow_shortfall
        bound = total - devices.absorbable_kwh(np.setdiff1d(np.arange(slots), blocking))
    assert answer.bound_kwh == pytest.approx(bound, abs=1e-9)
    assert abs(answer.asked_kwh - bound) > 1e-7


def test_slots_that_each_fit_can_fail_together():
    fleet = Fleet(arrival_h=[0, 1], departure_h=[3, 2], energy_kwh=5, power_kw=5)
    answer = follow(fleet, [4, 2, 4], 1.0)
    assert not answer.possible
    assert (answer.blocking_slots.tolist(), answer.asked_kwh, answer.bound_kwh) == ([0, 2], 8, 5)


def test_an_empty_fleet_follows_only_zero():
    assert follow(Fleet([], [], [], []), [0, 0])
    assert follow(Fleet([], [], [], []), [0, 1]).blocking_slots.tolist() == [1]


@pytest.mark.parametrize("profile", [[1, -1], [np.nan], [], 3])
def test_a_bad_profile_is_named(profile):
    with pytest.raises(ValueError, match="profile_kw"):
        follow(Fleet(0, 1, 1, 1), profile)


@pytest.mark.parametrize("seed", range(25))
def test_discharge_agrees_with_the_per_device_problem(seed):
    devices, arguments = random_case(seed, most_slots=16)
    demand, price, export = arguments["demand_kw"] + 4, arguments["price"], 3 * (seed % 3 == 0)
    result = solve_discharge(devices.fleet, demand, devices.hours, price, export_kw=export)
    devices.assert_schedules(result.device_kw(), result.aggregate_kw, result.remaining_kwh)
    np.testing.assert_array_equal(result.setpoints_kw(0), result.device_kw()[:, 0])
    np.testing.assert_allclose(
        result.uncovered_kw, (demand - result.aggregate_kw).clip(0), atol=1e-8
    )

    def aims(output):
        bill = [] if price is None else [-price @ output]
        return [-cp.sum(output), *bill, cp.sum_squares(demand - output)]

    output, constraints = devices.model()
    best = in_order(aims(output), [*constraints, output <= (demand + export).clip(0)])
    reached = [aim.value for aim in aims(cp.Constant(result.aggregate_kw))]
    np.testing.assert_allclose(reached, best, rtol=1e-6, atol=1e-5)


def test_discharge_keeps_what_is_not_needed():
    result = solve_discharge(Fleet(0, 3, [10, 10], 5), [2, 14, -3], 1.0)
    np.testing.assert_allclose(result.aggregate_kw, [2, 10, 0])
    np.testing.assert_allclose(result.uncovered_kw, [0, 4, 0])
    np.testing.assert_allclose(result.remaining_kwh, [4, 4])

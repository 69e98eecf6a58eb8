"""Batteries in `solve` and `schedule`, against a per-device model in cvxpy."""

from dataclasses import replace

import numpy as np
import pytest

from gridflock import (
    Batteries,
    Devices,
    Fleet,
    Horizon,
    PlanError,
    Policy,
    Running,
    Segments,
    Site,
    schedule,
    solve,
)
from sites.reference import (
    Case,
    Model,
    assert_batteries_follow,
    assert_executable,
    garage,
    random_batteries,
    with_batteries,
    with_site,
)

NO_CARS = Fleet([], [], [], [])


def battery(**changes):
    terms = {"stored_kwh": 5, "min_kwh": 1, "max_kwh": 10, "target_kwh": 5, "efficiency": 0.9}
    return Batteries(0, np.inf, **{"charge_kw": 4, "discharge_kw": 4, **terms, **changes})


def by_solve(batteries, demand, price=None, limit=None, fleet=NO_CARS, **more):
    return solve(fleet, demand, 1.0, price, limit, batteries=batteries, **more)


def by_schedule(batteries, demand, price=None, limit=None, fleet=NO_CARS, peak_price=None, **more):
    horizon = Horizon(range(len(demand) + 1), demand, limit, price, **more)
    return schedule(fleet, horizon, batteries=batteries, policy=Policy(peak_price=peak_price))


both = pytest.mark.parametrize("plan", [by_solve, by_schedule])


@both
@pytest.mark.parametrize(
    ("changes", "terms", "power"),
    [
        ({}, {"price": [0.1, 0.3]}, [4, -3.24]),
        ({}, {"price": [0.1, 0.12]}, [0, 0]),
        ({"wear_per_kwh": 0.2}, {"price": [0.1, 0.3]}, [0, 0]),
        ({"target_kwh": 0}, {"price": [0.1, 0.11]}, [0, -3.6]),
        ({"target_kwh": 0, "end_value_per_kwh": 0.1}, {"price": [0.1, 0.11]}, [0, 0]),
        ({}, {"price": [0.1, 0.3], "limit": 3}, [2, -1.62]),
        ({}, {"price": [0.1, 0.3], "export_limit_kw": 0.62}, [2, -1.62]),
        ({}, {"price": [0.1, 0.3], "export_price": 0.05}, [1 / 0.81, -1]),
        ({}, {"price": [0.2, 0.2], "export_price": [0, 0.45]}, [4, -3.24]),
        ({}, {"price": [0.1, 0.3], "peak_price": 1}, [0, 0]),
        ({"stored_kwh": 10}, {"price": [-0.1, -0.1]}, [-3.24, 4]),
        ({"stored_kwh": 0, "min_kwh": 4.5, "target_kwh": 0}, {"price": [0.9, 0.1]}, [4, 1]),
        ({"stored_kwh": 0, "min_kwh": 4.5}, {"price": [0.9, 0.1], "limit": 3}, [2, 2]),
        ({"stored_kwh": 15, "target_kwh": 10}, {"price": [-0.1, 0.9]}, [-4, -0.5]),
    ],
)
def test_two_hours_by_hand(plan, changes, terms, power):
    assert plan(battery(**changes), [1, 1], **terms).battery_kw()[0] == pytest.approx(
        power, abs=1e-5
    )


@both
def test_a_target_out_of_reach_is_a_shortfall(plan):
    result = plan(battery(stored_kwh=1, target_kwh=[12, 3]), [0, 0], [0.3, 0.1])
    assert result.battery_shortfall_kwh == pytest.approx([12 - 1 - 7.2, 0])


@both
def test_a_battery_flattens_the_load_and_has_two_thresholds(plan):
    result = plan(battery(efficiency=1), [1, 7, 1, 7])
    assert result.aggregate_kw == pytest.approx([3, -3, 3, -3], abs=1e-4)
    low, high = plan(battery(), [0] * 4, [0.12, 0.1, 0.4, 0.15]).battery_thresholds[0]
    assert low == pytest.approx(0.12)
    assert high == pytest.approx(low / 0.81)


@both
def test_a_battery_lets_a_car_charge_above_the_limit_and_shaves_an_overload(plan):
    result = plan(battery(target_kwh=1, efficiency=1), [0, 0], [0.1, 0.2], 3, Fleet(0, 1, 7, 11))
    assert result.shortfall_kwh == pytest.approx([0], abs=1e-6)
    assert plan(battery(), [5, 0], [0.1, 0.9], 3).battery_kw()[0, 0] == pytest.approx(-2)


def test_a_battery_makes_room_for_a_minimum_power():
    horizon, devices = Horizon(range(5), limit_kw=3), Devices(min_power_kw=4.14)
    result = schedule(
        Fleet(0, 4, 10, 11), horizon, devices=devices, batteries=battery(target_kwh=1)
    )
    assert result.shortfall_kwh == pytest.approx([0], abs=0.01)


def test_the_fallback_only_charges():
    horizon, policy = Horizon(range(3), price=[0.3, 0.1]), Policy(method="fallback")
    result = schedule(NO_CARS, horizon, policy=policy, batteries=battery(target_kwh=[5.9, 2]))
    assert result.battery_kw() == pytest.approx(np.array([[1, 0], [0, 0]]))
    assert result.gap > 0.1


def fleet_case(seed, size, slots=24):
    """Cars and batteries with no sites. The seed chooses the objective and the limits."""
    rng = np.random.default_rng(seed)
    cars, span = int(rng.integers(0, size)), slots / 2
    arrival = rng.uniform(0, span / 2, cars)
    stay = rng.uniform(1, span / 2, cars)
    price = [None, rng.uniform(0.05, 0.4, slots), rng.uniform(-0.15, 0.3, slots)][seed % 3]
    demand = size * rng.uniform(0.5 if price is None else -2, 5, slots)
    horizon = Horizon(np.arange(slots + 1) / 2, demand, price=price)
    if seed % 4 == 1:
        horizon = replace(horizon, limit_kw=6.0 * size, export_limit_kw=2.0 * size)
    if seed % 2 and price is not None:
        horizon = replace(horizon, export_price=price - rng.uniform(0, 0.1, slots))
    case = Case(
        arrival,
        arrival + stay,
        stay * rng.uniform(0, 2, cars),
        np.full(cars, 7.0),
        horizon,
        {},
        [None] * cars,
        [None] * cars,
    )
    batteries = random_batteries(rng, size, span)
    return replace(
        case, batteries=batteries, battery_site=[None] * size, battery_phases=[None] * size
    )


def objective_of(case, model, aggregate_kw, battery_kw):
    horizon, hours, other = case.horizon, np.diff(case.edges), model.other_kw()
    load = other + aggregate_kw
    if horizon.price is None:
        return hours @ load**2
    price, export = case.prices(None)
    bill = [hours @ (np.where(kw > 0, price, export) * kw) for kw in (load, other)]
    return bill[0] - bill[1] + case.batteries.wear_per_kwh @ (-battery_kw).clip(0) @ hours


@pytest.mark.parametrize(
    ("seed", "size"), [*((seed, 3) for seed in range(12)), (0, 60), (4, 60), (7, 60)]
)
def test_solve_matches_the_reference(seed, size):
    case = fleet_case(seed, size)
    given = case.horizon
    plan = solve(
        Fleet(case.arrival, case.departure, case.energy, case.rated),
        given.demand_kw,
        0.5,
        given.price,
        given.limit_kw,
        batteries=case.batteries,
        export_price=given.export_price,
        export_limit_kw=given.export_limit_kw,
    )
    model, power = Model(case, case.edges, binaries=seed % 3 == 2), plan.battery_kw()
    assert_batteries_follow(case.batteries, power / 2, case.edges[:-1], case.edges[1:])
    assert plan.device_kw().sum(axis=0) + power.sum(axis=0) == pytest.approx(plan.aggregate_kw)
    assert plan.shortfall_kwh.sum() + plan.battery_shortfall_kwh.sum() < 1e-6
    assert objective_of(case, model, plan.aggregate_kw, power) == pytest.approx(
        model.optimum()[1], rel=1e-5
    )
    assert plan.gap < 1e-5


@pytest.mark.parametrize("seed", range(10))
def test_one_battery_under_negative_prices_matches_binaries(seed):
    rng = np.random.default_rng(seed)
    price = rng.uniform(-0.3, 0.1, 8).round(2).repeat(2)
    none = np.zeros(0)
    case = Case(none, none, none, none, Horizon(np.arange(17) / 2, price=price), {}, [], [])
    case = replace(
        case, batteries=random_batteries(rng, 1, 8), battery_site=[None], battery_phases=[None]
    )
    result = case.schedule()
    assert_executable(case, result)
    assert result.cost == pytest.approx(
        Model(case, case.edges, binaries=True).least_cost(), rel=1e-6
    )


@pytest.mark.parametrize("seed", range(10))
def test_schedule_matches_the_reference_under_nested_limits(seed):
    rng, case = np.random.default_rng(seed), garage(seed, cars=5, priced=seed % 3 > 0)
    case = with_batteries(replace(case, energy=case.energy / 2), seed)
    if seed % 3 == 2:
        case = with_site(case, "main", export_limit_kw=2.0, export_price=rng.uniform(0, 0.05, 28))
    if seed % 3 == 0:
        case = replace(case, horizon=replace(case.horizon, demand_kw=rng.uniform(2, 9, 28)))
    result, model = case.schedule(), Model(case)
    assert_executable(case, result)
    most, best = model.optimum()
    assert result.segments.energy_kwh().sum() == pytest.approx(most, rel=1e-6)
    ours = result.cost if seed % 3 else objective_of(case, model, result.aggregate_kw, None)
    assert ours == pytest.approx(best, rel=1e-5)
    assert result.gap < 1e-5
    with_minimum = replace(case, minimum=case.rated / 3)
    assert_executable(with_minimum, with_minimum.schedule())


@pytest.mark.parametrize(
    ("power", "end", "fault"),
    [
        (4.1, 1, "beyond its rating"),
        (-4, 1, "below min_kwh"),
        (3, 2, "above max_kwh"),
        (1, 3, "outside its stay"),
        (-3.5, 0.1, "site 's' exports 3.5 kW"),
        (-2.5, 0.1, "fed into L2"),
    ],
)
def test_the_check_sees_what_a_battery_cannot_do(power, end, fault):
    sites = {"s": Site(limit_a=[20, 10, 20], export_limit_kw=3)}
    result = schedule(
        NO_CARS, Horizon([0, 2]), sites=sites, batteries=battery(site="s", phases="L2")
    )
    with pytest.raises(PlanError, match=fault):
        result.check(battery_segments=Segments([0, 1], [0], [end], [power]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"min_kwh": 11}, "max_kwh"),
        ({"efficiency": 0}, "efficiency"),
        ({"charge_kw": -1}, "charge_kw"),
        ({"stored_kwh": [1, np.nan]}, r"stored_kwh\[1\]"),
        ({"site": "nowhere"}, "unknown site"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        by_schedule(battery(**changes), [0])


@both
def test_thresholds_at_the_bend_of_the_bill_are_what_a_stored_kwh_is_worth(plan):
    """It takes up a surplus, and covers a load, with energy that is worth 0.2 in the end."""
    store = battery(target_kwh=1, end_value_per_kwh=0.2)
    for demand in ([-1, 1], [1, -1], [0, 0]):
        result = plan(store, demand, [0.3, 0.3], export_price=[0.05, 0.05])
        assert result.aggregate_kw == pytest.approx(-np.array(demand), abs=1e-4)
        assert result.battery_thresholds[0] == pytest.approx([0.2 * 0.9, 0.2 / 0.9])


@pytest.mark.parametrize("previous_kw", [None, 6])
@pytest.mark.parametrize("fleet", [NO_CARS, Fleet([0, 1], [4, 6], [8, 9], 7)])
def test_batteries_keep_a_ramp_limit_and_help_cars_to(fleet, previous_kw):
    demand, price = np.array([1, 1, 6, 1, 1, 1]), [0.1, 0.9, 0.1, 0.9, 0.1, 0.9]
    horizon, running = Horizon(range(7), demand, price=price), Running(previous_kw=previous_kw)
    free, ramped = (
        schedule(fleet, horizon, batteries=battery(), policy=Policy(ramp_kw=ramp), running=running)
        for ramp in (None, 2)
    )
    before = [] if previous_kw is None else [previous_kw]
    assert abs(np.diff(demand + free.aggregate_kw)).max() > 4
    assert abs(np.diff([*before, *demand + ramped.aggregate_kw])).max() == pytest.approx(
        2, abs=1e-3
    )
    assert not ramped.notes
    assert ramped.shortfall_kwh.sum() + ramped.battery_shortfall_kwh.sum() < 1e-6
    assert ramped.gap < 1e-3


def test_a_plan_that_is_exact_only_at_first_can_be_followed_and_has_a_gap():
    price = [0.2, 0.3, -0.4, -0.5, -0.45, -0.5, -0.4, 0.3]
    exact, rough = (by_schedule(battery(exact_h=h), [0] * 8, price, 3) for h in (np.inf, 2))
    rough.check()
    assert rough.battery_kw()[0, :2].sum() == pytest.approx(exact.battery_kw()[0, :2].sum())
    assert exact.cost < rough.cost < 0
    assert rough.gap > exact.gap

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

from gridflock import Area, Fleet, Generator, Line, solve, solve_areas
from paper.reference import in_order, random_devices

NOBODY = Fleet([], [], [], [])


def random_grid(seed, scale=1.0, most_slots=14):
    """Up to four areas in a mesh; costs are linear, quadratic or mixed, and bounds may bind."""
    random = np.random.default_rng(seed)
    slots, hours = int(random.integers(1, most_slots + 1)), random.choice([0.5, 1.0])
    curved, tight = random.choice([0, 0.5, 1]), random.random() < 0.4
    fleets, areas = [], []
    for _ in range(random.integers(1, 5)):
        generators = [
            Generator(
                quadratic=random.uniform(0.001, 0.01) * (random.random() < curved) / scale,
                linear=random.integers(-1, 5) / 10,
                min_kw=random.choice([0, 0, 8]) * scale * tight,
                max_kw=random.uniform(10, 50) * scale if tight or index else np.inf,
            )
            for index in range(random.integers(0 if tight and areas else 1, 4))
        ]
        fleets.append(random_devices(random, slots, hours, scale=scale))
        areas.append(Area(fleets[-1].fleet, random.uniform(0, 40, slots) * scale, generators))
    lines = [
        Line(*ends, random.choice([0, 3, 10, 25, np.inf]) * scale)
        for ends in combinations(range(len(areas)), 2)
        if random.random() < 0.7
    ]
    return fleets, areas, lines, hours


def per_device_optimum(fleets, areas, lines, hours):
    """The least imbalance, then the most fleet energy (negated), then the least cost."""
    slots = len(areas[0].demand_kw)
    flows = [cp.Variable(slots, bounds=[-line.limit_kw, line.limit_kw]) for line in lines]
    imbalance, energy, cost, constraints = 0, 0, 0, []
    for index, (devices, area) in enumerate(zip(fleets, areas, strict=True)):
        fleet_kw, own = devices.model()
        net = area.demand_kw + fleet_kw
        for generator in area.generators:
            output = cp.Variable(slots, bounds=[generator.min_kw, generator.max_kw])
            net -= output
            cost += hours * generator.linear * cp.sum(output)
            if generator.quadratic:
                cost += hours * generator.quadratic * cp.sum_squares(output)
        for line, flow in zip(lines, flows, strict=True):
            net += flow * ((line.from_area == index) - (line.to_area == index))
        imbalance += cp.norm1(net)
        energy += cp.sum(fleet_kw)
        constraints += own
    return in_order([imbalance, -energy, cost], constraints)


def assert_physical(result, fleets, areas, lines, hours):
    cost = 0
    for index, (area, plan) in enumerate(zip(areas, result.plans, strict=True)):
        fleets[index].assert_delivers(plan)
        net = area.demand_kw + plan.aggregate_kw
        net = net - result.unserved_kw[index] + result.surplus_kw[index]
        for generator, output in zip(area.generators, result.generation_kw[index], strict=True):
            assert generator.min_kw <= output.min() <= output.max() <= generator.max_kw
            cost += hours * (generator.quadratic * output**2 + generator.linear * output).sum()
            net -= output
        for line, flow in zip(lines, result.flow_kw, strict=True):
            assert np.abs(flow).max() <= line.limit_kw
            net += flow * ((line.from_area == index) - (line.to_area == index))
        np.testing.assert_allclose(net, 0, atol=1e-6 * np.max(area.demand_kw))
    assert result.cost == pytest.approx(cost)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.usefixtures("either_form")
def test_any_grid_agrees_with_the_per_device_problem(seed):
    fleets, areas, lines, hours = case = random_grid(seed)
    result = solve_areas(areas, lines, hours)
    assert_physical(result, *case)
    imbalance = result.unserved_kw.sum() + result.surplus_kw.sum()
    energy = sum(plan.aggregate_kw.sum() for plan in result.plans)
    best = per_device_optimum(*case)
    np.testing.assert_allclose([imbalance, -energy, result.cost], best, rtol=1e-6, atol=1e-5)
    assert result.gap < 1e-6
    short = sum(devices.deliverable_kwh.sum() for devices in fleets) / hours + best[1]
    assert bool(result.notes) == bool(len(result.out_of_range_slots)) == (best[0] + short > 1e-5)
    for devices, plan in zip(fleets, result.plans, strict=True):
        devices.assert_lemma_1(plan)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("scale", [1e-3, 1e6])
@pytest.mark.usefixtures("either_form")
def test_the_cost_scales_with_the_system(seed, scale):
    small = solve_areas(*random_grid(seed)[1:])
    case = random_grid(seed, scale)
    large = solve_areas(*case[1:])
    assert_physical(large, *case)
    assert large.cost == pytest.approx(small.cost * scale, rel=1e-7)


def two_areas(slots):
    random = np.random.default_rng(3)
    fleets = [random_devices(random, slots, 1.0, count) for count in (20, 30)]
    demand = 150 + 50 * np.cos(np.arange(slots) * 2 * np.pi / slots)
    costs = [Generator(0.002, 0.015, 0, 600), Generator(0.004, 0.014, 0, 600)]
    return fleets, [Area(d.fleet, demand, [cost]) for d, cost in zip(fleets, costs, strict=True)]


@pytest.mark.parametrize("limit_kw", [0, 25, 50, 70, 80, 90, 100, 200])
@pytest.mark.usefixtures("either_form")
def test_exact_agrees_with_mm1_at_every_line_capacity(limit_kw):
    fleets, areas = two_areas(24)
    lines = [Line(0, 1, limit_kw=limit_kw)]
    best = per_device_optimum(fleets, areas, lines, 1.0)[-1]
    for method in ("exact", "individual"):
        result = solve_areas(areas, lines=lines, slot_hours=1.0, method=method)
        assert_physical(result, fleets, areas, lines, 1.0)
        assert result.cost == pytest.approx(best, rel=1e-7)


def test_the_heuristics_are_repaired_under_partial_congestion():
    fleets, areas = two_areas(9)
    lines = [Line(0, 1, 70)]
    exact = solve_areas(areas, lines)
    assert 0 < (exact.flow_kw > 70 - 1e-5).sum() < 9
    assert solve_areas(areas, lines, method="subsets").cost_before_cuts == pytest.approx(exact.cost)
    for method in ("greedy_per_area", "greedy_merged"):
        result = solve_areas(areas, lines, method=method)
        assert_physical(result, fleets, areas, lines, 1.0)
        assert result.cost == pytest.approx(exact.cost, rel=1e-7)
        assert result.cuts_added > 0
    assert result.cost_before_cuts < exact.cost * (1 - 1e-5)


@pytest.mark.usefixtures("either_form")
def test_one_quadratic_generator_gives_the_flattest_load():
    fleets, areas = two_areas(24)
    result = solve_areas(areas[:1])
    flattest = solve(fleets[0].fleet, areas[0].demand_kw, 1.0)
    np.testing.assert_allclose(result.plans[0].aggregate_kw, flattest.aggregate_kw, atol=1e-4)
    np.testing.assert_allclose(result.marginal_price[0], 0.004 * flattest.levels + 0.015, atol=1e-6)


def test_merit_order_and_marginal_prices():
    generators = [Generator(linear=0.1, max_kw=10), Generator(linear=0.3, max_kw=[10, 10, 20])]
    result = solve_areas([Area(Fleet(0, 3, 3, 5), [4, 12, 25], generators)], slot_hours=1.0)
    np.testing.assert_allclose(result.generation_kw[0], [[7, 10, 10], [0, 2, 15]], atol=1e-7)
    np.testing.assert_allclose(result.marginal_price, [[0.1, 0.3, 0.3]])
    assert result.cost == pytest.approx(2.7 + 5.1)


@pytest.mark.usefixtures("either_form")
def test_demand_beyond_the_range_names_the_slots():
    area = Area(Fleet(3, 5, 10, 9), [1, 12, 5, 8, 7], [Generator(0.1, 1, min_kw=3, max_kw=10)])
    result = solve_areas([area])
    assert result.out_of_range_slots.tolist() == [0, 1, 3, 4]
    np.testing.assert_allclose(result.unserved_kw, [[0, 2, 0, 0, 0]], atol=1e-7)
    np.testing.assert_allclose(result.surplus_kw, [[2, 0, 0, 0, 0]], atol=1e-7)
    np.testing.assert_allclose(result.marginal_price, [[-np.inf, np.inf, 2, np.inf, np.inf]])
    np.testing.assert_allclose(result.plans[0].shortfall_kwh, 5)
    assert [note.split(" in ")[-1] for note in result.notes] == ["slot 1", "slot 0", "slots 3, 4"]


def test_no_fleet_and_no_generator():
    result = solve_areas([Area(NOBODY, [0, 4])])
    assert (result.cost, result.out_of_range_slots.tolist()) == (0, [1])


@pytest.mark.parametrize(
    ("areas", "lines", "message"),
    [
        ([], [], "at least one area"),
        ([Area(NOBODY, [1]), Area(NOBODY, [1, 2])], [], r"areas\[1\].demand_kw has 2 values"),
        ([Area(NOBODY, [1, np.nan])], [], r"areas\[0\].demand_kw\[1\]"),
        ([Area(NOBODY, [1], [Generator(-1)])], [], r"areas\[0\].generators\[0\].quadratic"),
        ([Area(NOBODY, [1], [Generator(1, 1, 5, 4)])], [], "max_kw.*at least min_kw"),
        ([Area(NOBODY, [1])], [Line(0, 1, 5)], r"lines\[0\].to_area is 1"),
        ([Area(NOBODY, [1])], [Line(0, 0, 5)], "must differ"),
        ([Area(NOBODY, [1])] * 2, [Line(0, 1, -5)], r"lines\[0\].limit_kw"),
    ],
)
def test_bad_input_is_named(areas, lines, message):
    with pytest.raises(ValueError, match=message):
        solve_areas(areas, lines)

import subprocess
import sys
from itertools import combinations

import numpy as np
import pytest

import gridflock
from gridflock._paper.selection import select
from gridflock._problem import Problem
from paper.reference import assert_optimal, random_case, random_devices

METHODS = ["individual", "subsets", "combinatorial", "greedy1", "greedy2", "full_availability"]


@pytest.mark.parametrize("seed", range(60))
def test_every_method_agrees_with_the_per_device_problem(seed):
    devices, arguments = random_case(seed)
    first = gridflock.solve(devices.fleet, **arguments, method="individual")
    assert_optimal(devices, first, **arguments)
    for method in ["exact", *METHODS[1:]]:
        plan = gridflock.solve(devices.fleet, **arguments, method=method)
        assert plan.method == method
        assert plan.gap < 1e-6
        devices.assert_delivers(plan)
        devices.assert_lemma_1(plan)
        np.testing.assert_allclose(plan.aggregate_kw, first.aggregate_kw, atol=1e-4)
        np.testing.assert_allclose(plan.shortfall_kwh, first.shortfall_kwh, atol=1e-4)
        if method in ("subsets", "combinatorial"):
            assert plan.cuts_added == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scale", "demand_scale"), [(1e-3, 1e-3), (1e6, 1e6), (1, 1e6)])
def test_accuracy_does_not_depend_on_the_units(method, scale, demand_scale):
    random = np.random.default_rng(1)
    devices = random_devices(random, 8, 1.0, 12, scale)
    demand = random.integers(1, 4, 8) * 10 * demand_scale + random.uniform(0, 9, 8) * scale
    plan = gridflock.solve(devices.fleet, demand, 1.0, method=method)
    exact = gridflock.solve(devices.fleet, demand, 1.0)
    np.testing.assert_allclose(plan.aggregate_kw, exact.aggregate_kw, atol=1e-5 * scale)


@pytest.mark.parametrize("method", METHODS)
def test_a_fleet_held_as_a_table(method):
    random = np.random.default_rng(2)
    arrival, departure = np.sort(random.uniform(0, 8, (2, 700)), axis=0)
    fleet = gridflock.Fleet(arrival, departure, random.uniform(0, 20, 700), 7.4)
    demand = random.uniform(0, 2000, 8)
    plan = gridflock.solve(fleet, demand, 1.0, method=method)
    exact = gridflock.solve(fleet, demand, 1.0)
    np.testing.assert_allclose(plan.aggregate_kw, exact.aggregate_kw, atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("columns", [([], [], [], []), (0, 2, 0, 7), (5, 9, 4, 7), (0, 2, 4, 0)])
def test_a_fleet_that_can_take_nothing(method, columns):
    fleet = gridflock.Fleet(*columns)
    plan = gridflock.solve(fleet, [1, 2, 3], 1.0, price=[3, 1, 2], limit_kw=2, method=method)
    assert not plan.aggregate_kw.any()
    assert plan.device_kw().shape == (len(fleet), 3)
    np.testing.assert_array_equal(plan.shortfall_kwh, fleet.energy_kwh)


def search_case(seed, slots):
    random = np.random.default_rng(seed)
    devices, demand = random_devices(random, slots, 1.0, 30), random.uniform(0, 60, slots)
    assert devices.most_kw.any(axis=0).all()

    def average(kept):
        return (demand[list(kept)].sum() + devices.absorbable_kwh(list(kept))) / len(kept)

    def chosen(method):
        sets = select(Problem.parse(devices.fleet, demand, 1.0), method)
        for row, energy in zip(*sets, strict=True):
            assert energy == pytest.approx(devices.absorbable_kwh(row))
        return [tuple(np.flatnonzero(row)) for row in sets.slots]

    return average, chosen


@pytest.mark.parametrize("seed", range(4))
def test_the_selections_are_the_papers_algorithms(seed):
    slots = 13
    average, chosen = search_case(seed, slots)
    whole = tuple(range(slots))
    best = [min(combinations(whole, size), key=average) for size in range(1, slots + 1)]
    assert chosen("combinatorial") == best

    first, second = [whole], [whole]
    for size in range(slots - 1, 0, -1):
        candidate = min(combinations(first[-1], size), key=average)
        if average(candidate) < average(first[-1]):
            first.append(candidate)
        second.append(min(combinations(second[-1], size), key=average))
    assert chosen("greedy1") == first
    assert chosen("greedy2") == second


@pytest.mark.parametrize("method", ["greedy1", "greedy2"])
def test_a_day_of_tied_slots_does_not_explode(method):
    fleet = gridflock.Fleet(0, 24, [10, 30], 5)
    plan = gridflock.solve(fleet, np.zeros(96), method=method)
    np.testing.assert_allclose(plan.aggregate_kw, 40 / 24, atol=1e-6)
    assert (len(plan.constraints) > 96) == (method == "greedy2")


@pytest.mark.parametrize("method", ["greedy1", "greedy2"])
def test_a_wrong_greedy_choice_is_repaired_and_reported(method):
    repaired = 0
    for seed in range(25):
        random = np.random.default_rng(seed)
        devices, demand = random_devices(random, 12, 1.0, 5), random.uniform(0, 5, 12)
        plan = gridflock.solve(devices.fleet, demand, 1.0, method=method)
        exact = gridflock.solve(devices.fleet, demand, 1.0)
        np.testing.assert_allclose(plan.aggregate_kw, exact.aggregate_kw, atol=1e-4)
        repaired += plan.cuts_added > 0
    assert 0 < repaired < 25


def test_full_availability_needs_no_cuts_when_it_holds():
    random = np.random.default_rng(0)
    fleet = gridflock.Fleet(0, 24, random.uniform(0, 100, 50), random.uniform(3, 11, 50))
    demand = random.uniform(0, 400, 96)
    plan = gridflock.solve(fleet, demand, method="full_availability")
    assert (plan.cuts_added, len(plan.constraints)) == (0, 96)
    exact = gridflock.solve(fleet, demand)
    np.testing.assert_allclose(plan.aggregate_kw, exact.aggregate_kw, atol=1e-4)


@pytest.mark.parametrize(
    ("method", "devices", "slots"),
    [
        ("subsets", 9, 17),
        ("combinatorial", 9, 25),
        ("combinatorial", 20_000, 24),
        ("individual", 20_000, 96),
        ("greedy2", 3_000, 2_000),
    ],
)
def test_sizes_that_cannot_finish_are_refused(method, devices, slots):
    fleet = gridflock.Fleet.from_mask(
        np.random.default_rng(0).random((devices, slots)) < 0.9, 10, 5
    )
    with pytest.raises(ValueError, match=f"'{method}' cannot finish at this size.*'exact'"):
        gridflock.solve(fleet, np.zeros(slots), 1.0, method=method)


def test_only_slots_in_use_count_towards_the_size():
    fleet = gridflock.Fleet([3, 3.4], [4.5, 5], [6, 2], 7)
    plan = gridflock.solve(fleet, np.arange(96.0), method="subsets")
    assert plan.aggregate_kw.sum() / 4 == pytest.approx(8)


def test_importing_gridflock_leaves_the_general_solvers_out():
    script = (
        "import sys, gridflock;"
        "print([name for name in ('cvxpy', 'scipy.sparse', 'osqp') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"

"""The library as a caller meets it: small cases that can be followed by eye, and bad input."""

import subprocess
import sys

import numpy as np
import pytest

import gridflock
from gridflock import Fleet, solve
from gridflock._certificate import duality_gap
from gridflock._check import check_schedules
from gridflock._problem import Problem

GOOD = {"arrival_h": [0, 0, 1], "departure_h": [2, 3, 3], "energy_kwh": [1, 2, 3], "power_kw": 7}


def test_a_shared_limit_gives_the_cheap_hour_to_the_car_that_leaves_first():
    plan = solve(Fleet(0, [2, 3], 11, 11), [0, 0, 0], 1, price=[0.3, 0.1, 0.2], limit_kw=11)
    assert plan.device_kw().tolist() == [[0, 11, 0], [0, 0, 11]]


def test_negative_prices_do_not_overfill():
    plan = solve(Fleet(0, 4, 11, 11), np.zeros(4), 1, price=[0, -0.05, -0.4, 0.1])
    assert plan.aggregate_kw.tolist() == [0, 0, 11, 0]


def test_an_unreachable_target_is_a_shortfall_and_spares_the_others():
    plan = solve(Fleet(0, [0.75, 2], [26, 5], 11), np.zeros(8))
    assert plan.shortfall_kwh.tolist() == pytest.approx([17.75, 0])


def test_a_scarce_limit_leaves_equal_shortfalls():
    plan = solve(Fleet(0, 2, [10, 14, 1], 11), [0, 0], 1, limit_kw=10)
    assert plan.shortfall_kwh.tolist() == pytest.approx([2, 2, 1])


def test_demand_above_the_limit_leaves_no_room():
    plan = solve(Fleet(0, 2, 10, 11), [30, 16], 1, limit_kw=20)
    assert plan.aggregate_kw.tolist() == [0, 4]


@pytest.mark.parametrize(
    "fleet",
    [
        Fleet([], [], [], []),
        Fleet.from_mask(np.zeros((0, 3), bool), [], []),
        Fleet.from_windows([], [], [], [], []),
        Fleet(np.full(2000, 5.0), 9, 0, 7),
    ],
)
@pytest.mark.parametrize("options", [{}, {"price": [1, 2, 1], "limit_kw": 0}])
def test_a_fleet_with_nothing_to_do(fleet, options):
    plan = solve(fleet, [3, 1, 2], **options)
    assert plan.aggregate_kw.tolist() == [0, 0, 0]
    assert plan.device_kw().shape == (len(fleet), 3)
    assert not plan.setpoints_kw(0).any()
    assert plan.gap == 0


def test_overlapping_windows_count_once():
    fleet = Fleet.from_windows([0, 0, 0], [1, 0, 2.5], [1.5, 2, 3], energy_kwh=[99], power_kw=[2])
    assert solve(fleet, [0, 0, 0], 1).aggregate_kw.tolist() == [2, 2, 1]


def test_a_tiny_fleet_keeps_its_precision_beside_a_huge_demand():
    plan = solve(Fleet(0, 3, 3e-3, 1), np.full(3, 5e7), 1)
    assert plan.device_kw()[0].tolist() == pytest.approx([1e-3] * 3, rel=1e-9)


def test_changing_an_input_array_later_changes_nothing():
    energy = np.array([4.0])
    fleet = Fleet(0, 2, energy, 7)
    energy[0] = 9
    assert solve(fleet, [0, 0], 1).aggregate_kw.tolist() == [2, 2]


def test_a_fleet_tabulated_by_several_threads_is_the_sum_of_its_parts():
    random = np.random.default_rng(0)
    arrival, departure = np.sort(random.uniform(0, 6, (2, 300_000)), axis=0)
    energy, order = random.uniform(0, 20, 300_000), random.permutation(24)

    def greedy(part):
        fleet = Fleet(arrival[part], departure[part], energy[part], 7)
        return Problem(fleet, np.zeros(24), 0.25).greedy_kwh(order)

    parts = sum(greedy(slice(first, None, 4)) for first in range(4))
    np.testing.assert_allclose(greedy(slice(None)), parts, rtol=1e-10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"energy_kwh": [1, np.nan, 3]}, r"energy_kwh\[1\] is nan"),
        ({"energy_kwh": [1, 2, -3]}, r"energy_kwh\[2\] is -3"),
        ({"power_kw": [7, np.inf, 7]}, r"power_kw\[1\] is inf"),
        ({"power_kw": [-7, 7, 7]}, r"power_kw\[0\] is -7"),
        ({"arrival_h": [0, None, 1]}, r"arrival_h\[1\] is nan"),
        ({"arrival_h": [0, 0]}, r"arrival_h has 2 values where 3 are needed: index 2"),
        ({"departure_h": [2, 3, 0.5]}, r"departure_h\[2\] is 0.5, but must not be before"),
        ({"departure_h": [[2, 3, 3]]}, r"departure_h must be one-dimensional"),
        ({"power_kw": ["a", "b", "c"]}, r"power_kw must hold real numbers"),
        ({"arrival_h": np.zeros(3, "M8[s]")}, r"arrival_h must hold real numbers"),
    ],
)
def test_a_bad_fleet_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        Fleet(**GOOD | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"demand_kw": [0, np.nan]}, r"demand_kw\[1\] is nan"),
        ({"demand_kw": []}, "demand_kw must have one value per slot"),
        ({"price": [1, 2, 3]}, "price has 3 values where 2"),
        ({"limit_kw": [5, -1]}, r"limit_kw\[1\] is -1"),
        ({"limit_kw": np.nan}, r"limit_kw\[0\] is nan"),
        ({"slot_hours": 0}, "slot_hours must be"),
        ({"method": "fast"}, "method is 'fast', but must be one of exact"),
    ],
)
def test_a_bad_problem_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        solve(Fleet(**GOOD), **{"demand_kw": [0, 0]} | change)


def test_a_bad_mask_is_named():
    with pytest.raises(ValueError, match=r"available\[0, 1\] is nan"):
        Fleet.from_mask([[1, np.nan]], 1, 1)
    with pytest.raises(ValueError, match="demand_kw has 3 slots, but available has 2"):
        solve(Fleet.from_mask([[True, False]], 1, 1), [0, 0, 0])


@pytest.mark.parametrize(
    ("power", "aggregate", "fault"),
    [
        ([[1, 2, 1]], [1, 2, 1], "windows or its rating"),
        ([[0, 4, 0]], [0, 4, 0], "windows or its rating"),
        ([[np.nan, 2, 0]], [2, 2, 0], "windows or its rating"),
        ([[1, 2, 0]], [1, 2, 0], "wrong energy"),
        ([[2, 2, 0]], [1.5, 2.5, 0], "differs from the aggregate"),
        ([[3, 1, 0]], [3, 1, 0], "over the limit"),
    ],
)
def test_the_check_catches_each_kind_of_fault(power, aggregate, fault):
    problem = Problem.parse(Fleet(0, 2, 4, 3), [0, 0, 0], 1, limit_kw=2.5)
    with pytest.raises(gridflock.PlanError, match=fault):
        check_schedules(problem, [np.array(power, float)], np.array(aggregate), np.zeros(1))


def test_the_gap_bounds_the_loss_of_a_plan_that_is_not_optimal():
    problem = Problem.parse(Fleet(0, 2, 4, 3), [0, 0], 1)
    load = np.array([3.0, 1.0])
    gap = duality_gap(problem, load, load, problem.greedy_kwh(np.argsort(load)))
    assert gap >= (10 - 8) / 10


def test_a_solve_imports_neither_cvxpy_nor_the_daemon():
    code = (
        "import sys, gridflock as g; g.solve(g.Fleet(0, 1, 1, 2), [0, 0]).device_kw();"
        "print(sorted({'cvxpy', 'gridflockd', 'asyncio'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_every_exported_name_resolves():
    assert [getattr(gridflock, name).__name__ for name in gridflock.__all__] == gridflock.__all__
    assert not hasattr(gridflock, "missing")

import numpy as np
import pytest

import gridflock
from paper.reference import assert_optimal, random_case, random_devices


def random_coupling(seed):
    random = np.random.default_rng([seed, 1])
    terms = {}
    if seed % 3:
        terms["ramp_kw"] = random.choice([0, 2, 6, 15])
        terms["previous_kw"] = random.uniform(0, 30) if random.random() < 0.5 else None
    if seed % 3 != 1:
        terms["peak_price"] = random.choice([0.02, 0.2, 15])
        terms["peak_so_far_kw"] = random.choice([0, 30])
    return terms


@pytest.mark.parametrize("seed", range(45))
@pytest.mark.usefixtures("either_form")
def test_ramps_and_peak_charge_agree_with_the_per_device_problem(seed):
    devices, arguments = random_case(seed, most_slots=20)
    arguments |= random_coupling(seed)
    plan = gridflock.solve(devices.fleet, **arguments)
    assert_optimal(devices, plan, **arguments)
    devices.assert_lemma_1(plan)


@pytest.mark.parametrize("method", ["individual", "subsets", "combinatorial", "greedy2"])
@pytest.mark.parametrize("seed", [2, 5, 8])
def test_they_combine_with_the_papers_methods(method, seed):
    devices, arguments = random_case(seed)
    arguments |= random_coupling(seed)
    plan = gridflock.solve(devices.fleet, **arguments, method=method)
    assert plan.method == method
    assert_optimal(devices, plan, **arguments)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("either_form")
def test_a_day_of_quarter_hours(seed):
    random = np.random.default_rng(seed)
    devices = random_devices(random, 96, 0.25, 30)
    arguments = {
        "demand_kw": 60 + 30 * np.sin(np.arange(96) / 15),
        "slot_hours": 0.25,
        "price": np.repeat(random.uniform(-0.05, 0.4, 24), 4),
        "ramp_kw": 8,
        "peak_price": 0.3,
    }
    assert_optimal(devices, gridflock.solve(devices.fleet, **arguments), **arguments)


def test_a_ramp_that_cannot_be_met_costs_no_energy():
    plan = gridflock.solve(gridflock.Fleet(1, 2, 10, 11), np.zeros(3), 1.0, ramp_kw=1)
    np.testing.assert_allclose(plan.aggregate_kw, [0, 10, 0], atol=1e-8)


def test_the_first_slot_ramps_from_the_previous_load():
    fleet = gridflock.Fleet(0, 3, 12, 11)
    plan = gridflock.solve(fleet, np.zeros(3), 1.0, [1, 2, 3], ramp_kw=3, previous_kw=2)
    np.testing.assert_allclose(plan.aggregate_kw, [5, 5, 2], atol=1e-7)


@pytest.mark.parametrize(
    ("peak_price", "so_far", "expected"), [(0.1, 0, [10, 0]), (0.3, 0, [5, 5]), (0.3, 8, [8, 2])]
)
def test_a_peak_is_shaved_only_when_that_pays(peak_price, so_far, expected):
    fleet = gridflock.Fleet(0, 2, 10, 11)
    plan = gridflock.solve(
        fleet, [0, 0], 1.0, [0.1, 0.3], peak_price=peak_price, peak_so_far_kw=so_far
    )
    np.testing.assert_allclose(plan.aggregate_kw, expected, atol=1e-7)


def test_an_empty_fleet():
    plan = gridflock.solve(gridflock.Fleet([], [], [], []), [0, 9], ramp_kw=1, peak_price=1)
    assert not plan.aggregate_kw.any()


@pytest.mark.parametrize(
    "terms",
    [
        {"ramp_kw": -1},
        {"ramp_kw": [1, 2]},
        {"peak_price": np.inf},
        {"ramp_kw": 1, "previous_kw": np.nan},
        {"peak_price": 1, "peak_so_far_kw": "high"},
    ],
)
def test_a_bad_term_is_named(terms):
    with pytest.raises(ValueError, match=list(terms)[-1]):
        gridflock.solve(gridflock.Fleet(0, 1, 1, 1), [0, 0], **terms)

"""Without a minimum power, a schedule equals the per-device optimum on the exact event times."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import gridflock
from gridflock._schedule.optimum import intervals
from schedule.cases import Case, Programme, assert_executable, constant, random_case


def per_device_model(case):
    programme = Programme(case)
    energy = cp.Variable(programme.size, nonneg=True)
    bounds = [energy <= programme.most, programme.rows @ energy <= programme.bounds]
    return programme, energy, bounds


@pytest.mark.parametrize("seed", range(150))
def test_energy_and_cost_equal_the_linear_programme(seed):
    case = replace(random_case(seed, devices=12 if seed % 4 else 40, priced=True), expected=0.0)
    programme = Programme(case)
    energy = programme.most_energy()
    cost = programme.least_cost(energy)
    for tie_break in ("flattest", "earliest"):
        result = case.schedule(tie_break=tie_break)
        assert_executable(case, result.segments)
        assert result.segments.energy_kwh().sum() == pytest.approx(energy, rel=1e-6, abs=1e-7)
        assert result.cost == pytest.approx(cost, rel=1e-6, abs=1e-7)
        assert result.gap < 1e-7


@pytest.mark.parametrize("seed", range(40))
def test_the_load_is_the_flattest_of_the_cheapest(seed):
    case = replace(random_case(seed), export_price=None)
    result, hours = case.schedule(), np.diff(case.edges)
    programme, energy, bounds = per_device_model(case)
    if not programme.size:
        assert not result.aggregate_kw.any()
        return
    most, other = programme.most_energy(), case.other_kw() + case.expected
    bounds.append(cp.sum(energy) >= most - 1e-8)
    if case.price is not None:
        bounds.append(case.price @ programme.by_slot @ energy <= programme.least_cost(most) + 1e-8)
    best = cp.Problem(
        cp.Minimize(hours @ (other + programme.by_slot @ energy / hours) ** 2), bounds
    )
    best.solve(cp.CLARABEL)
    assert hours @ (other + result.aggregate_kw) ** 2 == pytest.approx(
        best.value, rel=1e-5, abs=1e-6
    )
    assert result.gap < 1e-7


@pytest.mark.parametrize("seed", range(40))
def test_scarcity_goes_by_priority_and_then_evenly(seed):
    rng, case = np.random.default_rng(seed), random_case(seed)
    size = len(case.energy)
    case.priority, case.efficiency = rng.integers(-1, 2, size), rng.choice([0.8, 1.0], size)
    result = case.schedule()
    programme, energy, bounds = per_device_model(case)
    drawn = result.segments.energy_kwh()
    assert result.shortfall_kwh == pytest.approx(case.energy - drawn * case.efficiency, abs=1e-6)
    for priority in np.unique(case.priority):
        served = np.flatnonzero(case.priority >= priority)
        most = programme.most_energy(served)
        assert drawn[served].sum() == pytest.approx(most, abs=1e-6)
        if programme.size:
            bounds.append(cp.sum(programme.by_device[served] @ energy) >= most - 1e-8)
    if programme.size:
        missing = case.energy - cp.multiply(case.efficiency, programme.by_device @ energy)
        evenest = cp.Problem(cp.Minimize((1 / case.efficiency) @ missing**2), bounds)
        evenest.solve(cp.CLARABEL)
        ours = (result.shortfall_kwh**2 / case.efficiency).sum()
        assert ours == pytest.approx(evenest.value, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("seed", range(40))
def test_neither_the_order_of_devices_nor_the_start_changes_the_aggregate(seed):
    case, rng = random_case(seed, devices=30), np.random.default_rng(seed)
    result = case.schedule()
    other = replace(case, price=rng.normal(size=len(case.edges) - 1)).schedule().segments
    warm = case.schedule(gridflock.Running(other))
    assert warm.aggregate_kw == pytest.approx(result.aggregate_kw, abs=1e-6)

    case.minimum = np.minimum(case.rated, rng.choice([0, 1.38, 99], len(case.rated)))
    order = rng.permutation(len(case.energy))
    shuffled = replace(
        case,
        device=order.argsort()[case.device],
        site=[case.site[row] for row in order],
        **{name: getattr(case, name)[order] for name in ("energy", "rated", "minimum")},
    )
    assert shuffled.schedule().aggregate_kw == pytest.approx(case.schedule().aggregate_kw, abs=1e-6)


def busy_depot(size, priced):
    rng = np.random.default_rng(size)
    arrival = rng.uniform(0, 8, size)
    return Case(
        device=np.arange(size),
        start=arrival,
        end=arrival + rng.uniform(4, 16, size),
        energy=rng.uniform(2, 25, size),
        rated=rng.choice([7.4, 11.0], size),
        edges=np.arange(97) / 4,
        site=[None] * size,
        limit={None: constant(np.inf)},
        demand={None: gridflock.Steps(np.arange(24), rng.uniform(0, size / 4, 24))},
        parent={},
        price=rng.uniform(0.1, 0.4, 24).repeat(4) if priced else None,
    )


@pytest.mark.parametrize("priced", [False, True])
def test_without_limits_the_aggregate_is_that_of_solve(priced):
    case = busy_depot(3000, priced)
    fleet = gridflock.Fleet(case.start, case.end, case.energy, case.rated)
    plan = gridflock.solve(fleet, case.other_kw(), price=case.price)
    assert case.schedule().aggregate_kw == pytest.approx(plan.aggregate_kw, abs=1e-5)


@pytest.mark.parametrize("minimum", [0.0, 1.38])
def test_a_crowded_limit_holds_at_every_instant_and_the_gap_bounds_the_loss(monkeypatch, minimum):
    case = busy_depot(400, priced=True)
    case.limit[None] = constant(520.0)
    exact = case.schedule()
    monkeypatch.setattr(intervals, "ARCS_FOR_THE_FLEET", 0)
    monkeypatch.setattr(intervals, "ARCS_PER_DEVICE", 16)
    case.minimum = minimum
    coarse = case.schedule()
    assert_executable(case, coarse.segments)
    assert exact.gap < 1e-9 and not exact.shortfall_kwh.any() and not coarse.shortfall_kwh.any()
    assert 1e-9 < 1 - exact.cost / coarse.cost <= coarse.gap < 0.01
    assert_executable(case, case.schedule(method="fallback").segments)


@pytest.mark.parametrize("seed", range(40))
def test_the_fallback_is_safe_and_its_gap_is_a_true_bound(seed):
    case = replace(random_case(seed, priced=True), expected=0.0, export_price=None)
    best, fallback = case.schedule(), case.schedule(method="fallback")
    assert fallback.method == "fallback"
    assert_executable(case, fallback.segments)
    most, drawn = best.segments.energy_kwh().sum(), fallback.segments.energy_kwh().sum()
    assert most - drawn <= fallback.gap * most + 1e-7
    if not best.shortfall_kwh.any() and not fallback.shortfall_kwh.any():
        size = np.abs(case.price) @ (fallback.aggregate_kw * np.diff(case.edges))
        assert fallback.cost - best.cost <= fallback.gap * max(size, 4e-4 * drawn) + 1e-7
    case.minimum = np.minimum(case.rated, 4.14)
    assert_executable(case, case.schedule(method="fallback").segments)

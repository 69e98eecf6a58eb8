"""The chain, the band, flexibility and targets equal the per-device programme."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog

import gridflock
from gridflock import Fleet, Horizon, Steps
from schedule.cases import Programme, assert_executable, random_case


class Alternatives:
    """Every way to give each device the energy that a schedule gives it."""

    def __init__(self, case, result):
        self.programme = Programme(case)
        self.drawn = result.segments.energy_kwh() * (1 - 1e-11)

    def least(self, per_slot, held=None, held_kwh=None, direction=None):
        """The least `per_slot @ energy`, or with a `direction` the longest step from `held_kwh`."""
        p = self.programme
        rows, values = p.by_device, self.drawn
        step = np.zeros((len(values), 1))
        if held is not None:
            rows, values = sparse.vstack([rows, p.by_slot[held]]), np.append(values, held_kwh)
            step = np.append(step, 0 * held_kwh if direction is None else -direction)[:, None]
        cost = np.append(per_slot @ p.by_slot, 0 if direction is None else -1)
        limits = sparse.hstack([p.rows, np.zeros((len(p.bounds), 1))])
        box = np.column_stack([np.zeros(p.size + 1), np.append(p.most, 1e6)])
        return linprog(cost, limits, p.bounds, sparse.hstack([rows, step]), values, box).fun


def cut(case, *hours):
    edges = np.union1d(case.edges, hours)
    slot = case.edges.searchsorted(edges[:-1], side="right") - 1
    return replace(case, edges=edges, price=case.price[slot], expected=0.0)


@pytest.mark.parametrize("seed", range(50))
def test_flexibility_between_two_times(seed):
    case = replace(random_case(seed, devices=20, priced=True), export_price=None, expected=0.0)
    case.efficiency = 0.9 if seed % 2 else 1.0
    start, end = np.sort(np.random.default_rng(seed).uniform(0, case.edges[-1], 2))
    result = case.schedule()
    ours, case = result.flexibility(start, end), cut(case, start, end)
    inside = np.flatnonzero((case.edges[:-1] >= start) & (case.edges[1:] <= end))
    hours, window = np.diff(case.edges), np.isin(np.arange(len(case.price)), inside) * 1.0
    planned = result.segments.total().means(case.edges) * hours
    others = Alternatives(case, result)
    assert ours.planned_kwh == approx(planned @ window, abs=1e-9)
    assert ours.min_kwh == approx(others.least(window), abs=1e-6)
    assert ours.max_kwh == approx(-others.least(-window), abs=1e-6)
    for sign, power, cost in ((-1, ours.down_kw, ours.down_cost), (1, ours.up_kw, ours.up_cost)):
        step = sign * hours[inside]
        assert power == approx(-others.least(0 * window, inside, planned[inside], step), abs=1e-5)
        least = others.least(case.price, inside, planned[inside] + power * (1 - 1e-9) * step)
        assert cost == approx(least - result.cost, abs=1e-5)


def test_flexibility_that_a_reader_can_work_out():
    horizon = Horizon(np.arange(5), limit_kw=11, price=[0.1, 0.2, 0.3, 0.4])
    result = gridflock.schedule(Fleet(0, [2, 4], [15, 5], 11), horizon)
    now, late = result.flexibility(0, 2), result.flexibility(2, 99)
    assert (now.min_kwh, now.planned_kwh, now.max_kwh) == approx((15, 20, 20))
    assert (now.down_kw, now.down_cost, now.up_kw, now.up_cost) == approx((2.5, 0.75, 0, 0))
    assert (late.max_kwh, late.up_kw, late.up_cost) == approx((5, 2.5, 0.75))
    assert result.flexibility(7, 8).max_kwh == 0
    for start, end in ((2, 2), (-1, 2), (0, np.nan)):
        with pytest.raises(ValueError, match="_h"):
            result.flexibility(start, end)


@pytest.mark.parametrize("seed", range(30))
def test_the_band_and_the_chain(seed):
    case = random_case(seed, devices=20)
    result, slots = case.schedule(), np.arange(len(case.edges) - 1)
    others, planned = Alternatives(case, result), result.aggregate_kw * np.diff(case.edges)
    for edge, (least, most) in enumerate(result.band_kwh.T):
        assert least == approx(others.least(1.0 * (slots < edge)), abs=1e-6)
        assert most == approx(-others.least(-1.0 * (slots < edge)), abs=1e-6)
    smaller = set()
    for constraint in result.constraints:
        assert smaller < (smaller := set(constraint.slots))
        inside = np.isin(slots, constraint.slots) * 1.0
        assert constraint.energy_kwh == approx(-others.least(-inside), abs=1e-6)
        assert constraint.energy_kwh == approx(planned @ inside, abs=1e-6)
    assert smaller == set(slots)


@pytest.mark.parametrize("seed", range(30))
def test_a_target_is_followed_as_closely_as_can_be_and_the_rest_is_cheapest(seed):
    case = replace(random_case(seed, devices=20, priced=True), export_price=None, expected=0.0)
    rng, hours = np.random.default_rng(seed), np.diff(case.edges)
    target = np.where(rng.random(len(hours)) < 0.6, rng.uniform(-2, 15, len(hours)), np.nan)
    plain, result = case.schedule(), case.schedule(target_kw=target)
    assert_executable(case, result.segments)
    assert result.shortfall_kwh == approx(plain.shortfall_kwh, abs=1e-6)
    p, held = Programme(case), np.flatnonzero(np.isfinite(target))
    if not p.size or not len(held):
        return
    energy = cp.Variable(p.size, nonneg=True)
    bounds = [energy <= p.most, p.rows @ energy <= p.bounds]
    bounds.append(cp.sum(energy) >= p.most_energy() - 1e-8)
    apart = p.by_slot[held] @ energy / hours[held] - target[held]
    nearest = cp.Problem(cp.Minimize(hours[held] @ apart**2), bounds).solve(cp.CLARABEL)
    assert np.nansum(hours * (result.aggregate_kw - target) ** 2) == approx(nearest, 1e-5, 1e-5)
    held_kwh = (result.aggregate_kw * hours)[held] * (1 - 1e-11)
    assert result.cost == approx(
        Alternatives(case, result).least(case.price, held, held_kwh), abs=1e-6
    )
    assert result.gap < 1e-7


def test_a_target_that_would_leave_a_car_short_is_missed_and_says_so():
    fleet, horizon = Fleet(0, 2, 15, 10), Horizon([0, 1, 2], price=[0.1, 0.2])
    result = gridflock.schedule(fleet, horizon, target_kw=Steps([0, 1], [2, np.nan]))
    assert result.aggregate_kw == approx([5, 10])
    assert "off the target" in result.notes[0]
    for wrong in ([1, 2, 3], np.inf):
        with pytest.raises(ValueError, match="target_kw"):
            gridflock.schedule(fleet, horizon, target_kw=wrong)

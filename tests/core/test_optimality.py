"""`solve` against the per-device problem in cvxpy, on fleets made to be awkward."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

import gridflock
from gridflock import _problem
from gridflock._core import cells, dispatch


@dataclass
class Case:
    fleet: gridflock.Fleet
    capacity: np.ndarray
    demand: np.ndarray
    hours: float
    price: np.ndarray | None
    limit: np.ndarray | float | None

    def solve(self):
        return gridflock.solve(self.fleet, self.demand, self.hours, self.price, self.limit)

    @property
    def room(self):
        limit = np.inf if self.limit is None else self.limit
        return np.maximum(limit - self.demand, 0)


def presence(start, end, slots, hours):
    edges = np.arange(slots + 1) * hours
    return (np.minimum(end[:, None], edges[1:]) - np.maximum(start[:, None], edges[:-1])).clip(0)


def random_case(seed, most_devices=25):
    """Partial slots, ties, zero energies and ratings, unreachable targets, and binding limits."""
    random = np.random.default_rng(seed)
    count, slots = random.integers(1, most_devices), random.integers(1, 14)
    hours = random.choice([0.1, 0.25, 1.0])
    whole = random.random() < 0.4
    times = np.sort(random.uniform(-1, slots + 1, (4, count)), axis=0)
    times = (times.round() if whole else times) * hours
    power = random.choice([0, 3.7, 7.4, 11, 22], count, p=[0.04, 0.24, 0.24, 0.24, 0.24])
    kind = random.choice(["window", "mask", "windows"], p=[0.6, 0.2, 0.2])
    if kind == "window":
        present = presence(times[0], times[2], slots, hours)
    elif kind == "mask":
        present = (random.random((count, slots)) < 0.5) * hours
    else:
        present = sum(presence(times[k], times[k + 1], slots, hours) for k in (0, 2))
    capacity = present * power[:, None]
    energy = random.uniform(-0.1, 1.15, count).clip(0) * capacity.sum(axis=1)
    if whole:
        energy = np.round(energy / hours / power.clip(1)) * hours * power
    energy[power == 0] = 1
    if kind == "window":
        fleet = gridflock.Fleet(times[0], times[2], energy, power)
    elif kind == "mask":
        fleet = gridflock.Fleet.from_mask(present > 0, energy, power)
    else:
        device = np.tile(np.arange(count), 2)
        starts, ends = times[[2, 0]].ravel(), times[[3, 1]].ravel()
        fleet = gridflock.Fleet.from_windows(device, starts, ends, energy, power)
    demand = random.integers(-1, 4, slots) * random.choice([0, 1, 3.7]) * count
    price = [None, random.integers(-1, 3, slots) / 10, random.normal(0.1, 0.2, slots)]
    limit = [None, random.uniform(1, 12) * count, random.uniform(0, 12, slots) * count]
    return Case(fleet, capacity, demand, hours, price[seed % 3], limit[seed // 3 % 3])


def per_device_optimum(case):
    """Most energy, then lowest cost, then flattest: each aim kept while the next is solved."""
    energy = cp.Variable(case.capacity.shape, nonneg=True)
    load = cp.sum(energy, axis=0)
    rules = [energy <= case.capacity, cp.sum(energy, axis=1) <= case.fleet.energy_kwh]
    if case.limit is not None:
        rules.append(load <= case.room * case.hours)
    most = cp.Problem(cp.Maximize(cp.sum(load)), rules).solve(solver="HIGHS")
    rules.append(cp.sum(load) >= most - 1e-9)
    cost = None
    if case.price is not None:
        cost = cp.Problem(cp.Minimize(case.price @ load), rules).solve(solver="HIGHS")
        rules.append(case.price @ load <= cost + 1e-10)
    flatness = cp.Minimize(cp.sum_squares(case.demand + load / case.hours))
    return most, cost, cp.Problem(flatness, rules).solve(solver="CLARABEL")


@pytest.fixture(params=["devices", "table"])
def items(request, monkeypatch):
    """Small fleets through either kind of item, with rounds as small as they can be."""
    if request.param == "table":
        monkeypatch.setattr(_problem, "table_pays", lambda devices, slots: True)
        monkeypatch.setattr(cells, "_FIRST_CELLS_PER_SLOT", 1)
        monkeypatch.setattr(dispatch, "_DEVICES_PER_FLOW", 2)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(90))
def test_equals_the_per_device_problem(seed, items):
    case = random_case(seed)
    plan = case.solve()
    most, cost, flatness = per_device_optimum(case)
    load = plan.aggregate_kw * case.hours
    assert load.sum() == pytest.approx(most, rel=1e-6, abs=1e-7)
    if cost is not None:
        assert case.price @ load == pytest.approx(cost, rel=1e-6, abs=1e-7)
    squares = np.square(case.demand + plan.aggregate_kw).sum()
    assert squares == pytest.approx(flatness, rel=1e-6, abs=1e-6)


def assert_deliverable_and_proved(case):
    plan = case.solve()
    power = plan.device_kw()
    near = {"atol": 1e-8 * (1 + plan.aggregate_kw.max()), "rtol": 0}
    assert plan.gap < 1e-9
    assert (power >= 0).all()
    assert (power * case.hours <= case.capacity + 1e-9).all()
    assert (plan.aggregate_kw <= case.room + 1e-9).all()
    np.testing.assert_allclose(power.sum(axis=0), plan.aggregate_kw, **near)
    delivered = power.sum(axis=1) * case.hours
    np.testing.assert_allclose(delivered + plan.shortfall_kwh, case.fleet.energy_kwh, **near)
    for slot in (0, len(case.demand) // 2, -1):
        np.testing.assert_array_equal(plan.setpoints_kw(slot), power[:, slot])

    below, above = plan.levels < plan.thresholds[:, None], plan.levels > plan.thresholds[:, None]
    np.testing.assert_allclose((power * case.hours)[below], case.capacity[below], **near)
    assert not power[above].any()
    if case.limit is None:
        own = case.demand + plan.aggregate_kw if case.price is None else case.price
        np.testing.assert_allclose(plan.levels, own, **near)

    for rule in plan.constraints:
        most = np.minimum(case.fleet.energy_kwh, case.capacity[:, rule.slots].sum(axis=1)).sum()
        assert rule.energy_kwh == pytest.approx(most, abs=1e-8)
        if np.isfinite(plan.levels[rule.slots]).all():
            assert plan.aggregate_kw[rule.slots].sum() * case.hours == pytest.approx(most, abs=1e-7)


@pytest.mark.parametrize("first", range(0, 900, 300))
def test_schedules_sum_to_the_aggregate_and_obey_lemma_1(first, items):
    for seed in range(first, first + 300):
        assert_deliverable_and_proved(random_case(seed))


@pytest.mark.parametrize("seed", range(27))
def test_large_fleets_are_deliverable_and_proved(seed):
    assert_deliverable_and_proved(random_case(seed, most_devices=6000))


@pytest.mark.parametrize("seed", range(3, 9))
def test_shortfall_is_shared_as_evenly_as_windows_allow(seed):
    case = random_case(seed + 90)
    case.limit = case.demand.clip(0) + len(case.fleet)
    plan = case.solve()
    energy = cp.Variable(case.capacity.shape, nonneg=True)
    reachable = np.minimum(case.fleet.energy_kwh, case.capacity.sum(axis=1))
    denied = reachable - cp.sum(energy, axis=1)
    rules = [energy <= case.capacity, denied >= 0, cp.sum(energy, axis=0) <= case.room * case.hours]
    best = cp.Problem(cp.Minimize(cp.sum_squares(denied)), rules).solve(solver="CLARABEL")
    ours = plan.shortfall_kwh - (case.fleet.energy_kwh - reachable)
    assert np.square(ours).sum() == pytest.approx(best, rel=1e-6, abs=1e-6)


def test_table_has_the_fleets_set_function_on_every_subset(monkeypatch):
    monkeypatch.setattr(_problem, "table_pays", lambda devices, slots: True)
    random, slots = np.random.default_rng(1), 6
    subsets = (np.arange(2**slots)[:, None] >> np.arange(slots)) % 2 == 1
    for _ in range(150):
        start, end = np.sort(
            random.uniform(-1, slots + 1, (2, 1)).round(random.integers(3)), axis=0
        )
        energy = random.uniform(0, 1.1) * 7 * (end - start)
        problem = _problem.Problem(gridflock.Fleet(start, end, energy, 7), np.zeros(slots), 1.0)
        expected = np.minimum(energy, subsets @ (7 * presence(start, end, slots, 1.0)[0]))
        actual = [problem.absorbable_kwh(subset) for subset in subsets]
        np.testing.assert_allclose(actual, expected, atol=1e-12)

"""Random cases, and per-device models of them that share no code with gridflock."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import gridflock


@dataclass
class Devices:
    fleet: gridflock.Fleet
    most_kw: np.ndarray  # (N, T) the highest mean power
    energy_kwh: np.ndarray
    hours: float

    @property
    def deliverable_kwh(self):
        return np.minimum(self.energy_kwh, self.most_kw.sum(axis=1) * self.hours)

    def absorbable_kwh(self, slots):
        return np.minimum(self.energy_kwh, self.most_kw[:, slots].sum(axis=1) * self.hours).sum()

    def model(self):
        """The fleet's power, and constraints that let each device take up to its energy."""
        power = cp.Variable(self.most_kw.shape, bounds=[0, self.most_kw])
        return cp.sum(power, axis=0), [cp.sum(power, axis=1) * self.hours <= self.energy_kwh]

    def assert_schedules(self, power_kw, aggregate_kw, missing_kwh):
        slack = 1e-7 * self.most_kw.max()
        assert (power_kw >= 0).all()
        assert (power_kw <= self.most_kw + slack).all()
        np.testing.assert_allclose(power_kw.sum(axis=0), aggregate_kw, atol=slack)
        delivered = power_kw.sum(axis=1) * self.hours
        np.testing.assert_allclose(delivered + missing_kwh, self.energy_kwh, atol=slack)

    def assert_delivers(self, plan):
        self.assert_schedules(plan.device_kw(), plan.aggregate_kw, plan.shortfall_kwh)

    def assert_lemma_1(self, plan):
        power, finite = plan.device_kw(), plan.levels[np.isfinite(plan.levels)]
        margin = 1e-5 * np.abs(finite).max(initial=1)
        below = plan.levels < plan.thresholds[:, None] - margin
        above = plan.levels > plan.thresholds[:, None] + margin
        slack = 1e-5 * self.most_kw.max()
        np.testing.assert_allclose(power[below], self.most_kw[below], atol=slack)
        np.testing.assert_allclose(power[above], 0, atol=slack)


def random_devices(random, slots, hours, count=None, scale=1.0):
    """Masks or windows with partial slots, mixed ratings, zero and unreachable energies."""
    count = count or int(random.integers(1, 13))
    power = random.choice([3.7, 7.4, 11.0], count) * scale
    if random.random() < 0.3:
        present = random.random((count, slots)) < 0.6
        present[0, 0] = True
        energy = _energy(random, power * present.sum(axis=1) * hours)
        fleet = gridflock.Fleet.from_mask(present, energy, power)
    else:
        arrival, departure = np.sort(random.uniform(-0.5, slots + 0.5, (2, count)), axis=0)
        arrival[0], departure[0] = min(arrival[0], slots - 1), max(departure[0], 1)
        if random.random() < 0.3:
            arrival, departure = np.floor(arrival), np.ceil(departure)
        edge = np.arange(slots)
        present = np.minimum(departure[:, None], edge + 1) - np.maximum(arrival[:, None], edge)
        present = present.clip(0)
        energy = _energy(random, power * present.sum(axis=1) * hours)
        fleet = gridflock.Fleet(arrival * hours, departure * hours, energy, power)
    return Devices(fleet, power[:, None] * present, energy, hours)


def _energy(random, most_kwh):
    share = random.uniform(-0.1, 1.15, len(most_kwh)).clip(0)
    share[0] = random.uniform(0.1, 0.9)
    return share * most_kwh


def random_case(seed, most_slots=8):
    """Devices and the other arguments of `solve`, with ties in demand and price."""
    random = np.random.default_rng(seed)
    slots, hours = int(random.integers(1, most_slots + 1)), random.choice([0.25, 1.0])
    devices = random_devices(random, slots, hours)
    demand = random.integers(-1, 6, slots) * random.choice([0, 3.0, 20.0])
    price = random.integers(-1, 4, slots) / 10 if random.random() < 0.5 else None
    limit = None
    if random.random() < 0.5:
        limit = np.maximum(demand + random.uniform(-2, 40, slots), 0)
        limit[random.random(slots) < 0.2] = np.inf
    return devices, {"demand_kw": demand, "slot_hours": hours, "price": price, "limit_kw": limit}


def in_order(aims, constraints):
    """The least value of each aim, holding the earlier ones at theirs."""
    values, constraints = [], list(constraints)
    for aim in aims:
        model = cp.Problem(cp.Minimize(aim), constraints)
        model.solve(solver="HIGHS" if aim.is_pwl() else "CLARABEL", canon_backend="SCIPY")
        assert model.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        values.append(model.value)
        constraints.append(aim <= model.value + 1e-9 * (1 + abs(model.value)))
    return np.array(values)


def aims_of(
    fleet_kw,
    demand_kw,
    slot_hours,
    price=None,
    limit_kw=None,
    ramp_kw=None,
    previous_kw=None,
    peak_price=None,
    peak_so_far_kw=0.0,
):
    """Most energy, least ramp excess, least cost, flattest; and the limit as constraints."""
    total = demand_kw + fleet_kw
    aims, limits = [-cp.sum(fleet_kw)], []
    path = total if previous_kw is None else cp.hstack([np.array([previous_kw]), total])
    if ramp_kw is not None and path.size > 1:
        aims.append(cp.sum(cp.pos(cp.abs(cp.diff(path)) - ramp_kw)))
    if price is not None or peak_price is not None:
        bill = 0 if price is None else price @ fleet_kw * slot_hours
        aims.append(bill + (peak_price or 0) * cp.pos(cp.max(total) - peak_so_far_kw))
    if limit_kw is not None:
        limits.append(fleet_kw <= np.clip(limit_kw - demand_kw, 0, 1e6))
    return [*aims, cp.sum_squares(total)], limits


def assert_optimal(devices, plan, **arguments):
    """The plan is deliverable, keeps the limit, and matches the per-device optimum in every aim."""
    devices.assert_delivers(plan)
    fleet_kw, constraints = devices.model()
    aims, limits = aims_of(fleet_kw, **arguments)
    best = in_order(aims, constraints + limits)
    reached, kept = aims_of(cp.Constant(plan.aggregate_kw), **arguments)
    np.testing.assert_allclose([aim.value for aim in reached], best, rtol=1e-6, atol=1e-5)
    assert all(limit.violation().max() < 1e-7 for limit in kept)
    assert plan.gap < 1e-6

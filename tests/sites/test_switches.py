"""Small circuits of on/off devices, against independent models of them."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from gridflock import Devices, Fleet, Horizon, Running, Site, schedule
from sites.reference import Case, assert_executable


def circuit(seed, by_line=False):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 7))
    rated = rng.choice([2.3, 3.68, 7.36, 11.0], size)
    arrival = rng.integers(0, 3, size) * 1.0
    departure = arrival + rng.integers(1, 5, size)
    energy = rng.uniform(0.3, 0.9, size) * rated * (departure - arrival)
    site = Site(limit_a=32) if by_line else Site(rng.choice([11, 14, 17.25]))
    horizon = Horizon(
        np.arange(13) / 2, price=rng.choice([0.1, 0.2, 0.3], 12) if seed % 2 else None
    )
    phases = [f"L{rng.integers(1, 3)}" if kw < 11 else "L1L2L3" for kw in rated]
    return Case(
        arrival, departure, energy, rated, horizon, {"s": site}, ["s"] * size, phases, rated
    )


def best_by_sets(case):
    """Every set of devices that fits, each for any part of each hour."""
    sets = np.array(list(product((0, 1), repeat=len(case.rated)))) * case.rated
    for drawn, _, room in case.limits(np.zeros(1)):
        sets = sets[sets @ drawn <= room[0] + 1e-9]
    hours = np.arange(6)[:, None]
    there = (case.arrival <= hours) & (hours < case.departure)
    energy = (there[:, None] * sets).reshape(-1, len(case.rated)).T
    rows = np.vstack((energy, np.kron(np.eye(6), np.ones(len(sets)))))
    return -linprog(-energy.sum(axis=0), rows, np.append(case.energy, np.ones(6))).fun


def best_by_binaries(case, step_h=0.25):
    """Each device is on or off for whole steps, and may stop within its last."""
    starts, size = np.arange(0, 6, step_h), len(case.rated)
    there = ((case.arrival[:, None] <= starts) & (starts < case.departure[:, None])).ravel()
    offered = np.kron(np.diag(case.rated * step_h), np.ones(len(starts)))
    rules = [LinearConstraint(np.hstack((-offered, np.eye(size))), ub=0)]
    for drawn, _, room in case.limits(starts):
        load = np.kron(drawn * case.rated, np.eye(len(starts)))
        rules.append(LinearConstraint(np.pad(load, ((0, 0), (0, size))), ub=room + 1e-9))
    taken = np.arange(len(there) + size) >= len(there)
    bounds, options = Bounds(0, np.append(there, case.energy)), {"node_limit": 30}
    return -milp(
        -1.0 * taken, integrality=~taken, bounds=bounds, constraints=rules, options=options
    ).fun


@pytest.mark.parametrize("price", [None, [0.3, 0.1, 0.2, 0.1]])
def test_evenness_does_not_cost_an_on_off_pair_its_energy(price):
    fleet, devices = Fleet(0, 4, [26, 13], [11, 3.68]), Devices(min_power_kw=[11, 3.68])
    result = schedule(fleet, Horizon(range(5), limit_kw=11, price=price), devices=devices)
    assert result.segments.energy_kwh() == pytest.approx([26, (4 - 26 / 11) * 3.68], abs=1e-3)
    assert len(result.segments.start_h) <= 5


@pytest.mark.parametrize("by_line", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_a_small_circuit_is_within_one_percent_of_the_best_energy(seed, by_line):
    case = circuit(seed, by_line)
    result = case.schedule()
    assert_executable(case, result)
    drawn, best = result.segments.energy_kwh().sum(), best_by_sets(case)
    assert 0.99 * best <= drawn <= best + 1e-6
    assert result.gap >= 1 - drawn / best - 1e-6
    if seed < 5:
        assert drawn >= 0.99 * best_by_binaries(case)


@pytest.mark.parametrize("seed", range(8))
def test_planning_again_switches_nothing(seed):
    case = circuit(seed)
    first = case.schedule().segments
    assert np.array_equal(case.schedule(Running(first)).segments.at(0), first.at(0))


def test_a_higher_priority_is_served_first_and_many_circuits_are_mended():
    rated, site = np.tile([11, 3.68], 30), np.arange(60) // 2
    fleet, sites = Fleet(0, 4, np.tile([26, 13], 30), rated), {str(k): Site(11) for k in range(30)}
    devices = Devices(site, rated, priority=np.arange(60) == 1)
    drawn = schedule(fleet, Horizon([0, 4]), sites=sites, devices=devices).segments.energy_kwh()
    assert drawn[1] == pytest.approx(13)
    assert np.bincount(site, drawn)[1:] == pytest.approx(32.02, abs=0.01)

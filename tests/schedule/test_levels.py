"""The levels are true duals: Lemma 1 holds against them, and they are those of `solve`."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import gridflock
from gridflock import Devices, Fleet, Horizon, Policy, Running, Site
from gridflock._schedule import dispatch
from gridflock._schedule.optimum import intervals, items
from schedule.cases import assert_executable, constant, random_case
from schedule.test_optimum import busy_depot


def assert_lemma_1(case, result):
    """Nothing above the threshold. Below it the rating, unless a limit is full at that instant."""
    segments = result.segments
    times = np.unique(np.concatenate([case.times(), segments.start_h, segments.end_h]))
    for hour in ((times[:-1] + times[1:]) / 2)[np.diff(times) > 1e-7]:
        level, power = result.levels[case.edges.searchsorted(hour) - 1], segments.at(hour)
        here = np.bincount(case.device, (case.start < hour) & (hour < case.end), len(power)) > 0
        assert not power[level > result.thresholds + 1e-6].any()
        below = here & (level < result.thresholds - 1e-6) & (result.limited_by(hour) == -2)
        assert power[below] == approx(case.rated[below], abs=1e-6)


@pytest.mark.parametrize("seed", range(60))
def test_devices_under_sites_obey_lemma_1(seed):
    case = random_case(seed)
    case.limit[None] = constant(np.inf)
    for tie_break in ("flattest", "earliest"):
        assert_lemma_1(case, case.schedule(tie_break=tie_break))


@pytest.mark.parametrize("round_numbers", [False, True])
@pytest.mark.parametrize("priced", [False, True])
def test_levels_and_thresholds_are_those_of_solve(priced, round_numbers):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        size, slots = rng.integers(1, 7), rng.integers(2, 7)
        arrival = rng.integers(0, slots, size)
        departure = rng.integers(arrival + 1, slots + 1)
        energy, limit = rng.uniform(0.1, 1, size) * (departure - arrival), rng.uniform(0.5, 3)
        demand = rng.uniform(0, 1, slots)
        if round_numbers:
            energy, limit, demand = np.ceil(energy), np.ceil(limit), demand.round()
        fleet, price = Fleet(arrival, departure, energy, 1), rng.random(slots) if priced else None
        plan = gridflock.solve(fleet, demand, 1, price, limit)
        horizon = Horizon(np.arange(slots + 1), demand, limit, price)
        edges, longer = np.append(horizon.edges_h, 99), np.append(demand, 0)
        dear = np.append(price, 9) if priced else None
        result = gridflock.schedule(fleet, horizon)
        assert result.aggregate_kw == approx(plan.aggregate_kw, abs=1e-8), seed
        assert result.levels == approx(plan.levels), seed
        assert result.thresholds == approx(plan.thresholds), seed
        # With a slot that `solve` could not have, the duals are the least that are true.
        own = gridflock.schedule(
            fleet, replace(horizon, edges_h=edges, demand_kw=longer, price=dear)
        )
        assert (own.levels[:-1] <= plan.levels + 1e-9).all(), seed
        assert (own.thresholds <= plan.thresholds + 1e-9).all(), seed
        unique = np.isfinite(plan.levels).all() and demand.max() < limit and not round_numbers
        assert not unique or own.thresholds == approx(plan.thresholds), seed


def test_a_full_site_raises_the_threshold_of_those_that_it_holds_back():
    result = gridflock.schedule(
        Fleet(0, 3, [11, 5, 5], 11),
        Horizon([0, 1, 2, 3], price=[0.3, 0.1, 0.2]),
        sites={"circuit": Site(11)},
        devices=Devices(["circuit", "circuit", None]),
    )
    assert result.levels.tolist() == [0.3, 0.1, 0.2]
    assert result.thresholds.tolist() == [0.2, 0.2, 0.1]


def test_a_device_alone_under_a_limit_is_one_with_a_lower_rating():
    fleet, horizon = Fleet(0, [4, 3, 4], 14, 11), Horizon(np.arange(5), price=[4, 1, 2, 3])
    sites = {"a": Site(9, "street"), "b": Site(20, "house"), "house": Site(5), "street": Site(7)}
    devices = Devices(["a", "b", None], min_power_kw=4)
    limited = gridflock.schedule(fleet, horizon, sites=sites, devices=devices)
    lowered = gridflock.schedule(
        Fleet(0, [4, 3, 4], 14, [7, 5, 11]), horizon, devices=Devices(min_power_kw=4)
    )
    assert limited.aggregate_kw == approx(lowered.aggregate_kw)
    assert limited.thresholds.tolist() == lowered.thresholds.tolist() == [2, 4, 2]


@pytest.fixture
def small_tables(monkeypatch):
    """Makes a few hundred devices a large fleet."""
    monkeypatch.setattr(items, "FEWEST_TABLE_DEVICES", 50)
    monkeypatch.setattr(items, "DEVICES_PER_CELL", 0)
    monkeypatch.setattr(items, "DEVICES_PER_BATCH", 64)
    monkeypatch.setattr(dispatch, "FIRST_SAMPLE", 16)


def mixed_fleet(seed):
    """Free devices beside two garages, in slots of which the first is short and the last long."""
    case, rng = busy_depot(200 + seed, priced=seed % 3 > 0), np.random.default_rng(seed)
    case.edges = np.concatenate([[0], 0.3 + np.arange(20), [24]])
    case.start = case.start * (rng.random(len(case.start)) < 0.7)
    case.price = None if case.price is None else rng.choice([0.1, 0.2, 0.3], 21)
    case.parent = {"a": None, "b": None}
    case.site = [("a", "b")[row % 2] if row < 30 else None for row in range(len(case.energy))]
    case.limit |= {"a": constant(25.0), "b": constant(40.0)}
    case.demand |= {"a": constant(0.0), "b": constant(0.0)}
    return case


@pytest.mark.parametrize("seed", range(6))
def test_the_table_gives_what_the_devices_do(seed, request):
    case = mixed_fleet(seed)
    changed = replace(case, energy=np.where(np.arange(len(case.energy)) % 9, case.energy, 3.0))
    by_device = case.schedule(), changed.schedule()
    request.getfixturevalue("small_tables")
    cold = case.schedule()
    for ours, theirs in zip(
        (cold, changed.schedule(Running(cold.segments))), by_device, strict=True
    ):
        assert ours.aggregate_kw == approx(theirs.aggregate_kw, abs=1e-5)
        assert ours.levels == approx(theirs.levels)
        assert ours.thresholds == approx(theirs.thresholds)
        assert ours.gap < 1e-7
    assert_lemma_1(case, cold)


@pytest.mark.parametrize("minimum", [0.0, 4.14])
@pytest.mark.parametrize("seed", range(3))
def test_a_crowded_limit_over_the_table_and_sites(seed, minimum, small_tables, monkeypatch):
    case = mixed_fleet(seed)
    case.limit[None] = gridflock.Steps([0, 5.9, 9.1], [330, 260, 330])
    exact = case.schedule()
    monkeypatch.setattr(intervals, "ARCS_FOR_THE_FLEET", 0)
    monkeypatch.setattr(intervals, "ARCS_PER_DEVICE", 60)
    case.minimum, previous = minimum, None
    for _ in range(2):
        result = case.schedule(Running(previous))
        previous = result.segments
        assert_executable(case, previous)
        # A minimum power may cost a device a few runs of under 2 Wh.
        dropped = 0.006 if minimum else 1e-4
        assert previous.energy_kwh() == approx(exact.segments.energy_kwh(), abs=dropped)
        assert result.gap < 0.01
    case.limit[None] = gridflock.Steps([0, 5.9, 6], [330, 100, 330])
    assert_executable(case, case.schedule(Running(previous)).segments)


def test_circuits_in_which_nothing_changed_keep_their_schedules():
    rng, site = np.random.default_rng(0), np.arange(400) // 20
    departure, energy = rng.uniform(10, 14, 400), rng.uniform(5, 40, 400)
    horizon = Horizon(np.arange(57) / 4, price=rng.uniform(0.1, 0.3, 56))
    options = {
        "sites": {str(index): Site(60) for index in range(20)},
        "devices": Devices(site, 4.14),
        "policy": Policy("earliest"),
    }
    first = gridflock.schedule(Fleet(0, departure, energy, 11), horizon, **options).segments
    energy[0] += 5
    fleet = Fleet(0, departure, energy, 11)
    again = gridflock.schedule(fleet, horizon, running=Running(first), **options)
    kept = [
        np.array_equal(
            *(plan.take(np.flatnonzero(site == k)).end_h for plan in (first, again.segments))
        )
        for k in range(20)
    ]
    assert not kept[0] and sum(kept) >= 12
    assert again.cost == approx(gridflock.schedule(fleet, horizon, **options).cost, rel=1e-3)

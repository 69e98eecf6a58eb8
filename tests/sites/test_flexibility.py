"""Flexibility, reduced constraints and targets, for fleets with lines and batteries."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from gridflock import Batteries, Devices, Fleet, Horizon, Site, schedule
from sites.reference import (
    Model,
    assert_executable,
    garage,
    random_batteries,
    with_batteries,
    with_site,
)

NO_CARS = Fleet([], [], [], [])
SEEDS = 16


def two_garages(seed):
    """Side by side, with two cars under no limit."""
    one, other = garage(seed, cars=6), garage(seed + 1000, cars=6)
    sites = {
        f"other {name}": replace(site, parent=site.parent and f"other {site.parent}")
        for name, site in other.sites.items()
    }
    free = {"arrival": [0, 4.2], "departure": [8.3, 13], "energy": [12, 9], "rated": [3.68, 11]}
    return replace(
        one,
        **{key: np.r_[getattr(one, key), getattr(other, key), free[key]] for key in free},
        sites=one.sites | sites,
        site=[*one.site, *(f"other {name}" for name in other.site), None, None],
        phases=[*one.phases, *other.phases, "L1", None],
        minimum=0.0,
    )


def mixed(seed):
    """Lines, and by turns batteries, bills of a site, and a surplus on the fleet's bill.

    The batteries are lossless, for which an LP is exact at any price.
    """
    case = two_garages(seed) if seed % 4 else garage(seed, minimum=seed % 8 == 0)
    sun_kw = -12 * np.sin(np.arange(28) * np.pi / 28) ** 2
    if seed % 2:
        case = with_batteries(replace(case, energy=case.energy / 2), seed)
        case = replace(
            case, batteries=case.batteries._with(efficiency=np.ones(len(case.batteries)))
        )
    if seed % 5 == 2:
        case = replace(case, horizon=replace(case.horizon, demand_kw=sun_kw, export_price=0.04))
    if seed % 3 == 0:
        peak = {"peak_price": 0.3, "peak_window_h": 0.5}
        bills = {"price": 0.2}, peak, {"export_price": 0.02, "demand_kw": sun_kw}
        case = with_site(case, "main", **bills[seed // 3 % 3])
    return case


def near(one, other):
    return one <= other + 1e-6, one >= other - 1e-6


def as_planned(case, result):
    model, cars = Model(case), len(case.rated)
    model.rules.append(model.energy[:cars] == result.segments.energy_kwh() * (1 - 1e-9))
    return model, model.load(np.ones(model.drawn.shape[0]), case.edges)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_flexibility_is_that_of_an_lp(seed):
    case, rng = mixed(seed), np.random.default_rng(seed)
    result, first = case.schedule(), rng.integers(4, 14)
    inside = slice(first, first + rng.choice([1, 2, 4, 7]))
    (model, load), found = as_planned(case, result), result.flexibility(first / 2, inside.stop / 2)
    energy, planned = cp.sum(load[inside]), result.aggregate_kw[inside]
    assert found.planned_kwh == pytest.approx(planned.sum() / 2)
    assert found.min_kwh == pytest.approx(model.best(energy), abs=1e-4)
    assert found.max_kwh == pytest.approx(-model.best(-energy), abs=1e-4)
    for sign, kw, cost in ((1, found.up_kw, found.up_cost), (-1, found.down_kw, found.down_cost)):
        most = cp.Variable(nonneg=True)
        held = near(sign * (2 * load[inside] - planned), most)
        assert kw == pytest.approx(-model.best(-most, *held), abs=1e-4)
        least = model.least_cost(*held, most == kw) - result.cost if kw > 1e-6 else 0.0
        assert cost == pytest.approx(least, abs=1e-4)


@pytest.mark.parametrize("seed", range(SEEDS // 2))
def test_the_constraints_and_the_band_are_those_of_an_lp(seed):
    case = mixed(seed)
    result = case.schedule()
    (model, load), chain = as_planned(case, result), result.constraints
    assert len(chain[-1].slots) == 28
    for constraint in chain[:: max(len(chain) // 2, 1)]:
        most = -model.best(-cp.sum(load[constraint.slots]))
        assert constraint.energy_kwh == pytest.approx(most, abs=1e-4)
    for edge in range(3 + seed % 8, 29, 8):
        so_far = cp.sum(load[:edge])
        expected = model.best(so_far), -model.best(-so_far)
        assert result.band_kwh[:, edge] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_target_is_followed_as_nearly_and_as_cheaply_as_can_be(seed):
    case, target = replace(mixed(seed), minimum=0.0), np.full(28, np.nan)
    target[8:14] = np.random.default_rng(seed).uniform(-3, 35, 6)
    result = case.schedule(target_kw=target)
    assert_executable(case, result)
    assert result.segments.energy_kwh().sum() == pytest.approx(Model(case).most_energy(), rel=1e-5)
    model, load = as_planned(case, result)
    model.best(cp.sum_squares(2 * load[8:14] - target[8:14]), solver="CLARABEL")
    assert result.aggregate_kw[8:14] == pytest.approx(2 * load.value[8:14], abs=0.01)
    held = near(2 * load[8:14], result.aggregate_kw[8:14])
    assert result.cost == pytest.approx(model.least_cost(*held), abs=2e-3)


@pytest.mark.parametrize("limit_kw", [np.inf, 3.5])
def test_no_battery_is_cycled_just_to_lose_energy(limit_kw):
    """It holds 5 of 10 kWh, loses a fifth each way, and must end with 5 again."""
    home = Batteries(0, np.inf, 5, 1, 10, 5, 4, 4, 0.8)
    result = schedule(NO_CARS, Horizon(range(9), limit_kw=limit_kw, price=0.2), batteries=home)
    assert result.band_kwh[:, [4, 8]].ravel() == pytest.approx([-3.2, 0, 6.25, 6.25], abs=1e-6)
    assert result.flexibility(0, 8).max_kwh == pytest.approx(6.25)
    assert result.flexibility(4, 8).up_kw == pytest.approx(9 / 0.8 / 4)


def test_flexibility_keeps_a_limit_above_more_groups_than_one_model_holds(monkeypatch):
    case = two_garages(2)
    case = replace(case, energy=case.energy / 3, horizon=replace(case.horizon, limit_kw=14))
    monkeypatch.setattr("gridflock._sites.terms.layout.MOST_JOINED", 6)
    result = case.schedule()
    (model, load), found = as_planned(case, result), result.flexibility(5, 7)
    most = -model.best(-cp.sum(load[10:14]))
    assert 0.9 * most <= found.max_kwh <= most + 1e-4
    assert 0 <= 2 * found.up_kw <= most - found.planned_kwh + 1e-4
    assert result.band_kwh[1, 14] <= -model.best(-cp.sum(load[:14])) + 1e-4


def test_a_home_battery_can_give_and_take():
    home = Batteries(0, np.inf, 5, 1, 10, 5, 4, 4)
    found = schedule(NO_CARS, Horizon(range(9), price=0.2), batteries=home).flexibility(0.5, 2.5)
    assert [found.min_kwh, found.planned_kwh, found.max_kwh] == pytest.approx([-6, 0, 7])
    assert [found.down_kw, found.up_kw] == pytest.approx([3, 3.5], abs=1e-3)


@pytest.mark.parametrize("price", [None, np.linspace(0.1, 0.3, 24)])
def test_many_batteries_follow_a_target(price):
    batteries, target = random_batteries(np.random.default_rng(0), 300, 12), np.full(24, np.nan)
    target[4:8] = [-200, -100, 0, 300]
    horizon = Horizon(np.arange(25) / 2, 900, price=price)
    result = schedule(NO_CARS, horizon, batteries=batteries, target_kw=target)
    assert result.aggregate_kw[4:8] == pytest.approx(target[4:8], abs=10)
    assert not result.battery_shortfall_kwh.any()


def test_lines_that_are_a_flow_answer_as_one():
    devices, sites = Devices("s", phases=["L1", "L1", "L2"]), {"s": Site(limit_a=16)}
    result = schedule(Fleet(0, 4, [5, 5, 5], 3.68), Horizon(range(5)), sites=sites, devices=devices)
    assert result.flexibility(0, 1).max_kwh == pytest.approx(7.36)

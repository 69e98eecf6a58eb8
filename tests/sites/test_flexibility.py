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


def mixed(seed):
    """Odd seeds have lossless batteries, for which an LP is exact at any price."""
    case = garage(seed, cars=6)
    if seed % 2:
        case = with_batteries(replace(case, energy=case.energy / 2), seed)
        case = replace(
            case, batteries=case.batteries._with(efficiency=np.ones(len(case.batteries)))
        )
    return with_site(case, "main", price=0.2) if seed % 3 == 0 else case


def as_planned(case, result):
    model, cars = Model(case), len(case.rated)
    model.rules.append(model.energy[:cars] == result.segments.energy_kwh() * (1 - 1e-9))
    return model, model.load(np.ones(model.drawn.shape[0]), case.edges)


@pytest.mark.parametrize("seed", range(6))
def test_flexibility_is_that_of_an_lp(seed):
    case = mixed(seed)
    result = case.schedule()
    (model, load), found, inside = as_planned(case, result), result.flexibility(5, 7), slice(10, 14)
    energy, planned = cp.sum(load[inside]), result.aggregate_kw[inside]
    assert found.planned_kwh == pytest.approx(planned.sum() / 2)
    assert found.min_kwh == pytest.approx(model.best(energy), abs=1e-3)
    assert found.max_kwh == pytest.approx(-model.best(-energy), abs=1e-3)
    for sign, kw, cost in ((1, found.up_kw, found.up_cost), (-1, found.down_kw, found.down_cost)):
        most = cp.Variable()
        model.best(-most, sign * (2 * load[inside] - planned) >= most)
        assert 0.9 * most.value - 0.05 <= kw <= most.value + 1e-3
        assert cost >= -1e-3


@pytest.mark.parametrize("seed", range(2))
def test_each_constraint_is_the_most_that_its_slots_can_take(seed):
    case = mixed(seed)
    result = case.schedule()
    (model, load), chain = as_planned(case, result), result.constraints
    assert len(chain[-1].slots) == 28
    for constraint in chain[:: max(len(chain) // 2, 1)]:
        most = -model.best(-cp.sum(load[constraint.slots]))
        assert constraint.energy_kwh == pytest.approx(most, abs=1e-3)
    lowest, highest = result.band_kwh[:, 14]
    assert lowest == pytest.approx(model.best(cp.sum(load[:14])), abs=0.5)
    assert highest == pytest.approx(-model.best(-cp.sum(load[:14])), abs=0.5)


@pytest.mark.parametrize("seed", range(6))
def test_a_target_is_followed_as_nearly_as_can_be(seed):
    case, target = mixed(seed), np.full(28, np.nan)
    target[8:14] = [-3, 0, 4, 9, 14, 30]
    result = case.schedule(target_kw=target)
    assert_executable(case, result)
    model, load = as_planned(case, result)
    least = model.best(cp.sum_squares(2 * load[8:14] - target[8:14]), solver="CLARABEL")
    assert np.nansum((result.aggregate_kw - target) ** 2) == pytest.approx(
        least, rel=0.01, abs=0.01
    )
    assert result.segments.energy_kwh().sum() == pytest.approx(Model(case).most_energy(), rel=1e-5)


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

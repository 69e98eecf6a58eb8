"""Current limits on each line, against hand-checked cases and an independent LP."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from gridflock import (
    Devices,
    Fleet,
    Horizon,
    PlanError,
    Policy,
    Running,
    Segments,
    Site,
    Steps,
    schedule,
)
from sites.reference import Model, assert_executable, garage

HOUR = Horizon([0, 1])


def hungry(phases, rated, site, **devices):
    """For one hour, cars that would each draw their rating throughout."""
    fleet = Fleet(0, 1, np.full(len(phases), 100.0), rated)
    return schedule(fleet, HOUR, sites={"s": site}, devices=Devices("s", phases=phases, **devices))


@pytest.mark.parametrize(
    ("phases", "rated", "site", "drawn"),
    [
        (["L1", "L1"], 3.68, Site(limit_a=16), [1.84, 1.84]),
        (["L1", "L2", "L3"], 7.36, Site(limit_a=[16, 10, 32]), [3.68, 2.3, 7.36]),
        ([1, 2], 3.68, Site(limit_a=16, demand_a=[6, 20, 0]), [2.3, 0]),
        (["L1"], 3.68, Site(limit_a=16, demand_kw=4.14), [2.3]),
        (["L1"], 3.68, Site(limit_a=Steps([0, 0.5], [16, 8])), [2.76]),
        (["L1L2L3", "L1"], [11.04, 3.68], Site(limit_a=20), [11.04, 0.92]),
        (["L1L2"], 22, Site(limit_a=40, voltage_v=120), [9.6]),
        (["L1-L2"], 22, Site(limit_a=40, voltage_v=120), [40 * 0.12 * 3**0.5]),
        ([None, "L3"], 3.68, Site(limit_a=16), [1.84, 1.84]),
        ([None], 11.04, Site(limit_a=10), [6.9]),
        ([None], 11.5, Site(limit_a=10, voltage_v=120), [1.2 * 3**0.5]),
        (["L1", "L2", "L1L2L3"], [7.36, 7.36, 22], Site(imbalance_a=20), [4.6, 4.6, 22]),
        (["L1", "L2"], 7.36, Site(limit_kw=5, limit_a=[6, 32, 32]), [1.38, 3.62]),
    ],
)
def test_what_fits_on_the_lines(phases, rated, site, drawn):
    assert hungry(phases, rated, site).segments.energy_kwh() == pytest.approx(drawn, abs=0.01)


def test_priority_outranks_the_energy_of_a_three_phase_car():
    result = hungry(["L1", "L1L2L3"], [3.68, 11.04], Site(limit_a=16), priority=[1, 0])
    assert result.segments.energy_kwh() == pytest.approx([3.68, 0])
    assert result.limited_by().tolist() == [0, 0]


def test_a_car_on_a_free_line_is_not_said_to_be_limited():
    result = hungry(["L1", "L1", "L2"], [3.68, 3.68, 2], Site(limit_a=16))
    assert result.limited_by().tolist() == [0, 0, -2]


@pytest.mark.parametrize("seed", range(12))
def test_energy_and_cost_are_those_of_an_lp(seed):
    case = garage(seed)
    result, (most, least) = case.schedule(), Model(case).optimum()
    assert_executable(case, result)
    assert result.segments.energy_kwh().sum() == pytest.approx(most, rel=1e-5)
    assert result.cost == pytest.approx(least, rel=5e-3)
    assert result.gap < 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_the_load_is_nearly_the_flattest_and_the_gap_covers_the_rest(seed):
    case = garage(seed, priced=False)
    result, model = case.schedule(), Model(case)
    assert_executable(case, result)
    drawn = result.segments.energy_kwh()
    assert drawn.sum() == pytest.approx(model.most_energy(), rel=1e-5)
    squares = np.diff(case.edges) @ (model.other_kw() + result.aggregate_kw) ** 2
    excess = 1 - model.least_squares(model.energy >= drawn - 1e-7) / squares
    assert excess - 1e-6 <= result.gap < 0.02


@pytest.mark.parametrize("seed", range(12))
def test_minimum_powers_cost_little(seed):
    case = garage(seed, minimum=True)
    result, (most, least) = case.schedule(), Model(case).optimum()
    assert_executable(case, result)
    drawn = result.segments.energy_kwh().sum()
    assert drawn >= 0.99 * most
    assert result.cost / drawn <= 1.03 * least / most
    assert result.gap >= 1 - drawn / most - 1e-6


@pytest.mark.parametrize("seed", [0, 7, 8, 9])
def test_priorities_are_served_in_order_and_the_shortfall_is_even(seed):
    case = garage(seed, priced=False)
    case = replace(case, energy=2 * case.energy, priority=np.arange(len(case.energy)) % 2)
    drawn, model, first = case.schedule().segments.energy_kwh(), Model(case), case.priority == 1
    most = model.most_energy(first)
    model.rules.append(cp.sum(model.energy[first.nonzero()[0]]) >= most - 1e-7)
    rest = model.most_energy(~first)
    assert [drawn[first].sum(), drawn[~first].sum()] == pytest.approx([most, rest], abs=1e-3)
    model.rules.append(cp.sum(model.energy) >= most + rest - 1e-6)
    model.best(cp.sum_squares(case.energy - model.energy), solver="CLARABEL")
    assert drawn == pytest.approx(model.energy.value, abs=0.1)


@pytest.mark.parametrize("minimum", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_a_schedule_that_is_still_good_comes_back_as_it_is(seed, minimum):
    case = garage(seed, minimum=minimum)
    first = case.schedule().segments
    again = case.schedule(Running(first)).segments
    assert np.array_equal(again.start_h, first.start_h)
    assert np.array_equal(again.power_kw, first.power_kw)


def test_a_previous_schedule_gives_way_to_a_lower_limit_and_to_a_new_car():
    case = garage(2, minimum=True)
    first = case.schedule().segments
    lower = replace(case, sites=case.sites | {"main": Site(limit_a=[32, 8, 32])})
    assert_executable(lower, lower.schedule(Running(first)))
    without = replace(case, energy=case.energy * (np.arange(len(first)) > 0)).schedule().segments
    assert case.schedule(Running(without)).shortfall_kwh[0] < 0.01


def test_a_car_that_has_just_started_keeps_its_line():
    fleet, horizon = Fleet(0, 4, [3.68, 11.04], [3.68, 11.04]), Horizon([0, 1, 4], price=[0.2, 0.1])
    devices = Devices("s", [3.68, 4.14], phases=["L1", "L1L2L3"])
    running = Running(power_kw=[3.68, 0], since_h=[0.0, 9.0])
    options = {"sites": {"s": Site(limit_a=16)}, "devices": devices, "running": running}
    assert schedule(fleet, horizon, **options).segments.at(0.1)[0] == 0
    assert (
        schedule(fleet, horizon, policy=Policy(min_on_h=0.25), **options).segments.at(0.2)[0]
        == 3.68
    )


def test_earliest_charges_at_once():
    case = garage(3)
    case = replace(case, horizon=replace(case.horizon, price=0.2))
    model, result = Model(case), case.schedule(tie_break="earliest")
    middles = (case.edges[1:] + case.edges[:-1]) / 2
    load = model.load(np.ones(len(case.rated)), case.edges)
    least = model.best(load @ middles, model.energy >= result.segments.energy_kwh() - 1e-7)
    assert result.aggregate_kw @ middles / 2 == pytest.approx(least, rel=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_the_fallback_keeps_every_line(seed):
    case = garage(seed, minimum=seed % 2)
    result, most = case.schedule(method="fallback"), Model(case).most_energy()
    assert_executable(case, result)
    assert 0.75 < result.segments.energy_kwh().sum() / most >= 1 - result.gap - 1e-6


def test_many_sites_share_one_limit_in_kw():
    phases, site = np.tile([1, 1, 2, 7], 60), np.arange(240) // 4
    fleet = Fleet(0, 8, np.full(240, 8.0), np.where(phases == 7, 11.04, 3.68))
    sites = {str(k): Site(limit_a=16) for k in range(60)}
    horizon = Horizon(np.arange(9), limit_kw=300, price=np.arange(8) % 3)
    result = schedule(fleet, horizon, sites=sites, devices=Devices(site, phases=phases))
    assert result.aggregate_kw.max() == pytest.approx(300)
    assert result.shortfall_kwh.sum() == 0


@pytest.mark.parametrize(
    ("site", "phases", "fault"),
    [
        (Site(limit_a=16), ["L1", "L1"], "has 32 A on L1 at hour 0.5, with room for 16"),
        (Site(limit_a=[40, 40, 17]), ["L3", None], "32 A on L3"),
        (Site(limit_a=16), ["L1-L2", "L2"], "A on L2"),
        (Site(imbalance_a=20), ["L2", "L2"], "32 A more on L2 than on L1"),
    ],
)
def test_the_check_sees_an_instant_over_a_line(site, phases, fault):
    result = hungry(phases, 3.68, site)
    result.check(Segments([0, 1, 2], [0, 0.5], [0.5, 1], [3.68, 3.68]))
    with pytest.raises(PlanError, match=fault):
        result.check(Segments([0, 1, 2], [0, 0.5], [0.5 + 1e-9, 1], [3.68, 3.68]))


@pytest.mark.parametrize(
    ("site", "phases", "message"),
    [
        (
            Site(limit_a=[16, 16]),
            ["L1"],
            "site 's': limit_a must be one number, one Steps, or three",
        ),
        (Site(limit_a=[16, np.nan, 16]), ["L1"], "limit_a of L2"),
        (Site(demand_a=np.inf), ["L1"], "demand_a"),
        (Site(voltage_v=0), ["L1"], "site 's': voltage_v"),
        (Site(), ["L4"], r"phases\[0\] is 'L4'"),
        (Site(limit_a=16), [9], r"phases\[0\] is 9"),
        (Site(export_price=0.1), ["L1"], "site 's': export_price needs a price"),
        (Site(peak_price=-1), ["L1"], "peak_price"),
        (Site(peak_price=1, peak_elapsed_h=0.3), ["L1"], "peak_elapsed_h"),
        (Site(flat="no"), ["L1"], "flat must be"),
    ],
)
def test_bad_input_is_named(site, phases, message):
    with pytest.raises(ValueError, match=message):
        hungry(phases, 3.68, site)


@pytest.mark.parametrize("minimum", [False, True])
def test_many_garages_of_twenty_cars_pass_the_check_near_their_bound(minimum):
    gaps = [garage(seed, 20, minimum=minimum).schedule().gap for seed in range(40, 70)]
    assert np.mean(gaps) < (0.015 if minimum else 1e-4)

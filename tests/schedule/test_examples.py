"""Small cases whose answers a reader can work out."""

import numpy as np
import pytest
from pytest import approx

from gridflock import Devices, Fleet, Horizon, Policy, Running, Site, Steps, schedule
from schedule.cases import rows

HOURS = np.arange(5.0)


def test_a_shared_circuit_gives_the_cheap_hour_to_the_car_that_leaves_first():
    result = schedule(
        Fleet(0, [2, 3], 11, 11), Horizon(HOURS[:4], limit_kw=11, price=[0.3, 0.1, 0.2])
    )
    assert rows(result.segments) == [(0, 1, 2, 11), (1, 2, 3, 11)]
    assert result.cost == approx(3.30)
    assert result.levels.tolist() == [0.3, 0.2, 0.2]
    assert result.thresholds.tolist() == [0.2, 0.2]
    assert result.limited_by(0).tolist() == [-2, -2]
    assert result.limited_by(1.5).tolist() == [-1, -1]


def test_an_unreachable_target_runs_at_full_power_and_leaves_others_alone():
    result = schedule(Fleet(0, [0.75, 4], [26, 5], 11), Horizon(HOURS))
    assert rows(result.segments)[0] == (0, 0, 0.75, 11)
    assert result.shortfall_kwh.tolist() == [approx(17.75), 0]


def test_a_negative_price_beats_zero():
    result = schedule(Fleet(0, 4, 11, 11), Horizon(HOURS, price=[0, -0.05, -0.4, 0.1]))
    assert rows(result.segments) == [(0, 2, 3, 11)]
    assert result.cost == approx(-4.40)


def test_slots_may_differ_in_length():
    price = Steps([0, 1, 1.25], [0.2, 0.1, 0.3])
    result = schedule(Fleet(0, 2, 2, 8), Horizon([0, 1, 1.25, 1.5, 1.75, 2], price=price))
    assert rows(result.segments) == [(0, 1, 1.25, 8)]
    assert result.cost == approx(0.20)


def test_two_cars_in_the_same_half_of_a_slot_share_the_breaker():
    result = schedule(Fleet(0, [0.5, 0.5], 5.5, 11), Horizon([0, 1], limit_kw=11))
    assert rows(result.segments) == [(0, 0, 0.5, 5.5), (1, 0, 0.5, 5.5)]


def test_limits_and_demands_step_inside_a_slot_and_count_in_every_ancestor():
    sites = {
        "circuit": Site(11, parent="garage", demand_kw=Steps([0, 0.25], [0, 4])),
        "garage": Site(Steps([0, 0.5, 0.75], [20, 9, 3])),
    }
    result = schedule(Fleet(0, 1, 99, 22), Horizon([0, 1]), sites=sites, devices=Devices("circuit"))
    assert rows(result.segments) == [(0, 0, 0.25, 11), (0, 0.25, 0.5, 7), (0, 0.5, 0.75, 5)]
    assert result.site_kw == approx(np.full((2, 1), 5.75))
    assert result.levels == approx([8.75])
    assert [result.limited_by(hour)[0] for hour in (0, 0.6, 0.9)] == [0, 1, 1]


def test_priority_is_served_first_and_the_rest_are_equally_short():
    fleet, horizon = Fleet(0, 2, [10, 12, 8], 11), Horizon(HOURS, limit_kw=10)
    result = schedule(fleet, horizon, devices=Devices(priority=[1, 0, 0]))
    assert result.shortfall_kwh == approx([0, 5, 5])


def test_efficiency_separates_drawn_from_stored_energy():
    result = schedule(Fleet(0, [4, 1], 9, 5), Horizon(HOURS), devices=Devices(efficiency=0.9))
    assert result.segments.energy_kwh() == approx([10, 5])
    assert result.shortfall_kwh == approx([0, 4.5])


def test_solar_is_used_at_the_export_price_and_no_further():
    horizon = Horizon(HOURS, demand_kw=[0, -4, 0, 0], price=[0.3, 0.3, 0.2, 0.3], export_price=0.05)
    result = schedule(Fleet(0, 4, 10, 11), horizon)
    assert result.aggregate_kw == approx([0, 4, 6, 0])
    assert result.cost == approx(4 * 0.05 + 6 * 0.2)


def test_expected_load_steers_but_takes_no_room():
    horizon = Horizon(HOURS[:3], limit_kw=10, expected_kw=[0, 100])
    assert schedule(Fleet(0, 2, 15, 11), horizon).aggregate_kw == approx([10, 5])


@pytest.mark.parametrize(
    ("tie_break", "profile"), [("flattest", [0, 4, 4, 4]), ("earliest", [0, 10, 2, 0])]
)
def test_ties_between_equal_prices(tie_break, profile):
    horizon = Horizon(HOURS, price=[0.3, 0.1, 0.1, 0.1])
    result = schedule(Fleet(0, 4, 12, 10), horizon, policy=Policy(tie_break))
    assert result.aggregate_kw == approx(profile)


def test_a_mask_is_read_in_the_slots_of_the_horizon():
    fleet = Fleet.from_mask([[True, False, True]], energy_kwh=[99], power_kw=4)
    assert rows(schedule(fleet, Horizon([0, 0.1, 1, 3])).segments) == [(0, 0, 0.1, 4), (0, 1, 3, 4)]


@pytest.mark.parametrize("method", ["exact", "fallback", "greedy2"])
@pytest.mark.parametrize(
    "fleet",
    [
        Fleet([], [], [], []),
        Fleet([-3, 9, 1, 0, 0], [-1, 12, 1, 4, 4], [1, 1, 1, 1, 0], [7, 7, 7, 0, 7]),
    ],
)
def test_a_fleet_that_can_draw_nothing(fleet, method):
    horizon = Horizon(HOURS, limit_kw=5, price=0.1)
    result = schedule(
        fleet, horizon, sites={"idle": Site(3)}, policy=Policy(method=method, min_on_h=1)
    )
    assert rows(result.segments) == []
    assert result.shortfall_kwh.tolist() == fleet.energy_kwh.tolist()
    assert (result.thresholds == -np.inf).all()
    assert (result.cost, result.gap, result.notes) == (0, 0, ())


def test_the_fallback_serves_the_earliest_departure_first():
    fleet, horizon = Fleet(0, [4, 2], 10, 10), Horizon(HOURS, limit_kw=10, price=[4, 3, 2, 1])
    result = schedule(fleet, horizon, policy=Policy(method="fallback"))
    assert rows(result.segments) == [(0, 1, 2, 10), (1, 0, 1, 10)]
    assert result.gap == approx((70 - 40) / 70)


@pytest.mark.parametrize("method", ["individual", "subsets", "combinatorial", "greedy1", "greedy2"])
def test_the_methods_of_the_paper_are_followed(method):
    horizon = Horizon(HOURS, demand_kw=[6, 2, 0, 4])
    result = schedule(Fleet(0, [4, 3], [4, 5], 5), horizon, policy=Policy(method=method))
    assert result.aggregate_kw == approx([0, 3, 5, 1], abs=1e-3)
    assert (result.method, result.notes) == (method, ())


@pytest.mark.parametrize("first_slot_h", [1.0, 0.4])
def test_a_ramp_limit_is_followed(first_slot_h):
    edges = np.append(0, first_slot_h + np.arange(8))
    horizon = Horizon(edges, price=[3, 3, 3, 1, 3, 3, 3, 3])
    options = {"policy": Policy(ramp_kw=2), "running": Running(previous_kw=0)}
    result = schedule(Fleet(0, 7, 18, 20), horizon, **options)
    assert np.abs(np.diff(result.aggregate_kw, prepend=0)).max() <= 2.001
    assert result.aggregate_kw.argmax() == 3
    assert not result.shortfall_kwh.any() and result.notes == ()


def test_a_peak_price_is_paid_only_above_the_peak_so_far():
    horizon, running = Horizon(HOURS, price=[1, 2, 3, 4]), Running(peak_so_far_kw=5)
    result = schedule(Fleet(0, 4, 12, 20), horizon, policy=Policy(peak_price=100), running=running)
    assert result.aggregate_kw == approx([5, 5, 2, 0], abs=1e-3)


def test_a_site_that_breaks_the_ramp_is_reported():
    result = schedule(
        Fleet(0, 4, 20, 20),
        Horizon(HOURS),
        sites={"garage": Site([0, 0, 20, 20])},
        devices=Devices("garage"),
        policy=Policy(ramp_kw=1),
    )
    assert not result.shortfall_kwh.any()
    assert result.aggregate_kw == approx([0, 0, 9.5, 10.5])
    assert result.notes == (
        "The total load changes by 9.5 kW at hour 2, more than the ramp limit of 1 kW.",
    )


def test_a_ramp_limit_under_a_limit_that_demands_export():
    horizon = Horizon(HOURS, demand_kw=-10, limit_kw=-4, price=[1, 2, 3, 4])
    options = {"policy": Policy(ramp_kw=4), "running": Running(previous_kw=-10)}
    result = schedule(Fleet(0, 4, 12, 20), horizon, **options)
    assert result.aggregate_kw == approx([4, 6, 2, 0], abs=1e-3)

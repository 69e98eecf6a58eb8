"""Minimum powers and on/off devices."""

import numpy as np
import pytest

from gridflock import Devices, Fleet, Horizon, Running, schedule
from schedule.cases import Programme, assert_executable, random_case, rows, starts, trondheim_case

QUARTERS = np.arange(17) / 4


def test_three_cars_of_which_only_two_fit():
    fleet, horizon = Fleet(0, [4, 4, 4], 6, 11.04), Horizon(QUARTERS, limit_kw=10, price=0.2)
    result = schedule(fleet, horizon, devices=Devices(min_power_kw=4.14))
    assert result.segments.power_kw.min() >= 4.14
    assert result.segments.total().value.max() <= 10
    assert not result.shortfall_kwh.any()
    assert starts(result.segments).tolist() == [1, 1, 1]


def test_on_off_devices_take_turns_within_one_slot():
    fleet, horizon = Fleet(0, [1, 1, 1], [2, 2, 4], 8), Horizon([0, 1], limit_kw=15)
    result = schedule(fleet, horizon, devices=Devices(min_power_kw=8))
    assert not result.shortfall_kwh.any()
    assert set(result.segments.total().value) == {0, 8}


def test_a_neighbour_yields_while_a_small_need_is_met():
    fleet, horizon = Fleet(0, [1, 1], [7, 0.4], 7.4), Horizon([0, 1], limit_kw=7.4)
    result = schedule(fleet, horizon, devices=Devices(min_power_kw=1.6))
    assert rows(result.segments) == [(0, 0, 0.25, 5.8), (0, 0.25, 1, 7.4), (1, 0, 0.25, 1.6)]


def test_a_device_whose_minimum_never_fits_stays_off():
    devices = Devices(min_power_kw=[6, 0])
    result = schedule(Fleet(0, [4, 4], 8, 11), Horizon(QUARTERS, limit_kw=5), devices=devices)
    assert result.shortfall_kwh.tolist() == [8, 0]
    assert result.limited_by()[0] == -1


def test_on_off_devices_are_staggered_without_any_limit():
    fleet = Fleet(0, np.full(8, 4), 3.5, 7)
    result = schedule(fleet, Horizon(QUARTERS), devices=Devices(min_power_kw=7))
    assert result.segments.total().value.max() == 7
    assert starts(result.segments).max() == 1


@pytest.mark.parametrize("minimums", [[1.38], [4.14], [99], [0, 1.38, 4.14, 99]])
def test_every_power_is_in_range_and_every_limit_holds(minimums):
    for seed in range(80):
        case, rng = random_case(seed, devices=20), np.random.default_rng(seed)
        size = len(case.energy)
        case.minimum = np.minimum(case.rated, rng.choice(minimums, size))
        first = case.schedule().segments
        assert_executable(case, first)
        running = Running(first.take(np.arange(size), 0.1), since_h=rng.uniform(0, 0.5, size))
        assert_executable(case, case.schedule(running, min_on_h=0.3, min_off_h=0.3).segments)


def test_a_small_minimum_loses_nearly_nothing():
    cases = [random_case(seed, devices=20) for seed in range(60)]
    most = sum(case.schedule().segments.energy_kwh().sum() for case in cases)
    for case in cases:
        case.minimum = 1.0
    assert sum(case.schedule().segments.energy_kwh().sum() for case in cases) > 0.999 * most


@pytest.mark.parametrize("kw_per_car", [1.0, 2.5])
def test_a_month_of_real_garages(data_dir, kw_per_car):
    case = trondheim_case(data_dir, "2019-11-01", "2019-12-01", kw_per_car)
    programme, result = Programme(case), case.schedule()
    most, drawn = programme.most_energy(), result.segments.energy_kwh().sum()
    assert most < 0.99 * np.minimum(case.energy, case.rated * (case.end - case.start)).sum()
    assert_executable(case, result.segments)
    assert drawn >= 0.995 * most
    assert result.cost / drawn == pytest.approx(programme.least_cost(most) / most, rel=0.01)
    assert np.median(starts(result.segments)) <= 3


def test_no_start_is_planned_for_a_second():
    fleet, horizon = Fleet(0, [1, 1], [7.999, 5], 8), Horizon([0, 1], limit_kw=8)
    result = schedule(fleet, horizon, devices=Devices(min_power_kw=8, priority=[1, 0]))
    assert starts(result.segments).tolist() == [1, 0]
    assert result.shortfall_kwh.tolist() == [0, 5]


@pytest.mark.parametrize("apart_h", [1e-15, 1e-12, 1e-8])
def test_events_that_differ_only_by_rounding(apart_h):
    for seed in range(60):
        case, rng = random_case(seed, devices=30), np.random.default_rng(seed)
        case.start = case.start + rng.normal(0, apart_h, len(case.start))
        case.end = np.maximum(case.start, case.end + rng.normal(0, apart_h, len(case.start)))
        case.minimum = case.rated * rng.choice([0, 0.2, 1], len(case.rated))
        assert_executable(case, case.schedule(min_on_h=0.3, min_off_h=0.3).segments)


@pytest.mark.parametrize("hour", [1, 1 / 360])
def test_cars_that_register_one_by_one_fill_the_cheap_hours_at_any_time_scale(hour):
    horizon = Horizon(np.arange(4) * hour, limit_kw=10, price=[0.3, 0.1, 0.2])
    devices, previous = Devices(min_power_kw=4.14), None
    for count in (1, 2, 3):
        fleet = Fleet(0, 3 * hour, 7.2 * hour * (np.arange(3) < count), 11.04)
        result = schedule(fleet, horizon, devices=devices, running=Running(previous))
        previous = result.segments
    assert result.aggregate_kw == pytest.approx([1.6, 10, 10])

"""Re-planning disturbs little."""

import numpy as np
import pytest

from gridflock import Devices, Fleet, Horizon, Policy, Running, Segments, Site, schedule
from schedule.cases import rows, starts

QUARTERS = np.arange(17) / 4
DEAR_THEN_CHEAP = np.repeat([0.4, 0.1, 0.1, 0.1], 4)


def replan(arrival, departure, energy, rated, price, step_h, **options):
    """Re-plan at every step with 1% meter noise. Returns starts, stops and the energy missing."""
    rng, left = np.random.default_rng(0), np.array(energy, float)
    everyone, previous, power = np.arange(len(left)), None, np.zeros(len(left))
    started, stopped = np.zeros((2, len(left)), int)
    for now in np.arange(round(max(departure) / step_h) + 1) * step_h:
        slot = int(now * 4 + 1e-9)
        edges = np.append(0, np.arange(slot + 1, slot + 65) / 4 - now)
        wanted = left * (left > 0.02) * (np.array(arrival) <= now)
        fleet = Fleet(0, np.maximum(np.array(departure) - now, 0), wanted, rated)
        horizon = Horizon(edges, price=price[slot : slot + 64])
        plan = schedule(fleet, horizon, running=Running(previous, power), **options).segments
        for hour in np.unique(np.concatenate([[0], plan.start_h, plan.end_h])):
            if hour < step_h - 1e-9:
                started += (plan.at(hour) > 0) & (power == 0)
                stopped += (plan.at(hour) == 0) & (power > 0)
                power = plan.at(hour)
        left -= plan.energy_kwh(0, step_h) * rng.normal(1, 0.01, len(left))
        previous = plan.take(everyone, step_h)
    return started, stopped, left


@pytest.mark.parametrize("tie_break", ["flattest", "earliest"])
@pytest.mark.parametrize("minimum", [0, 4.14, 7, 11])
def test_a_flat_price_gives_one_start_and_one_stop(minimum, tie_break):
    options = {"devices": Devices(min_power_kw=minimum), "policy": Policy(tie_break)}
    started, stopped, left = replan([0], [5], [30], 11, np.full(99, 0.2), 30 / 3600, **options)
    assert (started[0], stopped[0]) == (1, 1)
    assert abs(left[0]) <= 0.02


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("minimum", "most_starts"), [(0, 2), (1.38, 2), (7.4, 3)])
def test_cars_on_awkward_circuits_start_seldom(minimum, most_starts, seed):
    rng = np.random.default_rng(seed)
    stays = rng.uniform(0, 6, 20), rng.uniform(10, 16, 20), rng.uniform(4, 25, 20)
    price = (0.2 + 0.1 * np.cos(np.arange(40) / 3) + rng.normal(0, 0.02, 40)).repeat(4)
    sites = {"two cars and 1.2 kW": Site(16), "nearly three": Site(22)}
    devices = Devices(np.arange(20) % 2, minimum)
    started, _, left = replan(*stays, 7.4, price, 1 / 30, sites=sites, devices=devices)
    assert started.mean() <= most_starts
    horizon = Horizon(np.arange(65) / 4)
    hindsight = schedule(Fleet(*stays, 7.4), horizon, sites=sites, devices=devices)
    assert left.sum() < hindsight.shortfall_kwh.sum() + 0.06 * stays[2].sum()


def garages(size, minimum):
    rng = np.random.default_rng(1)
    horizon = Horizon(np.arange(65) / 4, price=rng.choice([0.1, 0.2, 0.3], 16).repeat(4))
    options = {
        "sites": {f"garage {index}": Site(70) for index in range(size // 30)},
        "devices": Devices(np.arange(size) % (size // 30), minimum),
    }
    return rng.uniform(8, 15, size), rng.uniform(5, 25, size), horizon, options


@pytest.mark.parametrize("minimum", [0, 1.38])
def test_a_rounded_schedule_comes_back_as_it_is(minimum):
    departure, energy, horizon, options = garages(300, minimum)
    fleet = Fleet(0, departure, energy, 7.4)
    first = schedule(fleet, horizon, **options).segments
    power = np.maximum(np.floor(first.power_kw * 1e6) / 1e6, minimum)
    rounded = Segments(first.offsets, first.start_h, first.end_h, power)
    again = schedule(fleet, horizon, running=Running(rounded), **options)
    assert rows(again.segments) == rows(rounded)
    assert not again.shortfall_kwh.any()


def test_new_prices_are_not_ignored_for_the_sake_of_calm():
    fleet, devices = Fleet(0, 4, 7, 7), Devices(min_power_kw=1.38)
    first = schedule(fleet, Horizon(QUARTERS, price=np.arange(16)), devices=devices).segments
    turned = Horizon(QUARTERS, price=-np.arange(16))
    again = schedule(fleet, turned, devices=devices, running=Running(first))
    assert rows(first) == [(0, 0, 1, 7)] and rows(again.segments) == [(0, 3, 4, 7)]


@pytest.mark.parametrize("minimum", [0, 1.38])
def test_changing_a_few_devices_gives_few_others_a_new_setpoint(minimum):
    departure, energy, horizon, options = garages(6000, minimum)
    first = schedule(Fleet(0, departure, energy, 7.4), horizon, **options).segments
    energy[::100] = energy[::100][::-1].copy()
    again = schedule(Fleet(0, departure, energy, 7.4), horizon, running=Running(first), **options)
    assert (first.at(0) > 0).mean() > 0.1
    assert (np.abs(again.segments.at(0) - first.at(0)) > 1e-6).mean() < 0.03


def held(fleet, running, limit_kw=np.inf, price=DEAR_THEN_CHEAP):
    horizon, policy = (
        Horizon(QUARTERS, limit_kw=limit_kw, price=price),
        Policy("earliest", 0.5, 0.5),
    )
    devices = Devices(min_power_kw=2)
    return schedule(fleet, horizon, devices=devices, policy=policy, running=running)


def test_a_device_that_has_just_started_stays_on():
    result = held(Fleet(0, 4, 13, 10), Running(power_kw=10, since_h=0.2))
    assert rows(result.segments) == [(0, 0, 0.3, 10), (0, 1, 2, 10)]


def test_a_device_that_has_just_stopped_stays_off():
    result = held(Fleet(0, 4, 7, 10), Running(power_kw=0, since_h=0.2), price=np.arange(16))
    assert rows(result.segments) == [(0, 0.3, 1, 10)]


def test_holds_give_way_to_a_limit_and_to_energy():
    on, off = Running(power_kw=10, since_h=0), Running(power_kw=0, since_h=0)
    assert held(Fleet(0, 4, 9, 10), on, limit_kw=6).segments.at(0).tolist() == [6]
    assert held(Fleet(0, 4, 9, 10), on, limit_kw=1).segments.at(0).tolist() == [0]
    assert rows(held(Fleet(0, 1, 9, 10), off).segments) == [(0, 0.1, 1, 10)]
    urgent = held(Fleet(0, [4, 1], 10, 10), Running(power_kw=[10, 0], since_h=[0, 9]), limit_kw=10)
    assert urgent.segments.at(0).tolist() == [0, 10]
    assert not urgent.shortfall_kwh.any()


@pytest.mark.parametrize("minimum", [0, 1.38, 7.4])
def test_planned_runs_and_pauses_respect_the_minimum_times(minimum):
    rng = np.random.default_rng(2)
    fleet = Fleet(rng.uniform(0, 4, 200), rng.uniform(10, 16, 200), rng.uniform(8, 30, 200), 7.4)
    horizon, devices = Horizon(np.arange(65) / 4, price=rng.random(64)), Devices(None, minimum)
    assert starts(schedule(fleet, horizon, devices=devices).segments).mean() > 5
    result = schedule(fleet, horizon, devices=devices, policy=Policy(min_on_h=0.6, min_off_h=0.6))
    plan = result.segments
    assert not result.shortfall_kwh.any()
    for row in range(200):
        start, end = plan.start_h[plan.device == row], plan.end_h[plan.device == row]
        switches = np.sort(np.setxor1d(start, end))
        # The last run ends with a full battery.
        assert (np.diff(switches)[:-1] >= 0.6 - 1e-9).all()

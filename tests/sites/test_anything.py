"""Every feature at once, on awkward times: the schedule can be followed, and has its figures."""

from dataclasses import replace

import numpy as np
import pytest

from gridflock import Batteries, Horizon, Running, Site, Steps
from sites.reference import BETWEEN, ONE, THREE, TWO, Case, assert_executable


def anything(seed):
    rng = np.random.default_rng(seed)
    slots, cars, stores = rng.integers(1, 9), rng.integers(0, 8), rng.choice([0, 0, 1, 3])
    edges = np.append(0, rng.choice([0.1, 0.25, 1.0], slots).cumsum())

    def maybe(chance, value, otherwise=None):
        return value if rng.random() < chance else otherwise

    def times(count):
        found = rng.uniform(-0.2, 1.2, count) * edges[-1]
        return found if seed % 2 else found.round(1) + rng.choice([0, 1e-13, 1e-7], count)

    def steps(low, high):
        starts = np.unique(times(rng.integers(1, 4)))
        return Steps(starts, rng.uniform(low, high, len(starts)).round())

    def prices():
        return rng.choice([-0.1, 0, 0.1, 0.1, 0.3], slots)

    def homes(count):
        wirings = np.array([*ONE * 2, *TWO, *THREE * 4, *BETWEEN, None], object)
        return [
            rng.choice(np.array(each, object), count).tolist()
            for each in ([None, *sites, *sites], wirings)
        ]

    price, sites = maybe(0.7, prices()), {}
    for name in "abcd"[: rng.integers(0, 5)]:
        own = maybe(0.2, prices())
        sites[name] = Site(
            maybe(0.4, steps(0, 30), np.inf),
            rng.choice(np.array([None, *sites], object)),
            maybe(0.4, steps(-8, 8), 0.0),
            limit_a=maybe(0.7, [steps(0, 40), 16.0, maybe(0.8, 25.0, np.inf)]),
            demand_a=maybe(0.3, [steps(-9, 20) for _ in range(3)]),
            imbalance_a=maybe(0.2, 16.0),
            price=own,
            export_price=maybe(0.3 * (own is not None or price is not None), prices()),
            peak_price=maybe(0.2, 0.5),
            peak_window_h=rng.choice([0.25, 1]),
            peak_elapsed_h=rng.choice([0, 0.2]),
            flat=rng.random() < 0.1,
            export_limit_kw=maybe(0.3, steps(0, 6)),
        )
    export = maybe(0.3 * (price is not None), prices())
    horizon = Horizon(
        edges, maybe(0.5, steps(-9, 9), 0.0), maybe(0.3, steps(5, 40), np.inf), price, export
    )
    rated, stays = rng.choice([0, 3.68, 7.36, 11], cars), np.sort(times(2 * cars).reshape(2, -1), 0)
    energy = rng.uniform(-1, 6, cars).clip(0) * edges[-1]
    minimum, priority = (
        rated * rng.choice([0, 0.375, 1], cars) * (seed % 3 > 0),
        rng.integers(0, 2, cars),
    )
    case = Case(*stays, energy, rated, horizon, sites, *homes(cars), minimum, priority)
    (site, phases), stays = homes(stores), np.sort(times(2 * stores).reshape(2, -1), 0)
    held, target = rng.uniform(0, 12, (2, stores))
    ratings, efficiency = rng.choice([0, 3, 8], (2, stores)), rng.choice([0.8, 1], stores)
    batteries = Batteries(*stays, held, 2, 10, target, *ratings, efficiency, 0.01, site, phases)
    return replace(case, batteries=batteries, battery_site=site, battery_phases=phases)


@pytest.mark.parametrize("seed", range(60))
def test_any_schedule_can_be_followed(seed):
    case = anything(seed)
    first = case.schedule()
    running = Running(first.segments.take(np.arange(len(case.rated)), shift_h=0.05), since_h=0.1)
    options = [
        {"method": "fallback"},
        {"min_on_h": 0.3, "min_off_h": 0.3},
        {"tie_break": "earliest", "peak_price": 0.2},
        {"target_kw": np.where(case.edges[1:] < 0.6, 3.0, np.nan)},
    ]
    for result in (first, case.schedule(running, **options[seed // 6 % 4])):
        assert_executable(case, result)
        assert 0 <= result.gap < np.inf
        drawn = result.segments.energy_kwh().sum() + result.battery_segments.energy_kwh().sum()
        assert result.aggregate_kw @ np.diff(case.edges) == pytest.approx(drawn, abs=1e-9)
        assert result.site_cost.shape == (len(case.sites),)
        assert result.thresholds.shape == result.limited_by(0.05).shape == case.rated.shape
        assert np.isfinite(result.battery_thresholds).all()


@pytest.mark.parametrize("seed", [*range(16), 41, 93])
def test_any_schedule_lies_within_its_flexibility(seed):
    case = anything(seed)
    result, hours = case.schedule(), np.diff(case.edges)
    planned = np.append(0, (result.aggregate_kw * hours).cumsum())
    assert (result.band_kwh[0] - 1e-6 <= planned).all()
    assert (planned <= result.band_kwh[1] + 1e-6).all()
    found, span_h = result.flexibility(0, 0.7 * case.edges[-1]), 0.7 * case.edges[-1]
    assert 0 <= found.up_kw * span_h <= found.max_kwh - found.planned_kwh + 1e-4
    assert 0 <= found.down_kw * span_h <= found.planned_kwh - found.min_kwh + 1e-4
    assert all(cost is None or np.isfinite(cost) for cost in (found.up_cost, found.down_cost))
    edge = len(hours) // 2 + 1
    so_far = result.flexibility(0, case.edges[edge])
    assert result.band_kwh[:, edge] == pytest.approx([so_far.min_kwh, so_far.max_kwh], abs=1e-3)
    for constraint in result.constraints[:2]:
        assert (result.aggregate_kw * hours)[constraint.slots].sum() <= constraint.energy_kwh + 1e-5
    assert_executable(case, case.schedule(target_kw=np.where(case.edges[:-1] < 0.6, 6.0, np.nan)))

"""Sites with a bill of their own, and export prices above the import price."""

from dataclasses import replace

import numpy as np
import pytest

from gridflock import Devices, Fleet, Horizon, Site, schedule
from sites.reference import Model, assert_executable, garage, with_site

SUN = np.array([-1.0, -1, -1, 0, 0, 0])


def one_car(energy_kwh, horizon, site=None):
    sites, devices = ({"s": site}, Devices("s")) if site else (None, None)
    return schedule(
        Fleet(0, horizon.edges_h[-1], energy_kwh, 11), horizon, sites=sites, devices=devices
    )


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize(
    ("energy", "cost", "in_the_sun"), [(5, 1.40, 0), (40, 5 * 0.45 + 6 * 0.25 + 29 * 0.28, 11)]
)
def test_export_above_import(own, energy, cost, in_the_sun):
    """A car that needs some of the sunny hours takes one of them whole."""
    terms = {"demand_kw": 5 * SUN, "price": [0.25] * 3 + [0.28] * 3, "export_price": 0.45}
    result = one_car(
        energy, Horizon(range(7), **({} if own else terms)), Site(**terms) if own else None
    )
    assert result.cost == pytest.approx(cost)
    assert result.aggregate_kw[:3].max() == pytest.approx(in_the_sun, abs=1e-6)
    assert result.gap < 1e-6


def test_a_site_uses_its_own_surplus_and_not_its_neighbours():
    sites = {"sunny": Site(demand_kw=6 * SUN, export_price=0.07), "shaded": Site()}
    horizon = Horizon(range(7), price=[0.3] * 3 + [0.25] * 3, export_price=0.07)
    result = schedule(Fleet(0, 6, [18, 18], 11), horizon, sites=sites, devices=Devices(list(sites)))
    assert result.site_kw == pytest.approx(np.array([[6] * 3 + [0] * 3, [0] * 3 + [6] * 3]))
    assert result.site_cost == pytest.approx([18 * 0.07, 18 * 0.25])
    assert result.cost == pytest.approx(result.site_cost.sum())


@pytest.mark.parametrize("price", [None, 0.2])
@pytest.mark.parametrize("site", [Site(flat=True), Site(peak_price=5)])
def test_each_garage_keeps_its_own_peak_low(site, price):
    horizon, sites = Horizon(np.arange(33) / 4, price=price), {"a": site, "b": site}
    result = schedule(Fleet(0, 8, [22, 22], 11), horizon, sites=sites, devices=Devices(["a", "b"]))
    assert result.site_kw == pytest.approx(np.full((2, 32), 2.75), abs=1e-4)
    assert result.segments.power_kw.max() == pytest.approx(2.75, abs=1e-4)


def test_the_peak_so_far_is_free_and_the_present_window_counts_what_has_flowed():
    horizon = Horizon([0, 0.5, 1.5, 2.5], price=[0.1, 0.2, 0.3])
    peak = {"peak_window_h": 1, "peak_elapsed_h": 0.5, "peak_elapsed_kwh": 4}
    result = one_car(8, horizon, Site(peak_price=9, peak_so_far_kw=5, **peak))
    assert result.aggregate_kw == pytest.approx([2, 5, 2], abs=1e-4)
    assert result.site_cost == pytest.approx([0.1 + 1 + 0.6], abs=1e-3)


def test_a_peak_below_the_minimum_power_is_kept_by_pausing():
    sites, devices = {"s": Site(peak_price=5, peak_window_h=1)}, Devices("s", 4.14)
    result = schedule(Fleet(0, 8, 22, 11), Horizon(range(9)), sites=sites, devices=devices)
    assert result.shortfall_kwh == 0
    assert result.aggregate_kw == pytest.approx(np.full(8, 2.75), abs=0.01)


def test_a_site_under_the_fleets_price_has_its_share_of_the_cost():
    sites = {"a": Site(), "b": Site(5, "a")}
    fleet, devices = Fleet(0, [1, 2, 2], [4, 7, 1], 11), Devices(["a", "b", None])
    result = schedule(fleet, Horizon([0, 1, 2], price=[0.3, 0.1]), sites=sites, devices=devices)
    assert result.site_cost == pytest.approx([1.2 + 1.1, 1.1])
    assert np.isnan(schedule(fleet, Horizon([0, 2]), sites=sites, devices=devices).site_cost).all()


def with_tariffs(seed):
    rng, case = np.random.default_rng(seed), garage(seed, cars=7)
    if seed % 2:
        case = with_site(case, "east", price=rng.uniform(-0.05, 0.3, 28))
    if seed % 3 == 0:
        case = with_site(
            case, "main", peak_price=0.3, peak_window_h=rng.choice([0.25, 1]), peak_so_far_kw=3
        )
    if seed % 4 < 3:
        export = rng.uniform(0, rng.choice([0.05, 0.3]), 28)
        case = with_site(case, "main", demand_kw=rng.uniform(-6, 3, 28), export_price=export)
    return case


@pytest.mark.parametrize("seed", range(10))
def test_the_bills_are_those_of_an_independent_model(seed):
    case = with_tariffs(seed)
    result, model = case.schedule(), Model(case, case.times(np.arange(56) / 4))
    assert_executable(case, result)
    drawn = result.segments.energy_kwh()
    assert drawn.sum() == pytest.approx(model.most_energy(), rel=1e-5)
    assert result.cost == pytest.approx(model.least_cost(model.energy >= drawn - 1e-7), rel=1e-5)
    assert result.gap < 1e-4
    with_minimum = replace(case, minimum=case.rated / 3)
    assert_executable(with_minimum, with_minimum.schedule())
    assert_executable(with_minimum, with_minimum.schedule(method="fallback"))

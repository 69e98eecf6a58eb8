"""Replay gives the controller nothing early, and the forecast earns its place."""

from dataclasses import replace

import numpy as np
import pytest

from gridflockd.control.base.settings import Settings
from gridflockd.offline.case import Case
from gridflockd.offline.hindsight import plan_whole
from gridflockd.offline.score import score
from gridflockd.replay.live import run_controller
from gridflockd.replay.policies import uncontrolled
from support import realdata


def evenings(days):
    """A car that comes early and has all night, and one that needs the small hours."""
    cars = ((17, 29, 24, 11), (23, 29, 24, 11))
    return [(24 * day + a, 24 * day + d, *rest) for day in range(days) for a, d, *rest in cars]


def test_later_arrivals_change_nothing_before_they_arrive(make_case):
    cars, newcomer = evenings(3), (70.25, 77, 50, 11)
    cases = [make_case(fleet) for fleet in (cars, [*cars, newcomer])]
    edges_s = cases[0].slots_s
    without, with_it = (run_controller(case).charging.mean_kw(edges_s) for case in cases)
    before = edges_s[1:] <= cases[1].sessions.arrival_s[-2]
    assert with_it[before] == pytest.approx(without[before], abs=1e-9)
    assert with_it[~before].sum() > without[~before].sum()


def test_tomorrows_prices_are_unknown_until_the_afternoon(make_case):
    prices = [0.3] * 8 + [0.2] * 4 + [0.3] * 12 + [0.05] * 24
    case = make_case([(8, 30, 10, 10)], {"price": prices})
    assert score(case, run_controller(case).charging).cost == pytest.approx(2)
    assert score(case, run_controller(case, known_prices=True).charging).cost == pytest.approx(0.5)
    afternoon = make_case([(13, 30, 10, 10)], {"price": prices})
    assert score(afternoon, run_controller(afternoon).charging).cost == pytest.approx(0.5)


@pytest.mark.parametrize(("forecast", "peak_kw"), [(True, 4), (False, 6)])
def test_the_forecast_keeps_the_valley_for_the_late_car(make_case, forecast, peak_kw):
    case = make_case(evenings(3), forecast=forecast)
    load_kw = run_controller(case).charging.mean_kw(case.slots_s)
    assert load_kw[-48:].max() == pytest.approx(peak_kw, abs=0.05)


def test_cars_that_never_come_cause_no_shortfall(make_case):
    crowd = [(24 * day + 20, 24 * day + 30, 100, 11) for day in range(3)]
    case = make_case([*crowd, (3 * 24 + 18, 3 * 24 + 30, 120, 11)], limit_kw=11)
    assert score(case, run_controller(case).charging).shortfall_kwh == 0


def test_trondheim_comes_near_hindsight_and_nearer_with_the_forecast(data_dir):
    log = realdata.trondheim(data_dir, start="2020-01-13", end="2020-01-27")
    earlier = realdata.trondheim(data_dir, end="2020-01-13")
    case = Case(Settings(timezone="Europe/Oslo"), log, {}, earlier)
    blind = replace(case, settings=Settings(forecast=False))
    plain, best = score(case, uncontrolled(case)), score(case, plan_whole(case).charging)
    runs = [score(case, run_controller(each).charging) for each in (case, blind)]
    gains = plain.squared_load - np.array([run.squared_load for run in runs])
    shares = gains / (plain.squared_load - best.squared_load)
    assert 1 > shares[0] >= 0.95 > shares[1]
    assert [run.delivered_kwh for run in runs] == pytest.approx([plain.delivered_kwh] * 2, abs=1e-2)

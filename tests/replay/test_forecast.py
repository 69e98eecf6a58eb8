"""The forecast fleet: what it learns, how large it gets, and what it does to a plan."""

from datetime import datetime

import numpy as np
import pytest

import gridflock
from gridflockd.control.planning.forecast import Cohorts, Forecast, look_ahead

HOUR, DAY = 3600, 86_400
MONDAY = datetime.fromisoformat("2026-02-02T00:00Z").timestamp()


def cohorts(*rows):
    """Rows of arrival and departure in hours, energy and power."""
    return Cohorts(*(np.array(rows, dtype=float).reshape(-1, 4) * (HOUR, HOUR, 1, 1)).T)


def random_sessions(rng, count, days):
    arrival_s = MONDAY + rng.uniform(0, days * DAY, count)
    stay_h, power_kw = rng.uniform(0.5, 30, count), rng.choice([3.7, 11, 22], count)
    return arrival_s, arrival_s + stay_h * HOUR, rng.uniform(0, stay_h * power_kw), power_kw


def test_with_no_past_day_nobody_is_expected():
    forecast = Forecast()
    forecast.learn(MONDAY + HOUR, MONDAY + 2 * HOUR, 5, 11)
    assert len(forecast.coming(MONDAY + 3 * HOUR, MONDAY + 2 * DAY)) == 0


def test_working_days_and_weekends_are_learned_apart():
    forecast = Forecast()
    for day in range(14):
        start_s = MONDAY + day * DAY + (11 if day % 7 >= 5 else 18) * HOUR
        forecast.learn(start_s, start_s + 4 * HOUR, 5 if day % 7 >= 5 else 20, 11)
    for day, hour, energy_kwh in ((14, 18, 20), (19, 11, 5)):
        coming = forecast.coming(MONDAY + day * DAY, MONDAY + (day + 1) * DAY)
        assert coming.arrival_s == pytest.approx(MONDAY + day * DAY + hour * HOUR, abs=1)
        assert (coming.energy_kwh.sum(), coming.power_kw.sum()) == pytest.approx((energy_kwh, 11))


def test_only_later_arrivals_come_and_old_days_are_forgotten():
    forecast = Forecast()
    forecast.learn(MONDAY + np.array([8, 18]) * HOUR, MONDAY + 23 * HOUR, [7, 20], 11)
    assert forecast.coming(MONDAY + 1.5 * DAY, MONDAY + 2 * DAY).energy_kwh.tolist() == [20]
    assert 0 < forecast.coming(MONDAY + 2.5 * DAY, MONDAY + 3 * DAY).energy_kwh.sum() < 10
    assert len(forecast.coming(MONDAY + 30 * DAY, MONDAY + 31 * DAY)) == 0


def test_people_keep_to_the_local_clock_when_it_changes():
    friday, monday = (
        datetime.fromisoformat(text).timestamp()
        for text in ("2026-03-27T18:00+01:00", "2026-03-30T18:00+02:00")
    )
    forecast = Forecast("Europe/Berlin")
    forecast.learn(friday, friday + 4 * HOUR, 20, 11)
    assert forecast.coming(monday - 9 * HOUR, monday + HOUR).arrival_s == pytest.approx(
        [monday], abs=1
    )


def test_history_in_any_order_rebuilds_the_same_forecast():
    columns = np.array(random_sessions(np.random.default_rng(1), 400, days=9))
    live, restarted = Forecast(), Forecast()
    for session in columns[:, columns[1].argsort()].T:
        live.learn(*session)
        live.coming(session[1], session[1] + DAY)
    restarted.learn(*columns[:, ::-1])
    first, second = (f.coming(MONDAY + 11 * DAY, MONDAY + 12 * DAY) for f in (live, restarted))
    assert len(first) > 100
    assert first.energy_kwh == pytest.approx(second.energy_kwh)
    assert first.departure_s == pytest.approx(second.departure_s, abs=1e-3)


def test_a_huge_day_becomes_a_small_table_that_plans_like_it():
    arrival_s, departure_s, energy_kwh, power_kw = random_sessions(
        np.random.default_rng(2), 100_000, 1
    )
    forecast = Forecast()
    forecast.learn(arrival_s, departure_s, energy_kwh, power_kw)
    coming = forecast.coming(MONDAY + DAY, MONDAY + 2 * DAY)
    assert len(coming) <= 400
    assert coming.energy_kwh.sum() == pytest.approx(energy_kwh.sum())
    outlook = look_ahead(
        coming, cohorts(), start_s=MONDAY + DAY, demand_kw=np.zeros(54), slot_hours=1
    )
    whole = gridflock.Fleet(
        (arrival_s - MONDAY) / HOUR, (departure_s - MONDAY) / HOUR, energy_kwh, power_kw
    )
    exact_kw = gridflock.solve(whole, np.zeros(54), slot_hours=1).aggregate_kw
    assert np.abs(outlook.expected_kw - exact_kw).mean() < 0.05 * exact_kw.mean()


def test_a_present_car_charges_early_to_leave_the_valley_to_coming_ones():
    outlook = look_ahead(
        cohorts((2, 4, 8, 11)),
        cohorts((0, 4, 8, 11)),
        start_s=0,
        demand_kw=np.zeros(4),
        slot_hours=1,
    )
    assert outlook.expected_kw == pytest.approx([0, 0, 4, 4])
    real = gridflock.solve(gridflock.Fleet([0], [4], [8], [11]), outlook.expected_kw, slot_hours=1)
    assert real.aggregate_kw == pytest.approx([4, 4, 0, 0])


def dear_hour_then_cheap(coming, present, limit_kw):
    horizon = {"start_s": 0, "demand_kw": np.zeros(2), "slot_hours": 1}
    price = np.array([0.3, 0.1])
    return look_ahead(cohorts(coming), cohorts(present), **horizon, price=price, limit_kw=limit_kw)


@pytest.mark.parametrize("coming_kwh", [11, 22])
def test_a_cheap_hour_that_coming_cars_will_need_is_priced_up(coming_kwh):
    outlook = dear_hour_then_cheap((1, 2, coming_kwh, 22), (0, 2, 5, 11), limit_kw=11)
    car = gridflock.Fleet([0], [2], [5], [11])
    real = gridflock.solve(car, outlook.expected_kw, slot_hours=1, price=outlook.price)
    assert real.aggregate_kw == pytest.approx([5, 0])


def test_a_sliver_of_forecast_load_does_not_cost_a_big_fleet_its_cheap_hour():
    outlook = dear_hour_then_cheap((1, 2, 1, 11), (0, 2, 150, 500), limit_kw=100)
    assert outlook.expected_kw == pytest.approx([0, 1])
    assert outlook.price.tolist() == [0.3, 0.1]

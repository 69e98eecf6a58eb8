"""Days in a garage with realistic cars, beside equal sharing. benchmarks/cars.py runs weeks."""

import numpy as np
import pytest
from pytest import approx

from gridflockd.replay.cars import SimulatedCar, Traits, realistic
from support import garage


@pytest.fixture(scope="module")
def log(data_dir):
    return garage.sessions(data_dir, "Bl2", "2019-11-11", 3)


@pytest.mark.parametrize("run", ["prices", "flat"])
def test_fewer_cars_are_short_than_under_plain_sharing_and_it_still_pays(log, run):
    found = garage.contest(log, run, seed=0)
    assert found.missed <= found.missed_by_blind_sharing / 2
    assert found.cost_ratio < 0.85 if run == "prices" else found.load_ratio < 0.8
    assert found.changes <= 7
    assert found.overload_s == 0


def test_a_simulated_car_reacts_late_draws_under_its_offer_and_tapers():
    car = SimulatedCar(Traits(reaction_s=10, uptake=0.9, tapers=True), 10, 10, 0, 7200)
    car.offer(0, [(0, 10)])
    car.run_until(3210)
    assert car.stretches == [(10, approx(3210), 9)]
    car.run_until(7200)
    # At 9 kW until the ceiling has fallen to that, and then on down to 2 kW.
    taper_h = 0.25 / 9 + np.log(9 / 2) / 4
    assert (car.drawn_kwh, car.stretches[-1][1]) == (10, approx(3210 + 3600 * taper_h, abs=60))


def test_made_up_drivers_leave_the_log_true(data_dir):
    log = garage.sessions(data_dir, "Bl2", "2019-11-01", 60)
    told, _ = realistic(log, 0)
    early_h = (told.stated_departure_s - log.departure_s) / 3600
    assert np.array_equal([told.departure_s, told.energy_kwh], [log.departure_s, log.energy_kwh])
    assert (early_h > 0).mean() == approx(1 / 3, abs=0.06)
    assert (early_h[early_h > 0].min(), early_h.max()) == approx((1, 3), abs=0.1)
    assert np.ptp(told.stated_energy_kwh / log.energy_kwh) == approx(0.4, abs=0.02)

"""The simulated cars and the figures made from them, on numbers that a reader can check."""

import numpy as np
import pytest

from gridflockd.control.base.times import format_time
from gridflockd.demo.cars import Car, Draw, Stay
from gridflockd.demo.outcome import Curve, measure

HOUR = 3600


def setpoint(schedule, valid_h=24, fallback_kw=0):
    return {
        "schedule": [
            {"start": format_time(start * HOUR), "end": format_time(end * HOUR), "power_kw": power}
            for start, end, power in schedule
        ],
        "valid_until": format_time(valid_h * HOUR),
        "fallback_kw": fallback_kw,
    }


@pytest.mark.parametrize(
    ("orders", "drawn"),
    [
        (setpoint([(1, 2, 4), (3, 4, 6)]), [(1, 2, 4), (3, 4, 6)]),
        (setpoint([(0, 4, 5)], valid_h=1, fallback_kw=2), [(0, 1, 5), (1, 4, 2)]),
        (setpoint([(0, 4, 50)]), [(0, 2, 10)]),
        (setpoint([(3, 9, 5)]), [(3, 4, 5)]),
        (None, []),
    ],
    ids=["schedule", "expiry", "rating and full battery", "departure", "cleared"],
)
def test_a_car_draws_what_it_is_told_and_can(orders, drawn):
    car = Car(Stay("car", 0, 4 * HOUR, energy_kwh=20, power_kw=10))
    car.obey(orders)
    car.charge(0, 9 * HOUR)
    assert car.drawn == [Draw(start * HOUR, end * HOUR, power) for start, end, power in drawn]


def test_the_peak_is_instantaneous_and_the_cost_follows_the_price():
    stays = [Stay("a", 0, 2 * HOUR, 15, 10), Stay("b", 1.25 * HOUR, 1.75 * HOUR, 9, 8)]
    demand, price = Curve(0, HOUR, np.array([5, 1.0])), Curve(0, HOUR, np.array([0.3, -0.1]))
    outcome = measure(stays, [[stay.uncontrolled()] for stay in stays], demand, price)
    assert (outcome.ready, outcome.energy_kwh, outcome.peak_kw) == (1, 19, 19)
    assert outcome.cost == pytest.approx(10 * 0.3 - 9 * 0.1)
    assert outcome.hours_above(15) == 0.25

"""The plan that needs no kernel keeps every limit."""

import random

import pytest

import gridflock
from gridflockd.control.base.inputs import Registration
from gridflockd.control.base.settings import Settings
from gridflockd.control.controller import Controller
from gridflockd.control.planning.stopgap import STOPGAP

NOW = 1_800_000_000.0
SITES = {"a": {"limit_kw": 11}, "b": {"limit_kw": 17.25}}
LIMITS = {"a": 11, "b": 17.25, "": 22}


def run(controller, held, now):
    """Every state that the devices pass through."""
    while job := controller.snapshot(now):
        outcome = job.solve(STOPGAP)
        assert outcome.error is None
        controller.adopt(outcome, now)
    while batch := controller.next_setpoints(now):
        for setpoint in batch.setpoints:
            held[setpoint.device] = setpoint
            yield


def allowed_kw(setpoint, moment):
    if moment >= setpoint.valid_until:
        return setpoint.expiry_kw
    return sum(kw for start, end, kw in setpoint.schedule if start <= moment < end)


@pytest.mark.parametrize("seed", range(8))
def test_every_car_is_answered_within_every_limit(seed, monkeypatch):
    monkeypatch.setattr(gridflock, "schedule", None)
    rng, held, cars = random.Random(seed), {}, {}
    controller = Controller(Settings.model_validate({"limit_kw": 22, "sites": SITES}))
    for turn in range(30):
        now = NOW + 5 * turn
        if turn < 6:
            site = rng.choice("ab")
            stay = ((None, now + rng.uniform(600, 30_000)),)
            cars[f"{site}{turn}"] = car = Registration(
                stay, rng.uniform(5, 40), rng.choice([7.36, 11]), rng.choice([0, 4.14]), site
            )
            controller.register(f"{site}{turn}", car, now)
        for _ in run(controller, held, now):
            for moment in (now, now + 300, now + 2000, now + 20_000):
                for site, limit_kw in LIMITS.items():
                    under = [each for name, each in held.items() if name.startswith(site)]
                    assert sum(allowed_kw(each, moment) for each in under) <= limit_kw + 1e-9
    assert held.keys() == cars.keys()
    assert sum(each.power_kw for each in held.values()) > 8
    for name, setpoint in held.items():
        car = cars[name]
        assert all(car.min_power_kw <= kw <= car.power_kw for *_, kw in setpoint.schedule)
        planned_kwh = sum((end - start) * kw for start, end, kw in setpoint.schedule) / 3600
        assert car.energy_kwh - 0.5 < planned_kwh + setpoint.shortfall_kwh < car.energy_kwh + 0.01
    assert controller.status(now)["state"] == "degraded"

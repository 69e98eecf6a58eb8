"""A limit holds while a broker refuses some setpoints and loses others."""

import random

import pytest

from gridflockd.control.base.inputs import Registration
from gridflockd.control.base.settings import Settings
from gridflockd.control.controller import Controller

NOW = 1_800_000_000.0


@pytest.mark.parametrize("seed", [0, 1, 12, 30, 43, 50])
def test_what_devices_really_hold_fits_the_limit(seed):
    rng, held = random.Random(seed), {}
    controller = Controller(Settings(limit_kw=22))

    def publish(batch, now, trouble):
        """After a lost connection the daemon repeats all, and then takes back what was refused."""
        refused, connected = [], True
        for setpoint in batch.setpoints:
            connected &= rng.random() > trouble / 2
            if connected and rng.random() < trouble:
                refused.append(setpoint.device)
            elif connected or rng.random() < 0.3:
                held[setpoint.device] = setpoint.power_kw
                assert sum(held.values()) <= 22 + 1e-9
        if not connected:
            controller.republish_all(now)
        controller.take_back(refused, now)
        if not connected and rng.random() < 0.5:
            controller.republish_all(now)

    for turn in range(60):
        now, trouble = NOW + 5 * turn, 0.5 * (turn < 30)
        if trouble and turn % 2 == 0:
            needy = Registration(((None, NOW + 7200),), 90, 11, priority=turn)
            controller.register(f"car{turn // 2 % 5}", needy, now)
        while job := controller.snapshot(now):
            controller.adopt(job.solve(), now)
        while batch := controller.next_setpoints(now):
            publish(batch, now, trouble)
    assert held == {"car0": 0, "car1": 0, "car2": 0, "car3": 11, "car4": 11}

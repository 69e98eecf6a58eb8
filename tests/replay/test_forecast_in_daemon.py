"""The running daemon learns from the cars that it has served, and still knows after a restart."""

from datetime import datetime

import pytest

from gridflockd.service.clock import ManualClock
from support.daemon import DaemonThread, Devices

HOUR = 3600
MONDAY_EVENING = datetime.fromisoformat("2026-02-02T17:00Z").timestamp()


def test_yesterdays_late_car_is_expected_after_a_restart(tmp_path):
    clock, database = ManualClock(MONDAY_EVENING + 6 * HOUR), f"sqlite:///{tmp_path}/db"
    with DaemonThread(clock, database=database) as daemon, Devices(daemon.mqtt_port) as devices:
        devices.register("late", hours=6, energy_kwh=24, power_kw=11, now=clock.now())
        daemon.settle()
        clock.set(MONDAY_EVENING + 13 * HOUR)
        daemon.settle()
    clock.set(MONDAY_EVENING + 24 * HOUR)
    with DaemonThread(clock, database=database) as daemon, Devices(daemon.mqtt_port) as devices:
        devices.register("early", hours=12, energy_kwh=24, power_kw=11, now=clock.now())
        daemon.settle()
        # Alone, it would spread its 24 kWh over all 12 hours.
        assert daemon.device("early")["power_kw"] == pytest.approx(4, abs=0.01)
        assert daemon.status()["devices"] == 1

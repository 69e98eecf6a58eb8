"""A battery through the real daemon, its broker and its database."""

import json

import pytest

from gridflockd.control.base.settings import Settings
from gridflockd.service.clock import ManualClock
from support.daemon import DaemonThread, Devices

NOON = 1_780_315_200.0


def test_a_battery_and_its_discharge_outlast_a_restart(database_url):
    clock = ManualClock(NOON)
    planning = Settings(
        price_per_kwh=0.3, export_price_per_kwh=0, sites={"home": {"demand_kw": 0.2}}
    )
    store = {"power_kw": 5, "discharge_kw": 5, "capacity_kwh": 10, "site": "home"}
    with (
        DaemonThread(clock, database=database_url, planning=planning) as daemon,
        Devices(daemon.mqtt_port) as devices,
    ):
        devices.send("devices/store/register", store)
        devices.send("devices/store/meter", {"soc_percent": 80, "power_kw": 0})
        daemon.settle()
        assert daemon.device("store")["power_kw"] == pytest.approx(-0.2)
    clock.set(NOON + 900)
    with DaemonThread(clock, database=database_url, planning=planning) as daemon:
        daemon.settle()
        assert daemon.device("store")["battery"]["stored_kwh"] == pytest.approx(7.95)
        assert json.loads(daemon.get("/api/v1/status")[1])["batteries"]["discharge_kw"] == 0.2

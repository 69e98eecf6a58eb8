"""A real week of Trondheim's garages, through Mosquitto and the daemon. `-s` shows the figures."""

import numpy as np
import pytest

from gridflockd.config import Config
from gridflockd.demo.cars import Stay
from gridflockd.demo.outcome import Curve
from gridflockd.demo.street import connect
from gridflockd.service.clock import ManualClock
from gridflockd.service.daemon import Daemon
from support import realdata
from support.servers import Mosquitto

SLOT_S = 1800
MEAN_DEMAND_KW = 52


async def test_every_deliverable_kwh_arrives_under_a_lower_peak(data_dir, tmp_path):
    log = realdata.trondheim(data_dir, start="2019-11-04", end="2019-11-11")
    columns = (log.arrival_s, log.departure_s, log.energy_kwh, log.power_kw)
    stays = [Stay(*row) for row in zip(log.id, *(each.tolist() for each in columns), strict=True)]
    start_s = log.arrival_s.min() // SLOT_S * SLOT_S
    boundaries_s = np.arange(start_s, log.departure_s.max() + SLOT_S, SLOT_S)
    slots = len(boundaries_s) + 48
    demand_kw = realdata.gb_demand_kw(data_dir, start_s, slots, 0.5, mean_kw=MEAN_DEMAND_KW)
    demand = Curve(start_s, SLOT_S, demand_kw)

    clock = ManualClock(start_s)
    planning = {"slot_minutes": 30, "valid_minutes": 240, "silence_minutes": 1e6}
    with Mosquitto() as broker:
        database = f"sqlite:///{tmp_path}/state.db"
        config = Config(broker=broker.url, http="127.0.0.1:0", database=database, planning=planning)
        async with Daemon(config, clock) as daemon, connect(daemon, clock, stays) as street:
            await street.announce("demand", demand)
            for now in np.union1d(boundaries_s, log.arrival_s).tolist():
                await street.advance(now)
                assert daemon.status()["reasons"] == []
            assert daemon.status()["devices"] == 0

    managed, uncontrolled = street.outcomes(demand)
    print(
        f"\n{len(stays)} sessions, {managed.energy_kwh:.1f} of {uncontrolled.energy_kwh:.1f} kWh;"
        f" peak {managed.peak_kw:.1f} kW, uncontrolled {uncontrolled.peak_kw:.1f} kW,"
        f" other demand alone {demand_kw.max():.1f} kW"
    )
    assert len(stays) > 200
    for car in street.cars:
        assert car.total_kwh == pytest.approx(car.stay.uncontrolled().energy_kwh, abs=0.005)
    assert managed.peak_kw < 0.8 * uncontrolled.peak_kw

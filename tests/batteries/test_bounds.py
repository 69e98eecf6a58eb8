"""Neither what a battery is told to do nor any schedule that it gets passes its bounds."""

import random
from datetime import datetime

import pytest

from batteries.yard import HOUR, Yard

ROUNDING_KWH = 1e-4


def levels_kwh(device, schedule, now):
    level = device.stored_kwh
    for step in schedule:
        start, end = (datetime.fromisoformat(step[key]).timestamp() for key in ("start", "end"))
        kwh = step["power_kw"] * (end - max(start, now)) / HOUR
        level += min(kwh * device.efficiency, kwh / device.efficiency)
        yield level


def run_unguarded(yard, seconds, floors_kwh):
    """Devices do as they are told to the millisecond, and no battery protects itself."""
    end, reading = yard.now + seconds, yard.now
    while yard.now < end:
        if yard.now >= reading:
            yard.read()
            reading += yard.reading_s
        told = {name: len(yard.devices[name].setpoints) for name in floors_kwh}
        yard.advance()
        for name, floor_kwh in floors_kwh.items():
            device = yard.devices[name]
            levels = [device.stored_kwh]
            for setpoint in device.setpoints[told[name] :]:
                levels += levels_kwh(device, setpoint["schedule"], yard.now)
            assert min(levels) >= floor_kwh - ROUNDING_KWH
            assert max(levels) <= device.capacity_kwh + ROUNDING_KWH
        step_s = max(min(yard.daemon.next_due(yard.now), reading) - yard.now, 0.001)
        for name, device in yard.devices.items():
            device.follow(yard.now, step_s)
            if name in floors_kwh:
                device.power_kw = device.told_kw
            device.run(step_s)
        yard.now += step_s


@pytest.mark.parametrize("seed", range(6))
def test_small_batteries_keep_their_bounds_under_cars_that_lean_on_them(seed):
    chance = random.Random(seed)
    site = {"limit_kw": 12} | [{}, {"export_limit_kw": 3}, {"export_price_per_kwh": 0}][seed % 3]
    settings = {"sites": {"yard": site}, "horizon_hours": 1, "slot_minutes": 5}
    yard = Yard(settings, site="yard", reading_s=30, main_meter=seed % 2 == 1)
    yard.signal("price", [chance.uniform(-0.1, 0.6) for _ in range(24)], hours=1 / 12)
    least = {"min_power_kw": chance.choice([0, 2]), "efficiency": 0.93}
    yard.battery("store", 2, chance.uniform(20, 100), 15, min_soc_percent=20, **least)
    yard.battery("both", 4, 60, 11, stay_h=1, min_soc_percent=50, **least)
    for number in range(4):
        yard.other_kw = chance.uniform(-4, 4) * yard.main_meter
        yard.car(f"car{number}", chance.uniform(1, 2.5), 11, chance.choice([0.15, 0.25]))
        run_unguarded(yard, chance.choice([120, 300]), {"store": 0.4, "both": 2})

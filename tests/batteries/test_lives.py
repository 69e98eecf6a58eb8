"""Random hours of a yard with every kind of device, in which batteries fail and recover."""

import random

import pytest

from batteries.yard import Yard

GRACE_S = 10 + 15 + 5


def random_yard(chance):
    site = {"limit_kw": 20} | chance.choice(
        [{}, {}, {"export_limit_kw": 0}, {"export_limit_kw": 6}]
    )
    site |= chance.choice([{}, {}, {"limit_a": 32}, {"export_price_per_kwh": 0.02}])
    settings = {
        "sites": {"yard": site},
        "horizon_hours": 2,
        "departure_margin_minutes": chance.choice([0, "auto"]),
        "replan_all_devices": chance.choice([2000, 2000, 2]),
    }
    yard = Yard(settings, site="yard", main_meter=chance.random() < 0.5)
    if chance.random() < 0.8:
        yard.signal("price", [chance.uniform(-0.1, 0.6) for _ in range(20)], hours=0.25)
    return yard, site.get("export_limit_kw", 100)


def add_device(yard, chance, kind):
    name = f"{kind}{len(yard.devices)}"
    fields = {"delay_s": chance.choice([0, 5, 15]), "phases": ["L1", "L2", "L3"]}
    least = {"min_power_kw": chance.choice([0, 4.1])}
    if kind == "car":
        yard.car(name, chance.uniform(3, 9), 11, chance.choice([0.5, 1]), **fields, **least)
    elif kind == "both":
        soc = chance.choice([30, 60, 80])
        yard.battery(name, 40, soc, 11, stay_h=1.5, target_soc_percent=60, **fields, **least)
    else:
        yard.battery(name, 30, chance.uniform(5, 95), 15, efficiency=0.95, **fields)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 12, 52])
def test_limits_hold_through_a_random_life(seed):
    chance = random.Random(seed)
    yard, export_kw = random_yard(chance)
    for kind in ("store", "car", "car", "car", chance.choice(["both", "store"])):
        add_device(yard, chance, kind)
    yard.run(chance.choice([300, 1000]))
    assert yard.longest_beyond_s(-100, 20) == 0
    for _ in range(5):
        device = chance.choice(list(yard.devices.values()))
        match chance.randrange(5):
            case 0:
                add_device(yard, chance, chance.choice(["car", "both"]))
            case 1:
                device.stopped = True
            case 2:
                yard.devices["store0"].stopped, yard.devices["store0"].reports = True, False
            case 3:
                device.empty_kwh = device.stored_kwh - 0.05
            case 4:
                yard.devices["store0"].stopped, yard.devices["store0"].reports = False, True
                yard.daemon._controller.republish_all(yard.now)
        yard.run(120)
    assert yard.longest_beyond_s(-100, 20) <= GRACE_S
    assert yard.longest_beyond_s(-export_kw, 100) <= GRACE_S
    answer = yard.daemon.flexibility(yard.now)
    assert answer["min_kwh"] - 0.01 <= answer["planned_kwh"] <= answer["max_kwh"] + 0.01
    for name, device in yard.devices.items():
        told = [step["power_kw"] for each in device.setpoints for step in (each, *each["schedule"])]
        assert min(told) >= (0 if name.startswith("car") else -15)

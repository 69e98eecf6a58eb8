"""Whatever happens to links and processes, no limit is passed and every transaction counts once."""

import random

import pytest

from stations.charger import Charger
from stations.rig import garage

LIMIT_A = 20


class Flaky(Charger):
    mood = "well"

    def accepts(self, held):
        return self.mood != "refusing" and super().accepts(held)

    def reply(self, *call):
        """A station that is mute takes its profiles, and does not say so."""
        super().reply(*call)
        if self.mood == "mute":
            self.outbox.pop()


@pytest.mark.parametrize("seed", range(3))
def test_a_random_life(make, seed):
    chance = random.Random(seed)
    rig = make(
        "1.6", garage(*"abcd", limit_a=LIMIT_A) | {"default_stay_hours": 0.5, "valid_minutes": 10}
    )
    chargers, cars = [], []
    for name in "abcd":
        kind = type("Kind", (Flaky,), {"periods": chance.choice([1, 2, 3, 24])})
        chargers.append(rig.add(name, kind, version=chance.choice(["1.6", "2.0.1"])))
    for _ in range(60):
        charger = chance.choice(chargers)
        match chance.choice(["car", "car", "link", "link", "mood", "wish", "wish", "crash"]):
            case "car" if charger.cars:
                charger.unplug()
            case "car":
                cars.append(charger.plug(tag=chance.choice(["card", "urgent"])))
            case "link" if charger.online and chance.random() < 0.5:
                rig.disconnect(charger)
            case "link" if not charger.online:
                rig.connect(charger, boot=chance.random() < 0.5)
            case "mood":
                charger.mood = chance.choice(["well", "well", "refusing", "mute"])
            case "wish":
                hours, kwh = chance.choice([0.05, 1, 5]), chance.choice([1, 30])
                rig.wish(f"{charger.name}:1", hours=hours, energy_kwh=kwh)
            case "crash" if chance.random() < 0.4:
                rig.crash()
                for each in chance.sample(chargers, 3):
                    rig.connect(each)
        rig.run(chance.choice([1, 5, 40, 200]))
        assert rig.peak_a() <= LIMIT_A
    for charger in chargers:
        if charger.cars:
            charger.unplug()
        if not charger.online:
            rig.connect(charger)
    rig.run(60)
    assert sorted(rig.energies()) == pytest.approx(sorted(c.taken_kwh for c in cars), abs=0.002)
    assert rig.daemon.status(rig.now)["devices"] == 0 and sum(rig.energies()) > 0

"""A house whose load jumps, with cars that react late, behind a meter that is read every 5 s.

python -m benchmarks.main_meter [--days 7] [--seed 0]
"""

import argparse
import json
import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime

from gridflockd.replay.cars import SimulatedCar, Traits
from gridflockd.simulation import Simulation

HOUR = 3600.0
START = datetime(2026, 5, 4, 16, tzinfo=UTC).timestamp()
LINES = ("L1", "L2", "L3")
VOLTAGE_V = 230
READING_S = 5
FUSE_A = 25
FUSE_KW = FUSE_A * VOLTAGE_V / 1000

Load = Callable[[float], list[float]]
"""Each line's kW, by the seconds since the start."""


def iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat()


@dataclass
class Plugged:
    car: SimulatedCar
    lines: tuple[str, ...]
    metered: bool


@dataclass
class House:
    """Its cars are simple devices, which draw the last `power_kw` that they were told."""

    settings: dict[str, object]
    load: Load
    reading_s: float = READING_S
    currents: bool = False
    topic: str = "sites/home/meter"
    now: float = START
    cars: dict[str, Plugged] = field(default_factory=dict)
    loads: list[tuple[float, list[float]]] = field(default_factory=list)
    """Each line's true kW, at each step."""
    setpoints: int = 0

    def __post_init__(self) -> None:
        self.daemon = Simulation(self.settings)

    def send(self, topic: str, body: object) -> None:
        self.daemon.send(f"gridflock/{topic}", json.dumps(body).encode(), self.now)

    def plug(
        self,
        name: str,
        hours: float,
        energy_kwh: float,
        power_kw: float,
        traits: Traits | None = None,
        *,
        metered: bool = True,
        takes_kwh: float | None = None,
        lines: tuple[str, ...] = LINES,
        **fields: object,
    ) -> SimulatedCar:
        leaves = self.now + hours * HOUR
        wanted_kwh = energy_kwh if takes_kwh is None else takes_kwh
        car = SimulatedCar(traits or Traits(), power_kw, wanted_kwh, self.now, leaves)
        self.cars[name] = Plugged(car, lines, metered)
        body = {"departure": iso(leaves), "energy_kwh": energy_kwh, "power_kw": power_kw}
        self.send(f"devices/{name}/register", body | {"site": "home"} | fields)
        return car

    def run(self, hours: float, step_s: float | None = None) -> None:
        """The cars' own meters are read every minute, half a minute after the main one."""
        step_s, end = step_s or min(self.reading_s, 30), self.now + hours * HOUR
        while self.now < end:
            since = self.now - START
            lines = self._lines_kw()
            self.loads.append((since, lines))
            if since % self.reading_s == 0:
                amperes = [abs(kw) * 1000 / VOLTAGE_V for kw in lines]
                reading = {"power_kw": sum(lines), "current_a": amperes}
                self.send(self.topic, reading if self.currents else sum(lines))
            if since % 60 == 30:
                self._read_cars()
            later = self.now + step_s
            while (due := self.daemon.next_due(self.now)) < later:
                self.now = due
                self._obey()
            self.now = later
        self._lines_kw()

    def overloads_s(self, limit_kw: float, line: int | None = None) -> list[float]:
        """How long each spell above the limit has lasted."""
        spells, began = [], None
        for since, lines in [*self.loads, (self.now - START, [0.0] * len(LINES))]:
            over = (sum(lines) if line is None else lines[line]) > limit_kw + 1e-6
            if over and began is None:
                began = since
            elif not over and began is not None:
                spells, began = [*spells, since - began], None
        return spells

    def _lines_kw(self) -> list[float]:
        lines = list(self.load(self.now - START))
        for name, plugged in list(self.cars.items()):
            plugged.car.run_until(self.now)
            if self.now >= plugged.car.departure_s:
                del self.cars[name]
                continue
            for line in plugged.lines:
                lines[LINES.index(line)] += plugged.car.power_kw / len(plugged.lines)
        return lines

    def _read_cars(self) -> None:
        for name, plugged in self.cars.items():
            if plugged.metered:
                reading = {"total_kwh": plugged.car.drawn_kwh, "power_kw": plugged.car.power_kw}
                self.send(f"devices/{name}/meter", reading)

    def _obey(self) -> None:
        for topic, payload in self.daemon.advance(self.now):
            self.setpoints += 1
            if plugged := self.cars.get(topic.split("/")[2]):
                plugged.car.offer(self.now, [(self.now, json.loads(payload)["power_kw"])])


def jumping_load(seed: int, hours: float, mean_gap_s: float = 600) -> Load:
    """A wobbling base load, and on each line appliances that go on and off, a minute or more
    apart. Alone it stays below the fuse."""
    chance, steps, moment = random.Random(seed), [], 0.0
    lines = [0.0] * len(LINES)
    while moment < hours * HOUR + 60:
        length = 60 + round(chance.expovariate(1 / mean_gap_s))
        steps += [list(lines)] * length
        moment += length
        lines[chance.randrange(len(LINES))] = chance.choice([0, 0, 0, 1.2, 2.2, 3.5, 4.5])

    def load(since: float) -> list[float]:
        wobble = random.Random(f"{seed} {since // READING_S}")
        return [kw + 0.3 + wobble.uniform(-0.05, 0.05) for kw in steps[int(since)]]

    return load


def evening(house: House, chance: random.Random, hours: float) -> Iterator[SimulatedCar]:
    """Two cars that together need more than the fuse leaves. One has no meter."""
    for name, power_kw, lines in (("three", 11.0, LINES), ("one", 3.68, (chance.choice(LINES),))):
        traits = Traits(chance.uniform(5, 15), chance.uniform(0.88, 0.97))
        yield house.plug(
            name,
            hours,
            0.6 * power_kw * hours,
            power_kw,
            traits,
            metered=name == "three",
            lines=lines,
            phases=lines,
            min_power_kw=1.38 * len(lines),
        )


def longest_overload_s(house: House) -> float:
    spells = [house.overloads_s(FUSE_KW, line) for line in range(len(LINES))]
    return max((spell for line in spells for spell in line), default=0.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    load, chance = jumping_load(options.seed, 24 * options.days), random.Random(options.seed)
    house = House({"sites": {"home": {"limit_a": FUSE_A}}}, load, currents=True)
    cars: list[SimulatedCar] = []
    print("Figures so far. The longest overload may be one reading plus the slowest reaction.")
    print("days  overloads  longest s  may be s  with meter  without  readings  plans  setpoints")
    for day in range(1, options.days + 1):
        cars += evening(house, chance, 8)
        house.run(8, step_s=1)
        house.run(16)
        spells = [len(house.overloads_s(FUSE_KW, line)) for line in range(len(LINES))]
        allowed_s = READING_S + math.ceil(max(car.traits.reaction_s for car in cars))
        metered, unmetered = (
            sum(car.drawn_kwh for car in each) / sum(car.wanted_kwh for car in each)
            for each in (cars[::2], cars[1::2])
        )
        print(
            f"{day:4} {sum(spells):10} {longest_overload_s(house):10g} {allowed_s:9} "
            f"{metered:11.1%} {unmetered:8.1%} {day * 86_400 // READING_S:9,} "
            f"{house.daemon.status(house.now)['plan_id']:6,} {house.setpoints:10,}",
            flush=True,
        )


if __name__ == "__main__":
    main()

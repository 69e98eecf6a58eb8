"""Simulated cars with meters, and the daemon's controller at the other end of a lossy link."""

import math
import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from gridflockd.control.base.inputs import Reading
from gridflockd.control.base.outputs import Setpoint
from gridflockd.control.controller import Controller
from gridflockd.offline.case import Case
from gridflockd.offline.charging import Charging
from gridflockd.replay.batteries import Batteries
from gridflockd.replay.cars import SimulatedCar, Traits
from gridflockd.replay.live import (
    History,
    Publisher,
    Replayed,
    registration,
    settings_for,
    settle,
)

METER_S = 60.0


@dataclass
class Driven(Replayed):
    cars: list[SimulatedCar] = field(default_factory=list)
    lost_s: list[float] = field(default_factory=list)
    """When setpoints failed to reach their cars."""


def simulated_cars(case: Case, traits: Sequence[Traits]) -> list[SimulatedCar]:
    log = case.sessions
    columns = (log.power_kw, case.wanted_kwh, log.arrival_s, log.departure_s)
    facts = zip(traits, *(column.tolist() for column in columns), strict=True)
    return [SimulatedCar(*each) for each in facts]


def charging_of(cars: Sequence[SimulatedCar]) -> Charging:
    return Charging.of((row, *each) for row, car in enumerate(cars) for each in car.stretches)


def drive(
    case: Case,
    traits: Sequence[Traits],
    progress: Callable[[float], None] | None = None,
    *,
    known_prices: bool = False,
    seed: int = 0,
) -> Driven:
    """Cars register on arrival, are metered every minute, and unregister when they leave."""
    controller = Controller(settings_for(case), durable=False)
    signals, history = Publisher(case, known_prices), History(case)
    link = _Link(controller, simulated_cars(case, traits), seed)
    arrivals_s = [*case.sessions.arrival_s.tolist(), math.inf]
    now_s, row, steps, faults = case.start_s, 0, 0, Counter[str]()
    due_s, batteries = now_s, Batteries(case, controller, METER_S)
    while row < len(case.sessions) or link.present:
        signals.publish(controller, now_s)
        history.teach(controller, now_s)
        link.live_until(now_s)
        while arrivals_s[row] <= now_s:
            controller.register(str(row), registration(case, row, case.stated), now_s)
            link.connect(row, now_s)
            row += 1
        if controller.needs_plan or controller.has_setpoints or now_s >= due_s:
            for setpoint in settle(controller, batteries, faults, now_s):
                link.deliver(setpoint, now_s)
            steps += 1
            if progress:
                progress(now_s)
        due_s = max(min(controller.next_due(now_s), batteries.next_s), now_s + 0.001)
        soonest_s = min(due_s, signals.next_s) if link.present or len(batteries) else math.inf
        soonest_s = min(soonest_s, link.next_s(now_s) if link.present else math.inf)
        now_s = min(arrivals_s[row], soonest_s)
    storing = batteries.finish(case.end_s)
    return Driven(charging_of(link.cars), steps, faults, storing, link.cars, link.lost_s)


class _Link:
    """Carries readings and setpoints, and loses some. A device that reconnects gets its retained
    setpoint. Registrations and their ends are repeated until they are acknowledged."""

    def __init__(self, controller: Controller, cars: list[SimulatedCar], seed: int) -> None:
        self._controller = controller
        self._random = random.Random(seed).random
        self._retained: dict[int, Setpoint] = {}
        self._round_s = -math.inf
        self.cars = cars
        self.present: dict[int, SimulatedCar] = {}
        self.lost_s: list[float] = []

    def connect(self, row: int, now_s: float) -> None:
        self.present[row] = self.cars[row]
        self._read(row, now_s)

    def next_s(self, now_s: float) -> float:
        leaving = (car.departure_s for car in self.present.values() if car.departure_s > now_s)
        return min(self._round_s, min(leaving, default=math.inf))

    def live_until(self, now_s: float) -> None:
        reading = now_s >= self._round_s
        if reading:
            self._round_s = (now_s // METER_S + 1) * METER_S
        for row, car in list(self.present.items()):
            if not (reading or car.departure_s <= now_s) or _is_cut_off(car, now_s):
                continue
            car.run_until(now_s)
            if car.departure_s <= now_s:
                del self.present[row]
                self._controller.unregister(str(row), now_s)
                continue
            if setpoint := self._retained.pop(row, None):
                car.offer(now_s, _steps(setpoint, now_s))
            self._read(row, now_s)

    def deliver(self, setpoint: Setpoint, now_s: float) -> None:
        if (car := self.present.get(row := int(setpoint.device))) is None:
            return
        self._retained.pop(row, None)
        if _is_cut_off(car, now_s):
            self._retained[row] = setpoint
        elif self._random() >= car.traits.loses:
            car.offer(now_s, _steps(setpoint, now_s))
            return
        self.lost_s.append(now_s)

    def _read(self, row: int, now_s: float) -> None:
        car = self.cars[row]
        if self._random() >= car.traits.loses:
            self._controller.meter(str(row), Reading(now_s, car.drawn_kwh, car.power_kw), now_s)


def _is_cut_off(car: SimulatedCar, now_s: float) -> bool:
    return car.traits.cut_off_s[0] <= now_s < car.traits.cut_off_s[1]


def _steps(setpoint: Setpoint, now_s: float) -> Iterator[tuple[float, float]]:
    """A capable device follows the schedule while that is valid, and then the expiry power."""
    yield now_s, 0.0
    for start_s, end_s, power_kw in setpoint.schedule:
        if end_s > now_s and start_s < setpoint.valid_until:
            yield max(start_s, now_s), power_kw
            yield min(end_s, setpoint.valid_until), 0.0
    yield max(setpoint.valid_until, now_s), setpoint.expiry_kw

"""The configuration's batteries in a replay. They follow their schedules exactly, and say so."""

import math
from dataclasses import dataclass

import numpy as np

from gridflockd.control.base.inputs import Reading, Registration
from gridflockd.control.base.outputs import Setpoint
from gridflockd.control.base.times import LATEST_S
from gridflockd.control.controller import Controller
from gridflockd.offline.case import Case
from gridflockd.offline.charging import Storing

_PREFIX = "battery-"


@dataclass
class _Meter:
    schedule: tuple[tuple[float, float, float], ...] = ()
    read_s: float = -math.inf
    said_kw: float = math.nan


class Batteries:
    """Each reports at every step of its power, and at the latest after `every_s`.

    With `for_cars`, ideal cars report too where a limit on export needs their load to be known.
    """

    def __init__(
        self, case: Case, controller: Controller, every_s: float = math.inf, for_cars: bool = False
    ) -> None:
        self._controller, self._every_s, self._now_s = controller, every_s, case.start_s
        self._names = [f"{_PREFIX}{index}" for index in range(len(case.settings.batteries))]
        limited = any(each.export_limit_kw is not None for each in case.settings.connections)
        self._for_cars = for_cars and limited and bool(self._names)
        self._meters = {name: _Meter() for name in self._names}
        self._done: list[tuple[int, float, float, float]] = []
        for name, battery in zip(self._names, case.settings.batteries.values(), strict=True):
            registration = Registration(
                ((None, LATEST_S),),
                None,
                battery.power_kw,
                **battery.model_dump(exclude={"power_kw", "discharge_kw"}),
                discharge_kw=battery.discharge_kw or battery.power_kw,
            )
            controller.register(name, registration, case.start_s)

    def __len__(self) -> int:
        return len(self._names)

    @property
    def next_s(self) -> float:
        """When one next has something to report."""
        meters = self._meters.values()
        steps = (moment for meter in meters for step in meter.schedule for moment in step[:2])
        routine = (meter.read_s + self._every_s for meter in meters)
        return min((each for each in (*steps, *routine) if each > self._now_s), default=math.inf)

    def run_until(self, now_s: float) -> None:
        self._done += [
            (index, max(start_s, self._now_s), min(end_s, now_s), power_kw)
            for index, name in enumerate(self._names)
            for start_s, end_s, power_kw in self._meters[name].schedule
            if start_s < now_s and end_s > self._now_s
        ]
        self._now_s = now_s

    def report(self) -> bool:
        """Whether any had something to say."""
        now_s, said = self._now_s, False
        for name, meter in self._meters.items():
            power_kw = sum(kw for start_s, end_s, kw in meter.schedule if start_s <= now_s < end_s)
            if power_kw != meter.said_kw or now_s >= meter.read_s + self._every_s:
                self._controller.meter(name, Reading(None, None, power_kw), now_s)
                meter.read_s, meter.said_kw, said = now_s, power_kw, True
        return said

    def takes(self, setpoint: Setpoint) -> bool:
        """False if it is a car's."""
        ours = setpoint.device in self._names
        if setpoint.ended:
            self._meters.pop(setpoint.device, None)
        elif ours or self._for_cars:
            meter = self._meters.setdefault(setpoint.device, _Meter())
            meter.schedule, meter.said_kw = setpoint.schedule, math.nan
        return ours

    def finish(self, end_s: float) -> Storing:
        self.run_until(max(end_s, self._now_s))
        return Storing.of(np.array(self._done).reshape(-1, 4))

"""The configuration's batteries in a replay. They follow their schedules exactly, and say so."""

import math

import numpy as np

from gridflockd.control.base.inputs import Reading, Registration
from gridflockd.control.base.outputs import Setpoint
from gridflockd.control.base.times import LATEST_S
from gridflockd.control.controller import Controller
from gridflockd.offline.case import Case
from gridflockd.offline.charging import Storing

_PREFIX = "battery-"


class Batteries:
    """Each reports at every step of its power, and at the latest after `every_s`."""

    def __init__(self, case: Case, controller: Controller, every_s: float = math.inf) -> None:
        self._controller, self._every_s, self._now_s = controller, every_s, case.start_s
        self._schedules: list[tuple[tuple[float, float, float], ...]] = []
        self._reported: list[tuple[float, float]] = []
        self._done: list[tuple[int, float, float, float]] = []
        for index, battery in enumerate(case.settings.batteries.values()):
            registration = Registration(
                ((None, LATEST_S),),
                None,
                battery.power_kw,
                **battery.model_dump(exclude={"power_kw", "discharge_kw"}),
                discharge_kw=battery.discharge_kw or battery.power_kw,
            )
            controller.register(f"{_PREFIX}{index}", registration, case.start_s)
            self._schedules.append(())
            self._reported.append((-math.inf, math.nan))

    def __len__(self) -> int:
        return len(self._schedules)

    @property
    def next_s(self) -> float:
        """When one next has something to report."""
        steps = (moment for steps in self._schedules for step in steps for moment in step[:2])
        routine = (at_s + self._every_s for at_s, _ in self._reported)
        return min((each for each in (*steps, *routine) if each > self._now_s), default=math.inf)

    def run_until(self, now_s: float) -> None:
        for index, steps in enumerate(self._schedules):
            self._done += [
                (index, max(start_s, self._now_s), min(end_s, now_s), power_kw)
                for start_s, end_s, power_kw in steps
                if start_s < now_s and end_s > self._now_s
            ]
        self._now_s = now_s

    def report(self) -> bool:
        """Whether any had something to say."""
        now_s, before = self._now_s, list(self._reported)
        for index, (steps, (at_s, said_kw)) in enumerate(zip(self._schedules, before, strict=True)):
            power_kw = sum(kw for start_s, end_s, kw in steps if start_s <= now_s < end_s)
            if power_kw != said_kw or now_s >= at_s + self._every_s:
                self._controller.meter(f"{_PREFIX}{index}", Reading(None, None, power_kw), now_s)
                self._reported[index] = now_s, power_kw
        return self._reported != before

    def takes(self, setpoint: Setpoint) -> bool:
        """False if it is a car's."""
        if ours := setpoint.device.startswith(_PREFIX):
            index = int(setpoint.device.removeprefix(_PREFIX))
            self._schedules[index] = setpoint.schedule
            self._reported[index] = self._reported[index][0], math.nan
        return ours

    def finish(self, end_s: float) -> Storing:
        self.run_until(max(end_s, self._now_s))
        return Storing.of(np.array(self._done).reshape(-1, 4))

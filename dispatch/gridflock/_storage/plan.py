"""The result of a solve with batteries."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridflock._batteries import Batteries
from gridflock._fleet import read_only
from gridflock._kernel import Floats
from gridflock._plan import Plan
from gridflock._problem import Problem
from gridflock._storage.check import check_batteries, check_total
from gridflock._storage.thresholds import BEND_KW, thresholds
from gridflock._storage.units import Units, units_of


@dataclass(frozen=True, eq=False)
class BatteryProblem:
    """Checked inputs. `export_price` is None exactly if `cars.price` is."""

    cars: Problem
    batteries: Batteries
    export_price: Floats | None
    export_limit_kw: Floats

    @cached_property
    def edges(self) -> Floats:
        return np.arange(self.cars.slots + 1.0) * self.cars.slot_hours

    @cached_property
    def units(self) -> Units:
        rows = np.arange(len(self.batteries))
        return units_of(self.batteries, rows, self.edges, self.cars.price is not None)

    @property
    def limit_kw(self) -> Floats | float:
        return np.inf if self.cars.limit_kw is None else self.cars.limit_kw


class BatteryPlan(Plan):
    """`cars` is the devices' plan beside the batteries. The batteries are checked at once."""

    def __init__(
        self, problem: BatteryProblem, cars: Plan, battery_kw: Floats, levels: Floats, gap: float
    ) -> None:
        super().__init__(
            cars._problem, cars._shares, levels=levels, constraints=cars.constraints, gap=gap
        )
        self._whole, self._cars, self._battery_kw = problem, cars, battery_kw
        self.aggregate_kw = read_only(cars.aggregate_kw + battery_kw.sum(axis=0))
        self._held_kwh = self._check_batteries()

    def device_kw(self) -> Floats:
        return self._cars.device_kw()

    def setpoints_kw(self, slot: int) -> Floats:
        return self._cars.setpoints_kw(slot)

    def battery_kw(self) -> Floats:
        return self._battery_kw.copy()

    @cached_property
    def battery_shortfall_kwh(self) -> Floats:
        return read_only(self._whole.batteries._shortfall(self._held_kwh))

    @cached_property
    def battery_thresholds(self) -> Floats:
        whole, cars, levels = self._whole, self._whole.cars, np.array([self.levels] * 2)
        if cars.price is not None and whole.export_price is not None:
            bend = abs(cars.demand_kw + self.aggregate_kw) < BEND_KW
            levels[:, bend] = whole.export_price[bend], cars.price[bend]
        drawn, bill = self._battery_kw * cars.slot_hours, np.zeros(len(whole.batteries), np.int64)
        return read_only(thresholds(whole.units, drawn, levels[:1], levels[1:], bill))

    def check(self) -> None:
        self._cars.check()
        self._check_batteries()

    def _check_batteries(self) -> Floats:
        whole, drawn = self._whole, self._cars.aggregate_kw + self._battery_kw.sum(axis=0)
        check_total(whole.cars.demand_kw, drawn, whole.limit_kw, whole.export_limit_kw)
        return check_batteries(whole.batteries, self._battery_kw, whole.cars.slot_hours)

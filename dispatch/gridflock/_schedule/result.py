"""A checked, executable schedule."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from gridflock._certificate import Constraint
from gridflock._check import PlanError
from gridflock._kernel import Floats, Ints
from gridflock._no_batteries import NoBatteries
from gridflock._schedule.check.devices import ABSOLUTE, RELATIVE
from gridflock._schedule.check.verify import verify
from gridflock._schedule.flexibility import Flexibility, band, chain
from gridflock._schedule.model.columns import Clock, raise_to_levels
from gridflock._schedule.model.segments import Segments, columns_of, mean_power, slot_energy, sum_by
from gridflock._schedule.model.steps import Steps
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.bound import slot_costs
from gridflock._schedule.optimum.network import MET_KWH
from gridflock._schedule.optimum.zones import rooms


class Schedule(NoBatteries):
    """What each device draws at every instant. Its figures are worked out when first used."""

    segments: Segments
    """The power drawn. `segments.at(0)` are the setpoints now."""
    method: str
    notes: tuple[str, ...] = ()
    """What could not be met, in plain sentences."""

    def __init__(
        self,
        task: Task,
        segments: Segments,
        gap: Callable[[], float],
        duals: Callable[[], tuple[Floats, Floats]] | None = None,
    ) -> None:
        """`duals` gives the optimum's levels and thresholds, if an optimiser has run."""
        self._task, self._gap, self._find_duals = task, gap, duals
        self.segments, self.method, self._slots = segments, task.policy.method, len(task.hours)

    def __repr__(self) -> str:
        return (
            f"<Schedule of {len(self.segments)} devices: {self.segments.energy_kwh().sum():g} kWh "
            f"drawn, {self.shortfall_kwh.sum():g} kWh short>"
        )

    def check(
        self, segments: Segments | None = None, battery_segments: Segments | None = None
    ) -> None:
        """Raise PlanError unless these segments, or the schedule's own, can be followed."""
        if battery_segments is not None and len(battery_segments):
            raise PlanError(f"the schedule has {len(battery_segments)} rows for 0 batteries")
        verify(self._task, self.segments if segments is None else segments)

    @cached_property
    def shortfall_kwh(self) -> Floats:
        """(N,) the stored energy that will be missing; exactly zero where the target is met."""
        task = self._task
        missing = task.stored_kwh - self.segments.energy_kwh() * task.efficiency
        return np.where(missing > 2 * MET_KWH + RELATIVE * task.stored_kwh, missing, 0.0)

    @cached_property
    def aggregate_kw(self) -> Floats:
        """(T,) the fleet's mean power in each slot."""
        return mean_power(self.segments, self._task.edges)

    @cached_property
    def site_kw(self) -> Floats:
        """(sites, T) the mean power of the devices in and below each site."""
        task = self._task
        energy = slot_energy(self.segments, task.edges, task.site, len(task.tree.parent))
        for site in reversed(task.tree.downward[1:]):
            energy[task.tree.parent[site]] += energy[site]
        return energy[:-1] / task.hours

    @cached_property
    def _duals(self) -> tuple[Floats, Floats] | None:
        return None if self._find_duals is None else self._find_duals()

    @cached_property
    def levels(self) -> Floats:
        """(T,) the marginal price, or without prices the level of total load in kW.

        The shadow price of the fleet-wide limit is included; inf where that limit denies energy.
        """
        if self._duals is not None:
            return self._duals[0]
        task = self._task
        load = task.other_kw + self.aggregate_kw
        if task.price is None or task.export_price is None:
            return load
        return np.where(load < -ABSOLUTE, task.export_price, task.price)

    @cached_property
    def thresholds(self) -> Floats:
        """(N,) a device draws nothing where `levels` is above this; -inf if it never draws.

        Where `levels` is below, it draws its rating unless a limit is in the way.
        """
        segments = self.segments
        highest = np.full(len(segments), -np.inf) if self._duals is None else self._duals[1]
        raise_to_levels(columns_of(segments), Clock.of(self._task.edges), self.levels, highest)
        return highest

    @cached_property
    def constraints(self) -> Sequence[Constraint]:
        """The chain of reduced constraints, smallest first, with every limit counted."""
        return chain(self._task, self.levels)

    @cached_property
    def band_kwh(self) -> Floats:
        """(2, T + 1) the least and the most energy that the fleet can have taken by each edge."""
        return band(self._task, self.segments)

    def flexibility(self, start_h: float, end_h: float) -> Flexibility:
        """What else the fleet could draw in this time, with no device worse off."""
        return Flexibility(self._task, self.segments, start_h, end_h)

    @cached_property
    def cost(self) -> float | None:
        """What the fleet's energy costs, or None without a price."""
        task = self._task
        if task.price is None:
            return None
        return float(slot_costs(task, task.other_kw - task.expected_kw, self.aggregate_kw).sum())

    @cached_property
    def site_cost(self) -> Floats:
        """(sites,) what the devices in and below each site add to the bills; NaN with no price."""
        task = self._task
        if task.price is None:
            return np.full(len(task.tree.names), np.nan)
        costs = slot_costs(task, task.other_kw - task.expected_kw, self.aggregate_kw)
        return self.site_kw @ (costs / np.maximum(self.aggregate_kw, RELATIVE))

    @cached_property
    def battery_segments(self) -> Segments:
        """The batteries' powers, which are signed."""
        return Segments(np.zeros(1, np.int64), *np.empty((3, 0)))

    @cached_property
    def gap(self) -> float:
        """A proven bound on the relative distance from the optimum, in energy or objective."""
        return self._gap()

    def limited_by(self, hour: float = 0.0) -> Ints:
        """(N,) the lowest site above each device that has no room for it to draw more.

        The position of that site, -1 for the fleet-wide limit, or -2 if no limit is in the way.
        """
        task, power = self._task, self.segments.at(hour)
        parent, top = np.array(task.tree.parent), len(task.tree.names)
        site = task.site % len(parent)
        load = sum_by(site, power, len(parent))
        for below in reversed(task.tree.downward[1:]):
            load[parent[below]] += load[below]
        room = [left.at(hour) if isinstance(left, Steps) else left for left in rooms(task.tree)]
        spare = np.array(room) - load
        wanted = np.maximum(np.where(power > 0, 0.0, task.minimum_kw - ABSOLUTE), ABSOLUTE)
        cause = np.full(len(site), -2)
        while (searching := (site >= 0) & (cause == -2)).any():
            full = searching & (spare[site] < wanted + RELATIVE * load[site])
            cause[full] = np.where(site[full] == top, -1, site[full])
            site = np.where(searching, parent[site], -1)
        return cause

"""A checked, executable schedule."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.check.verify import ABSOLUTE, RELATIVE, verify
from gridflock._schedule.model.compiled import entry
from gridflock._schedule.model.segments import Segments, sum_by
from gridflock._schedule.model.steps import Steps
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.bound import slot_costs
from gridflock._schedule.optimum.network import MET_KWH, first_above
from gridflock._schedule.optimum.zones import rooms


class Schedule:
    """What each device draws at every instant. Its figures are worked out when first used."""

    segments: Segments
    """The power drawn. `segments.at(0)` are the setpoints now."""
    method: str
    notes: tuple[str, ...] = ()
    """What could not be met, in plain sentences."""

    def __init__(self, task: Task, segments: Segments, gap: Callable[[], float]) -> None:
        self._task, self._gap = task, gap
        self.segments, self.method = segments, task.policy.method

    def __repr__(self) -> str:
        return (
            f"<Schedule of {len(self.segments)} devices: {self.segments.energy_kwh().sum():g} kWh "
            f"drawn, {self.shortfall_kwh.sum():g} kWh short>"
        )

    def check(self, segments: Segments | None = None) -> None:
        """Raise PlanError unless these segments, or the schedule's own, can be followed."""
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
        task, segments = self._task, self.segments
        energy = np.zeros((len(task.tree.parent), len(task.hours)))
        columns = segments.start_h, segments.end_h, segments.power_kw
        _add_energy(task.site[segments.device], *columns, task.edges, energy)
        for site in reversed(task.tree.downward[1:]):
            energy[task.tree.parent[site]] += energy[site]
        return energy[:-1] / task.hours

    @cached_property
    def levels(self) -> Floats:
        """(T,) the total load in kW or, with a price, the price of one more kWh."""
        task = self._task
        load = task.other_kw + self.aggregate_kw
        if task.price is None or task.export_price is None:
            return load
        return np.where(load < -ABSOLUTE, task.export_price, task.price)

    @cached_property
    def thresholds(self) -> Floats:
        """(N,) the highest level at which each device draws, or -inf if it never does."""
        segments, highest = self.segments, np.full(len(self.segments), -np.inf)
        times = segments.start_h, segments.end_h, self._task.edges
        _raise_to_levels(segments.device, *times, self.levels, highest)
        return highest

    @cached_property
    def cost(self) -> float | None:
        """What the fleet's energy costs, or None without a price."""
        task = self._task
        if task.price is None:
            return None
        return float(slot_costs(task, task.other_kw - task.expected_kw, self.aggregate_kw).sum())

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


def mean_power(segments: Segments, edges: Floats) -> Floats:
    energy, row = np.zeros((1, len(edges) - 1)), np.zeros(len(segments.start_h), np.int64)
    _add_energy(row, segments.start_h, segments.end_h, segments.power_kw, edges, energy)
    means: Floats = energy[0] / (edges[1:] - edges[:-1])
    return means


@entry
def _add_energy(
    row: Ints, start: Floats, end: Floats, power: Floats, edges: Floats, energy: Floats
) -> None:
    for segment in range(len(row)):
        slot = first_above(edges, 1, len(edges), start[segment]) - 1
        while slot < len(edges) - 1 and edges[slot] < end[segment]:
            hours = min(end[segment], edges[slot + 1]) - max(start[segment], edges[slot])
            energy[row[segment], slot] += power[segment] * hours
            slot += 1


@entry
def _raise_to_levels(
    device: Ints, start: Floats, end: Floats, edges: Floats, levels: Floats, highest: Floats
) -> None:
    for segment in range(len(device)):
        slot = first_above(edges, 1, len(edges), start[segment]) - 1
        while slot < len(levels) and edges[slot] < end[segment]:
            highest[device[segment]] = max(highest[device[segment]], levels[slot])
            slot += 1

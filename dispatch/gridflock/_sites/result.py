"""A checked schedule whose figures know of lines, sites' own bills and batteries."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridflock._certificate import Constraint
from gridflock._kernel import Floats, Ints
from gridflock._schedule.check.devices import ABSOLUTE, RELATIVE
from gridflock._schedule.flexibility import Flexibility
from gridflock._schedule.model.segments import Segments, owners
from gridflock._schedule.result import Schedule
from gridflock._schedule.target import notes_on
from gridflock._sites.check import verify_sites
from gridflock._sites.money import battery_segments, exchanged_kwh, held_kwh, peak_costs
from gridflock._sites.questions.flexibility import Questions, SiteFlexibility
from gridflock._sites.questions.parts import Replanner
from gridflock._sites.terms.bills import FLEET
from gridflock._sites.terms.layout import Layout
from gridflock._sites.terms.members import within_ranges
from gridflock._sites.terms.runs import Runs, mean_power, select
from gridflock._sites.terms.wiring import DRAW, FEED, KINDS
from gridflock._storage.thresholds import BEND_KW, thresholds
from gridflock._storage.units import units_of


class Flow(NamedTuple):
    """These rows of the members, as the flow planned them."""

    bill: int
    rows: Ints
    schedule: Schedule


class SiteSchedule(Schedule):
    def __init__(
        self,
        layout: Layout,
        plan: Runs,
        flows: list[Flow],
        gap: Callable[[], float],
        replan: Replanner,
    ) -> None:
        plan = within_ranges(layout.members, plan)
        super().__init__(layout.task, select(plan, np.arange(len(layout.task.rated_kw))), gap)
        self._layout, self._plan, self._flows = layout, plan, flows
        self.battery_segments = battery_segments(layout, plan)
        self._questions = Questions(layout, plan, replan, layout.task.edges)
        self.notes = tuple(note for flow in flows for note in flow.schedule.notes)
        if layout.task.target_kw is not None or layout.task.policy.ramp_kw is not None:
            self.notes = notes_on(layout.task, layout.task.target_kw, self.aggregate_kw)

    @cached_property
    def constraints(self) -> Sequence[Constraint]:
        return self._flow.constraints if self._flow else self._questions.chain(self.levels)

    @cached_property
    def band_kwh(self) -> Floats:
        return self._flow.band_kwh if self._flow else self._questions.band_kwh()

    def flexibility(self, start_h: float, end_h: float) -> Flexibility:
        if self._flow:
            return self._flow.flexibility(start_h, end_h)
        return SiteFlexibility(self._questions, self.segments, start_h, end_h)

    @cached_property
    def _flow(self) -> Schedule | None:
        """The one flow that is the whole problem, if there is one."""
        layout = self._layout
        whole = not layout.groups and not len(self.battery_segments) and len(layout.bills.site) == 1
        if not (whole and self._flows):
            return None
        flowed = self._flows[0].schedule
        return Schedule(flowed._task, self.segments, self._gap, flowed._find_duals)

    def check(
        self, segments: Segments | None = None, battery_segments: Segments | None = None
    ) -> None:
        cars = self.segments if segments is None else segments
        batteries = self.battery_segments if battery_segments is None else battery_segments
        verify_sites(self._task, self._layout.terms, cars, batteries)

    def battery_kw(self) -> Floats:
        rows = np.arange(len(self.battery_segments))
        return mean_power(Runs.of(self.battery_segments), rows, rows, len(rows), self._task.edges)

    @cached_property
    def battery_shortfall_kwh(self) -> Floats:
        batteries = self._layout.terms.batteries
        return batteries._shortfall(held_kwh(batteries, self.battery_segments))

    @cached_property
    def battery_thresholds(self) -> Floats:
        layout, task = self._layout, self._task
        bill = layout.bill[len(self.segments) :]
        units = units_of(layout.terms.batteries, np.arange(len(bill)), task.edges, True)
        units = units._replace(wear=units.wear * layout.bills.wears[bill])
        load_kw = layout.bills.load_kw(self._drawn_kw)
        below, above = (layout.bills.levels(load_kw + step) for step in (-BEND_KW, BEND_KW))
        return thresholds(units, self.battery_kw() * task.hours, below, above, bill)

    @cached_property
    def aggregate_kw(self) -> Floats:
        total: Floats = self._drawn_kw.sum(axis=0)
        return total

    @cached_property
    def site_kw(self) -> Floats:
        return self._in_and_below(self._own_kw)[:-1]

    @cached_property
    def levels(self) -> Floats:
        if self._flows and self._flows[-1].bill == FLEET:
            return self._flows[-1].schedule.levels
        levels: Floats = self._bill_levels[FLEET]
        return levels

    @cached_property
    def thresholds(self) -> Floats:
        """In the unit of each device's own bill."""
        segments, edges = self.segments, self._task.edges
        first = edges[1:-1].searchsorted(segments.start_h, side="right")
        stop = edges[1:-1].searchsorted(segments.end_h) + 1
        row = self._layout.bill[segments.device] * len(self._task.hours)
        spans, levels = (
            np.ravel([row + first, row + stop], order="F"),
            np.append(self._bill_levels, 0),
        )
        highest = np.full(len(segments), -np.inf)
        np.maximum.at(highest, segments.device, np.maximum.reduceat(levels, spans)[::2])
        for flow in self._flows:
            if flow.bill == FLEET:
                cars = flow.rows < len(segments)
                highest[flow.rows[cars]] = flow.schedule.thresholds[cars]
        return highest

    @cached_property
    def cost(self) -> float | None:
        bills = self._layout.bills
        return float(self._own_cost.sum()) if bills.priced.any() or bills.peaks else None

    @cached_property
    def site_cost(self) -> Floats:
        bills = self._layout.bills
        billed = bills.priced[bills.of_site]
        billed[list(bills.peaks)] = True
        return np.where(billed, self._in_and_below(self._own_cost), np.nan)[:-1]

    def limited_by(self, hour: float = 0.0) -> Ints:
        layout, count = self._layout, len(self.segments)
        members, limits, top = layout.members, layout.limits, len(layout.parent) - 1
        power = np.append(self.segments.at(hour), self.battery_segments.at(hour))
        draw = DRAW.T[members.wiring]
        load = np.zeros((top + 1, KINDS))
        np.add.at(
            load,
            members.site,
            np.where(power[:, None] > 0, draw, -FEED.T[members.wiring]) * power[:, None],
        )
        load, room = self._in_and_below(load), np.full(load.shape, np.inf)
        begun = np.bincount(
            owners(limits.offsets), limits.start <= max(hour, 0.0), len(limits.site)
        )
        room[limits.site, limits.kind] = limits.room[
            limits.offsets[:-1] + begun.astype(np.int64) - 1
        ]
        spare = room.clip(0.0) - load * (1 + RELATIVE)
        wanted = np.maximum(np.where(power > 0, 0.0, members.minimum_kw - ABSOLUTE), ABSOLUTE)
        wanted = np.where(draw > 0, draw * wanted[:, None], -np.inf)[:count]
        site, cause = members.site[:count], np.full(count, -2)
        while (searching := (site >= 0) & (cause == -2)).any():
            full = searching & (spare[site] < wanted).any(axis=1)
            cause[full] = np.where(site[full] == top, -1, site[full])
            site = np.where(searching, layout.parent[site], -1)
        return cause

    @cached_property
    def _drawn_kw(self) -> Floats:
        return self._layout.drawn_kw(self._plan)

    @cached_property
    def _bill_levels(self) -> Floats:
        return self._layout.bills.levels(self._layout.bills.load_kw(self._drawn_kw))

    @cached_property
    def _own_kw(self) -> Floats:
        """(sites and the fleet, T) the mean power of the members right at each."""
        site = self._layout.members.site
        return mean_power(
            self._plan, np.arange(len(site)), site, len(self._layout.parent), self._task.edges
        )

    @cached_property
    def _own_cost(self) -> Floats:
        """Of the members right at each site. In a slot, all on one bill pay the same for a kWh."""
        layout, hours = self._layout, self._task.hours
        other = layout.bills.other_kw.copy()
        other[FLEET] -= self._task.expected_kw
        bills, energy = replace(layout.bills, other_kw=other), self._drawn_kw * hours
        marginal = np.where(other < 0, bills.export_price, bills.price)
        rate = np.divide(
            bills.cost(self._drawn_kw), energy, out=marginal, where=np.abs(energy) > RELATIVE
        )
        cost = (self._own_kw * rate[bills.of_site]) @ hours
        cost[:-1] += peak_costs(layout, self._plan)[:-1]
        wear = layout.terms.batteries.wear_per_kwh * exchanged_kwh(self.battery_segments)[1]
        home = layout.members.site[len(self.segments) :]
        np.add.at(cost, home, wear * bills.priced[bills.of_site[home]])
        total: Floats = cost
        return total

    def _in_and_below(self, own: Floats) -> Floats:
        total, tree = own.copy(), self._task.tree
        for site in reversed(tree.downward[1:]):
            total[tree.parent[site]] += total[site]
        return total

"""The fleet in parts that share no limit. Each can say what it would draw at any prices.

A group is asked through its own model, which is exact. The other cars, and the batteries that no
limit binds, are asked by planning them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.task import Task
from gridflock._schedule.result import Schedule
from gridflock._sites.drafts import marks_of, scope_of
from gridflock._sites.models.cells import NOISE, Cells, Scope, as_runs, cut, moments
from gridflock._sites.models.tableau import Aim, periods
from gridflock._sites.money import some_of, wear_against_waste
from gridflock._sites.questions.compiled import cheapest_kwh
from gridflock._sites.terms.bills import Bills
from gridflock._sites.terms.given import Tariff, Terms
from gridflock._sites.terms.layout import Group, Layout
from gridflock._sites.terms.runs import Runs, mean_power, select, stacked

if TYPE_CHECKING:
    from gridflock._sites.questions.programmed import Programmed

Replanner = Callable[[Task, Terms], Schedule]

_TILT = 1e-3
"""Prices that rise or fall by this share order the slots, and are worth no battery's losses."""
_OF_CARS = (
    "stored_kwh",
    "rated_kw",
    "minimum_kw",
    "priority",
    "efficiency",
    "site",
    "running_kw",
    "since_h",
)


@dataclass(frozen=True, eq=False)
class Part(ABC):
    """Its members need what the layout says, and `plan` is one way to give them that."""

    layout: Layout
    plan: Runs
    rows: Ints
    own: Bills
    """The prices that no other part can change."""

    @cached_property
    def bills(self) -> Ints:
        return np.unique(self.layout.bill[self.rows])

    def drawn_kw(self, runs: Runs) -> Floats:
        """(its bills, slots) the mean power of runs of its members."""
        label = self.bills.searchsorted(self.layout.bill[self.rows])
        rows = np.arange(len(self.rows))
        return mean_power(runs, rows, label, len(self.bills), self.layout.task.edges)

    def utmost_kwh(self, inside: Bools, sign: int) -> float:
        """The most energy in these slots or, with a sign of -1, the least."""
        price = np.tile(np.where(inside, -sign, 0.0), (len(self.bills), 1))
        drawn_kw = self.drawn_kw(self.cheapest(price, money=False)).sum(axis=0)
        return float(drawn_kw @ (self.own.hours * inside))

    @abstractmethod
    def cheapest(self, surcharge: Floats, money: bool) -> Runs:
        """At a surcharge (its bills, slots) and, with `money`, its own prices, peaks and wear."""

    @abstractmethod
    def band_kwh(self) -> Floats:
        """(2, slots) the least and the most energy that it can have drawn by each slot's end."""


def parts_of(layout: Layout, plan: Runs, replan: Replanner) -> tuple[list[Part], Bills, Bools]:
    """The parts, the bills as they are around the plan, and where parts share a bend in one."""
    present = np.diff(layout.members.windows.offsets) > 0
    groups = [group for group in layout.groups if group.closed and present[group.members].any()]
    asked, loose = ~present, present & layout.members.stores & ~layout.grouped
    for group in groups:
        asked[group.members] = True
    others = {_Cars: np.flatnonzero(~asked & ~loose), _Batteries: np.flatnonzero(loose)}
    rows = [*(group.members for group in groups), *others.values()]
    payers = np.concatenate([np.unique(layout.bill[each]) for each in rows])
    bills = layout.bills.convex(layout.bills.other_kw + layout.drawn_kw(plan))
    price, export = (each * ~bills.flat[:, None] for each in (bills.price, bills.export_price))
    bills = replace(bills, price=price, export_price=export)
    shared = (np.bincount(payers, minlength=len(price)) > 1)[:, None] & (price != export)
    own = replace(bills, price=price * ~shared, export_price=export * ~shared)
    parts: list[Part] = [_Group(layout, plan, group.members, own, group) for group in groups]
    parts += [kind(layout, plan, each, own, replan) for kind, each in others.items() if len(each)]
    return parts, bills, shared


@dataclass(frozen=True, eq=False)
class _Group(Part):
    """HiGHS answers where the compiled model does not apply, as it does in a plan."""

    group: Group

    def cheapest(self, surcharge: Floats, money: bool) -> Runs:
        if self.group.plain:
            aim = self._aim(surcharge[0], money)
            cells = self._cells(periods(aim, np.inf))
            if (drawn := cheapest_kwh(self._scope, cells, aim)) is not None:
                return as_runs(cells, drawn / cells.hours)
        cells, drawn = self._general.cells, self._general.cheapest(self.bills, surcharge, money)
        return as_runs(cells, drawn / cells.hours)

    def band_kwh(self) -> Floats:
        """Each edge is a question of its own, since no one plan need be the utmost at all."""
        slots = np.arange(len(self.own.hours))
        windows, edges = select(self.layout.members.windows, self.rows), self.layout.task.edges
        present = slots[(edges[1:] > windows.start_h.min()) & (edges[:-1] < windows.end_h.max())]
        total = select(self.plan, self.rows).energy_kwh().sum()
        band, cars = np.zeros((2, len(slots))), not self.layout.members.stores[self.rows].any()
        band[1, present[0] :] = band[0, present[-1] :] = total
        for side, sign, lasts in ((0, -1, present[::-1]), (1, 1, present)):
            for last in lasts.tolist():
                found = self.utmost_kwh(slots <= last, sign)
                band[side, last : None if last == present[-1] else last + 1] = found
                if cars and abs(found - side * total) < NOISE:
                    break
        return band

    def _aim(self, surcharge: Floats, money: bool) -> Aim:
        own, bill = self.own, self.group.bill
        prices = surcharge + money * own.price[bill], surcharge + money * own.export_price[bill]
        return Aim(self.layout.task.edges, *prices, own.other_kw[bill], own.target_kw, False, False)

    def _cells(self, marks: Floats) -> Cells:
        return cut(self._scope, moments(self._scope, marks, self.plan, -np.inf), self.plan)

    @cached_property
    def _scope(self) -> Scope:
        return scope_of(self.layout, self.group)

    @cached_property
    def _general(self) -> "Programmed":
        from gridflock._sites.questions.programmed import Programmed

        cells = self._cells(marks_of(self.layout, self.group))
        return Programmed(self.layout, self._scope, cells, self.own)


@dataclass(frozen=True, eq=False)
class _Cars(Part):
    """A flow, and any groups that a limit above ties to too many others for one model."""

    replan: Replanner

    def cheapest(self, surcharge: Floats, money: bool) -> Runs:
        (task, terms), own = self._request, self.own
        if not money:
            return self._at(surcharge[0])
        tariff = dict(terms.tariff)
        for bill, more in zip(self.bills.tolist(), surcharge, strict=True):
            site, prices = (
                int(own.site[bill]),
                (own.price[bill] + more, own.export_price[bill] + more),
            )
            tariff[site] = Tariff(*prices, tariff[site].peak, False)
        return _runs(self.replan(task, replace(terms, tariff=tariff)))

    def band_kwh(self) -> Floats:
        """In a flow, one plan is the latest at every edge, and one the earliest."""
        hours = self.own.hours
        tilt = _TILT * hours.cumsum() / hours.sum()
        plans = self._at(1 - tilt), self.plan.take(self.rows), self._at(1 + tilt)
        totals = np.cumsum([self.drawn_kw(each).sum(axis=0) * hours for each in plans], axis=1)
        return np.array([totals.min(axis=0), totals.max(axis=0)])

    def _at(self, price: Floats) -> Runs:
        """If these were everybody's prices, and nothing else counted."""
        task, terms = self._request
        wear = wear_against_waste(terms.batteries.efficiency, price.min())
        batteries = terms.batteries._with(wear_per_kwh=wear, end_value_per_kwh=0 * wear)
        tariff = {len(task.tree.names): Tariff(price, price, None, False)}
        return _runs(self.replan(task, replace(terms, tariff=tariff, batteries=batteries)))

    @cached_property
    def _request(self) -> tuple[Task, Terms]:
        """For its members alone."""
        task, terms, rows = self.layout.task, self.layout.terms, self.rows
        cars, stores = rows[rows < len(task.site)], rows[rows >= len(task.site)] - len(task.site)
        columns = {name: getattr(task, name)[cars] for name in _OF_CARS}
        task = replace(task, windows=task.windows.take(cars), **columns)
        batteries = some_of(terms.batteries, stores)
        return task, replace(
            terms, site=terms.site[rows], wiring=terms.wiring[rows], batteries=batteries
        )


@dataclass(frozen=True, eq=False)
class _Batteries(_Cars):
    """Those that no limit binds."""

    def band_kwh(self) -> Floats:
        """Each goes straight to the least, or the most, that it may hold at the edge."""
        own, edges = self._request[1].batteries, self.layout.task.edges
        arrival, departure = own.arrival_h.clip(0.0), own.departure_h.clip(max=edges[-1])
        stay, band = (departure - arrival).clip(0.0), np.zeros((2, len(edges) - 1))
        rise_kw, fall_kw = own.charge_kw * own.efficiency, own.discharge_kw / own.efficiency
        for slot, edge in enumerate(edges[1:].tolist()):
            hours = (edge - arrival).clip(0.0, stay)
            least = np.minimum(own.target_kwh, own.max_kwh) - rise_kw * (stay - hours)
            change = np.array([np.maximum(least, own.min_kwh), own.max_kwh]) - own.stored_kwh
            change = change.clip(-fall_kw * hours, rise_kw * hours)
            band[:, slot] = np.maximum(change / own.efficiency, change * own.efficiency).sum(axis=1)
        return band


def _runs(result: Schedule) -> Runs:
    return stacked([Runs.of(result.segments), Runs.of(result.battery_segments)])

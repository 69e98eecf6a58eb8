"""The batteries' powers: for those in no group, and the last word on those in one."""

from dataclasses import replace

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.segments import offsets_of
from gridflock._sites.drafts import marks_of, scope_of
from gridflock._sites.models.cells import NOISE, as_runs, cut, moments
from gridflock._sites.models.settle import Charge, settle
from gridflock._sites.terms.bills import Bills
from gridflock._sites.terms.layout import Group, Layout
from gridflock._sites.terms.runs import Runs, overlaid
from gridflock._storage.balance import Objective, balance
from gridflock._storage.units import Units, units_of


def plan_loose(layout: Layout, plan: Runs) -> tuple[Runs, Floats]:
    """Plan the batteries that no limit binds. Returns also what each bill could still gain."""
    loose = np.flatnonzero(layout.members.stores & ~layout.grouped)
    excess, edges = np.zeros(len(layout.bills.site)), layout.task.edges
    if not len(loose):
        return plan, excess
    bills, parts = layout.bills_beside(plan), []
    bills = bills.convex(bills.other_kw)
    for bill in np.unique(layout.bill[loose]):
        rows = loose[layout.bill[loose] == bill]
        layout.count(bills, plan, rows, rows, -1.0)
        target = None if layout.task.target_kw is None else bills.target_kw
        objective = Objective(bills.hours, bills.other_kw[bill], target_kw=target)
        if not bills.flat[bill]:
            objective = replace(
                objective, price=bills.price[bill], export_price=bills.export_price[bill]
            )
        batteries = rows - len(layout.task.rated_kw)
        units = units_of(layout.terms.batteries, batteries, edges, bool(bills.wears[bill]))
        found = balance(units, objective)
        parts.append((rows, _runs(units, found.drawn_kwh)))
        layout.count(bills, parts[-1][1], np.arange(len(rows)), rows, 1.0)
        excess[bill] = found.excess
    return overlaid(plan, parts), excess


def _runs(units: Units, drawn_kwh: Floats) -> Runs:
    """Constant power over the part of each slot in which the battery is there."""
    unit, slot = drawn_kwh.nonzero()
    start = np.maximum(units.edges[slot], units.arrival_h[unit])
    end = np.minimum(units.edges[slot + 1], units.departure_h[unit])
    power = drawn_kwh[unit, slot] / (end - start)
    power = power.clip(-units.discharge_kw[unit], units.charge_kw[unit])
    joins = (np.diff(unit) == 0) & (start[1:] == end[:-1]) & (np.abs(np.diff(power)) < NOISE / 100)
    opens, closes = np.append(True, ~joins)[: len(unit)], np.append(~joins, True)[: len(unit)]
    offsets = offsets_of(np.bincount(unit[opens], minlength=len(drawn_kwh)))
    return Runs(offsets, start[opens], end[closes], power[opens])


def settle_group(layout: Layout, group: Group, plan: Runs, beside: Bills) -> Runs:
    """The group's runs, with its batteries fitted to what the flow has given its cars."""
    scope, members, rows = scope_of(layout, group), layout.members, group.members
    reshaped = members.minimum_kw[rows].any() or layout.follows_fleet
    if reshaped and not members.stores[rows].all():
        from gridflock._sites.models.general import optimise

        cells = cut(scope, moments(scope, marks_of(layout, group), plan, np.inf), plan)
        optimum = optimise(
            layout, scope, cells, layout.without(beside, plan, rows), cars_fixed=True
        )
        cells = cells._replace(given_kwh=optimum.drawn_kwh)
    else:
        cells = cut(scope, moments(scope, np.zeros(0), plan, np.inf), plan)
    return as_runs(cells, settle(scope, cells, _charge(layout, rows)))


def _charge(layout: Layout, rows: Ints) -> Charge:
    batteries, stores = layout.terms.batteries, layout.members.stores[rows]
    unit = rows[stores] - len(layout.task.rated_kw)
    charge = Charge(np.zeros(len(rows)), np.full(len(rows), -np.inf), np.full(len(rows), np.inf))
    for column, given in zip(
        charge, (batteries.stored_kwh, batteries.min_kwh, batteries.max_kwh), strict=True
    ):
        column[stores] = given[unit]
    return charge

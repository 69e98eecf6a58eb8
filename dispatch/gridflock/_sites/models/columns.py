"""The programme of any group: a column for each energy, and rows for limits, needs and bills."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.segments import owners, sum_by
from gridflock._sites.models.cells import Cells, Scope, arc_ceilings
from gridflock._sites.models.storage import Storage, add_storage
from gridflock._sites.solvers.programme import Programme
from gridflock._sites.terms.bills import Bills
from gridflock._sites.terms.layout import Layout


@dataclass(frozen=True, eq=False)
class Arcs:
    programme: Programme
    cells: Cells
    member: Ints
    row: Ints
    """The member's row in the whole fleet."""
    is_car: Bools
    least_kwh: Floats
    most_kwh: Floats
    most_fed_kwh: Floats
    drawn: Ints
    fed: Ints

    @property
    def start_h(self) -> Floats:
        return self.cells.edges[self.cells.cell]

    def put_load(self, rows: Ints, weight: Floats | float = 1.0) -> None:
        """Add each arc's net energy to its row."""
        self.programme.put(rows, self.drawn, weight)
        self.programme.put(np.where(self.is_car, -1, rows), self.fed, -weight)


class Loads(NamedTuple):
    """One for each bill and slot in which the group has an arc. All are energies."""

    bill: Ints
    slot: Ints
    other_kwh: Floats
    least: Floats
    most: Floats
    column: Ints


class Served(NamedTuple):
    arcs: Arcs
    storage: Storage
    cars: Ints
    """The members that are planned as cars."""
    short: Ints
    loads: Loads
    money: tuple[Ints, Floats]
    """The columns that cost something, and their costs."""


def served(
    layout: Layout, scope: Scope, cells: Cells, bills: Bills, cars_fixed: bool = False
) -> Served:
    """The programme, kept to the least overload and then the most energy by priority."""
    arcs = _add_arcs(layout, scope, cells, cars_fixed)
    programme = arcs.programme
    storage = add_storage(layout, programme, arcs.row, cells.hours, arcs.drawn, arcs.fed)
    overload = _add_limits(arcs)
    cars = np.flatnonzero(~layout.members.stores[scope.rows] & (not cars_fixed))
    short = _add_needs(arcs, cars, layout.members.needed_kwh[scope.rows[cars]])
    loads = _add_loads(layout, arcs, bills)
    money = [_add_bills(programme, loads, bills), *_add_peaks(layout, arcs)]
    money.append(storage.costs(bills.wears[layout.bill[storage.row]]))
    columns, costs = map(np.concatenate, zip(*money, strict=True))
    programme.minimise(overload, exclusively=True)
    _serve_by_priority(layout, programme, scope.rows[cars], short, storage)
    return Served(arcs, storage, cars, short, loads, (columns, costs))


def _add_arcs(layout: Layout, scope: Scope, cells: Cells, cars_fixed: bool) -> Arcs:
    members, programme, member = layout.members, Programme(), owners(cells.offsets)
    row = scope.rows[member]
    is_car = ~members.stores[row]
    most = arc_ceilings(scope, cells, widest_room(scope, cells))
    least = cells.given_kwh * is_car * cars_fixed
    most = np.where(is_car & cars_fixed, least, most)
    most_fed = members.discharge_kw[row] * cells.hours
    drawn, fed = programme.columns(least, most), programme.columns(0.0, most_fed)
    return Arcs(programme, cells, member, row, is_car, least, most, most_fed, drawn, fed)


def widest_room(scope: Scope, cells: Cells) -> Floats:
    """(cells, limits) the room when every battery discharges as hard as it can."""
    member, room = owners(cells.offsets), cells.room.copy()
    relief = cells.feed[cells.branch].clip(max=0.0) * scope.members.discharge_kw[scope.rows, None]
    np.subtract.at(room, cells.cell, relief[member])
    return room


def _add_limits(arcs: Arcs) -> Ints:
    """sum of draw * drawn + feed * fed <= room * hours + overload. Returns the overloads."""
    cells, programme = arcs.cells, arcs.programme
    draw, feed = (weights[cells.branch[arcs.member]] for weights in (cells.draw, cells.feed))
    room = cells.room * np.diff(cells.edges)[:, None]
    highest, unmoved = np.zeros((2, *room.shape))
    np.add.at(unmoved, cells.cell, draw * arcs.least_kwh[:, None])
    most = draw.clip(0.0) * arcs.most_kwh[:, None] + feed.clip(0.0) * arcs.most_fed_kwh[:, None]
    np.add.at(highest, cells.cell, most)
    binds, rows = highest > room, np.full(room.shape, -1)
    rows[binds] = programme.rows(-np.inf, room[binds])
    programme.put(rows[cells.cell], arcs.drawn[:, None], draw)
    programme.put(rows[cells.cell], arcs.fed[:, None], feed * ~arcs.is_car[:, None])
    over = binds & (unmoved > room)
    overload = programme.columns(0.0, unmoved[over] - room[over])
    programme.put(rows[over], overload, -1.0)
    return overload


def _add_needs(arcs: Arcs, cars: Ints, needed_kwh: Floats) -> Ints:
    """sum of drawn + short = needed. Returns the shortfalls."""
    programme, rows = arcs.programme, np.full(len(arcs.cells.branch), -1)
    rows[cars] = programme.rows(needed_kwh, needed_kwh)
    programme.put(rows[arcs.member], arcs.drawn)
    short = programme.columns(0.0, needed_kwh)
    programme.put(rows[cars], short)
    return short


def _add_loads(layout: Layout, arcs: Arcs, bills: Bills) -> Loads:
    """load = sum of drawn - fed."""
    programme, slots = arcs.programme, len(bills.hours)
    slot = layout.task.edges[1:-1].searchsorted(arcs.start_h, side="right")
    keys, load = np.unique(layout.bill[arcs.row] * slots + slot, return_inverse=True)
    least, most = -sum_by(load, arcs.most_fed_kwh, 0), sum_by(load, arcs.most_kwh, 0)
    column, rows = programme.columns(least - np.inf, np.inf), programme.rows(0.0, 0.0 * most)
    arcs.put_load(rows[load])
    programme.put(rows, column, -1.0)
    bill, slot = np.divmod(keys, slots)
    return Loads(bill, slot, bills.other_kw[bill, slot] * bills.hours[slot], least, most, column)


def _add_bills(programme: Programme, loads: Loads, bills: Bills) -> tuple[Ints, Floats]:
    """other + load = bought - sold, where the prices differ. Returns columns and their costs."""
    price, export = (p[loads.bill, loads.slot] for p in (bills.price, bills.export_price))
    lowest, highest = loads.other_kwh + loads.least, loads.other_kwh + loads.most
    priced = ~bills.flat[loads.bill]
    both = priced & (price != export) & (lowest < 0) & (highest > 0)
    bought, sold = programme.columns(0.0, highest[both]), programme.columns(0.0, -lowest[both])
    rows = programme.rows(loads.other_kwh[both], loads.other_kwh[both])
    programme.put(rows, [bought, sold, loads.column[both]], [[1.0], [-1.0], [-1.0]])
    concave = (export > price)[both]
    programme.exclusive(bought[concave], sold[concave])
    one = priced & ~both
    costs = np.where(lowest < 0, export, price)[one], price[both], -export[both]
    return np.concatenate((loads.column[one], bought, sold)), np.concatenate(costs)


def _add_peaks(layout: Layout, arcs: Arcs) -> list[tuple[Ints, Floats]]:
    """other + load <= peak * hours in each window. Returns each peak's column and cost."""
    programme, sites, costs = arcs.programme, layout.members.site[arcs.row], []
    for peak in layout.peaks_over(sites):
        edges, below = peak.charge.edges, layout.below(peak.site, sites)
        rows = programme.rows(-np.inf, -peak.other_kwh)
        window = edges[1:-1].searchsorted(arcs.start_h, side="right")
        arcs.put_load(np.where(below, rows[window], -1))
        height = programme.columns([peak.charge.so_far_kw], np.inf)
        programme.put(rows, height, -np.diff(edges))
        costs.append((height, np.array([peak.charge.price])))
    return costs


def _serve_by_priority(
    layout: Layout, programme: Programme, cars: Ints, short: Ints, storage: Storage
) -> None:
    priority = layout.members.priority
    for level in np.unique(priority[np.append(cars, storage.row)])[::-1]:
        programme.minimise(short[priority[cars] == level])
        storage.serve(programme, priority[storage.row] == level)

"""The model of any group, as one programme. Its columns are energies, and its aims are in order:

1. Least overload where other demand alone is over a limit, which only batteries can change.
2. Priority by priority: the most energy for cars; for batteries, their bounds and then targets.
3. The states of devices that have just switched.
4. Even shortfall.
5. Least excess over the ramp limit, if the group is the whole fleet, and then its target.
6. The lowest bills, with peak charges and wear.
7. The flattest load on each bill, or the earliest charging.
8. Least use of the batteries, and least change from the given runs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.ramp import ramp_limits
from gridflock._schedule.model.segments import owners, sum_by
from gridflock._schedule.model.task import Task
from gridflock._sites.models.cells import NOISE, Cells, Scope, arc_ceilings
from gridflock._sites.models.storage import Storage, add_storage
from gridflock._sites.solvers.programme import Programme
from gridflock._sites.terms.bills import Bills
from gridflock._sites.terms.layout import Layout

_MET_KWH = 1e-6


class Optimum(NamedTuple):
    drawn_kwh: Floats
    """In each arc; negative for a discharge."""
    cost_doubt: float
    """By how much the lowest cost may be below this one's."""
    flatness_doubt: float


@dataclass(frozen=True, eq=False)
class _Arcs:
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


class _Loads(NamedTuple):
    """One for each bill and slot in which the group has an arc. All are energies."""

    bill: Ints
    slot: Ints
    other_kwh: Floats
    least: Floats
    most: Floats
    column: Ints


def optimise(
    layout: Layout, scope: Scope, cells: Cells, bills: Bills, cars_fixed: bool = False
) -> Optimum:
    """`bills.other_kw` is all load but the group's. With `cars_fixed` they draw as given."""
    if not len(cells.cell):
        return Optimum(np.zeros(0), 0.0, 0.0)
    arcs = _add_arcs(layout, scope, cells, cars_fixed)
    programme = arcs.programme
    storage = add_storage(layout, programme, arcs.row, cells.hours, arcs.drawn, arcs.fed)
    overload = _add_limits(arcs)
    cars = np.flatnonzero(~layout.members.stores[scope.rows] & (not cars_fixed))
    short = _add_needs(arcs, cars, layout.members.needed_kwh[scope.rows[cars]])
    loads = _add_loads(layout, arcs, bills)
    money = [_add_bills(programme, loads, bills), *_add_peaks(layout, arcs)]
    money.append(storage.costs(bills.wears[layout.bill[storage.row]]))

    programme.minimise(overload, exclusively=True)
    _serve_by_priority(layout, programme, scope.rows[cars], short, storage)
    _keep_holds(layout, arcs)
    if len(short) > 1 and programme.value[short].sum() > _MET_KWH:
        programme.level(short, layout.members.efficiency[scope.rows[cars]] ** 2)
    if (ramp_kw := layout.task.policy.ramp_kw) is not None and len(scope.rows) == len(layout.bill):
        _keep_ramp(layout.task, ramp_kw, programme, loads)
    _follow_target(programme, loads, bills)
    columns, costs = map(np.concatenate, zip(*money, strict=True))
    cost_doubt = programme.minimise(columns, costs, exclusively=True)
    flatness_doubt = _break_ties(layout, arcs, loads, bills)
    _stay_calm(arcs)
    net = programme.value[arcs.drawn] - programme.value[arcs.fed]
    return Optimum(net.clip(-arcs.most_fed_kwh, arcs.most_kwh), cost_doubt, flatness_doubt)


def _add_arcs(layout: Layout, scope: Scope, cells: Cells, cars_fixed: bool) -> _Arcs:
    members, programme, member = layout.members, Programme(), owners(cells.offsets)
    row = scope.rows[member]
    is_car = ~members.stores[row]
    most = arc_ceilings(scope, cells, widest_room(scope, cells))
    least = cells.given_kwh * is_car * cars_fixed
    most = np.where(is_car & cars_fixed, least, most)
    most_fed = members.discharge_kw[row] * cells.hours
    drawn, fed = programme.columns(least, most), programme.columns(0.0, most_fed)
    return _Arcs(programme, cells, member, row, is_car, least, most, most_fed, drawn, fed)


def widest_room(scope: Scope, cells: Cells) -> Floats:
    """(cells, limits) the room when every battery discharges as hard as it can."""
    member, room = owners(cells.offsets), cells.room.copy()
    relief = cells.feed[cells.branch].clip(max=0.0) * scope.members.discharge_kw[scope.rows, None]
    np.subtract.at(room, cells.cell, relief[member])
    return room


def _add_limits(arcs: _Arcs) -> Ints:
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


def _add_needs(arcs: _Arcs, cars: Ints, needed_kwh: Floats) -> Ints:
    """sum of drawn + short = needed. Returns the shortfalls."""
    programme, rows = arcs.programme, np.full(len(arcs.cells.branch), -1)
    rows[cars] = programme.rows(needed_kwh, needed_kwh)
    programme.put(rows[arcs.member], arcs.drawn)
    short = programme.columns(0.0, needed_kwh)
    programme.put(rows[cars], short)
    return short


def _add_loads(layout: Layout, arcs: _Arcs, bills: Bills) -> _Loads:
    """load = sum of drawn - fed."""
    programme, slots = arcs.programme, len(bills.hours)
    slot = layout.task.edges[1:-1].searchsorted(arcs.start_h, side="right")
    keys, load = np.unique(layout.bill[arcs.row] * slots + slot, return_inverse=True)
    least, most = -sum_by(load, arcs.most_fed_kwh, 0), sum_by(load, arcs.most_kwh, 0)
    column, rows = programme.columns(least - np.inf, np.inf), programme.rows(0.0, 0.0 * most)
    arcs.put_load(rows[load])
    programme.put(rows, column, -1.0)
    bill, slot = np.divmod(keys, slots)
    return _Loads(bill, slot, bills.other_kw[bill, slot] * bills.hours[slot], least, most, column)


def _add_bills(programme: Programme, loads: _Loads, bills: Bills) -> tuple[Ints, Floats]:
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


def _add_peaks(layout: Layout, arcs: _Arcs) -> list[tuple[Ints, Floats]]:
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


def _keep_holds(layout: Layout, arcs: _Arcs) -> None:
    """Least missed of a held device's present power, and least drawn by one that is held off."""
    programme, members = arcs.programme, layout.members
    held = (arcs.start_h < members.held_h[arcs.row]) & (arcs.least_kwh < arcs.most_kwh)
    wish = members.running_kw[arcs.row] * arcs.cells.hours
    on, off = held & (wish > 0), held & (wish == 0)
    missed, rows = programme.columns(0.0, wish[on]), programme.rows(wish[on], np.inf)
    programme.put(rows, [arcs.drawn[on], missed])
    programme.minimise(np.append(missed, arcs.drawn[off]))


def _keep_ramp(task: Task, ramp_kw: float, programme: Programme, loads: _Loads) -> None:
    """|total load - that of the slot before| <= ramp + excess."""
    most_kw = ramp_limits(task, ramp_kw)
    other_kw = np.diff(task.other_kw, prepend=[] if task.previous_kw is None else task.previous_kw)
    rows = programme.rows(-most_kw - other_kw, most_kw - other_kw)
    into = np.concatenate([np.full(len(task.hours) - len(rows), -1), rows, [-1]])
    per_hour = 1 / task.hours[loads.slot]
    programme.put([into[loads.slot], into[loads.slot + 1]], loads.column, [per_hour, -per_hour])
    rise, fall = (programme.columns(0 * other_kw, np.inf) for _ in range(2))
    programme.put(rows, [rise, fall], [[-1.0], [1.0]])
    programme.minimise(np.append(rise, fall), exclusively=True)


def _follow_target(programme: Programme, loads: _Loads, bills: Bills) -> None:
    """total = sum of the bills' loads, in each slot that has a target."""
    aimed = ~np.isnan(bills.target_kw[loads.slot])
    if aimed.any():
        slots, place = np.unique(loads.slot[aimed], return_inverse=True)
        none, hours = np.zeros(len(slots)), bills.hours[slots]
        total, rows = programme.columns(none - np.inf, np.inf), programme.rows(none, none)
        programme.put(rows[place], loads.column[aimed])
        programme.put(rows, total, -1.0)
        programme.level(total, 1 / hours, -bills.target_kw[slots] * hours)


def _break_ties(layout: Layout, arcs: _Arcs, loads: _Loads, bills: Bills) -> float:
    programme, earliest = arcs.programme, layout.task.policy.tie_break == "earliest"
    flat, doubt = bills.flat[loads.bill], 0.0
    for chosen in (flat, ~flat & (not earliest)):
        if chosen.any():
            weights = 1 / bills.hours[loads.slot[chosen]]
            left = programme.level(loads.column[chosen], weights, loads.other_kwh[chosen])
            doubt += left * (chosen is flat)
    if earliest:
        middle_h = arcs.start_h + arcs.cells.hours / 2
        programme.minimise(arcs.drawn[arcs.is_car], middle_h[arcs.is_car], exclusively=True)
    return doubt


def _stay_calm(arcs: _Arcs) -> None:
    """A kWh through a battery counts most, then one where the car had none, and then lateness."""
    lateness = arcs.start_h / max(arcs.cells.edges[-1], NOISE)
    cost = np.where(arcs.is_car, arcs.cells.given_kwh <= NOISE, 100.0) + lateness / 10
    columns, costs = np.append(arcs.drawn, arcs.fed), np.append(cost, 100.0 + lateness / 10)
    arcs.programme.minimise(columns, costs, exclusively=True)

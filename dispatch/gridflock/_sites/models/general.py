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

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats
from gridflock._schedule.model.ramp import ramp_limits
from gridflock._schedule.model.task import Task
from gridflock._sites.models.cells import NOISE, Cells, Scope
from gridflock._sites.models.columns import Arcs, Loads, served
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


def optimise(
    layout: Layout, scope: Scope, cells: Cells, bills: Bills, cars_fixed: bool = False
) -> Optimum:
    """`bills.other_kw` is all load but the group's. With `cars_fixed` they draw as given."""
    if not len(cells.cell):
        return Optimum(np.zeros(0), 0.0, 0.0)
    arcs, _, cars, short, loads, money = served(layout, scope, cells, bills, cars_fixed)
    programme = arcs.programme
    _keep_holds(layout, arcs)
    if len(short) > 1 and programme.value[short].sum() > _MET_KWH:
        programme.level(short, layout.members.efficiency[scope.rows[cars]] ** 2)
    if (ramp_kw := layout.task.policy.ramp_kw) is not None and len(scope.rows) == len(layout.bill):
        _keep_ramp(layout.task, ramp_kw, programme, loads)
    _follow_target(programme, loads, bills)
    programme.forget_basis()
    cost_doubt = programme.minimise(*money, exclusively=True)
    flatness_doubt = _break_ties(layout, arcs, loads, bills)
    _stay_calm(arcs)
    net = programme.value[arcs.drawn] - programme.value[arcs.fed]
    return Optimum(net.clip(-arcs.most_fed_kwh, arcs.most_kwh), cost_doubt, flatness_doubt)


def _keep_holds(layout: Layout, arcs: Arcs) -> None:
    """Least missed of a held device's present power, and least drawn by one that is held off."""
    programme, members = arcs.programme, layout.members
    held = (arcs.start_h < members.held_h[arcs.row]) & (arcs.least_kwh < arcs.most_kwh)
    wish = members.running_kw[arcs.row] * arcs.cells.hours
    on, off = held & (wish > 0), held & (wish == 0)
    missed, rows = programme.columns(0.0, wish[on]), programme.rows(wish[on], np.inf)
    programme.put(rows, [arcs.drawn[on], missed])
    programme.minimise(np.append(missed, arcs.drawn[off]))


def _keep_ramp(task: Task, ramp_kw: float, programme: Programme, loads: Loads) -> None:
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


def _follow_target(programme: Programme, loads: Loads, bills: Bills) -> None:
    """total = sum of the bills' loads, in each slot that has a target."""
    aimed = ~np.isnan(bills.target_kw[loads.slot])
    if aimed.any():
        slots, place = np.unique(loads.slot[aimed], return_inverse=True)
        none, hours = np.zeros(len(slots)), bills.hours[slots]
        total, rows = programme.columns(none - np.inf, np.inf), programme.rows(none, none)
        programme.put(rows[place], loads.column[aimed])
        programme.put(rows, total, -1.0)
        programme.level(total, 1 / hours, -bills.target_kw[slots] * hours)


def _break_ties(layout: Layout, arcs: Arcs, loads: Loads, bills: Bills) -> float:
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


def _stay_calm(arcs: Arcs) -> None:
    """A kWh through a battery counts most, then one where the car had none, and then lateness."""
    lateness = arcs.start_h / max(arcs.cells.edges[-1], NOISE)
    cost = np.where(arcs.is_car, arcs.cells.given_kwh <= NOISE, 100.0) + lateness / 10
    columns, costs = np.append(arcs.drawn, arcs.fed), np.append(cost, 100.0 + lateness / 10)
    arcs.programme.minimise(columns, costs, exclusively=True)

"""The compiled model of a plain group: cars on one convex bill, under any limits.

The columns are the energies of the arcs. There is a row for each member (its slack is the
shortfall), each cell's load, each limit in each cell where it can bind, and each slot's surplus.
Energy and cost come out exact. Flatness is only roughed out, since the flow finishes it.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats, Ints, kernel
from gridflock._schedule.model.compiled import inlined, part
from gridflock._sites.models.cells import NOISE, Cells, Scope, arc_ceilings, slot_of
from gridflock._sites.models.greedy import Service, by_cost, queue, serve, unserved
from gridflock._sites.solvers.simplex import Tableau, descend, is_sound, keep_optimal, tableau

MOST_ROWS = 1500
"""The basis is dense. Beyond this size HiGHS is quicker."""
MET_KWH = 2e-4
_PERIOD_H = 1.0
_EVEN_KWH = 0.01
_EVEN_WORTH = 0.04
"""Half of this is the share of the bill that one car bearing all the shortfall counts as."""
_ON_TARGET_KW = 0.01
_LEVEL_SHARE = 0.005
"""Loads that differ by less than this share of their mean count as level."""
# A start that is this near to the optimum is not worth leaving.
_CALM_COST = 1e-3
_CALM_TIE_BREAK = 3e-3


class Aim(NamedTuple):
    """The bill, by slot. `other_kw` is all load on it but the group's."""

    edges: Floats
    price: Floats
    export_price: Floats
    other_kw: Floats
    target_kw: Floats
    flat: bool
    earliest: bool


class Answer(NamedTuple):
    solved: bool
    improved: bool
    """Whether it is notably better than the given runs."""
    drawn_kwh: Floats


class _Model(NamedTuple):
    table: Tableau
    first_load: int
    """The row, and the slack, of the first cell's load. That slack is minus the load's energy."""
    first_arc: int
    slot: Ints
    surplus_slot: Ints
    """The slot of each column after the arcs, which are the surplus used."""


@kernel
def periods(aim: Aim) -> Floats:
    """The slot edges at which the cost changes, and enough others to rough out a flat load."""
    marks = [0.0]
    for slot in range(1, len(aim.price)):
        repriced = aim.price[slot] != aim.price[slot - 1] and not aim.flat
        due = aim.edges[slot] >= marks[-1] + _PERIOD_H - NOISE
        if due or repriced or _stands_alone(aim, slot - 1) or _stands_alone(aim, slot):
            marks.append(aim.edges[slot])
    return np.array(marks)


@kernel
def optimise(scope: Scope, cells: Cells, aim: Aim) -> Answer:
    """Start from the given runs, and pursue each aim among the optima of those before it."""
    most, service, order = (
        arc_ceilings(scope, cells, cells.room),
        unserved(scope, cells),
        queue(scope),
    )
    drawn, left = service.drawn_kwh, service.left_kwh
    limit_row, rows = _limit_rows(cells, most, len(left) + len(cells.room))
    if rows > MOST_ROWS:
        return Answer(False, True, drawn)
    cost = np.empty(len(cells.room))
    for cell in range(len(cost)):
        cost[cell] = (aim.other_kw if aim.flat else aim.price)[
            slot_of(aim.edges, cells.edges[cell])
        ]
    arcs = by_cost(cells, cost)
    serve(scope, cells, order, arcs, np.minimum(cells.given_kwh, most), service)
    kept = drawn.sum()
    for member in range(len(left)):
        # What rounding left undone is not worth a change.
        left[member] *= left[member] > MET_KWH
    serve(scope, cells, order, arcs, most, service)
    model = _build(cells, aim, most, service, limit_row, rows)
    gain = (drawn.sum() - kept + _most_energy(scope, order, model.table)) / (5 * MET_KWH)
    gain += _keep_holds(scope, cells, model) / MET_KWH
    evened = _even_shortfall(scope, cells, aim, model)
    _follow_target(cells, aim, model)
    if not aim.flat:
        gain += _least_cost(cells, aim, model) / _CALM_COST
    earliest = aim.earliest and not aim.flat
    tie = _earliest(cells, model) if earliest else _flattest(cells, aim, model)
    drawn = model.table.value[model.first_arc : model.first_arc + len(most)]
    settled = gain + evened + tie / _CALM_TIE_BREAK < 1
    return Answer(not np.isnan(gain) and is_sound(model.table), not settled, drawn.copy())


@inlined
def _stands_alone(aim: Aim, slot: int) -> bool:
    return _has_surplus(aim, slot) or not np.isnan(aim.target_kw[slot])


@inlined
def _has_surplus(aim: Aim, slot: int) -> bool:
    return bool(
        not aim.flat and aim.other_kw[slot] < 0 and aim.export_price[slot] < aim.price[slot]
    )


@kernel
def _limit_rows(cells: Cells, most_kwh: Floats, rows: int) -> tuple[Ints, int]:
    """Number the limits that can bind in each cell, from `rows` on. The others get -1."""
    count, limits = len(cells.room), len(cells.room.T)
    wanted, row = np.zeros((count, limits)), np.empty((count, limits), np.int64)
    draw, arc_cell = cells.draw, cells.cell
    for member, branch in enumerate(cells.branch):
        for arc in range(cells.offsets[member], cells.offsets[member + 1]):
            for limit in range(limits):
                wanted[arc_cell[arc], limit] += draw[branch, limit] * most_kwh[arc]
    for cell in range(len(row)):
        hours = cells.edges[cell + 1] - cells.edges[cell]
        for limit in range(limits):
            binds = wanted[cell, limit] > max(cells.room[cell, limit], 0.0) * hours
            row[cell, limit] = rows if binds else -1
            rows += binds
    return row, rows


@kernel
def _build(
    cells: Cells, aim: Aim, most: Floats, service: Service, limit_row: Ints, rows: int
) -> _Model:
    """The tableau at the point that `service` has reached."""
    drawn, room, left = service
    count, first_load, first_surplus = len(room), len(left), rows
    slot = np.empty(count, np.int64)
    surplus_row, surplus_slot = np.empty(count, np.int64), np.empty(count, np.int64)
    for cell in range(count):
        slot[cell], surplus_row[cell] = slot_of(aim.edges, cells.edges[cell]), -1
        if _has_surplus(aim, slot[cell]):
            rows += cell == 0 or slot[cell] != slot[cell - 1]
            surplus_row[cell], surplus_slot[rows - 1 - first_surplus] = rows - 1, slot[cell]
    size = rows + len(most) + rows - first_surplus
    offsets, row = np.zeros(size + 1, np.int64), np.empty(size * (3 + room.shape[1]), np.int64)
    entry, upper, value = np.ones(len(row)), np.full(size, np.inf), np.zeros(size)
    for slack in range(rows):
        row[slack], offsets[slack + 1] = slack, slack + 1
    for cell in range(count):
        for limit in range(room.shape[1]):
            if limit_row[cell, limit] >= 0:
                hours = cells.edges[cell + 1] - cells.edges[cell]
                value[limit_row[cell, limit]] = max(room[cell, limit], 0.0) * hours
    end, draw, arc_cell = rows, cells.draw, cells.cell
    for member, branch in enumerate(cells.branch):
        value[member] = left[member]
        for arc in range(cells.offsets[member], cells.offsets[member + 1]):
            cell = arc_cell[arc]
            row[end], row[end + 1], end = member, first_load + cell, end + 2
            value[first_load + cell] -= drawn[arc]
            for limit in range(room.shape[1]):
                if limit_row[cell, limit] >= 0 and draw[branch, limit] > 0:
                    row[end], entry[end], end = limit_row[cell, limit], draw[branch, limit], end + 1
            if surplus_row[cell] >= 0:
                row[end], entry[end], end = surplus_row[cell], -1.0, end + 1
                value[surplus_row[cell]] += drawn[arc]
            upper[rows + arc], value[rows + arc], offsets[rows + arc + 1] = (
                most[arc],
                drawn[arc],
                end,
            )
    for index in range(rows - first_surplus):
        column, at, slack = rows + len(most) + index, surplus_slot[index], first_surplus + index
        row[end], offsets[column + 1], end = slack, end + 1, end + 1
        upper[column] = -aim.other_kw[at] * (aim.edges[at + 1] - aim.edges[at])
        value[column] = min(upper[column], value[slack])
        value[slack] -= value[column]
    table = tableau(offsets, row, entry, upper, value, rows)
    table.lower[first_load : first_load + count] = -np.inf
    return _Model(table, first_load, rows, slot, surplus_slot[: rows - first_surplus])


@part
def _linear_stage(table: Tableau) -> float:
    gain = descend(table, NOISE)
    keep_optimal(table, NOISE)
    table.cost[:] = 0.0
    return gain


@part
def _most_energy(scope: Scope, order: Ints, table: Tableau) -> float:
    """Priority by priority. Returns the kWh gained."""
    priority = scope.members.priority
    gain, first = 0.0, 0
    for place, member in enumerate(order):
        last = place + 1 == len(order)
        if last or priority[scope.rows[order[place + 1]]] < priority[scope.rows[member]]:
            short = False
            for peer in order[first : place + 1]:
                short |= table.value[peer] > 0
            for peer in order[first : place + 1]:
                if short:
                    table.cost[peer] = 1.0
                else:
                    table.upper[peer] = 0.0
            gain += _linear_stage(table) if short else 0.0
            first = place + 1
    return gain


@kernel
def _keep_holds(scope: Scope, cells: Cells, model: _Model) -> float:
    """Keep devices that have just switched as they are. Returns the kWh moved for that."""
    members, table = scope.members, model.table
    held = [(0, 0.0, 0.0)][:0]
    for member, row in enumerate(scope.rows):
        for arc in range(cells.offsets[member], cells.offsets[member + 1]):
            if cells.edges[cells.cell[arc]] >= members.held_h[row]:
                break
            column, wish = model.first_arc + arc, members.running_kw[row] * cells.hours[arc]
            held.append((column, wish, table.upper[column]))
            table.cost[column] = -1.0 if wish > 0 else 1.0
            table.upper[column] = min(table.upper[column], max(wish, table.value[column]))
    gain = descend(table, NOISE) if held else 0.0
    for column, wish, upper in held:
        table.lower[column] = max(table.lower[column], min(wish, table.value[column]))
        table.upper[column], table.cost[column] = upper if wish > 0 else table.value[column], 0.0
    return gain


@part
def _even_shortfall(scope: Scope, cells: Cells, aim: Aim, model: _Model) -> float:
    """Least squares of the stored energy that is missing. Returns the gain, where 1 is notable.

    Unlike in a flow, evenness can cost money here, so the two are weighed against each other.
    """
    table, count, gain = model.table, len(scope.rows), 0.0
    short = table.value[:count].sum()
    if short > MET_KWH:
        weight = 1.0 if aim.flat else _EVEN_WORTH * _set_prices(cells, aim, model) / short**2
        weight = min(max(weight, 1e-6), 1.0)
        for member, row in enumerate(scope.rows):
            table.curvature[member] = weight * scope.members.efficiency[row] ** 2
        gain = descend(table, weight * _EVEN_KWH) / (weight * _EVEN_KWH)
        table.cost[:] = 0.0
    for member in range(count):
        table.curvature[member] = 0.0
        table.lower[member] = table.upper[member] = table.value[member]
    return gain


@part
def _follow_target(cells: Cells, aim: Aim, model: _Model) -> None:
    """Least squares of the distance in each cell that has a target, whose load then stays."""
    table, aimed = model.table, False
    for cell, slot in enumerate(model.slot):
        if not np.isnan(aim.target_kw[slot]):
            table.cost[model.first_load + cell], aimed = aim.target_kw[slot], True
            table.curvature[model.first_load + cell] = 1 / (
                cells.edges[cell + 1] - cells.edges[cell]
            )
    if aimed:
        descend(table, _ON_TARGET_KW)
    for column in range(model.first_load, model.first_load + len(model.slot)):
        if table.curvature[column]:
            table.lower[column] = table.upper[column] = table.value[column]
            table.cost[column] = table.curvature[column] = 0.0


@part
def _least_cost(cells: Cells, aim: Aim, model: _Model) -> float:
    """Returns the share of the cost that was saved."""
    size = _set_prices(cells, aim, model)
    return _linear_stage(model.table) / size


@part
def _set_prices(cells: Cells, aim: Aim, model: _Model) -> float:
    """Make the bill the objective, in units of its highest price. Returns the size of its terms."""
    table, unit = model.table, NOISE
    for slot in model.slot:
        unit = max(unit, abs(aim.price[slot]), abs(aim.export_price[slot]))
    size = NOISE
    for cell, slot in enumerate(model.slot):
        table.cost[model.first_load + cell] = -aim.price[slot] / unit
        size += abs(table.cost[model.first_load + cell] * table.value[model.first_load + cell])
    for index, slot in enumerate(model.surplus_slot):
        saving = aim.price[slot] - aim.export_price[slot]
        table.cost[model.first_arc + len(cells.cell) + index] = -saving / unit
    return size


@part
def _earliest(cells: Cells, model: _Model) -> float:
    table, size = model.table, NOISE
    for cell in range(len(model.slot)):
        table.cost[model.first_load + cell] = -(cells.edges[cell] + cells.edges[cell + 1]) / 2
        size += table.cost[model.first_load + cell] * table.value[model.first_load + cell]
    return descend(table, NOISE) / size


@part
def _flattest(cells: Cells, aim: Aim, model: _Model) -> float:
    """Least squares of each cell's total load. Returns the share that was gained."""
    table, size, energy = model.table, NOISE, NOISE
    for cell, slot in enumerate(model.slot):
        start, end, other = cells.edges[cell], cells.edges[cell + 1], 0.0
        while slot < len(aim.other_kw) and aim.edges[slot] < end:
            hours = min(end, aim.edges[slot + 1]) - max(start, aim.edges[slot])
            other, slot = other + aim.other_kw[slot] * hours / (end - start), slot + 1
        column = model.first_load + cell
        table.cost[column], table.curvature[column] = -other, 1 / (end - start)
        drawn = -table.value[column]
        size, energy = size + drawn * (abs(other) + drawn / (end - start) / 2), energy + drawn
    return descend(table, _LEVEL_SHARE * size / energy) / size

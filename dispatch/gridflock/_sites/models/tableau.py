"""The programme of a plain group, which is cars on one convex bill under any limits, as a tableau.

The columns are the energies of the arcs. There is a row for each member (its slack is the
shortfall), each cell's load, each limit in each cell where it can bind, and each slot that has a
surplus or a target.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats, Ints, kernel
from gridflock._schedule.model.compiled import entry, inlined
from gridflock._sites.models.cells import NOISE, Cells, slot_of
from gridflock._sites.models.greedy import Service
from gridflock._sites.solvers.simplex import Tableau, tableau

MOST_ROWS = 1500
"""The basis is dense. Beyond this size HiGHS is quicker."""


class Aim(NamedTuple):
    """The bill, by slot. `other_kw` is all load on it but the group's."""

    edges: Floats
    price: Floats
    export_price: Floats
    other_kw: Floats
    target_kw: Floats
    flat: bool
    earliest: bool


class Model(NamedTuple):
    table: Tableau
    first_load: int
    """The row, and the slack, of the first cell's load. That slack is minus the load's energy."""
    first_arc: int
    slot: Ints
    own_slot: Ints
    """The slot of each of the last rows, and of each column after the arcs.

    That column is the surplus used, and the row's slack is the rest of the slot's energy.
    """


@kernel
def periods(aim: Aim, period_h: float) -> Floats:
    """The slot edges at which the cost changes, and one at least every `period_h`."""
    marks = [0.0]
    for slot in range(1, len(aim.price)):
        repriced = aim.price[slot] != aim.price[slot - 1] and not aim.flat
        due = aim.edges[slot] >= marks[-1] + period_h - NOISE
        if due or repriced or _stands_alone(aim, slot - 1) or _stands_alone(aim, slot):
            marks.append(aim.edges[slot])
    return np.array(marks)


@inlined
def _stands_alone(aim: Aim, slot: int) -> bool:
    return _has_surplus(aim, slot) or not np.isnan(aim.target_kw[slot])


@inlined
def _has_surplus(aim: Aim, slot: int) -> bool:
    return bool(
        not aim.flat and aim.other_kw[slot] < 0 and aim.export_price[slot] < aim.price[slot]
    )


@kernel
def limit_rows(cells: Cells, most_kwh: Floats, rows: int) -> tuple[Ints, int]:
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
def build(
    cells: Cells, aim: Aim, most: Floats, service: Service, limit_row: Ints, rows: int
) -> Model:
    """The tableau at the point that `service` has reached."""
    drawn, room, left = service
    count, first_load, first_own = len(room), len(left), rows
    slot = np.empty(count, np.int64)
    slot_row, own_slot = np.empty(count, np.int64), np.empty(count, np.int64)
    for cell in range(count):
        slot[cell], slot_row[cell] = slot_of(aim.edges, cells.edges[cell]), -1
        if _stands_alone(aim, slot[cell]):
            rows += cell == 0 or slot[cell] != slot[cell - 1]
            slot_row[cell], own_slot[rows - 1 - first_own] = rows - 1, slot[cell]
    size = rows + len(most) + rows - first_own
    offsets, row = np.zeros(size + 1, np.int64), np.empty(size * (3 + room.shape[1]), np.int64)
    weight, upper, value = np.ones(len(row)), np.full(size, np.inf), np.zeros(size)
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
                    row[end], weight[end], end = (
                        limit_row[cell, limit],
                        draw[branch, limit],
                        end + 1,
                    )
            if slot_row[cell] >= 0:
                row[end], weight[end], end = slot_row[cell], -1.0, end + 1
                value[slot_row[cell]] += drawn[arc]
            upper[rows + arc], value[rows + arc], offsets[rows + arc + 1] = (
                most[arc],
                drawn[arc],
                end,
            )
    for index in range(rows - first_own):
        column, at, slack = rows + len(most) + index, own_slot[index], first_own + index
        row[end], offsets[column + 1], end = slack, end + 1, end + 1
        surplus_kw = -aim.other_kw[at] if np.isnan(aim.target_kw[at]) else 0.0
        upper[column] = surplus_kw * (aim.edges[at + 1] - aim.edges[at])
        value[column] = min(upper[column], value[slack])
        value[slack] -= value[column]
    table = tableau(offsets, row, weight, upper, value, rows)
    table.lower[first_load : first_load + count] = -np.inf
    return Model(table, first_load, rows, slot, own_slot[: rows - first_own])


@entry
def set_prices(cells: Cells, aim: Aim, model: Model) -> float:
    """Make the bill the objective, in units of its highest price. Returns the size of its terms."""
    table, unit = model.table, NOISE
    for slot in model.slot:
        unit = max(unit, abs(aim.price[slot]), abs(aim.export_price[slot]))
    size = NOISE
    for cell, slot in enumerate(model.slot):
        table.cost[model.first_load + cell] = -aim.price[slot] / unit
        size += abs(table.cost[model.first_load + cell] * table.value[model.first_load + cell])
    for index, slot in enumerate(model.own_slot):
        saving = aim.price[slot] - aim.export_price[slot]
        table.cost[model.first_arc + len(cells.cell) + index] = -saving / unit
    return size

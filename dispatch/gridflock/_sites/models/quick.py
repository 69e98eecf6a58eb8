"""The compiled model of a plain group: its aims, one after the other, on its tableau.

Energy, a target and cost come out exact. Flatness is only roughed out, since the flow finishes it.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats, Ints, kernel
from gridflock._schedule.model.compiled import part
from gridflock._sites.models.cells import NOISE, Cells, Scope, arc_ceilings, slot_of
from gridflock._sites.models.greedy import by_cost, queue, serve, unserved
from gridflock._sites.models.tableau import MOST_ROWS, Aim, Model, build, limit_rows, set_prices
from gridflock._sites.solvers.simplex import Tableau, descend, is_sound, keep_optimal

MET_KWH = 2e-4
_EVEN_KWH = 0.01
_EVEN_WORTH = 0.04
"""Half of this is the share of the bill that one car bearing all the shortfall counts as."""
_ON_TARGET_KW = 1e-4
_LEVEL_SHARE = 0.005
"""Loads that differ by less than this share of their mean count as level."""
# A start that is this near to the optimum is not worth leaving.
_CALM_COST = 1e-3
_CALM_TIE_BREAK = 3e-3


class Answer(NamedTuple):
    solved: bool
    improved: bool
    """Whether it is notably better than the given runs."""
    drawn_kwh: Floats


@kernel
def optimise(scope: Scope, cells: Cells, aim: Aim) -> Answer:
    """Start from the given runs, and pursue each aim among the optima of those before it."""
    most, service, order = (
        arc_ceilings(scope, cells, cells.room),
        unserved(scope, cells),
        queue(scope),
    )
    drawn, left = service.drawn_kwh, service.left_kwh
    limit_row, rows = limit_rows(cells, most, len(left) + len(cells.room))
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
    model = build(cells, aim, most, service, limit_row, rows)
    gain = (drawn.sum() - kept + _most_energy(scope, order, model.table)) / (5 * MET_KWH)
    gain += _keep_holds(scope, cells, model) / MET_KWH
    evened = _even_shortfall(scope, cells, aim, model)
    _follow_target(aim, model)
    if not aim.flat:
        gain += _least_cost(cells, aim, model) / _CALM_COST
    earliest = aim.earliest and not aim.flat
    tie = _earliest(cells, model) if earliest else _flattest(cells, aim, model)
    drawn = model.table.value[model.first_arc : model.first_arc + len(most)]
    settled = gain + evened + tie / _CALM_TIE_BREAK < 1
    return Answer(not np.isnan(gain) and is_sound(model.table), not settled, drawn.copy())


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
def _keep_holds(scope: Scope, cells: Cells, model: Model) -> float:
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
def _even_shortfall(scope: Scope, cells: Cells, aim: Aim, model: Model) -> float:
    """Least squares of the stored energy that is missing. Returns the gain, where 1 is notable.

    Unlike in a flow, evenness can cost money here, so the two are weighed against each other.
    """
    table, count, gain = model.table, len(scope.rows), 0.0
    short = table.value[:count].sum()
    if short > MET_KWH:
        weight = 1.0 if aim.flat else _EVEN_WORTH * set_prices(cells, aim, model) / short**2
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
def _follow_target(aim: Aim, model: Model) -> None:
    """Least squares of the distance in each slot that has a target, whose load then stays."""
    table, first, aimed = model.table, model.first_arc - len(model.own_slot), False
    for index, slot in enumerate(model.own_slot):
        if not np.isnan(aim.target_kw[slot]):
            table.cost[first + index], aimed = -aim.target_kw[slot], True
            table.curvature[first + index] = 1 / (aim.edges[slot + 1] - aim.edges[slot])
    if aimed:
        descend(table, _ON_TARGET_KW)
    for column in range(first, model.first_arc):
        if table.curvature[column]:
            table.lower[column] = table.upper[column] = table.value[column]
            table.cost[column] = table.curvature[column] = 0.0


@part
def _least_cost(cells: Cells, aim: Aim, model: Model) -> float:
    """Returns the share of the cost that was saved."""
    size = set_prices(cells, aim, model)
    return _linear_stage(model.table) / size


@part
def _earliest(cells: Cells, model: Model) -> float:
    table, size = model.table, NOISE
    for cell in range(len(model.slot)):
        table.cost[model.first_load + cell] = -(cells.edges[cell] + cells.edges[cell + 1]) / 2
        size += table.cost[model.first_load + cell] * table.value[model.first_load + cell]
    return descend(table, NOISE) / size


@part
def _flattest(cells: Cells, aim: Aim, model: Model) -> float:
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

"""Serving members one by one in the room that is left."""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats, Ints, kernel
from gridflock._schedule.model.compiled import entry
from gridflock._sites.models.cells import NOISE, Cells, Scope, fitting_kw, take


@kernel
def queue(scope: Scope) -> Ints:
    """The members by priority, and then by departure."""
    members, windows = scope.members, scope.members.windows
    departure = np.zeros(len(scope.rows))
    for member, row in enumerate(scope.rows):
        if windows.offsets[row + 1] > windows.offsets[row]:
            departure[member] = windows.end[windows.offsets[row + 1] - 1]
    order = departure.argsort()
    for place in range(1, len(order)):
        member, priority = order[place], members.priority[scope.rows[order[place]]]
        while place > 0 and members.priority[scope.rows[order[place - 1]]] < priority:
            order[place], place = order[place - 1], place - 1
        order[place] = member
    return order


class Service(NamedTuple):
    """What each arc draws so far, and what that leaves of the room and of each member's need."""

    drawn_kwh: Floats
    room: Floats
    left_kwh: Floats


@kernel
def unserved(scope: Scope, cells: Cells) -> Service:
    needed = scope.members.needed_kwh[scope.rows]
    return Service(np.zeros(len(cells.cell)), np.maximum(cells.room, 0.0), needed)


@kernel
def by_cost(cells: Cells, cost: Floats) -> Ints:
    """The arcs of each member, in its own place, from its cheapest cell to its dearest."""
    arc_in = np.full((len(cost), len(cells.branch)), -1)
    for member in range(len(cells.branch)):
        for arc in range(cells.offsets[member], cells.offsets[member + 1]):
            arc_in[cells.cell[arc], member] = arc
    arcs, place = np.empty(len(cells.cell), np.int64), cells.offsets.copy()
    for cell in cost.argsort():
        for member in range(len(cells.branch)):
            if arc_in[cell, member] >= 0:
                arcs[place[member]] = arc_in[cell, member]
                place[member] += 1
    return arcs


@entry
def serve(
    scope: Scope, cells: Cells, members: Ints, arcs: Ints, most_kwh: Floats, service: Service
) -> None:
    """Member by member and arc by arc in these orders, raise what is drawn towards `most_kwh`."""
    draw, arc_cell, hours = cells.draw, cells.cell, cells.hours
    drawn, room, left = service
    for member in members:
        branch, minimum = cells.branch[member], scope.members.minimum_kw[scope.rows[member]]
        for arc in arcs[cells.offsets[member] : cells.offsets[member + 1]]:
            wanted = min(most_kwh[arc] - drawn[arc], left[member])
            if wanted <= 0:
                continue
            fits = fitting_kw(draw, branch, room, arc_cell[arc]) * hours[arc]
            if drawn[arc] + fits >= min((minimum - NOISE) * hours[arc], most_kwh[arc]):
                more = min(wanted, fits)
                take(draw, branch, room, arc_cell[arc], more / hours[arc])
                drawn[arc] += more
                left[member] -= more

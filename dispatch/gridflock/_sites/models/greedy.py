"""Serving members one by one in the room that is left."""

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


@entry
def serve(
    scope: Scope,
    cells: Cells,
    order: Ints,
    most_kwh: Floats,
    room: Floats,
    drawn_kwh: Floats,
    left_kwh: Floats,
) -> None:
    """As early as fits, raise `drawn_kwh` towards `most_kwh`, out of `room` and `left_kwh`."""
    draw, arc_cell, hours = cells.draw, cells.cell, cells.hours
    for member in order:
        branch, minimum = cells.branch[member], scope.members.minimum_kw[scope.rows[member]]
        for arc in range(cells.offsets[member], cells.offsets[member + 1]):
            wanted = min(most_kwh[arc] - drawn_kwh[arc], left_kwh[member])
            if wanted <= 0:
                continue
            fits = fitting_kw(draw, branch, room, arc_cell[arc]) * hours[arc]
            if drawn_kwh[arc] + fits >= min((minimum - NOISE) * hours[arc], most_kwh[arc]):
                more = min(wanted, fits)
                take(draw, branch, room, arc_cell[arc], more / hours[arc])
                drawn_kwh[arc] += more
                left_kwh[member] -= more

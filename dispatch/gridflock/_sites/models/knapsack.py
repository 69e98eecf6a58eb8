"""The most valuable set of powers that fits a cell, with each either zero or within its range.

The choices of who is on are searched depth first, the most promising first, up to a count of nodes.
Those who are on take their minimum, and then what is left, by value for its weight. Under limits in
kW alone, and for on/off devices under any limits, a search that ends has found the best.
"""

import numpy as np

from gridflock._kernel import Floats, Ints, kernel
from gridflock._sites.models.cells import NOISE, Cells, Scope, fitting_kw, take

_MOST_NODES = 600


@kernel
def best_patterns(scope: Scope, cells: Cells, value: Floats, weight: Floats) -> Floats:
    """(cells, members) powers, given what each kWh is worth and how much room each member takes."""
    rated, minimum = scope.members.rated_kw[scope.rows], scope.members.minimum_kw[scope.rows]
    best, rank = np.zeros(value.shape), np.empty(value.shape[1])
    for cell in range(len(value)):
        count = 0
        for member in range(len(weight)):
            rank[member] = -value[cell, member] / weight[member]
            count += value[cell, member] > 0
        room = np.maximum(cells.room[cell : cell + 1], 0.0)
        _search(cells, rank.argsort()[:count], value[cell], minimum, rated, room, best[cell])
    return best


@kernel
def _search(
    cells: Cells,
    order: Ints,
    value: Floats,
    minimum: Floats,
    rated: Floats,
    room: Floats,
    best: Floats,
) -> None:
    """`chosen[:depth]` are the places in `order` of those who are on. Their minimums are taken."""
    draw, branch = cells.draw, cells.branch
    chosen, power, left = np.empty(len(order), np.int64), np.zeros(len(value)), room.copy()
    depth, place, nodes, highest = 0, 0, 0, 0.0
    while nodes < _MOST_NODES and (depth > 0 or place < len(order)):
        if place == len(order):
            depth -= 1
            member, place = order[chosen[depth]], chosen[depth] + 1
            take(draw, branch[member], room, 0, -minimum[member])
            continue
        member, place = order[place], place + 1
        if fitting_kw(draw, branch[member], room, 0) < minimum[member] - NOISE:
            continue
        take(draw, branch[member], room, 0, minimum[member])
        chosen[depth], depth, nodes, worth = place - 1, depth + 1, nodes + 1, 0.0
        for limit in range(room.shape[1]):
            left[0, limit] = room[0, limit]
        for index in range(depth):
            on = order[chosen[index]]
            more = min(rated[on] - minimum[on], fitting_kw(draw, branch[on], left, 0))
            take(draw, branch[on], left, 0, more)
            power[index], worth = minimum[on] + more, worth + value[on] * (minimum[on] + more)
        if worth > highest * (1 + NOISE):
            highest = worth
            best[:] = 0.0
            for index in range(depth):
                best[order[chosen[index]]] = power[index]

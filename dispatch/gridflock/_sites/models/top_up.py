"""Giving cars that shaping has left short the room that is still free in their group."""

import numpy as np

from gridflock._kernel import Floats, Ints, kernel
from gridflock._schedule.model.compiled import part
from gridflock._sites.models.cells import (
    NOISE,
    Cells,
    Scope,
    as_runs,
    cut,
    fitting_kw,
    moments,
    slot_of,
    take,
)
from gridflock._sites.models.greedy import queue
from gridflock._sites.terms.runs import Runs

LEAST_KWH = 1e-3
"""Less than this is not worth a change."""


@kernel
def top_up(scope: Scope, plan: Runs, edges: Floats, price: Floats) -> Runs:
    """The group's runs with more energy: at the lowest price, and first where a car is on."""
    marks = edges[1:-1][price[1:] != price[:-1]]
    cells = cut(scope, moments(scope, marks, plan, np.inf), plan)
    power, room = cells.given_kwh / cells.hours, np.maximum(cells.room, 0.0)
    rank, on_h = np.empty(len(power)), cells.hours.copy()
    for member, branch in enumerate(cells.branch):
        for arc in range(cells.offsets[member], cells.offsets[member + 1]):
            cell = cells.cell[arc]
            weights = cells.draw if power[arc] > 0 else cells.feed
            take(weights, branch, room, cell, abs(power[arc]))
            rank[arc] = price[slot_of(edges, cells.edges[cell])] + NOISE * (power[arc] == 0)
            rank[arc] += NOISE * cell / len(room)
    for member in queue(scope):
        row, first, stop = scope.rows[member], cells.offsets[member], cells.offsets[member + 1]
        left = scope.members.needed_kwh[row] - cells.given_kwh[first:stop].sum()
        if left > LEAST_KWH and not scope.members.stores[row]:
            _fill(scope, cells, member, rank[first:stop].argsort(), left, room, power, on_h)
    return as_runs(cells, power, on_h)


@part
def _fill(
    scope: Scope,
    cells: Cells,
    member: int,
    order: Ints,
    left: float,
    room: Floats,
    power: Floats,
    on_h: Floats,
) -> None:
    """A last run at the minimum power fills only `on_h` of its cell, but books all of it."""
    row, branch = scope.rows[member], cells.branch[member]
    rated, minimum = scope.members.rated_kw[row], scope.members.minimum_kw[row]
    for place in order:
        arc = cells.offsets[member] + place
        most = min(rated, power[arc] + fitting_kw(cells.draw, branch, room, cells.cell[arc]))
        if left > LEAST_KWH / 10 and most >= minimum and most > power[arc] + LEAST_KWH:
            raised = min(most, max(power[arc] + left / cells.hours[arc], minimum))
            if power[arc] == 0 and raised == minimum:
                on_h[arc] = min(on_h[arc], left / raised)
            take(cells.draw, branch, room, cells.cell[arc], raised - power[arc])
            left, power[arc] = left - (raised - power[arc]) * on_h[arc], raised

"""A small circuit with its minimum powers kept exactly.

A pattern is a set of powers that can be drawn together. The programme chooses for how long each is
used in each cell, so its switching times are free, which binaries on fixed cells could not offer.
It starts with no patterns, and each round adds the best one for each cell at the present duals.
"""

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.segments import offsets_of, owners
from gridflock._sites.models.cells import NOISE, Cells, Scope
from gridflock._sites.models.knapsack import best_patterns
from gridflock._sites.solvers.programme import Programme
from gridflock._sites.terms.runs import Runs

_MOST_ROUNDS = 40
# One objective stands for all aims. A kWh missing costs 1 at the lowest priority.
_NEXT_PRIORITY = 20.0
_MOST_WEIGHT = 1e4
_COST = 1e-2
_UNEVEN = 1e-3
_PIECES = 4
_WORTH_A_ROUND = 1e-5
_SHORTEST_H = 1e-6


def take_turns(scope: Scope, cells: Cells, level: Floats) -> Runs:
    """The most energy by priority, and then at the lowest `level`, which each cell has."""
    programme, hours = Programme(), np.diff(cells.edges)
    needs, times = _add_needs(programme, scope), programme.rows(-np.inf, hours)
    present = np.zeros((len(hours), len(needs)))
    present[cells.cell, owners(cells.offsets)] = 1.0
    cost = _COST * (level - level.min()) / max(float(np.ptp(level)), NOISE)
    columns, costs = _add_shortfalls(programme, scope, needs)
    first, cell, power = len(columns), np.zeros(0, np.int64), np.zeros((0, len(needs)))
    programme.try_minimum(columns, costs)
    for _ in range(_MOST_ROUNDS):
        value = (programme.dual[needs] - cost[:, None]) * present
        found = best_patterns(scope, cells, value)
        gain = ((found * value).sum(axis=1) + programme.dual[times]).clip(0.0) * hours
        if gain.sum() <= _WORTH_A_ROUND * max(
            float(power.sum(axis=1) @ programme.value[first:]), 1.0
        ):
            break
        better = np.flatnonzero(gain > NOISE)
        new = programme.columns(np.zeros(len(better)), np.inf)
        programme.put(times[better], new)
        programme.put(needs, new[:, None], found[better])
        cell, power = np.append(cell, better), np.vstack((power, found[better]))
        columns, costs = (
            np.append(columns, new),
            np.append(costs, cost[better] * found[better].sum(axis=1)),
        )
        programme.try_minimum(columns, costs)
    used = programme.value[first:] > _SHORTEST_H
    return _in_order(scope, cells, cell[used], power[used], programme.value[first:][used])


def _add_needs(programme: Programme, scope: Scope) -> Ints:
    """sum of power * time + shortfall = needed."""
    needed = scope.members.needed_kwh[scope.rows]
    return programme.rows(needed, needed)


def _add_shortfalls(programme: Programme, scope: Scope, needs: Ints) -> tuple[Ints, Floats]:
    """Each in pieces that cost a little more one after the other, which evens them out."""
    needed = scope.members.needed_kwh[scope.rows]
    rank = np.unique(scope.members.priority[scope.rows], return_inverse=True)[1]
    weight = min(_NEXT_PRIORITY, _MOST_WEIGHT ** (1 / max(rank.max(), 1))) ** rank
    piece = np.arange(_PIECES)[:, None]
    sizes = (needed - piece * needed.max() / _PIECES).clip(0.0, needed.max() / _PIECES)
    columns = programme.columns(0.0, sizes.ravel())
    programme.put(np.tile(needs, _PIECES), columns)
    return columns, (weight * (1 + _UNEVEN * piece)).ravel()


def _in_order(scope: Scope, cells: Cells, cell: Ints, power: Floats, hours: Floats) -> Runs:
    """Cell by cell, go on with the pattern that switches the fewest devices."""
    state, starts, powers = scope.members.running_kw[scope.rows], [], []
    for index in range(len(cells.room)):
        now, end = cells.edges[index : index + 2]
        waiting = [(power[k], hours[k]) for k in np.flatnonzero(cell == index)]
        if (idle_h := end - now - hours[cell == index].sum()) > _SHORTEST_H or not waiting:
            waiting.append((0 * state, idle_h))
        while waiting:
            switched = [
                (((kw > 0) != (state > 0)).sum(), np.abs(kw - state).sum()) for kw, _ in waiting
            ]
            state, length = waiting.pop(switched.index(min(switched)))
            starts.append(min(now, end))
            powers.append(state)
            now += length
        if now < end - NOISE:
            starts.append(now)
            powers.append(0 * state)
    table, times = np.array(powers).T, np.append(starts, cells.edges[-1])
    changes = np.abs(np.diff(table, axis=1, prepend=0.0, append=0.0)) > NOISE
    member, piece = changes.nonzero()
    on = np.flatnonzero(np.pad(table, ((0, 0), (0, 1)))[member, piece] > 0)
    on = on[times[piece[on + 1]] > times[piece[on]]]
    offsets = offsets_of(np.bincount(member[on], minlength=len(table)))
    return Runs(offsets, times[piece[on]], times[piece[on + 1]], table[member[on], piece[on]])

"""A small circuit with its minimum powers kept exactly.

A pattern is a set of powers that can be drawn together. The programme chooses for how long each is
used in each cell, so its switching times are free, which binaries on fixed cells could not offer.
It starts with the patterns of known plans, and each round adds the best one for each cell at the
present duals.
"""

from collections.abc import Sequence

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
_LOAD_PIECES = 10
_WORTH_A_ROUND = 1e-5
_SHORTEST_H = 1e-6


def take_turns(
    scope: Scope, cells: Cells, level: Floats, flat: bool, known: Sequence[Runs]
) -> Runs:
    """The most energy by priority, and then the lowest cost or the flattest load.

    `level` is each cell's price or, if `flat`, its other load.
    """
    programme, hours = Programme(), np.diff(cells.edges)
    needs, times = _add_needs(programme, scope), programme.rows(-np.inf, hours)
    loads, present = programme.rows(0.0, 0 * hours), np.zeros((len(hours), len(needs)))
    present[cells.cell, owners(cells.offsets)] = 1.0
    most_kw = present @ scope.members.rated_kw[scope.rows]
    short, short_cost = _add_shortfalls(programme, scope, needs)
    load, load_cost = _add_loads(programme, loads, hours, most_kw, level, flat)
    columns, costs = np.append(short, load), np.append(short_cost, load_cost)
    first, cell, power = len(columns), np.zeros(0, np.int64), np.zeros((0, len(needs)))
    # A three-phase car is light on the fullest line, and no lighter on all of them.
    draw = cells.draw[cells.branch]
    weights = np.unique([draw.max(axis=1), draw.sum(axis=1), np.ones(len(draw))], axis=0).clip(
        NOISE
    )
    where, found = map(
        np.concatenate, zip(*(_sampled(scope, cells, runs) for runs in known), strict=True)
    )
    for _ in range(_MOST_ROUNDS):
        new = programme.columns(np.zeros(len(where)), np.inf)
        programme.put(times[where], new)
        programme.put(loads[where], new, found.sum(axis=1))
        programme.put(needs, new[:, None], found)
        cell, power = np.append(cell, where), np.vstack((power, found))
        programme.try_minimum(columns, costs)
        used_h = programme.value[first:]
        value = (programme.dual[needs] + programme.dual[loads, None]) * present
        tried = np.array([best_patterns(scope, cells, value, weight) for weight in weights])
        gain = ((tried * value).sum(axis=2) + programme.dual[times]).clip(0.0) * hours
        if gain.max(axis=0).sum() <= _WORTH_A_ROUND * max(float((used_h @ power).sum()), 1.0):
            break
        where, found = (gain > NOISE).nonzero()[1], tried[gain > NOISE]
    used = np.flatnonzero(used_h > _SHORTEST_H)
    return _in_order(scope, cells, cell[used], power[used], used_h[used])


def _sampled(scope: Scope, cells: Cells, runs: Runs) -> tuple[Ints, Floats]:
    """The cell and the pattern of each stretch that fits, less any power below a minimum."""
    times = np.unique(np.concatenate((cells.edges, runs.start, runs.end)))
    middles = ((times[1:] + times[:-1]) / 2)[np.diff(times) > _SHORTEST_H, None]
    on = (runs.start < middles) & (middles < runs.end)
    power = (on * runs.power) @ np.eye(len(scope.rows))[owners(runs.offsets)]
    power *= power >= scope.members.minimum_kw[scope.rows] * (1 - NOISE)
    cell = cells.edges[1:-1].searchsorted(middles[:, 0])
    fits = (power @ cells.draw[cells.branch] <= cells.room[cell].clip(0.0) + NOISE).all(axis=1)
    return cell[fits], power[fits]


def _add_loads(
    programme: Programme, loads: Ints, hours: Floats, most_kw: Floats, level: Floats, flat: bool
) -> tuple[Ints, Floats]:
    """Each cell's energy, in pieces whose cost rises with the load if that is to be flat."""
    steps = np.linspace(0.0, 1.0, _LOAD_PIECES + 1 if flat else 2)[:, None] ** 2 * most_kw
    cost = level + flat * (steps[1:] + steps[:-1]) / 2
    columns = programme.columns(0.0, (np.diff(steps, axis=0) * hours).ravel())
    programme.put(np.tile(loads, len(cost)), columns, -1.0)
    return columns, _COST * (cost - cost.min()).ravel() / max(float(np.ptp(cost)), NOISE)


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
    minimum = scope.members.minimum_kw[scope.rows]
    for index in range(len(cells.room)):
        now, end = cells.edges[index : index + 2]
        waiting = _stretched(minimum, power[cell == index], hours[cell == index], end - now)
        if (idle_h := end - now - sum(h for _, h in waiting)) > _SHORTEST_H or not waiting:
            waiting.append((0 * state, idle_h))
        while waiting:
            state, length = waiting.pop(_nearest(waiting, state) if len(waiting) > 1 else 0)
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


def _nearest(waiting: list[tuple[Floats, float]], state: Floats) -> int:
    power = np.array([kw for kw, _ in waiting])
    switched = ((power > 0) != (state > 0)).sum(axis=1)
    return int(np.lexsort((np.abs(power - state).sum(axis=1), switched))[0])


def _stretched(
    minimum: Floats, power: Floats, hours: Floats, cell_h: float
) -> list[tuple[Floats, float]]:
    """The same energies at lower powers, as far as idle time and the minimum powers allow."""
    slowest = (power / np.maximum(minimum, NOISE)).min(axis=1, where=power > 0, initial=1 / NOISE)
    longer = np.minimum(slowest, cell_h / max(hours.sum(), NOISE)).clip(1.0)
    return list(zip(power / longer[:, None], (hours * longer).tolist(), strict=True))

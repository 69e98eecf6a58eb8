"""The optimum of a table, found by moving only the few cells that have to move.

Windows are dealt into batches, and all cells of a batch take their slots in one shared order, so
no cell needs a row of its own. A few sweeps steer those orders close to the optimum. Then the cells
whose choice breaks Lemma 1 at the present levels are given rows and solved exactly, round by
round. When no such cell is left, every cell obeys Lemma 1, and that proves the optimum.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridflock._core.flow import Costs, Rows, decompose
from gridflock._core.levels import Levels, read_levels
from gridflock._core.table import Table
from gridflock._kernel import Bools, Floats, Ints, kernel

# These trade steering against flow. They change the time taken, never the answer.
_BATCHES_PER_ROOT_OF_CELLS = 1.5
_SWEEPS = 3
_SWEEPS_UNDER_A_LIMIT = 8
_SLOTS_PER_EXTRA_SWEEP = 128
_FIRST_CELLS_PER_SLOT = 3
_GROWTH = 1.2
_CANDIDATES_PER_CELL = 7
_LIMIT_STIFFNESS = 2


# Laid out like the table's weights: window w takes slot `turns[base[w] + k]` as its k-th.
_Turns = NDArray[np.uint16]


class _Candidates(NamedTuple):
    """Misplaced cells, with the window of each and the saving that moving it promises."""

    window: Ints
    cell: Ints
    saving: Floats


def greedy_load(table: Table, order: Ints) -> Floats:
    """The load when every cell takes its first slots in `order`."""
    load = np.empty(len(order))
    turns = np.empty(len(table.weight), np.uint16)
    _take_in_order(table, 0, len(table.base), order, turns, load)
    return load


def level_table(table: Table, costs: Costs) -> Levels:
    """The exact optimum."""
    random = np.random.default_rng(0)
    table = table.windows(random.permutation(len(table.base)))
    turns, load = _steer(table, costs)
    moved = np.zeros(len(table.weight), np.bool_)
    rows = _rows_of(table, turns, np.empty(0, np.int64), np.empty(0, np.int64))
    quota = _FIRST_CELLS_PER_SLOT * len(load)
    while True:
        blocks = decompose(rows, load, costs)
        levels, load = read_levels(blocks, costs), blocks.load
        window, cell = _misplaced(table, turns, _slot_costs(levels, costs), moved, quota, random)
        if not len(cell):
            return levels
        moved[cell] = True
        rows = _join(rows, _rows_of(table, turns, window, cell))
        quota = math.ceil(quota * _GROWTH)


def _steer(table: Table, costs: Costs) -> tuple[_Turns, Floats]:
    """Let each batch in turn order the slots by their cost under the present load."""
    slots = len(costs.demand)
    batches = 1 + int(_BATCHES_PER_ROOT_OF_CELLS * math.sqrt(np.count_nonzero(table.weight > 0)))
    # Batches shrink towards the end of a sweep, so that it ends on fine corrections.
    shares = 1 - np.linspace(1, 0, batches, endpoint=False) ** 1.5
    edges = np.searchsorted(np.cumsum(table.energy), shares * table.energy.sum())
    edges = np.unique(np.append(edges, len(table.energy)))
    loads = np.zeros((len(edges) - 1, slots))
    turns = np.empty(len(table.weight), np.uint16)
    _spread(table, edges, loads)
    load = loads.sum(axis=0)
    fixed = costs.demand + costs.rank * (np.ptp(costs.demand) + load.sum())
    limited = np.isfinite(costs.room).any()
    stiffness = _LIMIT_STIFFNESS * (1 + np.ptp(fixed) / max(load.max(), 1e-100))
    state = np.array([load, fixed + load, fixed + load, fixed, costs.room])
    sweeps = _SWEEPS_UNDER_A_LIMIT if limited else _SWEEPS
    for _ in range(sweeps + slots // _SLOTS_PER_EXTRA_SWEEP):
        # numpy sorts several times faster than a kernel can, so the loop stays out here.
        for batch in range(len(loads)):
            _move_batch(table, edges, state[1].argsort(), turns, loads, batch, stiffness, state)
    return turns, loads.sum(axis=0)


def _slot_costs(levels: Levels, costs: Costs) -> Ints:
    """Numbers ordered exactly as the levels are, and spaced roughly by what a move saves."""
    by_load = np.ptp(costs.rank) == 0 and not levels.scarce
    value = (costs.demand + levels.load)[levels.setter] * by_load
    spaced = (value - value[0]) / max(value[-1] - value[0], 1e-100) * 2**20
    return np.asarray(spaced.astype(np.int64) + np.arange(len(value)))[levels.level]


def _misplaced(
    table: Table,
    turns: _Turns,
    cost: Ints,
    moved: Bools,
    quota: int,
    random: np.random.Generator,
) -> tuple[Ints, Ints]:
    """Up to `quota` cells that break Lemma 1: a varied choice of those with the most to save."""
    wanted, windows = _CANDIDATES_PER_CELL * quota, max(len(table.base), 1)
    size = wanted + len(cost)
    found = _Candidates(np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size))
    begin, per_window = int(random.integers(windows)), 1 + wanted // windows
    count = _find_misplaced(table, turns, cost, moved, begin, per_window, found)
    pick = np.argsort(found.saving[:count] * random.random(count) ** 2)[-quota:]
    return found.window[pick], found.cell[pick]


def _rows_of(table: Table, turns: _Turns, window: Ints, cell: Ints) -> Rows:
    """Rows for some cells, holding the energy where their batch's order put it."""
    length = table.stop[window] - table.first[window]
    stop = np.cumsum(length)
    own = np.repeat(table.base[window] + 1 - (stop - length), length) + np.arange(length.sum())
    capacity = np.repeat(table.weight[cell], length)
    energy = capacity * (own <= np.repeat(cell, length))
    return Rows(stop - length, stop, turns[own].astype(np.uint32), capacity, energy)


def _join(rows: Rows, more: Rows) -> Rows:
    more = more._replace(start=more.start + len(rows.slot), stop=more.stop + len(rows.slot))
    return Rows._make(np.concatenate((rows[field], more[field])) for field in range(len(rows)))


@kernel
def _spread(table: Table, edges: Ints, loads: Floats) -> None:
    """Each batch's load with every window's energy spread evenly over it."""
    for batch in range(len(loads)):
        for window in range(edges[batch], edges[batch + 1]):
            first, stop = table.first[window], table.stop[window]
            each = table.energy[window] / (stop - first)
            for slot in range(np.uint64(first), np.uint64(stop)):
                loads[batch, slot] += each


@kernel
def _take_in_order(
    table: Table, begin: int, end: int, order: Ints, turns: _Turns, load: Floats
) -> None:
    """The load of windows `begin:end`: a window's k-th slot serves its cells of count k and up."""
    for slot in range(len(load)):
        load[slot] = 0.0
    for window in range(begin, end):
        first, base = table.first[window], table.base[window]
        length, place = table.stop[window] - first, np.uint64(base + 1)
        for slot in order:
            # Without a branch: a slot outside the window is overwritten, or lands in spare room.
            turns[place] = slot
            place += np.uint64(np.uint64(slot - first) < np.uint64(length))
        taking = 0.0
        for cell in range(base + length, base, -1):
            taking += table.weight[np.uint64(cell)]
            load[turns[np.uint64(cell)]] += taking


@kernel
def _move_batch(
    table: Table,
    edges: Ints,
    order: Ints,
    turns: _Turns,
    loads: Floats,
    batch: int,
    stiffness: float,
    state: Floats,
) -> None:
    """Put a batch into its new order, and price the slots for the next one.

    A limit is priced by the method of multipliers: a lasting overload raises the shadow cost.
    """
    load, cost, shadow, fixed, room = state[0], state[1], state[2], state[3], state[4]
    own = loads[batch]
    for slot in range(len(load)):
        load[slot] -= own[slot]
    _take_in_order(table, edges[batch], edges[batch + 1], order, turns, own)
    for slot in range(len(load)):
        load[slot] += own[slot]
        push = stiffness * (load[slot] - room[slot])
        shadow[slot] = max(shadow[slot] + push / len(loads), fixed[slot] + load[slot])
        cost[slot] = max(shadow[slot] + push, fixed[slot] + load[slot])


@kernel
def _find_misplaced(
    table: Table,
    turns: _Turns,
    cost: Ints,
    moved: Bools,
    begin: int,
    per_window: int,
    found: _Candidates,
) -> int:
    """List unmoved cells that take a dearer slot than one they leave, from window `begin` on.

    A window's counts are cut into `per_window` stretches, and each offers its best cell. The search
    stops when `found` is full, so it returns zero only if no cell at all is misplaced.
    """
    cheapest_left = np.empty(len(cost), np.int64)
    total = 0
    for visited in range(len(table.base)):
        if total + len(cost) > len(found.cell):
            break
        window = (begin + visited) % len(table.base)
        first, stop, base = table.first[window], table.stop[window], table.base[window]
        cheapest, dearest, in_order = cost[turns[base + stop - first]], 0, True
        for count in range(stop - first - 1, 0, -1):
            cheapest_left[np.uint64(count)] = cheapest
            own = cost[turns[np.uint64(base + count)]]
            in_order &= own <= cheapest
            cheapest = min(cheapest, own)
        if in_order:
            continue
        stretch = (stop - first) // per_window + 1
        for lowest in range(1, stop - first, stretch):
            best = 0.0
            for count in range(lowest, min(lowest + stretch, stop - first)):
                cell = np.uint64(base + count)
                dearest = max(dearest, cost[turns[cell]])
                saving = (dearest - cheapest_left[np.uint64(count)]) * table.weight[cell]
                if saving > best and not moved[cell]:
                    best, found.cell[total] = saving, cell
            found.window[total], found.saving[total] = window, best
            total += best > 0
    return total

"""The optimum of a table, found by moving only the few cells that have to move.

Windows are dealt into batches, and all cells of a batch take their slots in one shared order, so
nothing is stored per cell. A few sweeps steer those orders close to the optimum. Then the cells
whose choice breaks Lemma 1 at the present levels are given rows and solved exactly, round by
round. When no such cell is left, every cell obeys Lemma 1, and that proves the optimum.
"""

import numpy as np

from gridflock._core.flow import Costs, Rows, decompose
from gridflock._core.levels import Levels, read_levels
from gridflock._core.table import Table
from gridflock._kernel import Bools, Floats, Ints, kernel, step

_BATCHES_PER_SLOT = 2
_SWEEPS = 2
_FIRST_CELLS_PER_SLOT = 6
_GROWTH = 1.5
DEBUG = False


def greedy_load(table: Table, order: Ints) -> Floats:
    """The load when every cell takes its first slots in `order`."""
    load = np.empty(len(order))
    _take_in_order(table, 0, len(table.base), order, load)
    return load


def level_table(table: Table, costs: Costs) -> Levels:
    """The exact optimum."""
    slots = len(costs.demand)
    random = np.random.default_rng(0)
    deal = random.permutation(len(table.base))
    table = Table(table.first[deal], table.stop[deal], table.base[deal], table.energy[deal], table.weight)
    edges = _batch_edges(table.energy, _BATCHES_PER_SLOT * slots)
    orders, load = _steer(table, edges, costs)
    batch = np.repeat(np.arange(len(orders)), np.diff(edges))

    moved = np.zeros(len(table.weight), np.bool_)
    rows = _rows_of(table, batch, orders, np.empty(0, np.int64), np.empty(0, np.int64))
    found = np.empty((2, len(table.weight)), np.int64)
    quota = _FIRST_CELLS_PER_SLOT * slots
    while True:
        blocks = decompose(rows, load, costs)
        levels, load = read_levels(blocks, costs), blocks.load
        count = _find_misplaced(table, batch, orders, levels.level, moved, found)
        if DEBUG:
            print(len(rows.start), len(rows.slot), len(levels.setter), count)
        if not count:
            return levels
        window, cell = found[:, :count]
        if count > quota:
            luck = table.weight[cell] * random.random(count)
            pick = np.argpartition(luck, -quota)[-quota:]
            window, cell = window[pick], cell[pick]
        moved[cell] = True
        rows = _join(rows, _rows_of(table, batch, orders, window, cell))
        quota = int(quota * _GROWTH)


def _batch_edges(energy: Floats, batches: int) -> Ints:
    """Cut the list of windows into stretches of about equal energy."""
    marks = np.linspace(0, energy.sum(), batches, endpoint=False)
    return np.unique(np.append(np.searchsorted(np.cumsum(energy), marks), [0, len(energy)]))


def _steer(table: Table, edges: Ints, costs: Costs) -> tuple[Ints, Floats]:
    """Let each batch in turn order the slots by their cost under the load of all the others."""
    slots = len(costs.demand)
    loads = np.zeros((len(edges) - 1, slots))
    orders = np.empty(loads.shape, np.int64)
    _spread(table, edges, loads)
    load = loads.sum(axis=0)
    span = np.ptp(costs.demand) + table.energy.sum()
    offset = costs.demand + costs.rank * span
    limited = np.isfinite(costs.room).any()
    steep = 50 * (np.ptp(offset) + load.max()) / max(load.max(), 1e-300)
    for _ in range(_SWEEPS):
        for batch, own in enumerate(loads):
            cost = offset + load - own / 2
            if limited:
                cost += steep * np.maximum(load - costs.room, 0)
            orders[batch] = cost.argsort()
            load -= own
            _take_in_order(table, edges[batch], edges[batch + 1], orders[batch], own)
            load += own
    return orders, loads.sum(axis=0)


def _rows_of(table: Table, batch: Ints, orders: Ints, window: Ints, cell: Ints) -> Rows:
    """Rows for some cells, holding the energy where their batch's order put it."""
    length = table.stop[window] - table.first[window]
    stop = np.cumsum(length)
    capacity = np.repeat(table.weight[cell], length)
    rows = Rows(
        stop - length, stop, np.empty(len(capacity), np.uint32), capacity, np.zeros(len(capacity))
    )
    _write_rows(table, batch, orders, window, cell, rows)
    return rows


def _join(rows: Rows, more: Rows) -> Rows:
    more = more._replace(start=more.start + len(rows.slot), stop=more.stop + len(rows.slot))
    return Rows(*map(np.concatenate, zip(rows, more, strict=True)))


@step
def _within(order: Ints, first: int, stop: int, inside: Ints) -> None:
    """List the slots of a window in `order`."""
    count, length = np.uint64(0), np.uint64(stop - first)
    for slot in order:
        inside[count] = slot
        count += np.uint64(np.uint64(slot - first) < length)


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
def _take_in_order(table: Table, begin: int, end: int, order: Ints, load: Floats) -> None:
    """The load of windows `begin:end`: a window's k-th slot serves its cells of count k and up."""
    inside = np.empty(len(order) + 1, np.int64)
    for slot in range(len(load)):
        load[slot] = 0.0
    for window in range(begin, end):
        first, stop, base = table.first[window], table.stop[window], table.base[window]
        _within(order, first, stop, inside)
        taking = 0.0
        for count in range(stop - first, 0, -1):
            taking += table.weight[np.uint64(base + count)]
            load[np.uint64(inside[np.uint64(count - 1)])] += taking


@kernel
def _find_misplaced(
    table: Table, batch: Ints, orders: Ints, level: Ints, moved: Bools, found: Ints
) -> int:
    """List the unmoved cells that take a slot of a higher level than one that they leave."""
    inside = np.empty(len(level) + 1, np.int64)
    lowest_left = np.empty(len(level), np.int64)
    total = 0
    for window in range(len(batch)):
        first, stop, base = table.first[window], table.stop[window], table.base[window]
        _within(orders[batch[window]], first, stop, inside)
        lowest, highest = len(level), 0
        for count in range(stop - first - 1, 0, -1):
            lowest = min(lowest, level[np.uint64(inside[count])])
            lowest_left[count] = lowest
        for count in range(1, stop - first):
            highest = max(highest, level[np.uint64(inside[count - 1])])
            cell = np.uint64(base + count)
            if highest > lowest_left[count] and table.weight[cell] > 0 and not moved[cell]:
                found[0, total], found[1, total] = window, cell
                total += 1
    return total


@kernel
def _write_rows(
    table: Table, batch: Ints, orders: Ints, windows: Ints, cells: Ints, rows: Rows
) -> None:
    inside = np.empty(orders.shape[1] + 1, np.int64)
    for item in range(len(cells)):
        window, start = windows[item], rows.start[item]
        first, stop = table.first[window], table.stop[window]
        _within(orders[batch[window]], first, stop, inside)
        for place in range(stop - first):
            rows.slot[start + place] = inside[place]
        for place in range(cells[item] - table.base[window]):
            rows.energy[start + place] = rows.capacity[start + place]

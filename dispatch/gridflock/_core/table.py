"""The aggregate table: a fleet of single windows as weights on (window, count) cells.

A cell takes its weight in any `count` slots of its window. Each device is exactly a sum of cells,
partial first and last slots included, so the table has the same feasible profiles as the fleet.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridflock._core.lanes import add_pair
from gridflock._kernel import Bools, Floats, Ints, kernel, step, summing_kernel
from gridflock._threads import cores, in_parallel

# A window of n slots has room for counts 0 to n + 2; those above n are folded down afterwards.
_SPARE = 3
_BLOCK = 256
_DEVICES_PER_THREAD = 100_000


class Grid(NamedTuple):
    """The slots: how many, and their length in the windows' unit and in hours."""

    slots: int
    slot_length: float
    slot_hours: float


class Table(NamedTuple):
    """Window w covers slots `first[w]:stop[w]`; its cell of count k is `weight[base[w] + k]`."""

    first: Ints
    stop: Ints
    base: Ints
    energy: Floats
    weight: Floats

    def windows(self, which: Ints | Bools) -> "Table":
        """Some of the windows, or all in another order."""
        return Table(
            self.first[which], self.stop[which], self.base[which], self.energy[which], self.weight
        )


def build_table(start: Floats, end: Floats, energy: Floats, power: Floats, grid: Grid) -> Table:
    """One pass over the devices, shared among the cores."""
    slots = grid.slots
    length = np.arange(slots + 1) - np.arange(slots + 1)[:, None]
    size = np.where(length >= 0, length + _SPARE, 0)
    # One spare entry lets the last slot name a window beyond the horizon, which gets no weight.
    base = np.append(np.cumsum(size) - size.ravel(), 0).astype(np.uint32)
    cells = int(size.sum())

    def tabulate(part: slice) -> tuple[Floats, Bools]:
        weight, used = np.zeros(cells), np.zeros(len(base), np.bool_)
        _add_devices(start[part], end[part], energy[part], power[part], grid, base, weight, used)
        used[1:] |= used[:-1].copy()
        used[slots + 1 :] |= used[: -slots - 1].copy()
        return weight, used

    threads = max(min(cores(), len(start) // _DEVICES_PER_THREAD), 1)
    edges = [len(start) * thread // threads for thread in range(threads + 1)]
    (weight, used), *others = in_parallel(tabulate, list(map(slice, edges[:-1], edges[1:])))
    for more_weight, more_used in others:
        _merge(weight, more_weight, np.flatnonzero(more_used[:-1]), base, size.ravel())
        used |= more_used
    window = np.flatnonzero(used[:-1] & (length.ravel() > 0))
    first, stop = np.divmod(window, slots + 1)
    table = Table(first, stop, base[window].astype(np.int64), np.empty(len(window)), weight)
    _fold_counts(table)
    return table.windows(table.energy > 0)


@step
def _split_block(
    start: Floats,
    end: Floats,
    energy: Floats,
    power: Floats,
    grid: Grid,
    place: NDArray[np.uint32],
    share: Floats,
) -> None:
    """Each device's eight cell weights, without a branch so that it runs on vector units.

    A device wants `count` whole slots and a fraction of another, and is present for a `head` of
    its first slot and a `tail` of its last. It splits into an upper layer that takes `count + 1`
    slots and a lower one that takes `count`. In each layer, parts see both end slots, the first
    only, the last only, or neither; head and tail go to the upper layer first and overlap least.
    """
    horizon, per_slot = float(grid.slots), 1 / grid.slot_length
    for index in range(len(start)):
        begin = min(max(start[index] * per_slot, 0.0), horizon)
        finish = min(max(end[index] * per_slot, begin), horizon)
        first = min(np.floor(begin), horizon - 1)
        last = min(np.floor(finish), horizon - 1)
        # A stay inside one slot is a head with no tail, in a window that takes that slot alone.
        inside = first == last
        head = finish - begin if inside else first + 1 - begin
        tail = 0.0 if inside else finish - last
        full = power[index] * grid.slot_hours
        wanted = min(energy[index] / max(full, 1e-300), finish - begin)
        count = min(np.floor(wanted), last - first)
        upper = wanted - count
        upper_head, upper_tail = min(head, upper), min(tail, upper)
        upper_both = max(upper_head + upper_tail - upper, 0.0)
        lower_head, lower_tail = head - upper_head, tail - upper_tail
        lower_both = max(lower_head + lower_tail - (1 - upper), 0.0)
        place[index] = np.int32(first * (horizon + 1) + (last + 1 if inside else last))
        place[_BLOCK + index] = np.int32(count)
        at = 2 * index
        share[at] = full * (lower_head - lower_both)
        share[at + 1] = full * (upper_head - upper_both)
        share[2 * _BLOCK + at] = full * lower_both
        share[2 * _BLOCK + at + 1] = full * upper_both
        share[4 * _BLOCK + at] = full * max(1 - upper - lower_head - lower_tail, 0.0)
        share[4 * _BLOCK + at + 1] = full * max(upper - upper_head - upper_tail, 0.0)
        share[6 * _BLOCK + at] = full * (lower_tail - lower_both)
        share[6 * _BLOCK + at + 1] = full * (upper_tail - upper_both)


@kernel
def _add_devices(
    start: Floats,
    end: Floats,
    energy: Floats,
    power: Floats,
    grid: Grid,
    base: NDArray[np.uint32],
    weight: Floats,
    used: Bools,
) -> None:
    """Add each device to its four windows: with and without its first and its last slot.

    Only the first of the four is marked as `used`.
    """
    place, share = np.empty(2 * _BLOCK, np.uint32), np.empty(8 * _BLOCK)
    one, row, block = np.uint64(1), np.uint64(grid.slots + 1), np.uint64(_BLOCK)
    for begin in range(0, len(start), _BLOCK):
        part = slice(begin, min(begin + _BLOCK, len(start)))
        _split_block(start[part], end[part], energy[part], power[part], grid, place, share)
        for index in range(np.uint64(min(_BLOCK, len(start) - begin))):
            # All four addresses first, so that the processor can fetch the cells side by side.
            window, count = np.uint64(place[index]), place[block + index]
            above, beside = window + row, window + row + one
            cells = base[window], base[window + one], base[above], base[beside]
            used[window] = True
            for variant in range(4):
                layers = np.uint64(2 * variant * _BLOCK) + index + index
                add_pair(weight, np.uint64(cells[variant] + count), share, layers)


@kernel
def _merge(
    weight: Floats, more: Floats, windows: Ints, base: NDArray[np.uint32], size: Ints
) -> None:
    for window in windows:
        for cell in range(np.uint64(base[window]), np.uint64(base[window] + size[window])):
            weight[cell] += more[cell]


@summing_kernel
def _fold_counts(table: Table) -> None:
    """Clip counts to the window's length, and total each window's energy."""
    for window in range(len(table.base)):
        base, length = table.base[window], table.stop[window] - table.first[window]
        for spare in range(1, _SPARE):
            table.weight[base + length] += table.weight[base + length + spare]
        energy = 0.0
        for count in range(1, length + 1):
            energy += count * table.weight[np.uint64(base + count)]
        table.energy[window] = energy

"""Maximum flow between slots, and the decomposition that it drives.

An *item* (a device, or a cell of the table) holds energy in the *entries* of its row, one entry
per slot. It links slot s to slot t when it has energy in s and room in t, both above the
tolerance. Every step moves energy within rows, so the items can deliver the assignment at all
times.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridflock._core import tolerances
from gridflock._kernel import Bools, Floats, Ints, kernel, step

_UNSEEN = -1
_CUT_OFF = -2


class Rows(NamedTuple):
    """Item j owns the entries `start[j]:stop[j]` of the other three arrays."""

    start: Ints
    stop: Ints
    slot: NDArray[np.uint32]
    capacity: Floats
    energy: Floats


class Costs(NamedTuple):
    """Slots fill by price `rank`, then by lowest `demand` plus load, and never beyond `room`."""

    rank: Ints
    demand: Floats
    room: Floats


class Blocks(NamedTuple):
    """Per slot: the optimal load, its block (cheapest first), and whether items chose to use it."""

    load: Floats
    block: Ints
    chosen: Bools


class _Search(NamedTuple):
    """Scratch space: each slot's column of entries, and the state of Dinic's algorithm."""

    column_start: Ints
    column_stop: Ints
    column_entry: NDArray[np.uint64]
    column_item: NDArray[np.uint32]
    cursor: Ints
    distance: Ints
    item_distance: NDArray[np.int32]
    item_cursor: Ints
    queue: Ints
    path_from: Ints
    path_to: Ints


def rebalance(rows: Rows, items: Ints, excess: Floats, tolerance: float) -> None:
    """Move as much as `items` can from slots with an `excess` to slots with a deficit."""
    rows = rows._replace(start=rows.start[items], stop=rows.stop[items])
    slots, search = np.arange(len(excess)), _search(rows, len(excess))
    _maximum_flow(rows, np.arange(len(items)), slots, excess, tolerance, search)


def decompose(rows: Rows, load: Floats, costs: Costs) -> Blocks:
    """Rearrange the items' energy optimally. `load` includes theirs and any that cannot move.

    Entries are reordered within their rows. Energy that no room can hold stays in the last block.
    """
    items = np.arange(len(rows.start))
    count = len(load)
    blocks = Blocks(load.copy(), np.zeros(count, np.int64), np.zeros(count, np.bool_))
    _decompose(
        rows._replace(stop=rows.stop.copy()),
        items,
        np.arange(count),
        costs,
        blocks,
        tolerances.FLOW * float(load.max(initial=0.0)),
        _search(rows, count),
        np.empty((4, count)),
        np.empty((count + 1, 4), np.int64),
    )
    return blocks


def _search(rows: Rows, slots: int) -> _Search:
    entries = int((rows.stop - rows.start).sum())
    start, stop, cursor, distance, queue, path_from, path_to = np.empty((7, slots), np.int64)
    return _Search(
        start,
        stop,
        np.empty(entries, np.uint64),
        np.empty(entries, np.uint32),
        cursor,
        distance,
        np.empty(len(rows.start), np.int32),
        np.empty(len(rows.start), np.int64),
        queue,
        path_from,
        path_to,
    )


@kernel
def _index_columns(rows: Rows, items: Ints, slots: Ints, search: _Search) -> None:
    """List, for every slot, the entries that the items have in it."""
    stop = search.column_stop
    for slot in slots:
        stop[slot] = 0
    for item in items:
        for entry in range(np.uint64(rows.start[item]), np.uint64(rows.stop[item])):
            stop[rows.slot[entry]] += 1
    position = 0
    for slot in slots:
        search.column_start[slot] = position
        position += stop[slot]
        stop[slot] = search.column_start[slot]
    for item in items:
        for entry in range(np.uint64(rows.start[item]), np.uint64(rows.stop[item])):
            place = np.uint64(stop[rows.slot[entry]])
            stop[rows.slot[entry]] += 1
            search.column_entry[place] = entry
            search.column_item[place] = item


@kernel
def _measure_distances(
    rows: Rows, items: Ints, slots: Ints, excess: Floats, tolerance: float, search: _Search
) -> bool:
    """Count the links from each slot to a deficit; say whether any excess can reach one.

    The search ends early once every excess is found. If it runs out instead, the slots that it
    missed are cut off for good: no later flow can give them a way out.
    """
    distance, queue, visited = search.distance, search.queue, search.item_distance
    queued = sources = unseen = 0
    for slot in slots:
        if excess[slot] < -tolerance:
            distance[slot] = 0
            queue[queued] = slot
            queued += 1
        elif distance[slot] != _CUT_OFF:
            distance[slot] = _UNSEEN
            unseen += 1
            sources += excess[slot] > tolerance
    for item in items:
        visited[item] = 0
    head = found = 0
    while head < queued and unseen > 0:
        near = queue[head]
        head += 1
        for place in range(
            np.uint64(search.column_start[near]), np.uint64(search.column_stop[near])
        ):
            item, into = search.column_item[place], search.column_entry[place]
            if visited[item] or rows.capacity[into] - rows.energy[into] <= tolerance:
                continue
            visited[item] = 1
            for entry in range(np.uint64(rows.start[item]), np.uint64(rows.stop[item])):
                far = rows.slot[entry]
                if distance[far] == _UNSEEN and rows.energy[entry] > tolerance:
                    distance[far] = distance[near] + 1
                    queue[queued] = far
                    queued += 1
                    unseen -= 1
                    found += excess[far] > tolerance
            if unseen == 0 or 0 < found == sources:
                return found > 0
    for slot in slots:
        if distance[slot] == _UNSEEN:
            distance[slot] = _CUT_OFF
    return found > 0


@kernel
def _drain(rows: Rows, source: int, excess: Floats, tolerance: float, search: _Search) -> None:
    """Send the excess of `source` along shortest paths until it or the paths are used up."""
    energy, capacity, distance = rows.energy, rows.capacity, search.distance
    item_distance, item_cursor = search.item_distance, search.item_cursor
    path_from, path_to = search.path_from, search.path_to
    depth = 0
    while excess[source] > tolerance:
        slot = np.int64(rows.slot[path_to[depth - 1]]) if depth else source
        here = distance[slot]
        if here == 0:
            amount = min(excess[source], -excess[slot])
            for link in range(depth):
                into = path_to[link]
                amount = min(amount, energy[path_from[link]], capacity[into] - energy[into])
            for link in range(depth):
                into = path_to[link]
                energy[path_from[link]] -= amount
                filled = amount >= capacity[into] - energy[into]
                energy[into] = capacity[into] if filled else energy[into] + amount
            excess[source] -= amount
            excess[slot] += amount
            if excess[slot] >= -tolerance:
                distance[slot] = _UNSEEN
            depth = 0
            continue
        # Cursors only advance: a link that leads nowhere stays useless until distances are renewed.
        place, linked = search.cursor[slot], False
        while not linked and place < search.column_stop[slot]:
            item, out = search.column_item[place], search.column_entry[place]
            if item_distance[item] <= here and energy[out] > tolerance:
                entry = item_cursor[item] if item_distance[item] == here else rows.start[item]
                while entry < rows.stop[item]:
                    at = np.uint64(entry)
                    if (
                        distance[rows.slot[at]] == here - 1
                        and capacity[at] - energy[at] > tolerance
                    ):
                        path_from[depth], path_to[depth], linked = out, entry, True
                        break
                    entry += 1
                item_distance[item], item_cursor[item] = here, entry
            place += not linked
        search.cursor[slot] = place
        if linked:
            depth += 1
            continue
        distance[slot] = _UNSEEN
        if depth == 0:
            return
        depth -= 1


@step
def _unbalanced(slots: Ints, excess: Floats, tolerance: float) -> bool:
    """Whether one slot has an excess while another has a deficit."""
    lowest = highest = 0.0
    for slot in slots:
        lowest, highest = min(lowest, excess[slot]), max(highest, excess[slot])
    return lowest < -tolerance and highest > tolerance


@kernel
def _maximum_flow(
    rows: Rows, items: Ints, slots: Ints, excess: Floats, tolerance: float, search: _Search
) -> bool:
    """Dinic's algorithm. True if it ends at a cut, whose upper side has the distance `_CUT_OFF`."""
    if not _unbalanced(slots, excess, tolerance):
        return False
    _index_columns(rows, items, slots, search)
    for slot in slots:
        search.distance[slot] = _UNSEEN
    while _measure_distances(rows, items, slots, excess, tolerance, search):
        for item in items:
            search.item_distance[item] = 0
        for slot in slots:
            search.cursor[slot] = search.column_start[slot]
        for slot in slots:
            if search.distance[slot] > 0 and excess[slot] > tolerance:
                _drain(rows, slot, excess, tolerance, search)
        if not _unbalanced(slots, excess, tolerance):
            return False
    return True


@kernel
def _bound_loads(
    rows: Rows, items: Ints, slots: Ints, load: Floats, room: Floats, low: Floats, high: Floats
) -> None:
    """Each slot's load with every item out of it (`low`) and fully in it (`high`), within room."""
    for slot in slots:
        low[slot] = high[slot] = 0.0
    for item in items:
        for entry in range(np.uint64(rows.start[item]), np.uint64(rows.stop[item])):
            low[rows.slot[entry]] += rows.energy[entry]
            high[rows.slot[entry]] += rows.capacity[entry] - rows.energy[entry]
    for slot in slots:
        low[slot] = min(load[slot] - low[slot], room[slot])
        high[slot] = min(load[slot] + high[slot], room[slot])


@kernel
def _marginal_rank(slots: Ints, energy: float, rank: Ints, low: Floats, high: Floats) -> int:
    """The first price rank at which the slots hold `energy`, or the last if they never do."""
    first = last = rank[slots[0]]
    for slot in slots:
        first, last = min(first, rank[slot]), max(last, rank[slot])
    while first < last:
        middle, held = (first + last) // 2, 0.0
        for slot in slots:
            held += high[slot] if rank[slot] <= middle else low[slot]
        if held >= energy:
            last = middle
        else:
            first = middle + 1
    return int(first)


@kernel
def _fill_to_one_level(
    slots: Ints, load: Floats, costs: Costs, low: Floats, high: Floats, target: Floats, free: Ints
) -> None:
    """Spread the slots' present energy so that all those between their bounds share one level.

    Each round levels the free slots, then pins those on the side that overshoots its bounds more.
    """
    energy = 0.0
    for slot in slots:
        energy += load[slot]
    rank, count = _marginal_rank(slots, energy, costs.rank, low, high), 0
    for slot in slots:
        if costs.rank[slot] == rank:
            free[count] = slot
            count += 1
        else:
            target[slot] = high[slot] if costs.rank[slot] < rank else low[slot]
            energy -= target[slot]
    while count:
        # Levels are measured from one slot's demand, so a huge demand costs no precision.
        origin, level, under, over = costs.demand[free[0]], energy, 0.0, 0.0
        for slot in free[:count]:
            level += costs.demand[slot] - origin
        for slot in free[:count]:
            target[slot] = level / count - (costs.demand[slot] - origin)
            under += max(low[slot] - target[slot], 0.0)
            over += max(target[slot] - high[slot], 0.0)
        if under == over == 0:
            return
        before, count = count, 0
        for slot in free[:before]:
            if target[slot] < low[slot] if under >= over else target[slot] > high[slot]:
                target[slot] = low[slot] if under >= over else high[slot]
                energy -= target[slot]
            else:
                free[count] = slot
                count += 1


@kernel
def _keep_side(rows: Rows, item: int, distance: Ints, upper: bool, tolerance: float) -> bool:
    """Shorten a row to the entries on one side of the cut; say whether it can still move energy."""
    slot, energy, capacity = rows.slot, rows.energy, rows.capacity
    kept = first = np.uint64(rows.start[item])
    holds = has_room = False
    for entry in range(first, np.uint64(rows.stop[item])):
        if (distance[slot[entry]] == _CUT_OFF) == upper:
            holds |= energy[entry] > tolerance
            has_room |= capacity[entry] - energy[entry] > tolerance
            slot[kept], slot[entry] = slot[entry], slot[kept]
            energy[kept], energy[entry] = energy[entry], energy[kept]
            capacity[kept], capacity[entry] = capacity[entry], capacity[kept]
            kept += np.uint64(1)
    rows.stop[item] = kept
    return bool(holds and has_room and kept - first > 1)


@kernel
def _split_items(rows: Rows, items: Ints, distance: Ints, tolerance: float) -> tuple[int, int]:
    """Order `items` as lower side, then upper side, without settled ones; return each end.

    An item with energy above the cut has no room below it, so each item follows one side.
    """
    lower = kept = 0
    for item in items:
        upper = False
        for entry in range(np.uint64(rows.start[item]), np.uint64(rows.stop[item])):
            upper |= (distance[rows.slot[entry]] == _CUT_OFF) & (rows.energy[entry] > tolerance)
        if _keep_side(rows, item, distance, upper, tolerance):
            items[kept] = item
            if not upper:
                items[kept], items[lower] = items[lower], item
                lower += 1
            kept += 1
    return lower, kept


@kernel
def _split_slots(slots: Ints, distance: Ints) -> int:
    """Put the slots below the cut first, and count them."""
    lower = 0
    for index in range(len(slots)):
        if distance[slots[index]] != _CUT_OFF:
            slots[index], slots[lower] = slots[lower], slots[index]
            lower += 1
    return lower


@kernel
def _decompose(
    rows: Rows,
    all_items: Ints,
    all_slots: Ints,
    costs: Costs,
    blocks: Blocks,
    tolerance: float,
    search: _Search,
    scratch: Floats,
    stack: Ints,
) -> None:
    """Aim a set of slots at one level; where the flow stops at a cut, treat each side alike."""
    low, high, target, excess = scratch[0], scratch[1], scratch[2], scratch[3]
    load = blocks.load
    stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3] = 0, len(all_slots), 0, len(all_items)
    waiting, finished = 1, 0
    while waiting:
        top = stack[waiting - 1]
        slots, items = all_slots[top[0] : top[1]], all_items[top[2] : top[3]]
        _bound_loads(rows, items, slots, load, costs.room, low, high)
        _fill_to_one_level(slots, load, costs, low, high, target, search.queue)
        for slot in slots:
            excess[slot] = load[slot] - target[slot]
        if _maximum_flow(rows, items, slots, excess, tolerance, search):
            for slot in slots:
                load[slot] = target[slot] + excess[slot]
            middle = top[0] + _split_slots(slots, search.distance)
            lower, kept = _split_items(rows, items, search.distance, tolerance)
            below = stack[waiting]
            below[0], below[1], below[2], below[3] = top[0], middle, top[2], top[2] + lower
            top[0], top[2], top[3] = middle, below[3], top[2] + kept
            waiting += 1
            continue
        for slot in slots:
            overflows = target[slot] >= costs.room[slot] and excess[slot] > tolerance
            load[slot] = target[slot] + (excess[slot] if overflows else 0.0)
            blocks.block[slot] = finished
            blocks.chosen[slot] = target[slot] > low[slot] + tolerance
        waiting -= 1
        finished += 1

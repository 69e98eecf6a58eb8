"""The least that whole circuits can cost, by the reduced constraints and without solving a flow.

The cost is the lowest price, plus each step up to the next price times the energy that is drawn
above it. Any set of cars must draw above a price all that it needs, less what the limits and its
ratings let it take in the slots up to that price. So every set gives a bound, however it was
chosen. The best ones are the cars with the highest thresholds, and each such set is tried.
"""

from typing import NamedTuple

import numpy as np

from gridflock._schedule.model.compiled import entry, inlined, part
from gridflockd.control.base.curves import FOREVER, HOUR_MS, Floats, Ints
from gridflockd.control.planning.review.cells import Cars, Cells, Limits, Prices, cut_cells, span
from gridflockd.control.planning.steps.sorting import sort_into

_ROUNDS, _FEW_MOVED = 4, 0.002
_NOISE_KWH = 1e-6
_SETTLED, _NEAR = 0.02, 7e-4
"""The search ends once a round closes so little of the gap, or the gap is so small."""


class _Search(NamedTuple):
    """Space for the largest circuit."""

    order: Ints
    keys: Floats
    """By turn."""
    marginal: Ints
    """By place and cell: first the last turn that took any of it, and then its rank."""
    taken_kwh: Floats
    seen: Ints
    """By cell."""
    by_rank: Floats
    beyond_kwh: Floats
    most_kwh: Floats
    members: Ints
    """By rank: of the set so far, and of the best set."""


def least_costs(cars: Cars, limits: Limits, prices: Prices, cost: Floats) -> tuple[Floats, Floats]:
    """For each circuit, whose plans have this `cost`; and the last one's shadow price by slot."""
    cells, turns = Cells.for_all(cars, limits, prices), int(np.diff(cars.first).max()) + 1
    size, ranks = len(cells.hours), len(prices.by_rank)
    search = _Search(
        np.zeros(turns, dtype=np.int64),
        np.zeros(turns),
        np.empty(cells.room_kwh.shape, dtype=np.int64),
        np.zeros(size),
        np.zeros(size, dtype=np.int64),
        np.zeros(ranks),
        np.zeros(ranks),
        np.zeros(ranks),
        np.zeros(ranks, dtype=np.int64),
    )
    least, proven_kwh = np.zeros(len(cost)), np.zeros(ranks)
    size = _bound_each(cars, limits, prices, cells, search, cost, least, proven_kwh)
    shadow = prices.by_rank[search.marginal[0, :size]] - prices.by_rank[cells.rank[:size]]
    by_slot = np.bincount(cells.slot[:size], shadow * cells.hours[:size], len(prices.rank))
    return least, by_slot * HOUR_MS / np.diff(prices.edges_ms)


@entry
def _bound_each(
    cars: Cars,
    limits: Limits,
    prices: Prices,
    cells: Cells,
    search: _Search,
    cost: Floats,
    least: Floats,
    proven_kwh: Floats,
) -> int:
    """Sets of cars give each place its marginal prices, and those give the cars new thresholds.

    Returns the number of the last circuit's cells.
    """
    size, by_rank = 0, prices.by_rank
    for circuit in range(len(cost)):
        first, stop = cars.first[circuit], cars.first[circuit + 1]
        if cars.node[first] < 0:
            edges, slots = prices.edges_ms, len(prices.rank)
            least[circuit] = _respond(
                cars, first, edges, slots, prices.rank, by_rank, search.by_rank
            )
            continue
        size = cut_cells(cars, limits, prices, circuit, cells)
        for car in range(first, stop):
            least[circuit] += by_rank[0] * cars.energy_kwh[car]
        for attempt in range(_ROUNDS):
            _try_sets(cars, first, stop, limits, limits.nodes[circuit], cells, size, search)
            gain = 0.0
            for rank in range(len(by_rank) - 1):
                before_kwh = proven_kwh[rank] if attempt else 0.0
                proven_kwh[rank] = max(before_kwh, search.most_kwh[rank])
                gain += (proven_kwh[rank] - before_kwh) * (by_rank[rank + 1] - by_rank[rank])
            least[circuit] += gain
            _mark_prices(cars, first, stop, limits.nodes[circuit], cells, size, search)
            moved = _respond_all(cars, first, stop, limits, cells, size, by_rank, search)
            rest = cost[circuit] - least[circuit]
            if moved <= _FEW_MOVED * (stop - first):
                break
            if gain <= _SETTLED * rest or rest <= _NEAR * abs(cost[circuit]):
                break
    return size


@part
def _try_sets(
    cars: Cars,
    first: int,
    stop: int,
    limits: Limits,
    places: int,
    cells: Cells,
    size: int,
    search: _Search,
) -> None:
    """For each rank, the most that the first few cars must draw above it. The highest thresholds
    go first, and among those the earliest departures."""
    by_rank, beyond_kwh, most_kwh = search.by_rank, search.beyond_kwh, search.most_kwh
    for car in range(first, stop):
        leaves = cars.end[cars.first_window[car + 1] - 1]
        search.keys[car - first] = leaves / FOREVER - cars.threshold[car]
    sort_into(search.order, search.keys, stop - first)
    for place in range(places):
        for cell in range(size):
            cells.left_kwh[place, cell] = cells.room_kwh[place, cell]
            search.marginal[place, cell] = -1
    for rank in range(len(by_rank)):
        by_rank[rank] = beyond_kwh[rank] = most_kwh[rank] = search.members[rank] = 0
    for turn in range(stop - first):
        car = first + search.order[turn]
        for window in range(cars.first_window[car], cars.first_window[car + 1]):
            _take(cars, car, window, turn, limits, cells, size, search)
        rest_kwh = cars.energy_kwh[car]
        for rank in range(np.uint64(len(by_rank) - 1)):
            rest_kwh -= by_rank[rank]
            by_rank[rank] = 0.0
            beyond_kwh[rank] += rest_kwh
            if beyond_kwh[rank] > most_kwh[rank] + _NOISE_KWH:
                most_kwh[rank], search.members[rank] = beyond_kwh[rank], turn + 1


@inlined
def _take(
    cars: Cars,
    car: int,
    window: int,
    turn: int,
    limits: Limits,
    cells: Cells,
    size: int,
    search: _Search,
) -> None:
    """All the energy that the limits still let this car take in a window, added up by rank."""
    start, end, power_kw = cars.start[window], cars.end[window], cars.power_kw[car]
    edges, left_kwh, taken_kwh = cells.edges_ms, cells.left_kwh, search.taken_kwh
    low, high = span(edges, size, start, end)
    for cell in range(low, high):
        taken_kwh[cell] = cells.hours[cell] * power_kw
    taken_kwh[low] -= (start - edges[low]) * (power_kw / HOUR_MS)
    taken_kwh[high - np.uint64(1)] -= (edges[high] - end) * (power_kw / HOUR_MS)
    node = cars.node[car]
    while node >= 0:
        place, node = np.uint64(limits.place[node]), limits.above[node]
        for cell in range(low, high):
            taken_kwh[cell] = min(taken_kwh[cell], left_kwh[place, cell])
    for cell in range(low, high):
        if taken_kwh[cell] > 0:
            search.by_rank[np.uint64(cells.rank[cell])] += taken_kwh[cell]
            node = cars.node[car]
            while node >= 0:
                place, node = np.uint64(limits.place[node]), limits.above[node]
                left_kwh[place, cell] -= taken_kwh[cell]
                search.marginal[place, cell] = turn


@part
def _mark_prices(
    cars: Cars, first: int, stop: int, places: int, cells: Cells, size: int, search: _Search
) -> None:
    """A car's threshold counts the best sets that it is in. A cell that is full has the threshold
    of the car that filled it."""
    top, leaving = len(search.members) - 1, search.keys
    for turn in range(stop - first + 1):
        leaving[turn] = 0
    for rank in range(top):
        leaving[search.members[rank]] += 1
    threshold = top
    for turn in range(stop - first):
        threshold -= int(leaving[turn])
        cars.threshold[first + search.order[turn]] = threshold
    for place in range(places):
        for cell in range(size):
            turn, shadow = search.marginal[place, cell], 0
            if cells.left_kwh[place, cell] <= _NOISE_KWH:
                shadow = top if turn < 0 else cars.threshold[first + search.order[turn]]
            search.marginal[place, cell] = max(shadow, cells.rank[cell])


@part
def _respond_all(
    cars: Cars,
    first: int,
    stop: int,
    limits: Limits,
    cells: Cells,
    size: int,
    prices: Floats,
    search: _Search,
) -> int:
    """Returns how many thresholds have moved."""
    seen, moved = search.seen, 0
    for car in range(first, stop):
        node, before = cars.node[car], cars.threshold[car]
        if car == first or node != cars.node[car - 1]:
            for cell in range(size):
                seen[cell] = 0
            while node >= 0:
                for cell in range(size):
                    seen[cell] = max(seen[cell], search.marginal[limits.place[node], cell])
                node = limits.above[node]
        _respond(cars, car, cells.edges_ms, size, seen, prices, search.by_rank)
        moved += cars.threshold[car] != before
    return moved


@part
def _respond(
    cars: Cars, car: int, edges: Ints, size: int, rank: Ints, prices: Floats, times: Floats
) -> float:
    """Lemma 1 at these ranks. It sets the car's threshold, and returns its cost."""
    for level in range(len(times)):
        times[level] = 0.0
    for window in range(cars.first_window[car], cars.first_window[car + 1]):
        start, end = cars.start[window], cars.end[window]
        low, high = span(edges, size, start, end)
        current, time = rank[low], edges[low] - start
        for cell in range(low, high):
            if rank[cell] != current:
                times[np.uint64(current)] += time
                current, time = rank[cell], 0
            time += edges[cell + np.uint64(1)] - edges[cell]
        times[current] += time - (edges[high] - end)
    rest_kwh, level, rate = cars.energy_kwh[car], 0, cars.power_kw[car] / HOUR_MS
    cost = rest_kwh * prices[0]
    while level + 1 < len(prices) and rest_kwh - times[level] * rate > _NOISE_KWH:
        rest_kwh, level = rest_kwh - times[level] * rate, level + 1
        cost += rest_kwh * (prices[level] - prices[level - 1])
    cars.threshold[car] = level
    return float(cost)

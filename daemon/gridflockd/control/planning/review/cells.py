"""One circuit's time in cells, with the energy that each of its limits lets through in each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gridflock._schedule.model.compiled import inlined, part
from gridflockd.control.base.curves import HOUR_MS, Flags, Floats, Ints
from gridflockd.control.planning.steps.sorting import sort_into

_FEW_WINDOWS, _SAMPLE = 120, 32
"""Cells are cut at the edges of few windows, or of a sample. Fewer cuts only loosen the bound."""
_MANY_NODES = 2000
"""With more in one circuit the sample is smaller still, to spare memory."""


class Cars(NamedTuple):
    """Circuit after circuit. A car under no limit is a circuit by itself, with a `node` of -1."""

    first: Ints
    """Of each circuit, and then the count."""
    energy_kwh: Floats
    power_kw: Floats
    node: Ints
    """The nearest with a limit."""
    threshold: Ints
    """As a rank. Any will do to begin with, and better ones are left here."""
    first_window: Ints
    start: Ints
    end: Ints


class Limits(NamedTuple):
    above: Ints
    """By node, the next with a limit, or -1."""
    place: Ints
    """By node, its number within its circuit. The top has 0."""
    nodes: Ints
    first: Ints
    """By circuit, how many nodes it has, and the first of its pieces."""
    node: Ints
    on_lines: Flags
    """It belongs to a second limit of the node, which need not exist."""
    start: Ints
    end: Ints
    power_kw: Floats
    """The pieces of a limit add up to its room."""


class Prices(NamedTuple):
    edges_ms: Ints
    rank: Ints
    """Of each slot."""
    by_rank: Floats
    """Rising. The last is what energy costs that finds no room at all."""


class Cells(NamedTuple):
    """Space for the largest circuit. Arrays are by cell, or by place and cell."""

    sample: int
    edges_ms: Ints
    hours: Floats
    slot: Ints
    rank: Ints
    room_kwh: Floats
    left_kwh: Floats
    has_lines: Flags

    @staticmethod
    def for_all(cars: Cars, limits: Limits, prices: Prices) -> Cells:
        places, windows = int(limits.nodes.max()), int(np.diff(cars.first_window[cars.first]).max())
        sample = _SAMPLE if places <= _MANY_NODES else _SAMPLE // 8
        cutting = min(windows, _FEW_WINDOWS if places <= _MANY_NODES else 0) + 2 * sample
        size = int(prices.edges_ms.searchsorted(cars.end.max())) + 2 * cutting + 2
        edges, slot, rank = np.zeros((3, size), dtype=np.int64)
        room, left = np.empty((2, places, size))
        return Cells(sample, edges, np.empty(size), slot, rank, room, left, np.zeros(places, bool))


@part
def cut_cells(cars: Cars, limits: Limits, prices: Prices, circuit: int, cells: Cells) -> int:
    """Returns how many there are."""
    first, stop = cars.first_window[cars.first[circuit]], cars.first_window[cars.first[circuit + 1]]
    few = stop - first <= _FEW_WINDOWS and cells.sample == _SAMPLE
    cuts, edges, count, last = cells.hours, cells.edges_ms, 0, 0
    for window in range(first, stop):
        last = max(last, cars.end[window])
    for window in range(first, stop, 1 if few else max((stop - first) // cells.sample, 1)):
        cuts[count], cuts[count + 1] = cars.start[window], cars.end[window]
        count += 2
    for edge in prices.edges_ms:
        cuts[count] = edge
        count += 1
        if edge >= last:
            break
    sort_into(cells.slot, cuts, count)
    size, slot, edges[0] = 0, 0, prices.edges_ms[0]
    for cut in range(count):
        if cuts[cut] > edges[size]:
            size += 1
            edges[size] = cuts[cut]
    for cell in range(size):
        while prices.edges_ms[slot + 1] <= edges[cell]:
            slot += 1
        cells.hours[cell] = (edges[cell + 1] - edges[cell]) / HOUR_MS
        cells.slot[cell], cells.rank[cell] = slot, prices.rank[slot]
    _add_up_room(limits, circuit, cells, size)
    return size


@part
def _add_up_room(limits: Limits, circuit: int, cells: Cells, size: int) -> None:
    edges, room_kwh, lines_kwh = cells.edges_ms, cells.room_kwh, cells.left_kwh
    for place in range(limits.nodes[circuit]):
        cells.has_lines[place] = False
        for cell in range(size):
            room_kwh[place, cell] = lines_kwh[place, cell] = 0.0
    for piece in range(limits.first[circuit], limits.first[circuit + 1]):
        start, end, place = limits.start[piece], limits.end[piece], limits.place[limits.node[piece]]
        into = lines_kwh if limits.on_lines[piece] else room_kwh
        cells.has_lines[place] |= limits.on_lines[piece]
        low, high = span(edges, size, start, end)
        for cell in range(low, high):
            length = min(end, edges[cell + np.uint64(1)]) - max(start, edges[cell])
            into[place, cell] += length * (limits.power_kw[piece] / HOUR_MS)
    for place in range(limits.nodes[circuit]):
        for cell in range(size):
            second = lines_kwh[place, cell] if cells.has_lines[place] else np.inf
            room_kwh[place, cell] = max(min(room_kwh[place, cell], second), 0.0)


@inlined
def span(edges: Ints, size: int, start: int, end: int) -> tuple[np.uint64, np.uint64]:
    """The first cell that this time meets, and the one after the last."""
    low = 0 if start <= edges[0] else _edges_before(edges, size, start + 1) - 1
    return np.uint64(low), np.uint64(min(_edges_before(edges, size, end), size))


@inlined
def _edges_before(edges: Ints, size: int, moment: int) -> int:
    count, rest = 0, size + 1
    while rest > 1:
        half = rest >> 1
        count += half * (edges[np.uint64(count + half - 1)] < moment)
        rest -= half
    return int(count + (edges[np.uint64(count)] < moment))

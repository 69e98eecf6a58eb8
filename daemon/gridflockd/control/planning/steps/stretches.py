"""A car's stay, cut into stretches that can each be raised or lowered by itself.

Every stretch lasts for at least the shortest step, and so does what lies between two of them. So no
choice of their powers makes a step that a contactor could not follow.
"""

from typing import NamedTuple

from gridflock._schedule.model.compiled import inlined, part
from gridflockd.control.base.curves import FOREVER, Floats, Ints

START, END, POWER, MOST, BEFORE, AFTER, SLOT = range(7)
"""The columns: its times, what the car draws and could draw in it, what it draws beside it, and the
slot in which it starts."""


class Slots(NamedTuple):
    edges_ms: Ints
    price: Floats
    reaction_ms: int
    shortest_ms: int


class Stay(NamedTuple):
    """One car. Pieces and windows are rows of (start, end, power), in order."""

    pieces: Ints
    windows: Ints
    least: int
    most: int
    spare_ms: Ints
    spare: Ints


@part
def find_stretches(stay: Stay, slots: Slots, found: Ints) -> int:
    """Those in the windows in which the car draws or could draw, in order. Returns their count."""
    pieces, shortest, count = stay.pieces, slots.shortest_ms, 0
    for index in range(2 * len(pieces) + 1):
        own = _own_step(pieces, index)
        for window in range(len(stay.windows)):
            start, end = stay.windows[window, START], stay.windows[window, END]
            start = own[START] if start <= own[START] else max(start, own[START] + shortest)
            end = own[END] if end >= own[END] else min(end, own[END] - shortest)
            if end - start >= shortest:
                count = _cut(stay, slots, own, start, end, found, count)
    return int(count)


@inlined
def _own_step(pieces: Ints, index: int) -> tuple[int, int, int, int, int, int]:
    """As a stretch: the pause before a piece for an even index, and the piece for an odd one."""
    piece, last = index // 2, len(pieces) - 1
    if index % 2 == 0:
        start, before = (pieces[piece - 1, END], pieces[piece - 1, POWER]) if piece else (0, 0)
        end, after = (pieces[piece, START], pieces[piece, POWER]) if piece <= last else (FOREVER, 0)
        return start, end, 0, 0, before, after
    start, end = pieces[piece, START], pieces[piece, END]
    before = pieces[piece - 1, POWER] if piece and pieces[piece - 1, END] == start else 0
    after = pieces[piece + 1, POWER] if piece < last and pieces[piece + 1, START] == end else 0
    return start, end, pieces[piece, POWER], 0, before, after


@part
def _cut(
    stay: Stay,
    slots: Slots,
    own: tuple[int, int, int, int, int, int],
    start: int,
    end: int,
    found: Ints,
    count: int,
) -> int:
    """Cut part of one step where the price or the spare power changes. Returns the new count."""
    moments, spare, edges, shortest = stay.spare_ms, stay.spare, slots.edges_ms, slots.shortest_ms
    power, cell, slot = own[POWER], 0, 0
    while start < end and count < len(found):
        while moments[cell + 1] <= start:
            cell += 1
        while slot + 2 < len(edges) and edges[slot + 1] <= start:
            slot += 1
        # A car may draw for the reaction time after a fall.
        stop = moments[cell + 1] - (slots.reaction_ms if spare[cell + 1] < spare[cell] else 0)
        stop = end if power >= stay.most else stop
        if (power or spare[cell] >= stay.least) and start < edges[slot + 1]:
            stop = min(stop, edges[slot + 1])
        stop = max(stop, start + shortest)
        if stop > end - shortest:
            stop = end - shortest if stop < end and end - start >= 2 * shortest else end
        extra, later = spare[cell], cell + 1
        while moments[later] < stop + slots.reaction_ms:
            extra, later = min(extra, spare[later]), later + 1
        most = max(min(power + extra, stay.most), power)
        most = most if most >= stay.least else power
        if most:
            found[count, START], found[count, END] = start, stop
            found[count, POWER], found[count, MOST], found[count, SLOT] = power, most, slot
            found[count, BEFORE] = own[BEFORE] if start == own[START] else power
            found[count, AFTER] = own[AFTER] if stop == own[END] else power
            count += 1
        start = stop
    return count


@part
def find_prices(stretches: Ints, slots: Slots, means: Floats) -> None:
    edges, price = slots.edges_ms, slots.price
    for index in range(len(stretches)):
        start, end = stretches[index, START], stretches[index, END]
        slot = stretches[index, SLOT]
        means[index], later = price[slot], slot + 1
        while later < len(price) and edges[later] < end:
            means[index] += (price[later] - price[later - 1]) * (end - edges[later]) / (end - start)
            later += 1

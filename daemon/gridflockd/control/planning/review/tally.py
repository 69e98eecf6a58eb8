"""Sums over very many schedules, in one compiled pass on every core."""

from typing import NamedTuple

import numpy as np

from gridflock._schedule.model.compiled import entry, inlined
from gridflock._threads import over_rows
from gridflockd.control.base.curves import HOUR_MS, KW, Floats, Ints, Pieces
from gridflockd.control.fleet.piece_store import Lists

_BUCKET_BITS = 18
"""A moment's slot is looked up by its bucket of about four minutes, and not searched for."""


class Tally(NamedTuple):
    """Of what lies between the first edge and the last."""

    energy_kwh: Floats
    cost: Floats
    last_ms: Ints
    """When each schedule ends; the first edge if it has."""
    fleet_kw: Floats
    """The mean of all together in each slot."""


def size_of(fleet_kw: Floats, edges_ms: Ints, price: Floats) -> float:
    """The money that a gap is a share of. As in the scheduler's gap, no terms cancel."""
    energy_kwh = fleet_kw * np.diff(edges_ms) / HOUR_MS
    return float(max(energy_kwh @ abs(price), 1e-3 * energy_kwh.sum() * abs(price).max(), 1e-3))


def tally(lists: Lists, edges_ms: Ints, price: Floats | None = None) -> Tally:
    count, lengths = len(lists.first), np.diff(edges_ms)
    price = np.zeros(len(lengths)) if price is None else np.array(price)
    buckets = np.arange(edges_ms[0], edges_ms[-1] + 1, 1 << _BUCKET_BITS)
    slot_of = np.minimum(edges_ms.searchsorted(buckets, side="right"), len(lengths)) - 1
    slots = np.array(edges_ms), slot_of, price, np.append(0, np.cumsum(price * lengths))
    sums = np.empty(count), np.empty(count), np.empty(count, dtype=np.int64)

    def some(first: int, stop: int) -> Floats:
        steps = np.zeros((2, len(lengths)))
        _add_up(tuple(lists), slots, sums, steps, first, stop)
        return steps

    step_kw, missed = np.sum(over_rows(some, count), axis=0)
    return Tally(*sums, np.maximum(step_kw.cumsum() - missed / lengths, 0))


def tally_of(pieces: Pieces, owners: int, edges_ms: Ints, price: Floats) -> Tally:
    """The pieces must be in the order of their owners."""
    counts = pieces.counts(owners)
    lists = Lists(counts.cumsum() - counts, counts, pieces.start, pieces.end, pieces.power)
    return tally(lists, edges_ms, price)


@entry
def _add_up(
    lists: tuple[Ints, ...],
    slots: tuple[Ints, Ints, Floats, Floats],
    sums: tuple[Floats, Floats, Ints],
    steps: Floats,
    first_row: int,
    stop_row: int,
) -> None:
    first, count, starts, ends, powers = lists
    edges = slots[0]
    for row in range(first_row, stop_row):
        energy, cost, last = 0.0, 0.0, edges[0]
        for piece in range(first[row], first[row] + count[row]):
            start, end = max(starts[piece], edges[0]), min(ends[piece], edges[-1])
            if start < end:
                power_kw = powers[piece] / KW
                energy += power_kw * (end - start)
                cost -= _note(slots, steps, start, power_kw) + _note(slots, steps, end, -power_kw)
                last = max(last, end)
        sums[0][row], sums[1][row], sums[2][row] = energy / HOUR_MS, cost / HOUR_MS, last


@inlined
def _note(
    slots: tuple[Ints, Ints, Floats, Floats], steps: Floats, moment: int, step_kw: float
) -> float:
    """Add a step of power, and the part of its slot that it misses. Returns what that power would
    have cost from the first edge until then."""
    edges, slot_of, price, cost_before = slots
    slot = slot_of[(moment - edges[0]) >> _BUCKET_BITS]
    while slot + 1 < len(price) and edges[slot + 1] <= moment:
        slot += 1
    steps[0, slot] += step_kw
    steps[1, slot] += step_kw * (moment - edges[slot])
    cost: float = step_kw * (cost_before[slot] + price[slot] * (moment - edges[slot]))
    return cost

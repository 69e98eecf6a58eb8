"""Power over time for many owners at once, in whole milliseconds and milliwatts.

Whole numbers keep sums exact, so a load can be added to and taken from for ever without drift.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

TIME_BITS = 43
FOREVER = (1 << TIME_BITS) - 1
MOST_OWNERS = (1 << 63 - TIME_BITS) - 1
HOUR_MS = 3_600_000
KW = 1_000_000
"""Milliwatts in a kilowatt."""
UNLIMITED = 4 * 10**15
NO_ROWS: Ints = np.zeros(0, dtype=np.int64)


def to_ms(seconds: float) -> int:
    return round(seconds * 1000)


def to_milliwatt(kilowatts: Floats) -> Ints:
    """Round down, so that what fitted a limit still fits, but forgive floating-point noise."""
    return np.floor(kilowatts * KW + 1e-3).astype(np.int64)


def set_back(moments: Ints, by: int) -> Ints:
    """Moments after a step of the clock. Zero means never, and stays."""
    return np.where(moments > 0, moments - by, 0)


def sum_by(owner: Ints, power: Ints, owners: int) -> Ints:
    totals = np.zeros(owners, dtype=np.int64)
    np.add.at(totals, owner, power)
    return totals


def running_sums(groups: Ints, amounts: Ints) -> Ints:
    """Each amount plus the earlier ones of its group."""
    order = groups.argsort(kind="stable")
    running = amounts[order].cumsum()
    sums = np.empty_like(running)
    sums[order] = running - (running - amounts[order])[groups[order].searchsorted(groups[order])]
    return sums


@dataclass(slots=True)
class Pieces:
    """`owner[k]` draws `power[k]` from `start[k]` until `end[k]`."""

    owner: Ints
    start: Ints
    end: Ints
    power: Ints

    @staticmethod
    def join(*parts: Pieces) -> Pieces:
        return Pieces(
            np.concatenate([part.owner for part in parts]),
            np.concatenate([part.start for part in parts]),
            np.concatenate([part.end for part in parts]),
            np.concatenate([part.power for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, chosen: Flags | Ints) -> Pieces:
        chosen = chosen.nonzero()[0] if chosen.dtype == bool else chosen
        return Pieces(self.owner[chosen], self.start[chosen], self.end[chosen], self.power[chosen])

    def __neg__(self) -> Pieces:
        return Pieces(self.owner, self.start, self.end, -self.power)

    def owned_by(self, owner: Ints) -> Pieces:
        return Pieces(owner, self.start, self.end, self.power)

    def of_owners(self, chosen: Flags) -> Pieces:
        """The pieces of the chosen owners, who are numbered anew from zero."""
        kept = self[chosen[self.owner]]
        return kept.owned_by((np.cumsum(chosen) - 1)[kept.owner])

    def clip(self, start: int | Ints, end: int | Ints = FOREVER) -> Pieces:
        """What lies between two times, each either one for all or one per owner."""
        first = np.maximum(self.start, start if isinstance(start, int) else start[self.owner])
        last = np.minimum(self.end, end if isinstance(end, int) else end[self.owner])
        clipped, inside = Pieces(self.owner, first, last, self.power), first < last
        return clipped if inside.all() else clipped[inside]

    def at(self, moment: int, owners: int) -> Ints:
        running = (self.start <= moment) & (moment < self.end)
        return sum_by(self.owner[running], self.power[running], owners)

    def counts(self, owners: int) -> Ints:
        return np.bincount(self.owner, minlength=owners)

    def hours(self, owners: int) -> Floats:
        return np.bincount(self.owner, self.end - self.start, owners) / HOUR_MS

    def energy_kwh(self, owners: int) -> Floats:
        return (
            np.bincount(self.owner, (self.end - self.start) * (self.power / KW), owners) / HOUR_MS
        )

    def next_step(self, moment: int, owners: int) -> Ints:
        """Each owner's first start or end after a moment."""
        step = np.where(self.start > moment, self.start, self.end)
        first = np.full(owners, FOREVER)
        np.minimum.at(first, self.owner, np.where(step > moment, step, FOREVER))
        return first

    def mean_kw(self, edges: Ints) -> Floats:
        """The mean power of all owners together in each slot, without sorting the pieces."""
        slots = len(edges) - 1
        moment = np.concatenate([self.start, self.end]).clip(edges[0], edges[-1])
        step_kw = np.concatenate([self.power, -self.power]) / KW
        slot = np.minimum(edges.searchsorted(moment, side="right") - 1, slots - 1)
        before = np.bincount(slot, step_kw * (moment - edges[slot]), slots)
        return np.cumsum(np.bincount(slot, step_kw, slots)) - before / np.diff(edges)


NO_PIECES = Pieces(NO_ROWS, NO_ROWS, NO_ROWS, NO_ROWS)
_LAST_KEY = np.iinfo(np.int64).max
_FEW_RUNS = 16


def keys_of(owner: Ints | int, moment: Ints | int) -> Ints:
    """One sortable number for an owner (below MOST_OWNERS) and a moment."""
    return np.asarray((owner << TIME_BITS) | moment)


@dataclass(slots=True)
class Curve:
    """One step function per owner: `values[k]` holds from `keys[k]` until `keys[k + 1]`.

    Every owner's function ends at zero, and a sentinel stands at both ends.
    """

    keys: Ints
    values: Ints

    @staticmethod
    def of(pieces: Pieces, *, merge: bool = True) -> Curve:
        """The sum of each owner's pieces. Without `merge`, every start and end stays a key."""
        owner = pieces.owner << TIME_BITS
        keys, steps = np.zeros((2, 2 * len(pieces) + 2), dtype=np.int64)
        keys[0], keys[-1] = -1, _LAST_KEY
        keys[1:-1:2], keys[2:-1:2] = owner | pieces.start, owner | pieces.end
        steps[1:-1:2], steps[2:-1:2] = pieces.power, -pieces.power
        # Schedules mostly come in order, or as a few ordered lists, which a stable sort merges.
        if descents := np.count_nonzero(keys[1:] < keys[:-1]):
            order = keys.argsort(kind="stable" if descents < _FEW_RUNS else None)
            keys, steps = keys[order], steps[order]
        values = steps.cumsum()
        last = np.ones(len(keys), dtype=bool)
        last[:-1] = keys[1:] != keys[:-1]
        index = last.nonzero()[0]
        curve = Curve(keys[index], values[index])
        return curve.merged() if merge else curve

    def __len__(self) -> int:
        return len(self.keys)

    def merged(self) -> Curve:
        steps = np.ones(len(self.keys), dtype=bool)
        steps[1:-1] = self.values[1:-1] != self.values[:-2]
        index = steps.nonzero()[0]
        return Curve(self.keys[index], self.values[index])

    def at(self, keys: Ints) -> Ints:
        return self.values[self.keys.searchsorted(keys, side="right") - 1]

    def combine(self, other: Curve, operation: Callable[[Ints, Ints], Ints]) -> Curve:
        keys = np.concatenate([self.keys, other.keys])
        order = keys.argsort(kind="stable")
        keys = keys[order]
        last = np.append(keys[1:] != keys[:-1], True).nonzero()[0]
        mine = (order < len(self.keys)).cumsum()[last]
        values = operation(self.values[mine - 1], other.values[last - mine])
        return Curve(keys[last], values).merged()

    def positive(self) -> Curve:
        return Curve(self.keys, np.maximum(self.values, 0)).merged()

    def beyond(self, other: Curve) -> Curve:
        """By how much this curve exceeds the other, and zero where it does not."""
        return self.combine(other, lambda mine, theirs: np.maximum(mine - theirs, 0))

    def highest(self, start: Ints, end: Ints) -> Ints:
        """The highest value from each start key until its end key."""
        return self.reduce(np.maximum, start, end)

    def lowest(self, start: Ints, end: Ints) -> Ints:
        return self.reduce(np.minimum, start, end)

    def reduce(self, operation: np.ufunc, start: Ints, end: Ints) -> Ints:
        if not len(start):
            return NO_ROWS
        bounds = np.empty(2 * len(start), dtype=np.int64)
        bounds[0::2] = self.keys.searchsorted(start, side="right") - 1
        bounds[1::2] = self.keys.searchsorted(end)
        reduced: Ints = operation.reduceat(self.values, bounds)
        return reduced[0::2]

    def pieces(self) -> Pieces:
        """The stretches that are not zero, in order."""
        index = self.values.nonzero()[0]
        keys = self.keys[index]
        ends = self.keys[index + 1] & FOREVER
        return Pieces(keys >> TIME_BITS, keys & FOREVER, ends, self.values[index])

    def steps(self, owner: int, start: int, end: int) -> tuple[Ints, Ints]:
        """The moments from `start` on at which one owner's value steps, and the values."""
        base = owner << TIME_BITS
        first, last = self.keys.searchsorted([base + start + 1, base + max(end, start + 1)])
        moments = self.keys[first - 1 : last] - base
        moments[0] = start
        return moments, self.values[first - 1 : last]

    def steps_of(self, owners: Ints, start: int, end: int) -> tuple[Ints, Ints, Ints]:
        """As `steps`, one owner after another, and before those the bounds between the owners."""
        first = self.keys.searchsorted(keys_of(owners, start), side="right") - 1
        counts = self.keys.searchsorted(keys_of(owners, max(end, start + 1))) - first
        bounds = np.append(0, counts.cumsum())
        index = np.arange(bounds[-1]) + (first - bounds[:-1]).repeat(counts)
        moments = self.keys[index] & FOREVER
        moments[bounds[:-1]] = start
        return bounds, moments, self.values[index]

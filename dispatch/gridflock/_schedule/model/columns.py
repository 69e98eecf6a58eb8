"""Segments as kernels see them, and the sums over them that every plan needs."""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.compiled import entry, inlined

_TICKS_PER_SLOT = 4


class Columns(NamedTuple):
    """The arrays of `Segments`. While they are written, `offsets[j + 1]` is the count so far."""

    offsets: Ints
    start: Floats
    end: Floats
    power: Floats

    @classmethod
    def sized(cls, devices: int, size: int) -> "Columns":
        return cls(np.zeros(devices + 1, np.int64), *np.empty((3, size)))


class Clock(NamedTuple):
    """The slots' edges, and the slot at each of many even ticks, which saves a search."""

    edges: Floats
    slot: Ints
    ticks_per_hour: float

    @classmethod
    def of(cls, edges: Floats) -> "Clock":
        ticks = _TICKS_PER_SLOT * len(edges)
        earlier = (np.arange(ticks + 1) - 1e-6) * (edges[-1] / ticks)
        return cls(edges, edges[1:-1].searchsorted(earlier), float(ticks / edges[-1]))


@inlined
def slot_at(clock: Clock, hour: float) -> int:
    """The slot that holds the hour, or else the nearest."""
    tick = min(max(hour * clock.ticks_per_hour, 0.0), len(clock.slot) - 1.0)
    slot = clock.slot[np.uint64(tick)]
    while slot < len(clock.edges) - 2 and clock.edges[np.uint64(slot + 1)] <= hour:
        slot += 1
    return int(slot)


@inlined
def add_to_slots(clock: Clock, start: float, end: float, power: float, energy: Floats) -> None:
    for slot in range(np.uint64(slot_at(clock, start)), np.uint64(len(energy))):
        until = clock.edges[slot + np.uint64(1)]
        energy[slot] += power * max(min(end, until) - max(start, clock.edges[slot]), 0.0)
        if until >= end:
            break


@entry
def add_energy(
    segments: Columns, first: int, stop: int, row: Ints, clock: Clock, energy: Floats
) -> None:
    """Add devices `first:stop` to their `row` of `energy`, unless -1; with no rows, to row 0."""
    for device in range(first, stop):
        if len(row) and row[device] < 0:
            continue
        own = energy[row[device] if len(row) else 0]
        for at in range(
            np.uint64(segments.offsets[device]), np.uint64(segments.offsets[device + 1])
        ):
            add_to_slots(clock, segments.start[at], segments.end[at], segments.power[at], own)


@entry
def total_energy(segments: Columns, energy: Floats) -> None:
    for device in range(len(energy)):
        total = 0.0
        for at in range(
            np.uint64(segments.offsets[device]), np.uint64(segments.offsets[device + 1])
        ):
            total += segments.power[at] * max(segments.end[at] - segments.start[at], 0.0)
        energy[device] = total


@entry
def copy_rows(source: Columns, row: Ints, out: Columns, first: int, stop: int) -> None:
    """Copy devices `first:stop` to their `row` of `out`, which is laid out. -1 leaves one out."""
    for device in range(first, stop):
        if row[device] >= 0:
            to = np.uint64(out.offsets[row[device]])
            for at in range(
                np.uint64(source.offsets[device]), np.uint64(source.offsets[device + 1])
            ):
                out.start[to], out.end[to] = source.start[at], source.end[at]
                out.power[to] = source.power[at]
                to += np.uint64(1)


@entry
def raise_to_levels(segments: Columns, clock: Clock, levels: Floats, highest: Floats) -> None:
    """Give each device whose `highest` is -inf the highest level at which it draws."""
    for device in range(len(highest)):
        stop = segments.offsets[device + (highest[device] == -np.inf)]
        for at in range(segments.offsets[device], stop):
            slot = slot_at(clock, segments.start[at])
            while slot < len(levels) and clock.edges[slot] < segments.end[at]:
                highest[device] = max(highest[device], levels[slot])
                slot += 1

"""Cutting windows to the horizon."""

import numpy as np

from gridflock._kernel import Floats
from gridflock._schedule.model.columns import Clock, Columns, slot_at
from gridflock._schedule.model.compiled import entry, inlined

# A window that reaches past a slot's edge by less than this (4 microseconds) ends at the edge.
SLIVER_H = 1e-9


@entry
def usable_windows(given: Columns, rated: Floats, clock: Clock, out: Columns) -> None:
    """Write what is left of the `given` windows, each with its device's rating."""
    count = np.uint64(0)
    for device in range(len(rated)):
        for at in range(np.uint64(given.offsets[device]), np.uint64(given.offsets[device + 1])):
            start, end = _snapped(clock, given.start[at], 1), _snapped(clock, given.end[at], 0)
            out.start[count], out.end[count], out.power[count] = start, end, rated[device]
            count += np.uint64((end > start) & (rated[device] > 0))
        out.offsets[device + 1] = count


@inlined
def _snapped(clock: Clock, hour: float, side: int) -> float:
    """The hour, or the edge of its slot on this side if that is very near."""
    if hour <= 0 or hour >= clock.edges[-1]:
        return 0.0 if hour <= 0 else float(clock.edges[-1])
    slot = slot_at(clock, hour)
    near = hour != clock.edges[slot] and abs(clock.edges[slot + side] - hour) < SLIVER_H
    return float(clock.edges[slot + side]) if near else hour

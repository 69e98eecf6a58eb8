"""How near the segments come to the limit of coarse intervals, where a mean does not tell."""

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.segments import Segments
from gridflock._schedule.model.steps import Steps
from gridflock._schedule.optimum.intervals import Intervals
from gridflock._schedule.optimum.zones import Zones


def spare_power(segments: Segments, zones: Zones, intervals: Intervals, coarse: Ints) -> Floats:
    """The least room left at any instant in each of these intervals; negative for an overload."""
    spare = np.empty(len(coarse))
    if not len(coarse):
        return spare
    last_below = np.arange(len(zones.parent))
    for zone in range(len(last_below) - 1, 0, -1):
        last_below[zones.parent[zone]] = max(last_below[zones.parent[zone]], last_below[zone])
    crowded, firsts = np.unique(intervals.zone[coarse], return_index=True)
    for zone, first, stop in zip(crowded, firsts, np.append(firsts[1:], len(coarse)), strict=True):
        devices = zones.zone.searchsorted([zone, last_below[zone] + 1])
        rows = slice(*segments.offsets[devices])
        columns = segments.start_h[rows], segments.end_h[rows], segments.power_kw[rows]
        load = Segments(np.array([0, len(columns[0])]), *columns).total()
        room = zones.room[zone]
        room = room if isinstance(room, Steps) else Steps([0.0], [room])
        start, end = intervals.start[coarse[first:stop]], intervals.end[coarse[first:stop]]
        times = np.unique(np.concatenate((load.start_h, room.start_h, start, end)))
        left = np.minimum(room.at(times), 1e300) - load.at(times)
        bounds = times.searchsorted(np.column_stack((start, end)).ravel())
        spare[first:stop] = np.minimum.reduceat(left, bounds)[::2]
    return spare

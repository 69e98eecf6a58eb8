"""Kernels that go up and down the tree. `downward` lists every site before its descendants."""

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.compiled import entry


@entry
def ratings_below(
    downward: Ints, parent: Ints, site: Ints, rated: Floats, minimum: Floats, below: Floats
) -> None:
    """For the devices with a rating in and below each site.

    The rows of `below` get their number, their summed and largest rating, and the least minimum.
    """
    count, total, largest, smallest = below[0], below[1], below[2], below[3]
    for at in range(len(parent)):
        count[at], total[at], largest[at], smallest[at] = 0.0, 0.0, 0.0, np.inf
    for device, at in enumerate(site):
        if rated[device] > 0:
            count[at], total[at] = count[at] + 1, total[at] + rated[device]
            largest[at] = max(largest[at], rated[device])
            smallest[at] = min(smallest[at], minimum[device])
    for index in range(len(downward) - 1, 0, -1):
        at = downward[index]
        up = parent[at]
        count[up], total[up] = count[up] + count[at], total[up] + total[at]
        largest[up], smallest[up] = max(largest[up], largest[at]), min(smallest[up], smallest[at])


@entry
def lowest_above(downward: Ints, parent: Ints, values: Floats) -> None:
    """Lower each site's value to the least on its path to the top."""
    for at in downward:
        if parent[at] >= 0:
            values[at] = min(values[at], values[parent[at]])


@entry
def number_zones(downward: Ints, parent: Ints, binds: Bools, zone: Ints) -> None:
    """Number the sites that bind from 1; any other is in the zone of its parent."""
    count = 0
    for at in downward:
        count += binds[at]
        zone[at] = count if binds[at] else zone[parent[at]] if parent[at] >= 0 else 0


@entry
def find_overloads(
    order: Ints, events: Floats, zone: Ints, steps: int, parent: Ints, book: Floats, over: Bools
) -> None:
    """Play the `events` (times, then values) in `order`, and mark the zones that are overloaded.

    The first `steps` events set a zone's room, and the others change its load. `book` holds each
    zone's load, its room, and since when both have held.
    """
    load, room, since = book[0], book[1], book[2]
    for event in order:
        at, time, value = zone[event], events[0, event], events[1, event]
        while at > 0:
            over[at] |= (time > since[at]) & (load[at] > room[at] + 1e-7)
            since[at] = time
            if event < steps:
                room[at] = value
                break
            load[at] += value
            at = parent[at]

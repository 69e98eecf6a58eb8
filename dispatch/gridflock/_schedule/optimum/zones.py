"""The sites whose limit can bind, the room they leave, and the devices in a canonical order."""

from dataclasses import dataclass
from math import inf

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.segments import Segments, select_rows
from gridflock._schedule.model.steps import Level, Steps, negated, summed
from gridflock._schedule.model.task import Task, Tree


@dataclass(frozen=True, eq=False)
class Zones:
    """Zone 0 is the unlimited world. Each zone is followed by its descendants, in one run."""

    parent: Ints
    room: list[Level]
    """The power that the devices in and below the zone can draw together."""
    order: Ints
    """The caller's row of each device: by zone, then by departure, then by what else it is."""
    zone: Ints
    """The lowest zone above each device, in that order."""
    windows: Segments
    """In that order too."""


def rooms(tree: Tree) -> list[Level]:
    """Each site's limit less all other demand in and below it, and never less than nothing."""
    demands: list[list[Level]] = [[demand] for demand in tree.demand]
    room: list[Level] = [inf] * len(demands)
    for site in reversed(tree.downward):
        demand = summed(demands[site]) if len(demands[site]) > 1 else demands[site][0]
        if demand and tree.parent[site] >= 0:
            demands[tree.parent[site]].append(demand)
        if tree.limit[site] != inf:
            left = summed((tree.limit[site], negated(demand))) if demand else tree.limit[site]
            if isinstance(left, Steps):
                room[site] = Steps(left.start_h, np.maximum(left.value, 0.0))
            else:
                room[site] = max(left, 0.0)
    return room


def arrange(task: Task) -> Zones:
    tree, site_room = task.tree, rooms(task.tree)
    total, largest, smallest_minimum = _ratings_below(task)
    parent: list[int] = [-1]
    room: list[Level] = [inf]
    zone_of = [0] * len(site_room)
    for site in tree.downward:
        zone_of[site] = zone_of[tree.parent[site]]
        left = site_room[site]
        if total[site] > (left.value.min() if isinstance(left, Steps) else left):
            parent.append(zone_of[site])
            room.append(_attainable(left, smallest_minimum[site], largest[site]))
            zone_of[site] = len(parent) - 1
    zone = np.array(zone_of)[task.site]
    order = _canonical_order(task, zone)
    offsets, source = select_rows(task.windows.offsets, order)
    columns = task.windows.start_h, task.windows.end_h, task.windows.power_kw
    windows = Segments(offsets, *(column[source] for column in columns))
    return Zones(np.array(parent), room, order, zone[order], windows)


def _ratings_below(task: Task) -> tuple[list[float], list[float], list[float]]:
    """Of the devices in and below each site: summed and largest rating, and smallest minimum."""
    count = len(task.tree.parent)
    sums, highs, lows = np.zeros(count), np.zeros(count), np.full(count, inf)
    np.add.at(sums, task.site, task.rated_kw)
    np.maximum.at(highs, task.site, task.rated_kw)
    np.minimum.at(lows, task.site, task.minimum_kw)
    total, largest, smallest = sums.tolist(), highs.tolist(), lows.tolist()
    for site in reversed(task.tree.downward[1:]):
        above = task.tree.parent[site]
        total[above] += total[site]
        largest[above] = max(largest[above], largest[site])
        smallest[above] = min(smallest[above], smallest[site])
    return total, largest, smallest


def _attainable(room: Level, minimum: float, rated: float) -> Level:
    """Only so many devices fit in at their minimum, and none draws more than `rated`."""
    if minimum == 0:
        return room
    if isinstance(room, Steps):
        fitting = np.floor(room.value / minimum + 1e-12)
        return Steps(room.start_h, np.minimum(room.value, fitting * rated))
    return min(room, float(np.floor(room / minimum + 1e-12)) * rated)


def _canonical_order(task: Task, zone: Ints) -> Ints:
    """An order that depends on what the devices are, and not on the rows they came in."""
    windows = task.windows
    departure = np.append(0.0, windows.end_h)[windows.offsets[1:]]
    departure[windows.offsets[1:] == windows.offsets[:-1]] = 0.0
    arrivals: Floats = np.bincount(windows.device, windows.start_h, len(zone)).astype(np.float64)
    traits = (
        arrivals * np.pi
        + task.needed_kwh * np.e
        + task.rated_kw * 2**0.5
        + task.minimum_kw * 3**0.5
        + task.priority * 5**0.5
        + task.running_kw * 7**0.5
    )
    if task.edges[-1] > 200 or len(zone) < 1000:
        return np.lexsort((traits, departure, zone))
    # One key sorts several times faster than three. 1/256 of the horizon is fine enough.
    fraction = 0.5 + 0.49 * traits / (64.0 + np.abs(traits))
    key: Floats = zone * 256 + np.floor(departure * (255 / task.edges[-1])) + fraction
    return key.argsort()


def room_steps(zones: Zones) -> tuple[Ints, Floats, Floats]:
    """The zone, the start and the value of every step of every room but that of zone 0."""
    zone: list[int] = []
    starts: list[float] = []
    values: list[float] = []
    for index, room in enumerate(zones.room[1:], start=1):
        starts += room.start_h.tolist() if isinstance(room, Steps) else [0.0]
        values += room.value.tolist() if isinstance(room, Steps) else [room]
        zone += [index] * (len(starts) - len(zone))
    return np.array(zone), np.array(starts), np.array(values)

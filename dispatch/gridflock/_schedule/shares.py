"""Making a crowded limit hold at every instant, by sharing it out among small groups.

The fleet problem keeps such a limit only on average in each slot. Each group gets as its own limit
the load that the optimum gave it, and a part of what is to spare. The shares never add up to more
than the room that the standing schedules leave, and a group is small enough to be an exact circuit.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.segments import Piece, Segments, gathered, slot_energy
from gridflock._schedule.model.steps import Level, Steps, negated, summed, union_of
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.zones import Zones, attainable

DEVICES_PER_GROUP = 128
# The time to arrange turns grows with the square of a circuit's devices.
_MOST_IN_TURNS = 3 * DEVICES_PER_GROUP
# A room that changes within slots is followed by up to so many more steps, each of which must gain
# this share of the fleet's energy.
_MOST_STEPS = 48
_WORTH_A_STEP = 2e-5
# Schedules stand only if they leave their limit unbroken, and no more of it unusable than this.
_MOST_UNUSABLE = 1.5e-3
_ROUNDING_KW = 1e-7


def with_shared(task: Task, zones: Zones) -> Zones:
    """Zones also count as crowded if too many devices would have to take turns in them."""
    turning = zones.rows[task.minimum_kw[zones.rows] > 0]
    large = np.bincount(zones.zone[turning], minlength=1) > _MOST_IN_TURNS
    if not large[1:].any():
        return zones
    crowded = zones.crowded.copy()
    crowded[zones.at_and_above(large.nonzero()[0])] = True
    return replace(zones, crowded=crowded)


def share_out(task: Task, zones: Zones, optimal: Segments, stands: Bools) -> Zones:
    """Zones without crowds, for the devices that have to be planned again.

    `optimal` holds the standing schedules, and for the other devices the optimum's.
    """
    rows = zones.rows[zones.crowded[zones.top[zones.zone[zones.rows]]]]
    energy = float(optimal.energy_kwh().sum())
    grid, left, unusable = _room_left(task, zones, optimal, rows[stands[rows]], energy)
    if (
        min(room.min() for room in left.values()) < -_ROUNDING_KW
        or unusable > _MOST_UNUSABLE * energy
    ):
        grid, left, _ = _room_left(task, zones, optimal, rows[:0], energy)
    else:
        rows = rows[~stands[rows]]
    group, home = _groups(zones, rows)
    shares = _shares(task, zones, optimal, group, home, grid, left)
    groups = _regrouped(zones, rows, group, _usable(task, zones, rows, group, home, grid, shares))
    moves = ~stands | (group >= 0)
    return replace(groups, rows=zones.rows[moves[zones.rows]])


def _is_below(zones: Zones, top: int) -> Bools:
    """For each zone, whether it is `top` or below it."""
    below: Bools = np.arange(len(zones.parent)) == top
    for zone in range(top + 1, len(below)):
        below[zone] = below[zones.parent[zone]]
    return below


def _room_left(
    task: Task, zones: Zones, optimal: Segments, standing: Ints, energy: float
) -> tuple[Floats, dict[int, Floats], float]:
    """A grid, each crowded zone's least room in its pieces, and the energy that this gives up."""
    exact, grid = {}, task.edges
    for zone in zones.crowded.nonzero()[0].tolist():
        rows = np.full(len(optimal), -1)
        rows[standing] = np.where(_is_below(zones, zone)[zones.zone[standing]], standing, -1)
        load = gathered([Piece(rows, optimal)], len(rows)).total()
        room = summed((zones.room[zone], negated(load)))
        assert isinstance(room, Steps)
        exact[zone] = room
        grid = np.union1d(grid, _best_steps(room, task.edges, _WORTH_A_STEP * energy))
    left, unusable = {}, 0.0
    for zone, room in exact.items():
        times = union_of(grid, room.start_h[(room.start_h > 0) & (room.start_h < grid[-1])])
        left[zone] = np.minimum.reduceat(room.at(times[:-1]), times.searchsorted(grid[:-1]))
        limited = np.isfinite(left[zone])
        unusable += float(
            (room.means(grid)[limited] - left[zone][limited]) @ np.diff(grid)[limited]
        )
    return grid, left, unusable


def _best_steps(room: Steps, edges: Floats, worth_kwh: float) -> list[float]:
    """Times that cut the slots so that the least room of each piece holds much more energy."""
    times = union_of(edges, room.start_h[(room.start_h > 0) & (room.start_h < edges[-1])])
    values, bounds = np.minimum(room.at(times[:-1]), 1e15), times.searchsorted(edges).tolist()

    def best_cut(first: int, stop: int) -> tuple[float, int, int, int]:
        before = np.minimum.accumulate(values[first : stop - 1])
        after = np.minimum.accumulate(values[stop - 1 : first : -1])[::-1]
        least, cuts = min(before[0], after[0]), times[first + 1 : stop]
        gain = (before - least) * (cuts - times[first]) + (after - least) * (times[stop] - cuts)
        return float(gain.max()), first, first + 1 + int(gain.argmax()), stop

    pieces = [best_cut(a, b) for a, b in pairwise(bounds) if b - a > 1]
    steps: list[float] = []
    while pieces and len(steps) < _MOST_STEPS and (best := max(pieces))[0] > worth_kwh:
        pieces.remove(best)
        _, first, cut, stop = best
        steps.append(times[cut])
        pieces += [best_cut(a, b) for a, b in ((first, cut), (cut, stop)) if b - a > 1]
    return steps


def _groups(zones: Zones, rows: Ints) -> tuple[Ints, Ints]:
    """Each device's group or -1, and the crowded zone of each group.

    Devices and whole circuits are dealt out in order of departure, so all groups are alike.
    """
    circuit, windows = zones.circuit[zones.zone[rows]], zones.windows
    home = np.where(circuit > 0, zones.parent[circuit], zones.zone[rows])
    departure = windows.end_h[windows.offsets[rows + 1] - 1]
    group, homes = np.full(len(zones.zone), -1), np.zeros(0, np.int64)
    for zone in np.unique(home):
        own = (home == zone).nonzero()[0]
        own = own[np.lexsort((departure[own], circuit[own]))]
        unit = ((circuit[own] == 0) | (np.diff(circuit[own], prepend=-1) > 0)).cumsum() - 1
        count = min(max(len(own) // DEVICES_PER_GROUP, 1), unit[-1] + 1)
        group[rows[own]] = len(homes) + unit % count
        homes = np.append(homes, np.full(count, zone))
    return group, homes


def _shares(
    task: Task,
    zones: Zones,
    optimal: Segments,
    group: Ints,
    home: Ints,
    grid: Floats,
    left: dict[int, Floats],
) -> Floats:
    """(groups, pieces) kW: the optimal load, scaled down to fit or with a part of the spare."""
    slot = task.edges.searchsorted(grid[:-1], side="right") - 1
    load = (slot_energy(optimal, task.edges, group, len(home)) / task.hours)[:, slot]
    reach = slot_energy(zones.windows, grid, group, len(home))
    scale, extra = np.ones_like(load), np.full_like(load, np.inf)
    for zone, room in left.items():
        below, room = _is_below(zones, zone)[home], np.clip(room, 0.0, 1e15)
        total = load[below].sum(axis=0)
        scale[below] = np.minimum(scale[below], room / np.maximum(total, 1e-300))
        part = reach[below] / np.maximum(reach[below].sum(axis=0), 1e-300)
        extra[below] = np.minimum(extra[below], part * np.maximum(room - total, 0.0))
    shares: Floats = load * scale + extra
    return shares


def _usable(
    task: Task, zones: Zones, rows: Ints, group: Ints, home: Ints, grid: Floats, shares: Floats
) -> list[Level]:
    """Each group's room. What on/off devices cannot use of a share goes to the next group."""
    minimum, rated = np.full(len(home), np.inf), np.zeros(len(home))
    np.minimum.at(minimum, group[rows], task.minimum_kw[rows])
    np.maximum.at(rated, group[rows], zones.rated[rows])
    rooms: list[Level] = []
    for index, share in enumerate(shares):
        room = attainable(Steps(grid[:-1], share), minimum[index], rated[index])
        assert isinstance(room, Steps)
        if index + 1 < len(home) and home[index + 1] == home[index]:
            shares[index + 1] += share - room.value
        rooms.append(room)
    return rooms


def _regrouped(zones: Zones, rows: Ints, group: Ints, rooms: list[Level]) -> Zones:
    """The groups become the first zones, and take the place of the crowded ones."""
    shift, old = len(rooms), zones.zone[rows]
    circuit = zones.circuit[old]
    parent = np.where(zones.parent > 0, zones.parent + shift, 0)
    parent[circuit] = group[rows] + 1
    zone = np.where(zones.zone > 0, zones.zone + shift, 0)
    zone[rows] = np.where(circuit > 0, old + shift, group[rows] + 1)
    return replace(
        zones,
        parent=np.concatenate(([-1], np.zeros(shift, np.int64), parent[1:])),
        room=[np.inf, *rooms, *zones.room[1:]],
        crowded=np.zeros(shift + len(parent), np.bool_),
        limits_the_fleet=False,
        zone=zone,
    )

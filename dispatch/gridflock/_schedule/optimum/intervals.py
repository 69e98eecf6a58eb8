"""Cutting each zone's time into intervals, finely enough that a mean says what every instant does.

The intervals of zone 0 are the slots. Every other zone cuts the intervals of its parent, where it
has devices, at each arrival, departure and step of a room in or below it, but only while its limit
can bind. In such an interval nothing changes, so constant powers that respect its energy respect
its limit. A crowded zone, for which that would be too many intervals, is not cut at all.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.compiled import entry, inlined
from gridflock._schedule.model.order import order_of
from gridflock._schedule.model.segments import select_rows, sum_by
from gridflock._schedule.model.steps import Steps
from gridflock._schedule.optimum.network import NOISE_KW, first_above
from gridflock._schedule.optimum.zones import Zones

# A cut adds one arc for each device present. A zone is crowded if its cuts would add more arcs per
# device than both of these allow.
ARCS_FOR_THE_FLEET = 4_000_000
ARCS_PER_DEVICE = 160


class Intervals(NamedTuple):
    start: Floats
    end: Floats
    zone: Ints
    parent: Ints
    slot: Ints
    capacity: Floats
    room: Floats
    """The zone's least room while its limit can bind."""
    ceiling: Floats


class _Moments(NamedTuple):
    """Sorted by zone and time. Each field describes the time until the zone's next moment."""

    zone: Ints
    time: Floats
    staying: Floats
    usable: Floats
    binds: Bools
    may_cut: Bools


def with_crowds(zones: Zones) -> Zones:
    """The same zones, with the crowded ones and all above them marked."""
    allowed = max(ARCS_FOR_THE_FLEET / max(len(zones.rows), 1), ARCS_PER_DEVICE)
    if len(zones.parent) == 1:
        return zones
    home, offsets = zones.zone[zones.rows], zones.windows.offsets
    devices = np.bincount(home, minlength=len(zones.parent)).astype(np.float64)
    cuts = sum_by(home, 2.0 * (offsets[zones.rows + 1] - offsets[zones.rows]), len(devices))
    cuts += [len(room.value) if isinstance(room, Steps) else 0 for room in zones.room]
    for child in (zones.parent > 0).nonzero()[0][::-1].tolist():
        devices[zones.parent[child]] += devices[child]
        cuts[zones.parent[child]] += cuts[child]
    if cuts[1:].max() <= allowed:
        return zones
    moments = _moments(zones, zones.rows)
    arcs = moments.staying * (moments.binds | np.append(False, moments.binds[:-1]))
    too_many = sum_by(moments.zone, arcs, len(devices)) > devices * allowed
    crowded = np.zeros(len(devices), np.bool_)
    crowded[zones.at_and_above(too_many.nonzero()[0])] = True
    return replace(zones, crowded=crowded)


def cut(zones: Zones, rows: Ints, edges: Floats) -> tuple[Intervals, Ints]:
    """The intervals for these devices, and where each zone's begin."""
    slots, first = len(edges) - 1, np.zeros(len(zones.parent) + 1, np.int64)
    first[1:] = slots
    if not zones.zone[rows].any():
        return _with_slots(edges, slots), first
    moments = _moments(zones, rows)
    size = slots + len(moments.time) + min(slots, 128) * (np.diff(moments.zone) > 0).sum() + slots
    while not _cut_zones(moments, zones.parent, intervals := _with_slots(edges, size), first):
        size *= 4
    return Intervals._make(column[: first[-1]] for column in intervals), first


def _with_slots(edges: Floats, size: int) -> Intervals:
    slots = len(edges) - 1
    start, end, capacity, room, ceiling = np.empty((5, size))
    zone, parent, slot = np.empty((3, size), np.int64)
    start[:slots], end[:slots] = edges[:-1], edges[1:]
    zone[:slots], parent[:slots], slot[:slots] = 0, -1, np.arange(slots)
    capacity[:slots] = room[:slots] = ceiling[:slots] = np.inf
    return Intervals(start, end, zone, parent, slot, capacity, room, ceiling)


def _moments(zones: Zones, rows: Ints) -> _Moments:
    windows, (offsets, window) = zones.windows, select_rows(zones.windows.offsets, rows)
    step_zone, step_time, step_room = zones.room_steps(zones.at_and_above(zones.zone[rows]))
    steps, rated = len(step_zone), windows.power_kw[window]
    opens, closes = np.zeros((2, len(window)))
    opens[offsets[:-1]], closes[offsets[1:] - 1] = 1.0, -1.0
    window_zone, none = zones.zone[rows].repeat(offsets[1:] - offsets[:-1]), np.zeros(steps)
    time = np.concatenate((step_time, windows.start_h[window], windows.end_h[window]))
    power = np.concatenate((none, rated, -rated))
    stays = np.concatenate((none, opens, closes))
    home = np.concatenate((step_zone, window_zone, window_zone))
    zone, event = _in_every_ancestor(home, zones.parent, time)

    own_step = (event < steps) & (home[event] == zone)
    latest_step = np.maximum.accumulate(np.where(own_step, np.arange(len(event)), 0))
    time = time[event]
    last = np.append((time[1:] != time[:-1]) | (zone[1:] != zone[:-1]), True).nonzero()[0]
    room, zone, time = step_room[event[latest_step[last]]], zone[last], time[last]
    staying = stays[event].cumsum()[last]
    present = power[event].cumsum(dtype=np.longdouble)[last].astype(np.float64)
    binds = (present > room + NOISE_KW) & (staying > 0)
    return _Moments(zone, time, staying, np.minimum(room, present), binds, ~zones.crowded[zone])


def _in_every_ancestor(home: Ints, parent: Ints, time: Floats) -> tuple[Ints, Ints]:
    """Each event once for its own zone and each limited one above, sorted by zone and time."""
    by_time = order_of(time)
    zone, rank, keys = home[by_time], np.arange(len(time)), []
    while (limited := zone > 0).any():
        zone, rank = zone[limited], rank[limited]
        keys.append(zone * len(time) + rank)
        zone = parent[zone]
    zone, rank = np.divmod(np.sort(np.concatenate(keys)), len(time))
    return zone, by_time[rank]


@entry
def _cut_zones(moments: _Moments, zone_parent: Ints, intervals: Intervals, first: Ints) -> bool:
    """Append each zone's intervals and note where they end. False if `intervals` is too short."""
    count, moment = first[1], 0
    for zone in range(1, len(zone_parent)):
        above, above_stop = first[zone_parent[zone]], first[zone_parent[zone] + 1]
        while moment < len(moments.zone) and moments.zone[moment] == zone:
            now = moments.time[moment]
            while moments.staying[moment] > 0 and now < moments.time[moment + 1]:
                if intervals.end[above] <= now:
                    above = first_above(intervals.end, above + 1, above_stop, now)
                until = min(moments.time[moment + 1], intervals.end[above])
                if count == len(intervals.start):
                    return False
                count += _append(intervals, count, first[zone], above, moments, moment, now, until)
                now = until
            moment += 1
        first[zone + 1] = count
        for interval in range(first[zone], count):
            intervals.ceiling[interval] = min(
                intervals.ceiling[interval], intervals.ceiling[intervals.parent[interval]]
            )
            if intervals.room[interval] == np.inf:
                intervals.capacity[interval] = np.inf
    return True


@inlined
def _append(
    intervals: Intervals,
    count: int,
    zone_first: int,
    above: int,
    moments: _Moments,
    moment: int,
    now: float,
    until: float,
) -> int:
    """Add a stretch in which nothing changes to the last interval, or a new one (returning 1)."""
    binds, usable, interval = moments.binds[moment], moments.usable[moment], count - 1
    joins = count > zone_first and intervals.parent[interval] == above
    if joins and (binds or intervals.room[interval] < np.inf):
        joins = not moments.may_cut[moment]
    if not joins:
        interval = count
        intervals.start[interval], intervals.zone[interval] = now, moments.zone[moment]
        intervals.parent[interval], intervals.slot[interval] = above, intervals.slot[above]
        intervals.capacity[interval], intervals.room[interval], intervals.ceiling[interval] = (
            0.0,
            np.inf,
            0.0,
        )
    intervals.end[interval] = until
    intervals.capacity[interval] += usable * (until - now)
    intervals.room[interval] = min(intervals.room[interval], usable if binds else np.inf)
    intervals.ceiling[interval] = max(intervals.ceiling[interval], usable if binds else np.inf)
    return 0 if joins else 1

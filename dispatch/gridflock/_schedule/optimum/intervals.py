"""Cutting each zone's time into intervals, finely enough that a mean says what every instant does.

The intervals of zone 0 are the slots. Every other zone cuts the intervals of its parent, where it
has devices, at each arrival, departure and step of a room in or below it, but only while its limit
can bind. In such an interval nothing changes, so constant powers that respect its energy respect
its limit. A crowded zone, for which that would be too many intervals, leaves cuts out and has
*coarse* intervals.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.compiled import entry, inlined
from gridflock._schedule.model.segments import sum_by
from gridflock._schedule.optimum.network import NOISE_KW, first_above
from gridflock._schedule.optimum.zones import Zones, room_steps

# A cut adds one arc for each device present. A zone is crowded if its cuts would add more arcs per
# device than both of the first two numbers allow. It then gets the first and the third.
ARCS_FOR_THE_FLEET = 4_000_000
ARCS_PER_DEVICE = 160
ARCS_PER_CROWDED_DEVICE = 16


class Intervals(NamedTuple):
    start: Floats
    end: Floats
    zone: Ints
    parent: Ints
    slot: Ints
    capacity: Floats
    """The energy that fits; infinite if the zone's limit cannot bind in the interval."""
    room: Floats
    """The zone's least room while its limit can bind."""
    ceiling: Floats
    """No device below the interval can ever draw more than this in it."""
    coarse: Bools


class _Moments(NamedTuple):
    """Sorted by zone and time. Each field describes the time until the zone's next moment."""

    zone: Ints
    time: Floats
    staying: Floats
    usable: Floats
    binds: Bools
    may_cut: Bools


def cut(zones: Zones, edges: Floats, tight: Bools) -> tuple[Intervals, Ints]:
    """The intervals, and where each zone's begin. Crowded zones are cut only in `tight` slots."""
    slots, first = len(edges) - 1, np.zeros(len(zones.parent) + 1, np.int64)
    first[1:] = slots
    if len(zones.parent) == 1:
        return _with_slots(edges, slots), first
    moments = _moments(zones, edges, tight)
    size = slots + len(moments.time) + min(slots, 128) * len(zones.parent)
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
    return Intervals(
        start, end, zone, parent, slot, capacity, room, ceiling, np.zeros(size, np.bool_)
    )


def _moments(zones: Zones, edges: Floats, tight: Bools) -> _Moments:
    windows, (step_zone, step_time, step_room) = zones.windows, room_steps(zones)
    count, steps = len(windows.start_h), len(step_zone)
    index = np.arange(count)
    opens = index == windows.offsets[windows.device]
    closes = index == windows.offsets[windows.device + 1] - 1
    window_zone, none = zones.zone[windows.device], np.zeros(steps)
    time = np.concatenate((step_time, windows.start_h, windows.end_h))
    power = np.concatenate((none, windows.power_kw, -windows.power_kw))
    stays = np.concatenate((none, opens, -1.0 * closes))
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
    devices = np.bincount(zones.zone, minlength=len(zones.parent)).astype(np.float64)
    for child in range(len(devices) - 1, 0, -1):
        devices[zones.parent[child]] += devices[child]
    arcs = staying * (binds | np.append(False, binds[:-1]))
    may_cut = _affordable(zone, time, arcs, devices, edges, tight)
    return _Moments(zone, time, staying, np.minimum(room, present), binds, may_cut)


def _in_every_ancestor(home: Ints, parent: Ints, time: Floats) -> tuple[Ints, Ints]:
    """Each event once for its own zone and each limited one above, sorted by zone and time."""
    by_time = time.argsort()
    zone, rank, keys = home[by_time], np.arange(len(time)), []
    while (limited := zone > 0).any():
        zone, rank = zone[limited], rank[limited]
        keys.append(zone * len(time) + rank)
        zone = parent[zone]
    zone, rank = np.divmod(np.sort(np.concatenate(keys)), len(time))
    return zone, by_time[rank]


def _affordable(
    zone: Ints, time: Floats, arcs: Floats, devices: Floats, edges: Floats, tight: Bools
) -> Bools:
    """Which moments may cut: all, or in a crowded zone an even choice of those in tight slots."""
    share = ARCS_FOR_THE_FLEET / devices[0]
    crowded = sum_by(zone, arcs, len(devices)) > devices * max(share, ARCS_PER_DEVICE)
    if not crowded.any():
        return np.ones(len(zone), np.bool_)
    inside = edges[1:-1].searchsorted(time, side="right")
    wanted = tight[inside] & (arcs > 0) & (time != edges[inside])
    allowed = devices * max(share, ARCS_PER_CROWDED_DEVICE)
    rate = np.minimum(1.0, allowed / np.maximum(sum_by(zone, arcs * wanted, len(devices)), 1.0))
    credit = np.floor((rate[zone] * wanted).cumsum() + 0.5)
    may_cut: Bools = ~crowded[zone] | (np.diff(credit, prepend=0.0) > 0)
    return may_cut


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
                intervals.capacity[interval], intervals.coarse[interval] = np.inf, False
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
    intervals.end[interval], intervals.coarse[interval] = until, joins
    intervals.capacity[interval] += usable * (until - now)
    intervals.room[interval] = min(intervals.room[interval], usable if binds else np.inf)
    intervals.ceiling[interval] = max(intervals.ceiling[interval], usable if binds else np.inf)
    return 0 if joins else 1

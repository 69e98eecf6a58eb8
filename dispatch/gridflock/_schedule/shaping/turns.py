"""Taking turns within a limited interval, so that devices below their minimum run part-time.

The interval and all below it share one span of time, which is cut into a few *bins*. A ledger holds
the room that each zone has left in each bin, so what comes out respects every limit. Energy that
finds no turn is taken off the flow, and the interval's capacity is lowered to match.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.compiled import entry, inlined
from gridflock._schedule.model.order import order_of
from gridflock._schedule.optimum.network import (
    GIVES,
    NOISE_KW,
    TAKES,
    Members,
    Network,
    below_minimum,
    draw,
    ends_the_interval,
    is_on,
)

_BINS = 32
_STAGES = 6
_FIRST_TO_YIELD = 4
DUST_KWH = 1e-8
"""Not worth a start."""

# Ways to share an interval, from the calmest to the one that packs best.
_ALONGSIDE = 0  # The weak run at their minimum, and nobody else notices.
_WEAK_IN_TURN = 1  # The weak run one after another, as fast as there is room for.
_YIELDING = 2  # The others go down towards their minimum meanwhile, and make up for it.
_ONE_JOINS = 3  # The weakest of the others takes turns with the weak.
_IN_TURN = 4  # Everyone runs as fast as there is room for, and then stops.
_SQUEEZING = 5  # Even those at full power yield, though they cannot make up for it here.


class _Scratch(NamedTuple):
    """Scratch for one interval. A *claim* is the energy of one device in it."""

    zone: Ints
    room: Floats
    ledger: Floats
    edge: Floats
    free: Floats
    interval: Ints
    claim_device: Ints
    claim_interval: Ints
    stage: Ints
    reserved: Floats
    lost: Floats
    turns: Floats
    """Rows of device, start, end and power."""
    used: Ints
    """How many there are of the things below."""


_INTERVALS, _CLAIMS, _USED_BINS, _TURNS = range(4)


def take_turns(net: Network, members: Members, zone: Ints, room: Floats, squeeze: bool) -> Floats:
    """Sorted rows of device, start, end and power, replacing constant power in their intervals.

    `zone` and `room` are those of each interval.
    """
    shared = np.zeros(len(net.start), np.bool_)
    _mark_shared(net, room < np.inf, shared)
    roots = shared.nonzero()[0]
    if not len(roots):
        return np.empty((0, 4))
    zones, devices = int(zone[-1]) + 1, len(net.rated)
    scratch = _Scratch(
        zone=zone,
        room=room,
        ledger=np.empty((zones, _BINS)),
        edge=np.empty(_BINS + 1),
        free=np.empty(_BINS),
        interval=np.empty(zones, np.int64),
        claim_device=np.empty(devices, np.int64),
        claim_interval=np.empty(devices, np.int64),
        stage=np.empty(devices, np.int64),
        reserved=np.empty(devices),
        lost=np.empty(devices),
        turns=np.empty((8 * len(roots) + 4096, 4)),
        used=np.zeros(4, np.int64),
    )
    last_way = _SQUEEZING if squeeze else _IN_TURN
    while len(roots := roots[_share_intervals(net, members, scratch, roots, last_way) :]):
        longer = np.empty((4 * len(scratch.turns), 4))
        longer[: scratch.used[_TURNS]] = scratch.turns[: scratch.used[_TURNS]]
        scratch = scratch._replace(turns=longer)
    turns = scratch.turns[: scratch.used[_TURNS]]
    by_time = order_of(turns[:, 1])
    return turns.take(by_time[order_of(turns[by_time, 0])], axis=0)


@entry
def _mark_shared(net: Network, limited: Bools, shared: Bools) -> None:
    """Mark the highest limited interval above each arc that is below its minimum."""
    for device in range(len(net.rated)):
        for interval in range(
            net.first[device], net.stop[device] if net.minimum[device] > 0 else 0
        ):
            partial = net.state[net.base[device] + interval] == GIVES | TAKES
            if partial and below_minimum(net, device, interval) > 0:
                top, above = -1, interval
                while above >= 0:
                    top, above = above if limited[above] else top, net.parent[above]
                if top >= 0:
                    shared[top] = True


@entry
def _share_intervals(
    net: Network, members: Members, scratch: _Scratch, roots: Ints, last_way: int
) -> int:
    """Returns how many roots were done before `scratch.turns` ran short."""
    for done, root in enumerate(roots):
        _collect(net, members, scratch, root)
        written = scratch.used[_TURNS]
        if written + scratch.used[_CLAIMS] * (_BINS + 1) > len(scratch.turns):
            return done
        best, least = _ALONGSIDE, np.inf
        for attempt in range(last_way + 2):
            if attempt > last_way == best:
                break
            way = attempt if attempt <= last_way else best
            scratch.used[_TURNS] = written
            lost = _share(net, scratch, way)
            if lost < least - DUST_KWH:
                best, least = way, lost
            if lost <= DUST_KWH:
                break
        _drop_lost_energy(net, scratch)
    return len(roots)


@inlined
def _collect(net: Network, members: Members, scratch: _Scratch, root: int) -> None:
    intervals, listed, claims, index = len(net.start), 1, 0, 0
    scratch.interval[0] = root
    while index < listed:
        interval = scratch.interval[index]
        index += 1
        for place in range(members.first[interval], members.stop[interval]):
            member = members.node[place]
            if member < intervals:
                scratch.interval[listed] = member
                listed += 1
            elif is_on(net, member - intervals, interval):
                scratch.claim_device[claims], scratch.claim_interval[claims] = (
                    member - intervals,
                    interval,
                )
                claims += 1
    scratch.used[_INTERVALS], scratch.used[_CLAIMS] = listed, claims


@inlined
def _share(net: Network, scratch: _Scratch, way: int) -> float:
    """Write the turns of one way to share the interval, and return the energy that it loses."""
    root, lost = scratch.interval[0], 0.0
    scratch.edge[0], scratch.edge[1], scratch.used[_USED_BINS] = net.start[root], net.end[root], 1
    hours = net.end[root] - net.start[root]
    for index in range(scratch.used[_INTERVALS]):
        scratch.ledger[scratch.zone[scratch.interval[index]], 0] = scratch.room[
            scratch.interval[index]
        ]
    joiner = _weakest_of_the_strong(net, scratch) if way == _ONE_JOINS else -1
    for claim in range(scratch.used[_CLAIMS]):
        device, interval = scratch.claim_device[claim], scratch.claim_interval[claim]
        power, minimum = net.drawn[net.base[device] + interval] / hours, net.minimum[device]
        if not net.state[net.base[device] + interval] & TAKES:
            part_time, steady = False, way != _SQUEEZING
        else:
            part_time = below_minimum(net, device, interval) > 0 or claim == joiner
            part_time |= way == _IN_TURN and minimum > 0
            steady = not part_time and way in (_ALONGSIDE, _WEAK_IN_TURN, _ONE_JOINS)
        scratch.stage[claim] = 0 if steady else _stage(net, device, interval, part_time, power)
        scratch.reserved[claim] = power if steady else 0.0 if part_time else minimum
        scratch.lost[claim] = 0.0
        _book(net, scratch, interval, 0, scratch.reserved[claim])
    for stage in range(1, _STAGES):
        for claim in range(np.uint64(scratch.used[_CLAIMS])):
            if scratch.stage[claim] == stage:
                device, interval = scratch.claim_device[claim], scratch.claim_interval[claim]
                if stage < _FIRST_TO_YIELD:
                    left = _run_part_time(net, scratch, device, interval, way)
                else:
                    left = _yield(net, scratch, device, interval, scratch.reserved[claim])
                scratch.lost[claim], lost = left, lost + left
    return lost


@inlined
def _weakest_of_the_strong(net: Network, scratch: _Scratch) -> int:
    """The least claim of those that reach their minimum, or -1."""
    weakest, least = -1, np.inf
    for claim in range(scratch.used[_CLAIMS]):
        device, interval = scratch.claim_device[claim], scratch.claim_interval[claim]
        energy = net.drawn[net.base[device] + interval]
        if energy < least and below_minimum(net, device, interval) == 0:
            weakest, least = claim, energy
    return weakest


@inlined
def _stage(net: Network, device: int, interval: int, part_time: bool, power: float) -> int:
    """Who books when. Stage 0 is for steady power; those with the least choice follow."""
    if not part_time:
        return _FIRST_TO_YIELD + int(power < net.rated[device] / 2)
    if is_on(net, device, interval - 1):
        return 1
    return 2 if is_on(net, device, interval + 1) else 3


@inlined
def _book(net: Network, scratch: _Scratch, interval: int, bin_: int, power: float) -> None:
    while interval >= scratch.interval[0]:
        scratch.ledger[scratch.zone[interval], bin_] -= power
        interval = net.parent[interval]


@inlined
def _look_up_room(net: Network, scratch: _Scratch, interval: int) -> None:
    """Set `free` to the room that the interval and all above it have left in each bin."""
    for bin_ in range(scratch.used[_USED_BINS]):
        scratch.free[bin_] = np.inf
    while interval >= scratch.interval[0]:
        for bin_ in range(scratch.used[_USED_BINS]):
            scratch.free[bin_] = min(
                scratch.free[bin_], scratch.ledger[scratch.zone[interval], bin_]
            )
        interval = net.parent[interval]


@inlined
def _write(scratch: _Scratch, device: int, start: float, end: float, power: float) -> None:
    row = scratch.used[_TURNS]
    last = scratch.turns[max(row - 1, 0)]
    if (
        row
        and last[0] == device
        and last[2] == start
        and last[3] == power
        and start > scratch.edge[0]
    ):
        last[2] = end
        return
    scratch.turns[row, 0], scratch.turns[row, 1] = device, start
    scratch.turns[row, 2], scratch.turns[row, 3] = end, power
    scratch.used[_TURNS] += 1


@inlined
def _run_part_time(net: Network, scratch: _Scratch, device: int, interval: int, way: int) -> float:
    """Give the device turns, next to its other runs where it can. Returns the energy left over."""
    energy, minimum = net.drawn[net.base[device] + interval], net.minimum[device]
    late = ends_the_interval(net, device, interval)
    hurried = way in (_WEAK_IN_TURN, _ONE_JOINS, _IN_TURN)
    attached = way == _ALONGSIDE and (late or is_on(net, device, interval - 1))
    _look_up_room(net, scratch, interval)
    # Even a device that gets no turn needs a row, or it would be given constant power.
    _write(scratch, device, net.start[interval], net.start[interval], 0.0)
    while energy > DUST_KWH:
        bins, best, most = scratch.used[_USED_BINS], -1, minimum - 2 * NOISE_KW
        for index in range(bins):
            bin_ = bins - 1 - index if late else index
            if scratch.free[bin_] > most + NOISE_KW and not (attached and best >= 0):
                best, most = bin_, scratch.free[bin_]
        if best < 0:
            break
        power = max(minimum, min(most, net.rated[device])) if hurried else minimum
        if NOISE_KW < most - power < minimum <= most - minimum:
            power = most - minimum
        start, end = scratch.edge[best], scratch.edge[best + 1]
        scratch.free[best] = -np.inf
        if power * (end - start) > energy + DUST_KWH:
            start, end = (end - energy / power, end) if late else (start, start + energy / power)
            if bins < _BINS:
                _split(scratch, best, start if late else end)
                best += late
            energy = 0.0
        energy -= power * (end - start)
        _book(net, scratch, interval, best, power)
        _write(scratch, device, start, end, power)
    return float(energy) if energy > DUST_KWH else 0.0


@inlined
def _split(scratch: _Scratch, bin_: int, time: float) -> None:
    for later in range(scratch.used[_USED_BINS], bin_, -1):
        scratch.edge[later + 1] = scratch.edge[later]
        for index in range(scratch.used[_INTERVALS]):
            zone = scratch.zone[scratch.interval[index]]
            scratch.ledger[zone, later] = scratch.ledger[zone, later - 1]
    scratch.edge[bin_ + 1] = time
    scratch.used[_USED_BINS] += 1


@inlined
def _yield(net: Network, scratch: _Scratch, device: int, interval: int, reserved: float) -> float:
    """Run as evenly as the room allows, and never below `reserved`. Returns what is left over."""
    energy, bins = net.drawn[net.base[device] + interval], scratch.used[_USED_BINS]
    _look_up_room(net, scratch, interval)
    level = energy / (scratch.edge[bins] - scratch.edge[0])
    for _ in range(bins):
        left, open_hours = energy, 0.0
        for bin_ in range(bins):
            hours, most = scratch.edge[bin_ + 1] - scratch.edge[bin_], reserved + scratch.free[bin_]
            left -= hours * min(level, most)
            open_hours += hours * (most > level)
        if left <= DUST_KWH * 1e-3 or open_hours == 0:
            break
        level = min(level + left / open_hours, net.rated[device])
    for bin_ in range(bins):
        power = max(reserved, min(level, reserved + scratch.free[bin_]))
        energy -= power * (scratch.edge[bin_ + 1] - scratch.edge[bin_])
        _book(net, scratch, interval, bin_, power - reserved)
        _write(scratch, device, scratch.edge[bin_], scratch.edge[bin_ + 1], power)
    return float(energy) if energy > DUST_KWH else 0.0


@inlined
def _drop_lost_energy(net: Network, scratch: _Scratch) -> None:
    """Take lost energy off the flow, and close the fullest interval above it to more."""
    for claim in range(scratch.used[_CLAIMS]):
        if scratch.lost[claim] > 0:
            interval = fullest = scratch.claim_interval[claim]
            draw(net, scratch.claim_device[claim], interval, -scratch.lost[claim])
            least = np.inf
            while interval >= scratch.interval[0]:
                spare = (
                    scratch.room[interval] * (net.end[interval] - net.start[interval])
                    - net.flow[interval]
                )
                if spare < least:
                    fullest, least = interval, spare
                interval = net.parent[interval]
            net.capacity[fullest] = max(net.flow[fullest], 0.0)

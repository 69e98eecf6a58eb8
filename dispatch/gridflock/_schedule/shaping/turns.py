"""Taking turns within a limited interval, so that devices below their minimum run part-time.

Energy that finds no turn is taken off the flow, and the interval is *closed*: its capacity is
lowered to match. Room that the turns leave in a closed interval goes to short devices that fit it.
"""

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.compiled import entry, inlined, part
from gridflock._schedule.model.order import order_of
from gridflock._schedule.optimum.flow import Flow
from gridflock._schedule.optimum.network import (
    GIVES,
    NOISE_KW,
    TAKES,
    Members,
    Network,
    adjoins_a_run,
    arc_spare,
    below_minimum,
    draw,
    is_on,
)
from gridflock._schedule.shaping.ledger import (
    BINS,
    CLAIMS,
    DUST_KWH,
    INTERVALS,
    TURNS,
    USED_BINS,
    Scratch,
    book,
    look_up_room,
    run_part_time,
    run_yielding,
)

_STAGES = 6
_FIRST_TO_YIELD = 4
_WORTH_A_TURN_KWH = 2e-3
_GOING_ON = 0.25
"""A shortfall counts for this share more where meeting it takes no new start."""

# Ways to share an interval, from the calmest to the one that packs best.
_ALONGSIDE = 0  # The weak run at their minimum, and nobody else notices.
_WEAK_IN_TURN = 1  # The weak run one after another, as fast as there is room for.
_YIELDING = 2  # The others go down towards their minimum meanwhile, and make up for it.
_ONE_JOINS = 3  # The weakest of the others takes turns with the weak.
_IN_TURN = 4  # Everyone runs as fast as there is room for, and then stops.
_SQUEEZING = 5  # Even those at full power yield, though they cannot make up for it here.


def take_turns(flow: Flow, members: Members, squeeze: bool) -> Floats:
    """Sorted rows of device, start, end and power, replacing constant power in their intervals."""
    net, zone, room = flow.net, flow.zone, flow.room
    shared, closed = (
        np.zeros(len(net.start), np.bool_),
        net.capacity < flow.capacity - _WORTH_A_TURN_KWH,
    )
    _mark_shared(net, room < np.inf, closed, shared)
    roots = shared.nonzero()[0]
    if not len(roots):
        return np.empty((0, 4))
    zones, devices = int(zone[-1]) + 1, len(net.rated)
    scratch = Scratch(
        zone=zone,
        room=room,
        priority=flow.shortfalls.rank,
        closed=closed,
        denied=net.short > _WORTH_A_TURN_KWH,
        ledger=np.empty((zones, BINS)),
        edge=np.empty(BINS + 1),
        free=np.empty(BINS),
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
        longer[: scratch.used[TURNS]] = scratch.turns[: scratch.used[TURNS]]
        scratch = scratch._replace(turns=longer)
    turns = scratch.turns[: scratch.used[TURNS]]
    by_time = order_of(turns[:, 1])
    return turns.take(by_time[order_of(turns[by_time, 0])], axis=0)


@entry
def _mark_shared(net: Network, limited: Bools, closed: Bools, shared: Bools) -> None:
    """Mark the highest limited interval above each closed one, and each arc below its minimum."""
    for interval in range(len(closed)):
        if closed[interval]:
            _mark_top(net, limited, interval, shared)
    for device in range(len(net.rated)):
        for interval in range(
            net.first[device], net.stop[device] if net.minimum[device] > 0 else 0
        ):
            partial = net.state[net.base[device] + interval] == GIVES | TAKES
            if partial and below_minimum(net, device, interval) > 0:
                _mark_top(net, limited, interval, shared)


@inlined
def _mark_top(net: Network, limited: Bools, interval: int, marked: Bools) -> None:
    top = -1
    while interval >= 0:
        top, interval = interval if limited[interval] else top, net.parent[interval]
    if top >= 0:
        marked[top] = True


@entry
def _share_intervals(
    net: Network, members: Members, scratch: Scratch, roots: Ints, last_way: int
) -> int:
    """Returns how many roots were done before `scratch.turns` ran short."""
    for done, root in enumerate(roots):
        _collect(net, members, scratch, root)
        written = scratch.used[TURNS]
        if written + (scratch.used[CLAIMS] + BINS) * (BINS + 1) > len(scratch.turns):
            return done
        best, least = _ALONGSIDE, np.inf
        for attempt in range(last_way + 2):
            if attempt > last_way == best:
                break
            way = attempt if attempt <= last_way else best
            scratch.used[TURNS] = written
            lost = _share(net, scratch, way)
            if lost < least - DUST_KWH:
                best, least = way, lost
            if lost <= DUST_KWH:
                break
        _drop_lost_energy(net, scratch)
        _offer_rest(net, members, scratch)
    return len(roots)


@inlined
def _collect(net: Network, members: Members, scratch: Scratch, root: int) -> None:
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
    scratch.used[INTERVALS], scratch.used[CLAIMS] = listed, claims


@inlined
def _share(net: Network, scratch: Scratch, way: int) -> float:
    """Write the turns of one way to share the interval, and return the energy that it loses."""
    root, lost = scratch.interval[0], 0.0
    scratch.edge[0], scratch.edge[1], scratch.used[USED_BINS] = net.start[root], net.end[root], 1
    hours = net.end[root] - net.start[root]
    for index in range(scratch.used[INTERVALS]):
        scratch.ledger[scratch.zone[scratch.interval[index]], 0] = scratch.room[
            scratch.interval[index]
        ]
    hurried, attached = way in (_WEAK_IN_TURN, _ONE_JOINS, _IN_TURN), way == _ALONGSIDE
    joiner = _weakest_of_the_strong(net, scratch) if way == _ONE_JOINS else -1
    for claim in range(scratch.used[CLAIMS]):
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
        book(net, scratch, interval, 0, scratch.reserved[claim])
    for stage in range(1, _STAGES):
        for claim in range(np.uint64(scratch.used[CLAIMS])):
            if scratch.stage[claim] == stage:
                device, interval = scratch.claim_device[claim], scratch.claim_interval[claim]
                if stage < _FIRST_TO_YIELD:
                    left = run_part_time(net, scratch, device, interval, hurried, attached)
                else:
                    left = run_yielding(net, scratch, device, interval, scratch.reserved[claim])
                scratch.lost[claim], lost = left, lost + left
    return lost


@inlined
def _weakest_of_the_strong(net: Network, scratch: Scratch) -> int:
    """The least claim of those that reach their minimum, or -1."""
    weakest, least = -1, np.inf
    for claim in range(scratch.used[CLAIMS]):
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
def _drop_lost_energy(net: Network, scratch: Scratch) -> None:
    """Take lost energy off the flow, and close the fullest interval above it to more."""
    for claim in range(scratch.used[CLAIMS]):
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
            net.capacity[fullest], scratch.closed[fullest] = max(net.flow[fullest], 0.0), True


@part
def _offer_rest(net: Network, members: Members, scratch: Scratch) -> None:
    """The flow cannot see room that only a smaller device fits, such as beside an on/off one."""
    closed = False
    for index in range(scratch.used[INTERVALS]):
        closed |= scratch.closed[scratch.interval[index]]
    for _ in range(BINS if closed else 0):
        device, interval = _neediest(net, members, scratch)
        if device < 0:
            break
        draw(net, device, interval, min(net.short[device], arc_spare(net, device, interval)))
        draw(net, device, interval, -run_part_time(net, scratch, device, interval, True, False))
        while interval >= 0:
            net.capacity[interval] = max(net.capacity[interval], net.flow[interval])
            interval = net.parent[interval]


@inlined
def _neediest(net: Network, members: Members, scratch: Scratch) -> tuple[int, int]:
    """Of the short devices that are off and would fit, the first in line, and its interval."""
    found, best = (-1, -1), (-1, 0.0)
    for index in range(scratch.used[INTERVALS]):
        interval, free = scratch.interval[index], 0.0
        look_up_room(net, scratch, interval)
        for bin_ in range(scratch.used[USED_BINS]):
            if (scratch.edge[bin_ + 1] - scratch.edge[bin_]) * scratch.free[
                bin_
            ] > _WORTH_A_TURN_KWH:
                free = max(free, scratch.free[bin_])
        for place in range(members.first[interval], members.stop[interval] if free else 0):
            device = members.node[place] - len(net.start)
            if (
                device < 0
                or not scratch.denied[device]
                or net.state[net.base[device] + interval] != TAKES
            ):
                continue
            if net.short[device] > _WORTH_A_TURN_KWH and net.minimum[device] <= free + NOISE_KW / 2:
                rank = scratch.priority[device]
                need = net.short[device] * (1 + _GOING_ON * adjoins_a_run(net, device, interval))
                if rank > best[0] or (rank == best[0] and need > best[1]):
                    found, best = (device, interval), (rank, need)
    return found

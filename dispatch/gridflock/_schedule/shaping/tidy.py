"""Fewer starts for the same energy in every slot, so for exactly the same objective."""

from gridflock._kernel import Bools, Ints
from gridflock._schedule.model.compiled import entry, inlined, part
from gridflock._schedule.optimum.network import (
    GIVES,
    NOISE_KWH,
    NOISE_SHARE,
    TAKES,
    Members,
    Network,
    adjoins_a_run,
    arc_capacity,
    arc_spare,
    below_minimum,
    change_arc,
    draw,
    headroom,
    is_on,
    presence,
)

# How many partners a device tries in vain before it gives up; this keeps the work linear.
_TRIES = 6
_NEIGHBOURS = 64
# A start this near is avoided even at the price of changing schedules that were not disturbed.
_SOON_SLOTS = 2


@entry
def even_out(net: Network, disturbed: Bools) -> None:
    """Give a device one power in all its intervals of a slot, where the limits allow."""
    for device in range(len(net.rated)):
        stop = net.first[device]
        while stop < net.stop[device] and disturbed[device]:
            first, states = stop, 0
            while stop < net.stop[device] and net.slot[stop] == net.slot[first]:
                states |= net.state[net.base[device] + stop]
                stop += 1
            settled = net.settled[device] and net.slot[first] == 0
            if stop - first > 1 and states == GIVES | TAKES and not settled:
                _even_out_slot(net, device, first, stop)


@part
def _even_out_slot(net: Network, device: int, first: int, stop: int) -> None:
    energy, capacity, base = 0.0, 0.0, net.base[device]
    for interval in range(first, stop):
        energy += net.drawn[base + interval]
        capacity += arc_capacity(net, device, interval)
    share = energy / capacity
    for interval in range(first, stop):
        most = arc_capacity(net, device, interval)
        if share * most - net.drawn[base + interval] > headroom(net, interval) + NOISE_SHARE * most:
            return
    for interval in range(first, stop):
        draw(
            net,
            device,
            interval,
            share * arc_capacity(net, device, interval) - net.drawn[base + interval],
        )


@entry
def hand_over(
    net: Network, members: Members, disturbed: Bools, finish: Ints, takers: Ints, starters: Ints
) -> None:
    """Sweep each zone's time. A device that is on goes on, in place of one that would start.

    It takes the starter's energy now, and gives as much of its own later energy back. The last
    three arrays are scratch; `finish` bounds the last interval in which each device draws.
    """
    intervals, has_minimum = len(net.start), False
    for device in range(len(finish)):
        has_minimum |= net.minimum[device] > 0
        finish[device] = net.stop[device] - 1
    for interval in range(intervals):
        taking, starting = 0, 0
        for place in range(members.first[interval], members.stop[interval]):
            device = members.node[place] - intervals
            if device < 0:
                continue
            state, was_on = net.state[net.base[device] + interval], is_on(net, device, interval - 1)
            if was_on and state & TAKES:
                takers[taking] = device
                taking += _draws_later(net, finish, device, interval)
            elif not was_on and state & GIVES:
                starters[starting] = device
                starting += 1
        _replace_starters(net, interval, disturbed, finish, takers, taking, starters, starting)
        if has_minimum and net.parent[interval] >= 0:
            _lift_stranded(net, members, interval, finish)


@inlined
def _draws_later(net: Network, finish: Ints, device: int, interval: int) -> bool:
    while finish[device] > interval and not net.state[net.base[device] + finish[device]] & GIVES:
        finish[device] -= 1
    return bool(finish[device] > interval)


@inlined
def _replace_starters(
    net: Network,
    interval: int,
    disturbed: Bools,
    finish: Ints,
    takers: Ints,
    taking: int,
    starters: Ints,
    starting: int,
) -> None:
    """Starters come in order of departure, those that would stop again at once coming last.

    One that must start becomes a taker for the rest.
    """
    turn = 0
    for index in range(2 * starting):
        giver, failures = starters[index % starting], 0
        brief = giver >= 0 and not is_on(net, giver, interval + 1)
        if giver < 0 or (brief and index < starting):
            continue
        starters[index % starting] = -1
        while is_on(net, giver, interval) and failures < min(taking, _TRIES):
            turn = turn % taking
            taker = takers[turn]
            # A taker that would outlast the giver's stay only puts off its own interruption.
            worthwhile = brief or finish[taker] < net.stop[giver]
            due = net.slot[interval] <= _SOON_SLOTS or disturbed[giver] or disturbed[taker]
            if worthwhile and due:
                for adjoining in (True, False):
                    energy = _passable(net, giver, taker, interval)
                    _exchange(net, finish, giver, taker, interval, energy, interval + 1, adjoining)
            if _can_take(net, finish, taker, interval):
                failures += 1
                turn += is_on(net, giver, interval)
            else:
                taking -= 1
                takers[turn] = takers[taking]
        if is_on(net, giver, interval) and _can_take(net, finish, giver, interval):
            takers[taking] = giver
            taking += 1


@inlined
def _passable(net: Network, giver: int, taker: int, interval: int) -> float:
    """What the taker can take, unless that would drop the giver below its minimum."""
    held, spare = net.drawn[net.base[giver] + interval], arc_spare(net, taker, interval)
    if held <= spare + NOISE_KWH or below_minimum(net, giver, interval) > 0:
        return float(min(held, spare))
    return float(min(spare, held - net.minimum[giver] * presence(net, giver, interval)))


@inlined
def _can_take(net: Network, finish: Ints, device: int, interval: int) -> bool:
    has_room = net.state[net.base[device] + interval] & TAKES != 0
    return bool(has_room) and _draws_later(net, finish, device, interval)


@part
def _exchange(
    net: Network,
    finish: Ints,
    giver: int,
    taker: int,
    interval: int,
    energy: float,
    earliest: int,
    adjoining: bool,
) -> None:
    """Pass up to `energy` in this interval, and as much back in the taker's last intervals.

    With `adjoining`, only in intervals that cost the giver no new start.
    """
    if energy <= 0:
        return
    left, noise = energy, energy * NOISE_SHARE
    earliest = max(earliest, net.first[giver], net.first[taker])
    for other in range(min(finish[taker], net.stop[giver] - 1), earliest - 1, -1):
        if (
            net.state[net.base[taker] + other] & GIVES
            and net.state[net.base[giver] + other] & TAKES
            and other != interval
            and (not adjoining or adjoins_a_run(net, giver, other))
        ):
            moved = min(left, net.drawn[net.base[taker] + other], arc_spare(net, giver, other))
            change_arc(net, taker, other, -moved)
            change_arc(net, giver, other, moved)
            finish[giver] = max(finish[giver], other)
            left -= moved
            if left <= noise:
                break
    change_arc(net, giver, interval, left - energy)
    change_arc(net, taker, interval, energy - left)


@part
def _lift_stranded(net: Network, members: Members, interval: int, finish: Ints) -> None:
    """Raise to their minimum the devices for which the limit leaves less.

    Taking turns within the interval would do, but it needs another `partial` device with time to
    spare, and costs a start in every interval.
    """
    intervals, first, stop = len(net.start), members.first[interval], members.stop[interval]
    partial = 0
    for place in range(first, stop):
        device = members.node[place] - intervals
        partial += device >= 0 and net.state[net.base[device] + interval] == GIVES | TAKES
    for place in range(first, stop if partial else first):
        device = members.node[place] - intervals
        if device < 0 or net.state[net.base[device] + interval] != GIVES | TAKES:
            continue
        if partial > 1 and not is_on(net, device, interval + 1):
            continue
        for adjoining in (True, False):
            tries, lack = 0, below_minimum(net, device, interval)
            for other in range(
                min(stop, place + _NEIGHBOURS) - 1, max(first, place - _NEIGHBOURS) - 1, -1
            ):
                giver = members.node[other] - intervals
                if giver < 0 or tries == _TRIES or lack <= headroom(net, interval):
                    break
                least = net.minimum[giver] * presence(net, giver, interval)
                if net.drawn[net.base[giver] + interval] - least >= lack and (
                    adjoining or partial == 1
                ):
                    _exchange(
                        net, finish, giver, device, interval, lack, net.first[giver], adjoining
                    )
                    tries, lack = tries + 1, below_minimum(net, device, interval)

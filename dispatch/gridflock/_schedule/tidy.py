"""Fewer starts for the same energy in every slot, so for exactly the same objective."""

from gridflock._kernel import Bools, Ints
from gridflock._schedule.compiled import entry, inlined, part
from gridflock._schedule.network import (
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
    """Give a device one power in all its cells of a slot, where the limits allow."""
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
    for cell in range(first, stop):
        energy += net.drawn[base + cell]
        capacity += arc_capacity(net, device, cell)
    share = energy / capacity
    for cell in range(first, stop):
        most = arc_capacity(net, device, cell)
        if share * most - net.drawn[base + cell] > headroom(net, cell) + NOISE_SHARE * most:
            return
    for cell in range(first, stop):
        draw(net, device, cell, share * arc_capacity(net, device, cell) - net.drawn[base + cell])


@entry
def hand_over(
    net: Network, members: Members, disturbed: Bools, finish: Ints, takers: Ints, starters: Ints
) -> None:
    """Sweep each zone's time. A device that is on goes on, in place of one that would start.

    It takes the starter's energy now, and gives as much of its own later energy back. The last
    three arrays are scratch; `finish` bounds the last cell in which each device draws.
    """
    cells, has_minimum = len(net.start), False
    for device in range(len(finish)):
        has_minimum |= net.minimum[device] > 0
        finish[device] = net.stop[device] - 1
    for cell in range(cells):
        taking, starting = 0, 0
        for place in range(members.first[cell], members.stop[cell]):
            device = members.node[place] - cells
            if device < 0:
                continue
            state, was_on = net.state[net.base[device] + cell], is_on(net, device, cell - 1)
            if was_on and state & TAKES:
                takers[taking] = device
                taking += _draws_later(net, finish, device, cell)
            elif not was_on and state & GIVES:
                starters[starting] = device
                starting += 1
        _replace_starters(net, cell, disturbed, finish, takers, taking, starters, starting)
        if has_minimum and net.parent[cell] >= 0:
            _lift_stranded(net, members, cell, finish)


@inlined
def _draws_later(net: Network, finish: Ints, device: int, cell: int) -> bool:
    while finish[device] > cell and not net.state[net.base[device] + finish[device]] & GIVES:
        finish[device] -= 1
    return bool(finish[device] > cell)


@inlined
def _replace_starters(
    net: Network,
    cell: int,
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
        brief = giver >= 0 and not is_on(net, giver, cell + 1)
        if giver < 0 or (brief and index < starting):
            continue
        starters[index % starting] = -1
        while is_on(net, giver, cell) and failures < min(taking, _TRIES):
            turn = turn % taking
            taker = takers[turn]
            # A taker that would outlast the giver's stay only puts off its own interruption.
            worthwhile = brief or finish[taker] < net.stop[giver]
            due = net.slot[cell] <= _SOON_SLOTS or disturbed[giver] or disturbed[taker]
            if worthwhile and due:
                for adjoining in (True, False):
                    energy = _passable(net, giver, taker, cell)
                    _exchange(net, finish, giver, taker, cell, energy, cell + 1, adjoining)
            if _can_take(net, finish, taker, cell):
                failures += 1
                turn += is_on(net, giver, cell)
            else:
                taking -= 1
                takers[turn] = takers[taking]
        if is_on(net, giver, cell) and _can_take(net, finish, giver, cell):
            takers[taking] = giver
            taking += 1


@inlined
def _passable(net: Network, giver: int, taker: int, cell: int) -> float:
    """What the taker can take, unless that would drop the giver below its minimum."""
    held, spare = net.drawn[net.base[giver] + cell], arc_spare(net, taker, cell)
    if held <= spare + NOISE_KWH or below_minimum(net, giver, cell) > 0:
        return float(min(held, spare))
    return float(min(spare, held - net.minimum[giver] * presence(net, giver, cell)))


@inlined
def _can_take(net: Network, finish: Ints, device: int, cell: int) -> bool:
    has_room = net.state[net.base[device] + cell] & TAKES != 0
    return bool(has_room) and _draws_later(net, finish, device, cell)


@part
def _exchange(
    net: Network,
    finish: Ints,
    giver: int,
    taker: int,
    cell: int,
    energy: float,
    earliest: int,
    adjoining: bool,
) -> None:
    """Pass up to `energy` in this cell, and as much back in the taker's last cells.

    With `adjoining`, only in cells that cost the giver no new start.
    """
    if energy <= 0:
        return
    left, noise = energy, energy * NOISE_SHARE
    earliest = max(earliest, net.first[giver], net.first[taker])
    for other in range(min(finish[taker], net.stop[giver] - 1), earliest - 1, -1):
        if (
            net.state[net.base[taker] + other] & GIVES
            and net.state[net.base[giver] + other] & TAKES
            and other != cell
            and (not adjoining or adjoins_a_run(net, giver, other))
        ):
            moved = min(left, net.drawn[net.base[taker] + other], arc_spare(net, giver, other))
            change_arc(net, taker, other, -moved)
            change_arc(net, giver, other, moved)
            finish[giver] = max(finish[giver], other)
            left -= moved
            if left <= noise:
                break
    change_arc(net, giver, cell, left - energy)
    change_arc(net, taker, cell, energy - left)


@part
def _lift_stranded(net: Network, members: Members, cell: int, finish: Ints) -> None:
    """Raise to their minimum the devices for which the limit leaves less.

    Taking turns within the cell would do, but it needs another `partial` device with time to spare,
    and costs a start in every cell.
    """
    cells, first, stop = len(net.start), members.first[cell], members.stop[cell]
    partial = 0
    for place in range(first, stop):
        device = members.node[place] - cells
        partial += device >= 0 and net.state[net.base[device] + cell] == GIVES | TAKES
    for place in range(first, stop if partial else first):
        device = members.node[place] - cells
        if device < 0 or net.state[net.base[device] + cell] != GIVES | TAKES:
            continue
        if partial > 1 and not is_on(net, device, cell + 1):
            continue
        for adjoining in (True, False):
            tries, lack = 0, below_minimum(net, device, cell)
            for other in range(
                min(stop, place + _NEIGHBOURS) - 1, max(first, place - _NEIGHBOURS) - 1, -1
            ):
                giver = members.node[other] - cells
                if giver < 0 or tries == _TRIES or lack <= headroom(net, cell):
                    break
                least = net.minimum[giver] * presence(net, giver, cell)
                if net.drawn[net.base[giver] + cell] - least >= lack and (
                    adjoining or partial == 1
                ):
                    _exchange(net, finish, giver, device, cell, lack, net.first[giver], adjoining)
                    tries, lack = tries + 1, below_minimum(net, device, cell)

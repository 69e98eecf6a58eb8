"""A feasible flow to start from: the previous schedule, and one block of slots for what is new."""

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.compiled import entry, inlined, part
from gridflock._schedule.network import (
    NOISE_KWH,
    TAKES,
    Costs,
    Network,
    arc_capacity,
    arc_spare,
    arc_state,
    draw,
    first_above,
    headroom,
    is_on,
    price_rank,
    total_load,
)

# A previous schedule may have been rounded to milliseconds.
_ROUNDING_H = 1e-6


@entry
def adopt(
    net: Network, rows: Ints, offsets: Ints, start: Floats, end: Floats, power: Floats
) -> None:
    """Put the energy of segments on the arcs, with no regard to any bound; `admit` follows."""
    for device in range(len(rows)):
        for segment in range(offsets[rows[device]], offsets[rows[device] + 1]):
            cell = first_above(net.end, net.first[device], net.stop[device], start[segment])
            while cell < net.stop[device] and net.start[cell] < end[segment]:
                hours = min(end[segment], net.end[cell]) - max(start[segment], net.start[cell])
                whole = net.end[cell] - net.start[cell]
                hours = whole if hours > whole - _ROUNDING_H else hours * (hours > _ROUNDING_H)
                net.drawn[net.base[device] + cell] += power[segment] * hours
                cell += 1


@entry
def admit(net: Network, needed: Floats) -> None:
    """Keep as much of what the arcs hold as every bound allows, and derive all else from it."""
    for cell in range(len(net.flow)):
        net.flow[cell] = 0.0
    for device in range(len(needed)):
        net.short[device], moved = needed[device], net.moved[device]
        for cell in range(net.first[device], net.stop[device]):
            arc, capacity = net.base[device] + cell, arc_capacity(net, device, cell)
            wanted = net.drawn[arc]
            net.drawn[arc], net.state[arc] = 0.0, arc_state(0.0, capacity)
            if wanted > 0:
                kept = min(wanted, capacity, net.short[device], headroom(net, cell))
                draw(net, device, cell, kept)
                moved += wanted - kept
        net.moved[device] = moved


@entry
def fill(net: Network, costs: Costs, rank: Ints, spare: Floats, load: Floats) -> None:
    """Place what each device is short of in its cheapest room. The last three are scratch."""
    for device in range(len(net.short)):
        if net.short[device] <= NOISE_KWH:
            continue
        first, count = net.first[device], net.stop[device] - net.first[device]
        for place in range(count):
            cell, spare[place] = first + place, 0.0
            stays_off = net.settled[device] and net.slot[cell] == 0 and not is_on(net, device, cell)
            if net.state[net.base[device] + cell] & TAKES and not stays_off:
                spare[place] = min(arc_spare(net, device, cell), headroom(net, cell))
            rank[place], load[place] = price_rank(net, costs, cell), total_load(net, costs, cell)
        threshold = _threshold(rank, spare, count, net.short[device])
        for place in range(count):
            if rank[place] < threshold and spare[place] > 0:
                draw(net, device, first + place, spare[place])
            if rank[place] != threshold:
                spare[place] = 0.0
        place, way = _best_block(net, device, spare, load)
        while 0 <= place < count and net.short[device] > NOISE_KWH:
            if spare[place] > 0:
                draw(net, device, first + place, min(spare[place], net.short[device]))
            place += way


@inlined
def _threshold(rank: Ints, spare: Floats, count: int, energy: float) -> int:
    """The lowest rank up to which the spare capacity holds the energy, or the highest."""
    low, high = 1 << 62, 0
    for place in range(count):
        low, high = min(low, rank[place]), max(high, rank[place])
    while low < high:
        middle, held = (low + high) // 2, 0.0
        for place in range(count):
            held += spare[place] if rank[place] <= middle else 0.0
        if held >= energy:
            high = middle
        else:
            low = middle + 1
    return low


@part
def _best_block(net: Network, device: int, spare: Floats, load: Floats) -> tuple[int, int]:
    """Where to begin filling, and which way: next to a run if possible, then at the least load."""
    first, count = net.first[device], net.stop[device] - net.first[device]
    energy, best, best_joins, best_score = net.short[device], (0, 1), False, np.inf
    stop, held, weighted = 0, 0.0, 0.0
    for place in range(count):
        if spare[place] <= 0:
            continue
        while stop < count and (held < energy or stop <= place):
            held, weighted = held + spare[stop], weighted + spare[stop] * load[stop]
            stop += 1
        if held < energy:
            break
        score = weighted - (held - energy) * load[stop - 1]
        follows = is_on(net, device, first + place - 1) or is_on(net, device, first + place)
        joins = follows or is_on(net, device, first + stop)
        if joins > best_joins or (joins == best_joins and score + 1e-9 * abs(score) < best_score):
            best = (stop - 1, -1) if joins and not follows else (place, 1)
            best_joins, best_score = joins, score
        held, weighted = held - spare[place], weighted - spare[place] * load[place]
    return best

"""A feasible flow to start from: the previous schedule, and one block of slots for what is new."""

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.columns import Columns
from gridflock._schedule.model.compiled import entry, inlined, part
from gridflock._schedule.optimum.network import (
    NOISE_KWH,
    TAKES,
    Costs,
    Network,
    arc_capacity,
    arc_spare,
    arc_state,
    draw,
    headroom,
    is_on,
    price_rank,
    total_load,
)

# A previous schedule may have been rounded to milliseconds.
_ROUNDING_H = 1e-6


@entry
def adopt(net: Network, rows: Ints, previous: Columns) -> None:
    """Start an empty network with as much of the previous schedule as every bound allows.

    `rows` are the devices' rows in `previous`; those beyond it start with nothing.
    """
    for device in range(len(net.rated)):
        if device < len(rows):
            _wish(net, device, previous, rows[device])
        base, short, moved = net.base[device], net.short[device], 0.0
        for interval in range(net.first[device], net.stop[device]):
            arc, capacity, kept = (
                np.uint64(base + interval),
                arc_capacity(net, device, interval),
                0.0,
            )
            if net.drawn[arc] > 0:
                kept = min(net.drawn[arc], capacity, short, headroom(net, interval))
                short, moved, above = short - kept, moved + net.drawn[arc] - kept, interval
                while above >= 0:
                    net.flow[np.uint64(above)] += kept
                    above = net.parent[np.uint64(above)]
            net.drawn[arc], net.state[arc] = kept, arc_state(kept, capacity)
        net.short[device], net.moved[device] = short, moved


@inlined
def _wish(net: Network, device: int, previous: Columns, row: int) -> None:
    """Put the energy of the device's segments on its arcs, with no regard to any bound."""
    interval, stop = net.first[device], net.stop[device]
    for segment in range(previous.offsets[row], previous.offsets[row + 1]):
        start, end = previous.start[segment], previous.end[segment]
        while interval < stop and net.end[np.uint64(interval)] <= start:
            interval += 1
        for at in range(np.uint64(interval), np.uint64(stop)):
            if net.start[at] >= end:
                break
            hours = min(end, net.end[at]) - max(start, net.start[at])
            whole = net.end[at] - net.start[at]
            hours = whole if hours > whole - _ROUNDING_H else hours * (hours > _ROUNDING_H)
            net.drawn[net.base[device] + np.int64(at)] += previous.power[segment] * hours


@entry
def fill(net: Network, costs: Costs, rank: Ints, spare: Floats, load: Floats) -> None:
    """Place what each device is short of in its cheapest room. The last three are scratch."""
    for device in range(len(net.short)):
        if net.short[device] <= NOISE_KWH:
            continue
        first, count = net.first[device], net.stop[device] - net.first[device]
        for place in range(count):
            interval, spare[place] = first + place, 0.0
            stays_off = (
                net.settled[device] and net.slot[interval] == 0 and not is_on(net, device, interval)
            )
            if net.state[net.base[device] + interval] & TAKES and not stays_off:
                spare[place] = min(arc_spare(net, device, interval), headroom(net, interval))
            rank[place], load[place] = (
                price_rank(net, costs, interval),
                total_load(net, costs, interval),
            )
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

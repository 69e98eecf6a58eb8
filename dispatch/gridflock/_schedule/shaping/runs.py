"""Shaping each device's energy into runs that respect its minimum power and times.

Every move here stays within the device's own arcs and within the limits. What it cannot mend, an
arc below the minimum, is left for `turns` to run part-time.
"""

import numpy as np

from gridflock._kernel import Floats
from gridflock._schedule.model.compiled import entry, inlined, part
from gridflock._schedule.optimum.network import (
    GIVES,
    NOISE_KW,
    NOISE_KWH,
    TAKES,
    Costs,
    Network,
    adjoins_a_run,
    arc_spare,
    below_minimum,
    draw,
    headroom,
    is_on,
    presence,
    price_rank,
    total_load,
)

# A device with a minimum power avoids a pause or a run shorter than this, whatever the prices,
# as long as that moves no more than this share of its energy.
_SHORTEST_H = 2 / 60
_SHORTEST_SHARE = 0.1
# A device without one runs through a pause at this share of its rating.
_TRICKLE = 0.1


@entry
def shape_runs(
    net: Network, costs: Costs, needed: Floats, min_on: float, min_off: float, scratch: Floats
) -> None:
    # A second pass, where needed, closes the pauses that the first one has freed of slivers.
    for _ in range(2):
        freed = False
        for device in range(len(net.rated)):
            shortest = _shortest(net, needed, device)
            run, pause = max(min_on, shortest), max(min_off, shortest)
            if _is_in_shape(net, device, max(run, pause)):
                continue
            if shortest:
                _pack_all(net, costs, device, scratch)
            for _ in range(4 if run or pause else 0):
                _close_pauses(net, costs, device, pause)
                if not _dissolve_runs(net, costs, device, run, scratch):
                    break
                freed = True
        if not freed:
            break


@inlined
def _is_in_shape(net: Network, device: int, shortest: float) -> bool:
    """A quick test that spares most devices the rest: no short spell, nothing below the minimum."""
    base, was_on, since = net.base[device], net.running[device], -np.inf
    if net.window[device + 1] - net.window[device] != 1:
        return False
    arrival, departure = net.arrival[net.window[device]], net.departure[net.window[device]]
    for interval in range(net.first[device], net.stop[device]):
        state = net.state[np.uint64(base + interval)]
        if state == GIVES | TAKES and below_minimum(net, device, interval) > 0:
            return False
        if (state & GIVES != 0) != was_on:
            now = max(net.start[interval], arrival)
            if now - since < shortest:
                return False
            was_on, since = not was_on, now
    return bool(not was_on or departure - since >= shortest)


@inlined
def _shortest(net: Network, needed: Floats, device: int) -> float:
    minimum = net.minimum[device]
    return float(min(_SHORTEST_H, _SHORTEST_SHARE * needed[device] / minimum) if minimum else 0.0)


@inlined
def _fits(net: Network, interval: int, energy: float) -> bool:
    """The tolerance is one of power: in an interval of a nanosecond, any energy is a lot."""
    return bool(
        energy <= headroom(net, interval) + NOISE_KW * (net.end[interval] - net.start[interval])
    )


@inlined
def _runs_below_minimum(net: Network, device: int, interval: int) -> bool:
    partial = net.state[np.uint64(net.base[device] + interval)] == GIVES | TAKES
    return bool(partial) and below_minimum(net, device, interval) > 0


@inlined
def _hours_on(net: Network, device: int, interval: int) -> float:
    if _runs_below_minimum(net, device, interval):
        return float(net.drawn[net.base[device] + interval] / net.minimum[device])
    return presence(net, device, interval) if is_on(net, device, interval) else 0.0


@inlined
def _pack_all(net: Network, costs: Costs, device: int, scratch: Floats) -> None:
    first = net.first[device]
    while first < net.stop[device]:
        stop = first
        while (
            stop < net.stop[device]
            and _runs_below_minimum(net, device, stop)
            and costs.rank[net.slot[stop]] == costs.rank[net.slot[first]]
        ):
            stop += 1
        if stop - first > 1:
            _pack(net, costs, device, first, stop, scratch)
        first = max(stop, first + 1)


@part
def _pack(net: Network, costs: Costs, device: int, first: int, stop: int, held: Floats) -> None:
    """Turn a stretch below the minimum, at one price, into a shorter one at the minimum."""
    energy = 0.0
    for interval in range(first, stop):
        held[interval - first] = net.drawn[net.base[device] + interval]
        energy += held[interval - first]
        draw(net, device, interval, -held[interval - first])
    interval, way = first, 1
    if not is_on(net, device, first - 1):
        if is_on(net, device, stop):
            interval, way = stop - 1, -1
        else:
            interval = _quietest_start(
                net, costs, device, first, stop, energy / net.minimum[device]
            )
    for _ in range(stop - first):
        least = net.minimum[device] * presence(net, device, interval)
        placed = min(energy, least if _fits(net, interval, least) else held[interval - first])
        draw(net, device, interval, placed)
        energy -= placed
        interval = interval + way if interval + way < stop else first


@inlined
def _quietest_start(
    net: Network, costs: Costs, device: int, first: int, stop: int, hours: float
) -> int:
    """Where a run of these hours meets the least load. This is what staggers devices."""
    best, least, end, length, weighted = first, np.inf, first, 0.0, 0.0
    for interval in range(first, stop):
        while end < stop and (length < hours or end <= interval):
            length += presence(net, device, end)
            weighted += presence(net, device, end) * total_load(net, costs, end)
            end += 1
        if length < hours:
            break
        score = weighted - (length - hours) * total_load(net, costs, end - 1)
        if score + 1e-7 * (hours + abs(score)) < least:
            best, least = interval, score
        length -= presence(net, device, interval)
        weighted -= presence(net, device, interval) * total_load(net, costs, interval)
    return best


@part
def _close_pauses(net: Network, costs: Costs, device: int, shortest: float) -> None:
    """Run through each pause that is too short, or that is short and saves no money."""
    first = net.first[device]
    last = net.stop[device] - 1
    while last >= first and not is_on(net, device, last):
        last -= 1
    while first < last:
        stop, off, on = first, 0.0, 0.0
        while stop < last and (
            not is_on(net, device, stop) or _runs_below_minimum(net, device, stop)
        ):
            hours = _hours_on(net, device, stop)
            on += hours
            off += net.end[stop] - net.start[stop] - hours
            stop += 1
        if stop > first and (is_on(net, device, first - 1) or is_on(net, device, first)):
            free = off < on and price_rank(net, costs, first) <= price_rank(net, costs, last)
            if off < shortest * (1 - 1e-9) or free:
                last = _bridge(net, device, first, stop, last)
        first = stop + 1


@part
def _bridge(net: Network, device: int, first: int, stop: int, last: int) -> int:
    """Keep the device on in these intervals with energy from its `last`. Returns the new last."""
    power = net.minimum[device] if net.minimum[device] > 0 else _TRICKLE * net.rated[device]
    base = net.base[device]
    for interval in range(first, stop):
        lack = power * presence(net, device, interval) - net.drawn[base + interval]
        if not net.state[base + interval] & TAKES or not _fits(net, interval, lack):
            return last
    for interval in range(first, stop):
        lack = power * presence(net, device, interval) - net.drawn[base + interval]
        while lack > 0 and last > interval:
            moved = min(lack, net.drawn[base + last])
            draw(net, device, last, -moved)
            draw(net, device, interval, moved)
            lack -= moved
            while last > interval and not is_on(net, device, last):
                last -= 1
    return last


@part
def _dissolve_runs(net: Network, costs: Costs, device: int, min_on: float, held: Floats) -> bool:
    """Add to the device's other runs those that are too short, or are mere slivers."""
    first, changed = net.first[device], False
    while first < net.stop[device]:
        stop, hours, sliver = first, 0.0, True
        while is_on(net, device, stop):
            hours += _hours_on(net, device, stop)
            sliver &= _runs_below_minimum(net, device, stop)
            stop += 1
        too_short = hours < min_on * (1 - 1e-9)
        if stop > first and (too_short or sliver) and not is_on(net, device, first - 1):
            dearest = 1 << 62 if too_short else price_rank(net, costs, first)
            if _dissolve(net, costs, device, first, stop, dearest, held):
                changed = True
            elif sliver and too_short and hours < _SHORTEST_H and stop == first + 1:
                changed |= _put_off(net, device, first)
        first = stop + 1
    return changed


@inlined
def _put_off(net: Network, device: int, sliver: int) -> bool:
    """Move a sliver that interrupts others to free time, after the device's last run if possible.

    There it harms nobody, and a run usually takes it in before it is due.
    """
    if _fits(net, sliver, below_minimum(net, device, sliver)):
        return False
    target = -1
    for interval in range(net.stop[device] - 1, sliver, -1):
        if target >= 0 and is_on(net, device, interval):
            break
        fits = _fits(net, interval, below_minimum(net, device, interval))
        if fits and arc_spare(net, device, interval) >= net.drawn[net.base[device] + sliver]:
            target = interval
    if target >= 0:
        energy = min(net.drawn[net.base[device] + sliver], headroom(net, target))
        draw(net, device, sliver, -energy)
        draw(net, device, target, energy)
    return target >= 0


@part
def _dissolve(
    net: Network, costs: Costs, device: int, first: int, stop: int, dearest: int, held: Floats
) -> bool:
    """Move the run's energy into and next to the others, or leave all as it is."""
    base, offset, energy = net.base[device], net.first[device], 0.0
    for interval in range(offset, net.stop[device]):
        held[interval - offset] = net.drawn[base + interval]
    for interval in range(first, stop):
        energy += net.drawn[base + interval]
        draw(net, device, interval, -net.drawn[base + interval])
    while energy > NOISE_KWH:
        interval = _cheapest_extension(net, costs, device, dearest)
        if interval < 0:
            for interval in range(offset, net.stop[device]):
                draw(net, device, interval, held[interval - offset] - net.drawn[base + interval])
            return False
        moved = min(energy, arc_spare(net, device, interval), headroom(net, interval))
        draw(net, device, interval, moved)
        energy -= moved
    return True


@inlined
def _cheapest_extension(net: Network, costs: Costs, device: int, dearest: int) -> int:
    best, least = -1, (dearest + 1, -np.inf)
    for interval in range(net.first[device], net.stop[device]):
        if not net.state[net.base[device] + interval] & TAKES:
            continue
        if not adjoins_a_run(net, device, interval):
            continue
        joins = is_on(net, device, interval)
        for beside in (interval - 1, interval + 1):
            solid = beside < net.first[device] or not _runs_below_minimum(net, device, beside)
            joins |= is_on(net, device, beside) and solid
        if joins and headroom(net, interval) > max(below_minimum(net, device, interval), NOISE_KWH):
            cost = price_rank(net, costs, interval), total_load(net, costs, interval)
            if cost[0] < least[0] or (cost[0] == least[0] and cost[1] < least[1]):
                best, least = interval, cost
    return best

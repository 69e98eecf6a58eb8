"""The room that each zone has left within one limited interval, and the turns booked in it.

The interval and all below it share one span of time, which is cut into a few *bins*. Whatever is
booked here respects every limit.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.compiled import inlined
from gridflock._schedule.optimum.network import NOISE_KW, Network, ends_the_interval, is_on

BINS = 32
DUST_KWH = 1e-8
"""Not worth a start."""


class Scratch(NamedTuple):
    """Scratch for one interval. A *claim* is the energy of one device in it."""

    zone: Ints
    room: Floats
    priority: Ints
    closed: Bools
    denied: Bools
    """The devices that were short before the turns. What turns lose is left to the next optimum."""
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


INTERVALS, CLAIMS, USED_BINS, TURNS = range(4)


@inlined
def book(net: Network, scratch: Scratch, interval: int, bin_: int, power: float) -> None:
    while interval >= scratch.interval[0]:
        scratch.ledger[scratch.zone[interval], bin_] -= power
        interval = net.parent[interval]


@inlined
def look_up_room(net: Network, scratch: Scratch, interval: int) -> None:
    """Set `free` to the room that the interval and all above it have left in each bin."""
    for bin_ in range(scratch.used[USED_BINS]):
        scratch.free[bin_] = np.inf
    while interval >= scratch.interval[0]:
        for bin_ in range(scratch.used[USED_BINS]):
            scratch.free[bin_] = min(
                scratch.free[bin_], scratch.ledger[scratch.zone[interval], bin_]
            )
        interval = net.parent[interval]


@inlined
def _write(scratch: Scratch, device: int, start: float, end: float, power: float) -> None:
    row = scratch.used[TURNS]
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
    scratch.used[TURNS] += 1


@inlined
def run_part_time(
    net: Network, scratch: Scratch, device: int, interval: int, hurried: bool, attached: bool
) -> float:
    """Give the device turns at its minimum or, if `hurried`, as fast as fits. Returns the rest.

    They go where there is most room or, if `attached`, next to its other runs.
    """
    energy, minimum = net.drawn[net.base[device] + interval], net.minimum[device]
    late = ends_the_interval(net, device, interval)
    attached = attached and (late or is_on(net, device, interval - 1))
    look_up_room(net, scratch, interval)
    # Even a device that gets no turn needs a row, or it would be given constant power.
    _write(scratch, device, net.start[interval], net.start[interval], 0.0)
    while energy > DUST_KWH:
        bins, best, most = scratch.used[USED_BINS], -1, minimum - 2 * NOISE_KW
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
            if bins < BINS:
                _split(scratch, best, start if late else end)
                best += late
            energy = 0.0
        energy -= power * (end - start)
        book(net, scratch, interval, best, power)
        _write(scratch, device, start, end, power)
    return float(energy) if energy > DUST_KWH else 0.0


@inlined
def _split(scratch: Scratch, bin_: int, time: float) -> None:
    for later in range(scratch.used[USED_BINS], bin_, -1):
        scratch.edge[later + 1] = scratch.edge[later]
        for index in range(scratch.used[INTERVALS]):
            zone = scratch.zone[scratch.interval[index]]
            scratch.ledger[zone, later] = scratch.ledger[zone, later - 1]
    scratch.edge[bin_ + 1] = time
    scratch.used[USED_BINS] += 1


@inlined
def run_yielding(
    net: Network, scratch: Scratch, device: int, interval: int, reserved: float
) -> float:
    """Run as evenly as the room allows, and never below `reserved`. Returns what is left over."""
    energy, bins = net.drawn[net.base[device] + interval], scratch.used[USED_BINS]
    look_up_room(net, scratch, interval)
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
        book(net, scratch, interval, bin_, power - reserved)
        _write(scratch, device, scratch.edge[bin_], scratch.edge[bin_ + 1], power)
    return float(energy) if energy > DUST_KWH else 0.0

"""The flow network: device -> interval of its zone -> interval of the parent zone -> ... -> slot.

A device has one *arc* to each interval from `first[j]` up to `stop[j]`; the arc to interval i has
the index `base[j] + i`. Nothing is stored for a time at which a device is away, so the size is
linear in the summed length of the stays. The first intervals are the slots. The cells of the
aggregate table, if there is one, follow the real devices.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.compiled import entry, inlined

Indices = NDArray[np.int32]

NOISE_KW = 1e-9
"""Less power than this is rounding."""
NOISE_SHARE = 1e-10
"""The same, as a share of an arc's capacity."""
NOISE_KWH = 1e-10
MET_KWH = 1e-4
"""A previous schedule, which may have been rounded, is not touched for less than this."""

# The bits of an arc's state.
GIVES = 1
TAKES = 2


class Network(NamedTuple):
    # Devices.
    first_cell: int
    rated: Floats
    """For a cell, the energy that it can take in each slot."""
    minimum: Floats
    running: Bools
    """On just before now, and present now."""
    settled: Bools
    """Keeps its plan for the present slot unless energy or money is at stake."""
    short: Floats
    """The energy that has no place yet."""
    moved: Floats
    """How far the device is from its previous schedule: kWh moved, and one for each switch."""
    first: Ints
    stop: Ints
    base: Ints
    window: Ints
    """Offsets into the windows."""
    arrival: Floats
    departure: Floats
    # Intervals.
    start: Floats
    end: Floats
    parent: Ints
    slot: Ints
    capacity: Floats
    """The energy that fits; infinite if the zone's limit cannot bind in the interval."""
    ceiling: Floats
    """No device below the interval can ever draw more than this in it."""
    flow: Floats
    # Arcs.
    drawn: Floats
    state: NDArray[np.uint8]


class Costs(NamedTuple):
    """What orders the slots: the rank of the price first, and the total load among equal ranks."""

    rank: Ints
    export_rank: Ints
    """The rank of the first `surplus` kWh, which would otherwise be exported."""
    surplus: Floats
    other_kw: Floats


class Shortfalls(NamedTuple):
    """What orders the devices' missing energy: the rank of the priority, then the stored kWh."""

    rank: Ints
    efficiency: Floats
    needed: Floats


class Members(NamedTuple):
    """What feeds each interval, in order: its children, then devices j as `interval count + j`."""

    first: Ints
    stop: Ints
    node: Indices


@inlined
def first_above(values: Floats | Ints, low: int, high: int, bound: float) -> int:
    """The first index in a sorted range whose value exceeds `bound`, or `high`."""
    while low < high:
        middle = (low + high) // 2
        if values[middle] > bound:
            high = middle
        else:
            low = middle + 1
    return low


@inlined
def presence(net: Network, device: int, interval: int) -> float:
    """The hours that the device spends in the interval."""
    window, stop = net.window[np.uint64(device)], net.window[np.uint64(device + 1)]
    start, end = net.start[np.uint64(interval)], net.end[np.uint64(interval)]
    if stop - window == 1:
        only = np.uint64(window)
        return float(min(end, net.departure[only]) - max(start, net.arrival[only]))
    window, hours = first_above(net.departure, window, stop, start), 0.0
    while window < stop and net.arrival[window] < end:
        hours += min(end, net.departure[window]) - max(start, net.arrival[window])
        window += 1
    return hours


@inlined
def arc_capacity(net: Network, device: int, interval: int) -> float:
    if device >= net.first_cell:
        return float(net.rated[device])
    if net.minimum[device] > net.ceiling[interval] + NOISE_KW:
        return 0.0
    return float(net.rated[device] * presence(net, device, interval))


@inlined
def arc_spare(net: Network, device: int, interval: int) -> float:
    return float(arc_capacity(net, device, interval) - net.drawn[net.base[device] + interval])


@inlined
def arc_state(drawn: float, capacity: float) -> int:
    noise = NOISE_SHARE * capacity
    return GIVES * (drawn > noise) + TAKES * (capacity - drawn > noise)


@inlined
def change_arc(net: Network, device: int, interval: int, energy: float) -> None:
    """Change one arc alone. The caller keeps the flows above it and the device's total right."""
    arc = net.base[device] + interval
    net.drawn[arc] += energy
    state = arc_state(net.drawn[arc], arc_capacity(net, device, interval))
    net.moved[device] += abs(energy) + ((state ^ net.state[arc]) & GIVES) * (abs(energy) > MET_KWH)
    net.state[arc] = state


@inlined
def draw(net: Network, device: int, interval: int, energy: float) -> None:
    """Let the device draw this much more (or less) in the interval."""
    change_arc(net, device, interval, energy)
    net.short[device] -= energy
    while interval >= 0:
        net.flow[interval] += energy
        interval = net.parent[interval]


@inlined
def headroom(net: Network, interval: int) -> float:
    """The energy that still fits into the interval and all above it."""
    least = np.inf
    while net.parent[interval] >= 0:
        least = min(least, net.capacity[interval] - net.flow[interval])
        interval = net.parent[interval]
    return least if least > NOISE_KW * (net.end[interval] - net.start[interval]) * 1e-3 else 0.0


@inlined
def is_on(net: Network, device: int, interval: int) -> bool:
    """Whether the device draws in the interval. Just before its first, whether it is running."""
    if interval < net.first[device]:
        return bool(net.running[device])
    arc = np.uint64(net.base[device] + interval)
    return bool(interval < net.stop[device] and net.state[arc] & GIVES != 0)


@inlined
def adjoins_a_run(net: Network, device: int, interval: int) -> bool:
    """Whether drawing in the interval takes no new start."""
    return (
        is_on(net, device, interval)
        or is_on(net, device, interval - 1)
        or is_on(net, device, interval + 1)
    )


@inlined
def below_minimum(net: Network, device: int, interval: int) -> float:
    """The energy that the arc lacks to run at the device's minimum throughout, or zero."""
    if net.state[np.uint64(net.base[device] + interval)] == GIVES:
        return 0.0
    least = net.minimum[device] * presence(net, device, interval)
    lack = least - net.drawn[net.base[device] + interval]
    return float(lack if lack > NOISE_SHARE * least else 0.0)


@inlined
def ends_the_interval(net: Network, device: int, interval: int) -> bool:
    """Whether a part-time run belongs at the interval's end, because that saves a start."""
    return is_on(net, device, interval + 1) and not is_on(net, device, interval - 1)


@inlined
def price_rank(net: Network, costs: Costs, interval: int) -> int:
    slot = net.slot[interval]
    exporting = net.flow[slot] < costs.surplus[slot]
    return int(costs.export_rank[slot] if exporting else costs.rank[slot])


@inlined
def total_load(net: Network, costs: Costs, interval: int) -> float:
    slot = net.slot[interval]
    return float(costs.other_kw[slot] + net.flow[slot] / (net.end[slot] - net.start[slot]))


@entry
def locate(net: Network, zone: Ints, zone_first: Ints) -> int:
    """Fill in each device's intervals and arcs, and return the number of arcs."""
    arcs = 0
    for device in range(len(zone)):
        low, high = zone_first[zone[device]], zone_first[zone[device] + 1]
        first = stop = low
        if net.window[device] < net.window[device + 1]:
            first = first_above(net.end, low, high, net.arrival[net.window[device]])
            leaves = net.departure[net.window[device + 1] - 1]
            stop = first_above(net.start, first, high, leaves)
            stop -= net.start[stop - 1] == leaves
        net.first[device], net.stop[device], net.base[device] = first, stop, arcs - first
        arcs += stop - first
    return arcs


@entry
def link(net: Network, members: Members) -> None:
    """List the members of every interval."""
    intervals, devices = len(net.start), len(net.rated)
    for interval in range(intervals + 1):
        members.stop[interval] = 0
    for device in range(devices):
        members.stop[net.first[device]] += 1
        members.stop[net.stop[device]] -= 1
    for interval in range(1, intervals):
        members.stop[interval] += members.stop[interval - 1]
    for interval in range(intervals):
        if net.parent[interval] >= 0:
            members.stop[net.parent[interval]] += 1
    total = 0
    for interval in range(intervals):
        members.first[interval], total = total, total + members.stop[interval]
        members.stop[interval] = members.first[interval]
    for interval in range(intervals):
        if net.parent[interval] >= 0:
            members.node[members.stop[net.parent[interval]]] = interval
            members.stop[net.parent[interval]] += 1
    for device in range(devices):
        for interval in range(net.first[device], net.stop[device]):
            members.node[members.stop[interval]] = intervals + device
            members.stop[interval] += 1

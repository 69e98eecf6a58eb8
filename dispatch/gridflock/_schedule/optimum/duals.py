"""The least marginal costs that prove a flow optimal.

Where limits and ratings are round numbers many sets of duals do. The least is the one that says
what is saved if a limit is raised a little, and the one that `solve` reports.
"""

import numpy as np

from gridflock._kernel import Floats
from gridflock._schedule.model.compiled import entry, inlined
from gridflock._schedule.optimum.network import GIVES, TAKES, Network, arc_capacity

# An interval with less room than this is full.
_ROUNDING_KW = 1e-7
_DENIED_KWH = 1e-7


@entry
def raise_levels(net: Network, most: Floats, level: Floats, threshold: Floats) -> None:
    """Raise the intervals' `level` and the devices' `threshold` until Lemma 1 holds.

    A device's threshold is at least every level at which it draws, and an interval in which it
    could draw more is at least at its threshold. The slots come with the cost of their last kWh,
    and rise no higher than `most`, the cost of their next.
    """
    for device in range(len(threshold)):
        threshold[device] = -np.inf
    raised = True
    while raised:
        raised = False
        for interval in range(len(most), len(level)):
            level[interval] = max(level[interval], level[net.parent[interval]])
        for device in range(len(threshold)):
            raised |= _pass_through_device(net, device, most, level, threshold)


@inlined
def _raise(net: Network, most: Floats, level: Floats, interval: int, value: float) -> bool:
    """Raise an interval and, where it has room, those above it."""
    raised = False
    while interval >= 0:
        value = min(value, most[interval]) if interval < len(most) else value
        if value <= level[interval]:
            break
        level[interval], raised = value, True
        rounding = _ROUNDING_KW * (net.end[interval] - net.start[interval])
        if net.capacity[interval] - net.flow[interval] <= rounding:
            break
        interval = net.parent[interval]
    return raised


@inlined
def _pass_through_device(
    net: Network, device: int, most: Floats, level: Floats, threshold: Floats
) -> bool:
    base, highest, has_room = net.base[device], -np.inf, False
    for interval in range(np.uint64(net.first[device]), np.uint64(net.stop[device])):
        state = net.state[np.uint64(base + np.int64(interval))]
        highest = max(highest, level[interval] if state & GIVES else -np.inf)
        has_room |= state & TAKES != 0
    if has_room and net.short[device] > _DENIED_KWH:
        highest = np.inf
    if highest <= threshold[device]:
        return False
    threshold[device], raised = highest, False
    for at in range(net.first[device], net.stop[device]):
        if level[np.uint64(at)] < highest and net.state[np.uint64(base + at)] & TAKES:
            raised |= _raise(net, most, level, at, highest)
    return raised


@entry
def capacity_value(net: Network, capacity: Floats, cost: Floats) -> float:
    """Capacity times the fall in cost, summed over arcs and intervals. Mends the latter's costs."""
    intervals, total = len(capacity), 0.0
    for interval in range(intervals):
        if net.parent[interval] >= 0:
            above = cost[net.parent[interval]]
            if capacity[interval] < np.inf and cost[interval] > above:
                total += capacity[interval] * (cost[interval] - above)
            else:
                cost[interval] = above
    for device in range(len(net.rated)):
        own, rent = cost[intervals + device], 0.0
        for interval in range(net.first[device], net.stop[device]):
            if own > cost[interval]:
                rent += arc_capacity(net, device, interval) * (own - cost[interval])
        total += rent
    return total

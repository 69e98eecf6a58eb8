"""The exact optimum, by splitting the network at minimum cuts until each part is one level.

Energy leaves the network at *outlets*: at a slot, where it costs (rank of the price, total load),
or at a device as shortfall, where it costs (rank of the priority, stored kWh missing). Every
shortfall ranks above every price, so the most energy comes first. The outflows form a polymatroid,
on which this decomposition is exact for all of those aims at once. The lower sides of its cuts are
the paper's chain W_1 ⊂ ... ⊂ W_Q.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.compiled import entry, inlined, part
from gridflock._schedule.optimum.maxflow import Search, balance, separate
from gridflock._schedule.optimum.network import NOISE_KWH, Costs, Network, Shortfalls
from gridflock._schedule.optimum.residual import Residual, record_link, residual_of

# A group with more outlets is first taken apart where nothing joins it, such as between nights.
_MANY_OUTLETS = 128
# Among equal prices, settled devices leave an unevenness of this share of their minimum power.
_SETTLED_SLACK = 0.5


class Levels(NamedTuple):
    """For each node (intervals, then devices), the marginal cost of energy at the optimum."""

    rank: Ints
    load: Floats


class _Group(NamedTuple):
    """The nodes `order[first:stop]`, whose levels are known to lie within these bounds."""

    first: int
    stop: int
    low_rank: int
    high_rank: int
    low_load: float
    high_load: float
    connected: bool


class _Stack(NamedTuple):
    """The groups that wait their turn, a row each."""

    nodes: Ints
    ranks: Ints
    loads: Floats
    connected: Ints


class _Outlets(NamedTuple):
    """At the level `load` an outlet takes `(load - offset) * weight`, kept within its bounds."""

    node: Ints
    offset: Floats
    weight: Floats
    least: Floats
    most: Floats


class _Work(NamedTuple):
    residual: Residual
    search: Search
    outlets: _Outlets
    stack: _Stack


def optimise(net: Network, costs: Costs, shortfalls: Shortfalls) -> Levels:
    """Turn a feasible flow into an optimal one, changing little."""
    nodes, outlets = len(net.start) + len(net.rated), len(costs.rank) + len(net.rated)
    spans, ranks = np.empty((2, nodes + 2, 2), np.int64)
    work = _Work(
        residual_of(net),
        Search.sized(nodes),
        _Outlets(np.empty(outlets, np.int64), *np.empty((4, outlets))),
        _Stack(spans, ranks, np.empty((nodes + 2, 2)), np.empty(nodes + 2, np.int64)),
    )
    levels = Levels(np.empty(nodes, np.int64), np.empty(nodes))
    _decompose(net, costs, shortfalls, work, levels)
    return levels


@entry
def _decompose(
    net: Network, costs: Costs, shortfalls: Shortfalls, work: _Work, levels: Levels
) -> None:
    """The decomposition algorithm, with a stack of groups in place of recursion.

    Aim a group at one level, and move energy towards that by a maximum flow. If all arrives, it is
    the group's level. Otherwise the flow stops at a minimum cut, which no optimum crosses, and each
    side is treated alike. A level is a rank and then a load, so ranks are settled first.
    """
    search, stack = work.search, work.stack
    dearest, top, slack_kw = _extremes(net, costs, shortfalls)
    waiting = _push(stack, 0, _Group(0, len(levels.rank), 0, top, -np.inf, np.inf, False))
    while waiting:
        waiting -= 1
        group, has_intervals = _narrowed(net, costs, shortfalls, search, _read(stack, waiting))
        rank = _middle_rank(group, dearest)
        outlets = _list_outlets(net, costs, shortfalls, search, group, work.outlets, rank)
        slack_kwh = _calm_ties(net, work, group, outlets, dearest, slack_kw)
        if has_intervals and _may_fall_apart(group, outlets):
            waiting = _push_connected_parts(net, work, waiting, group)
            continue
        load, noise = _aim_at_one_level(net, search, work.outlets, outlets, group)
        cut = _flow_to_a_cut(net, work, group, outlets, has_intervals, noise + slack_kwh)
        if has_intervals and _spans_ranks(group):
            waiting = _split_ranks(stack, waiting, group, cut, rank)
        elif group.first < cut < group.stop:
            waiting = _split_loads(stack, waiting, group, cut, load)
        else:
            _finish(levels, search, group, load)


@inlined
def _spans_ranks(group: _Group) -> bool:
    return group.low_rank < group.high_rank


@inlined
def _may_fall_apart(group: _Group, outlets: int) -> bool:
    return not _spans_ranks(group) and outlets > _MANY_OUTLETS and not group.connected


@inlined
def _flow_to_a_cut(
    net: Network, work: _Work, group: _Group, outlets: int, has_intervals: bool, noise: float
) -> int:
    """Move the outlets' excess. The group's nodes from the returned place on are above the cut."""
    cut, search = group.first, work.search
    if has_intervals:
        cut = balance(
            net, work.residual, search, group.first, group.stop, noise, _spans_ranks(group)
        )
    for index in range(outlets):
        search.excess[work.outlets.node[index]] = 0.0
    return cut


@inlined
def _finish(levels: Levels, search: Search, group: _Group, load: float) -> None:
    for index in range(group.first, group.stop):
        node = search.order[index]
        levels.rank[node], levels.load[node] = group.low_rank, load


@inlined
def _middle_rank(group: _Group, dearest: int) -> int:
    """Shortfall is parted from the prices first, since it often takes few nodes with it."""
    if group.low_rank <= dearest < group.high_rank:
        return dearest
    return (group.low_rank + group.high_rank) // 2


@inlined
def _split_ranks(stack: _Stack, waiting: int, group: _Group, cut: int, rank: int) -> int:
    lower = _Group(group.first, cut, group.low_rank, rank, -np.inf, np.inf, False)
    upper = _Group(cut, group.stop, rank + 1, group.high_rank, -np.inf, np.inf, False)
    return _push(stack, _push(stack, waiting, lower), upper)


@inlined
def _split_loads(stack: _Stack, waiting: int, group: _Group, cut: int, load: float) -> int:
    rank = group.low_rank
    lower = _Group(group.first, cut, rank, rank, group.low_load, load, False)
    upper = _Group(cut, group.stop, rank, rank, load, group.high_load, False)
    return _push(stack, _push(stack, waiting, lower), upper)


@inlined
def _push_connected_parts(net: Network, work: _Work, waiting: int, group: _Group) -> int:
    first, rank = group.first, group.low_rank
    for index in range(separate(net, work.residual, work.search, first, group.stop)):
        stop = work.search.path[index]
        piece = _Group(first, stop, rank, rank, group.low_load, group.high_load, True)
        waiting, first = _push(work.stack, waiting, piece), stop
    return waiting


@inlined
def _extremes(net: Network, costs: Costs, shortfalls: Shortfalls) -> tuple[int, int, float]:
    """The highest rank of a price, the highest in use, and the unevenness that may stay."""
    dearest, slack_kw = 0, 0.0
    for rank in costs.rank:
        dearest = max(dearest, rank)
    top = dearest
    for device in range(len(net.short)):
        if net.short[device] > NOISE_KWH:
            top = max(top, shortfalls.rank[device])
        if net.settled[device]:
            slack_kw = max(slack_kw, _SETTLED_SLACK * net.minimum[device])
    return dearest, top, slack_kw


@inlined
def _calm_ties(
    net: Network, work: _Work, group: _Group, outlets: int, dearest: int, slack_kw: float
) -> float:
    """Where only the tie-break is left, settled devices stay. Returns the excess that may too."""
    if _spans_ranks(group) or group.low_rank > dearest:
        return 0.0
    if -group.low_load == group.high_load == np.inf:
        _lock_settled(net, work.residual, work.search, group)
    # The usual hours of the group's slots, among which only the first may be cut short.
    return slack_kw * float(work.outlets.weight[outlets // 2]) if outlets else 0.0


@inlined
def _push(stack: _Stack, row: int, group: _Group) -> int:
    stack.nodes[row, 0], stack.nodes[row, 1] = group.first, group.stop
    stack.ranks[row, 0], stack.ranks[row, 1] = group.low_rank, group.high_rank
    stack.loads[row, 0], stack.loads[row, 1] = group.low_load, group.high_load
    stack.connected[row] = group.connected
    return row + (group.first < group.stop)


@inlined
def _read(stack: _Stack, row: int) -> _Group:
    nodes, ranks, loads = stack.nodes[row], stack.ranks[row], stack.loads[row]
    connected = stack.connected[row] > 0
    return _Group(nodes[0], nodes[1], ranks[0], ranks[1], loads[0], loads[1], connected)


@inlined
def _lock_settled(net: Network, residual: Residual, search: Search, group: _Group) -> None:
    """Close the arcs that the group's settled devices have in the first slot."""
    for index in range(group.first, group.stop):
        node = search.order[index]
        device = node - len(net.start)
        if device >= 0 and net.settled[device]:
            interval = net.first[device]
            while interval < net.stop[device] and net.slot[interval] == 0:
                record_link(residual, node, interval, 0)
                record_link(residual, interval, node, 0)
                interval += 1


@part
def _narrowed(
    net: Network, costs: Costs, shortfalls: Shortfalls, search: Search, group: _Group
) -> tuple[_Group, bool]:
    """The group from its lowest rank to the highest that holds energy, and if it has intervals."""
    intervals, low, high, has_intervals = len(net.start), group.high_rank, group.low_rank, False
    for index in range(group.first, group.stop):
        node = search.order[index]
        has_intervals |= node < intervals
        if node >= intervals:
            low = min(low, shortfalls.rank[node - intervals])
            if net.short[node - intervals] > NOISE_KWH:
                high = max(high, shortfalls.rank[node - intervals])
        elif node < len(costs.rank):
            exports = costs.export_rank[node] >= group.low_rank
            low = min(low, costs.export_rank[node] if exports else costs.rank[node])
            if net.flow[node] > costs.surplus[node] + NOISE_KWH:
                high = max(high, costs.rank[node])
            elif net.flow[node] > NOISE_KWH:
                high = max(high, costs.export_rank[node])
    low = max(low, group.low_rank)
    high = max(low, min(high, group.high_rank))
    first, stop, _, _, low_load, high_load, connected = group
    return _Group(first, stop, low, high, low_load, high_load, connected), has_intervals


@part
def _list_outlets(
    net: Network,
    costs: Costs,
    shortfalls: Shortfalls,
    search: Search,
    group: _Group,
    outlets: _Outlets,
    rank: int,
) -> int:
    """Bound each outlet by what it takes below this rank and up to it. Returns their number."""
    intervals, count, by_rank = len(net.start), 0, _spans_ranks(group)
    for index in range(group.first, group.stop):
        node = search.order[index]
        if node >= intervals:
            if shortfalls.rank[node - intervals] > rank and not by_rank:
                continue
            offset, weight, least = 0.0, 1 / shortfalls.efficiency[node - intervals], 0.0
            most = np.inf if by_rank else shortfalls.needed[node - intervals]
            most = most if shortfalls.rank[node - intervals] <= rank else 0.0
        elif node < len(costs.rank):
            offset, weight = costs.other_kw[node], net.end[node] - net.start[node]
            least = costs.surplus[node] if costs.export_rank[node] < rank else 0.0
            most = costs.surplus[node] if costs.export_rank[node] <= rank else 0.0
            most = np.inf if costs.rank[node] <= rank else most
        else:
            continue
        outlets.node[count], outlets.offset[count], outlets.weight[count] = node, offset, weight
        outlets.least[count], outlets.most[count] = most if by_rank else least, most
        count += 1
    return count


@inlined
def _outflow(net: Network, node: int) -> float:
    return float(net.flow[node] if node < len(net.start) else net.short[node - len(net.start)])


@part
def _aim_at_one_level(
    net: Network, search: Search, outlets: _Outlets, count: int, group: _Group
) -> tuple[float, float]:
    """Set each outlet's excess over what it would take at the group's one level.

    Returns that level, and the excess that counts as rounding.
    """
    total, size, low, high = 0.0, 0.0, np.inf, -np.inf
    for index in range(count):
        held = _outflow(net, outlets.node[index])
        total += held
        size = max(size, held + abs(outlets.offset[index]) * outlets.weight[index] * 0.01)
        low = min(low, outlets.offset[index])
        high = max(high, outlets.offset[index] + held / outlets.weight[index])
    if count == 0:
        low = high = 0.0
    low = min(max(low, group.low_load), group.high_load)
    high = max(min(high, group.high_load), low)
    noise = NOISE_KWH + 1e-12 * size
    load = low
    if not _spans_ranks(group):
        load = _common_load(outlets, count, total, low, high, noise / 4)
    for index in range(count):
        wanted = (load - outlets.offset[index]) * outlets.weight[index]
        wanted = min(max(wanted, outlets.least[index]), outlets.most[index])
        search.excess[outlets.node[index]] = _outflow(net, outlets.node[index]) - wanted
    return load, noise


@part
def _common_load(
    outlets: _Outlets, count: int, total: float, low: float, high: float, noise: float
) -> float:
    """The level at which the outlets take `total`: Newton's method within a shrinking bracket."""
    load = high
    for _ in range(200):
        taken, slope = 0.0, 0.0
        for index in range(count):
            wanted = (load - outlets.offset[index]) * outlets.weight[index]
            taken += min(max(wanted, outlets.least[index]), outlets.most[index])
            if outlets.least[index] < wanted <= outlets.most[index]:
                slope += outlets.weight[index]
        if abs(taken - total) <= noise:
            break
        low, high = (low, load) if taken > total else (load, high)
        guess = load + (total - taken) / slope
        guess = guess if low <= guess <= high else (low + high) / 2
        if guess == load:
            break
        load = guess
    return load

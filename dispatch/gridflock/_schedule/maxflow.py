"""Moving energy from outlets that hold too much to those that hold too little, within one group.

This is Dinic's method. Each phase first tries only *gentle* paths, which shorten and lengthen
existing runs and leave alone who is on or off now, so a re-plan disturbs little.
"""

from typing import NamedTuple

from gridflock._kernel import Floats, Ints
from gridflock._schedule.compiled import inlined, part
from gridflock._schedule.network import (
    GIVES,
    NOISE_KW,
    TAKES,
    Indices,
    Members,
    Network,
    arc_spare,
    change_arc,
    is_on,
)

OUTSIDE = -2
UNSEEN = -3
_SPENT = -1


class Search(NamedTuple):
    """Nodes are the cells, then the devices."""

    order: Indices
    label: Indices
    """The distance to an outlet that wants energy."""
    excess: Floats
    cursor: Ints
    queue: Indices
    path: Indices
    first: Ints
    """With `stop`, the range that holds each device's cells within its group."""
    stop: Ints


@part
def balance(
    net: Network, members: Members, search: Search, first: int, stop: int, noise: float, cut: bool
) -> int:
    """Move all the excess that can move, then put the nodes that could still pass some on first.

    Returns where the others begin. Without `cut`, returns `first` if no excess is left.
    """
    middle, pruned = first, False
    while True:
        sources, sinks = 0, 0
        for index in range(first, stop):
            node = search.order[index]
            sources += search.excess[node] > noise
            search.label[node] = UNSEEN
            if search.excess[node] < -noise:
                search.label[node], search.queue[sinks] = 0, node
                sinks += 1
        if not cut and (sources == 0 or sinks == 0):
            break
        if not pruned:
            _prune(members, search, first, stop)
            pruned = True
        labelled, reached = _label(net, members, search, sinks, sources, noise)
        if reached == 0:
            middle = _partition(search, first, stop)
            break
        for attempt in range(2):
            if _drain(net, members, search, labelled, noise, attempt == 0):
                break
    for index in range(first, stop):
        search.label[search.order[index]] = OUTSIDE
    return middle


@inlined
def _prune(members: Members, search: Search, first: int, stop: int) -> None:
    """Forget the arcs that leave the group: they lie on a cut, and never change again."""
    cells, label = len(members.first), search.label
    for index in range(first, stop):
        node = search.order[index]
        if node < cells:
            kept = members.first[node]
            for place in range(kept, members.stop[node]):
                member = members.node[place]
                members.node[kept] = member
                kept += label[member] != OUTSIDE
            members.stop[node] = kept
        else:
            low, high = search.first[node - cells], search.stop[node - cells]
            while low < high and label[low] == OUTSIDE:
                low += 1
            while low < high and label[high - 1] == OUTSIDE:
                high -= 1
            search.first[node - cells], search.stop[node - cells] = low, high


@inlined
def _partition(search: Search, first: int, stop: int) -> int:
    middle, others = first, 0
    for index in range(first, stop):
        node = search.order[index]
        if search.label[node] == UNSEEN:
            search.queue[others] = node
            others += 1
        else:
            search.order[middle] = node
            middle += 1
    for index in range(others):
        search.order[middle + index] = search.queue[index]
    return middle


@inlined
def _holds(net: Network, cell: int) -> bool:
    return bool(net.flow[cell] > NOISE_KW * (net.end[cell] - net.start[cell]))


@inlined
def _has_room(net: Network, cell: int) -> bool:
    spare = net.capacity[cell] - net.flow[cell]
    return bool(spare > NOISE_KW * (net.end[cell] - net.start[cell]))


@part
def _label(
    net: Network, members: Members, search: Search, count: int, sources: int, noise: float
) -> tuple[int, int]:
    """Search backwards from the sinks in the queue, until every source is found.

    Returns the numbers of nodes and of sources that were found.
    """
    cells, label, queue = len(net.start), search.label, search.queue
    head, reached = 0, 0
    while head < count and (reached < sources or sources == 0):
        node, known = queue[head], count
        distance = label[node] + 1
        head += 1
        if node >= cells:
            base = net.base[node - cells]
            for cell in range(search.first[node - cells], search.stop[node - cells]):
                if (label[cell] == UNSEEN) & (net.state[base + cell] & GIVES != 0):
                    label[cell], queue[count] = distance, cell
                    count += 1
        else:
            parent = net.parent[node]
            if parent >= 0 and label[parent] == UNSEEN and _holds(net, node):
                label[parent], queue[count] = distance, parent
                count += 1
            for place in range(members.first[node], members.stop[node]):
                member = members.node[place]
                if label[member] == UNSEEN and (
                    _has_room(net, member)
                    if member < cells
                    else net.state[net.base[member - cells] + node] & TAKES != 0
                ):
                    label[member], queue[count] = distance, member
                    count += 1
        for index in range(known, count):
            reached += search.excess[queue[index]] > noise
    return count, reached


@part
def _drain(
    net: Network, members: Members, search: Search, labelled: int, noise: float, gentle: bool
) -> bool:
    """Send each source's excess down the labels. True if all of it went."""
    cells, path, drained = len(net.start), search.path, True
    for index in range(labelled):
        node = search.queue[index]
        search.cursor[node] = members.first[node] if node < cells else search.first[node - cells]
    for index in range(labelled):
        source, depth = search.queue[index], 0
        path[0] = source
        while depth >= 0 and search.excess[source] > noise:
            node = path[depth]
            if search.excess[node] < -noise:
                _augment(net, search, depth)
                depth = 0
                continue
            onward = _next_hop(net, members, search, node, gentle)
            if onward < 0:
                search.cursor[node] = _SPENT
                depth -= 1
            else:
                depth += 1
                path[depth] = onward
        drained &= depth >= 0
    return drained


@inlined
def _next_hop(net: Network, members: Members, search: Search, node: int, gentle: bool) -> int:
    """A node one step nearer to a sink to which energy can pass, or -1."""
    cells, label, cursor = len(net.start), search.label, search.cursor
    nearer = label[node] - 1
    if nearer < 0 or cursor[node] == _SPENT:
        return -1
    if node >= cells:
        device = node - cells
        for cell in range(cursor[node], search.stop[device]):
            if (
                label[cell] == nearer
                and net.state[net.base[device] + cell] & TAKES
                and cursor[cell] != _SPENT
                and (not gentle or _lengthens(net, device, cell))
            ):
                cursor[node] = cell
                return cell
        return -1
    parent = net.parent[node]
    if parent >= 0 and label[parent] == nearer and cursor[parent] >= 0 and _has_room(net, node):
        return int(parent)
    for place in range(cursor[node], members.stop[node]):
        member = members.node[place]
        if label[member] != nearer or cursor[member] == _SPENT:
            continue
        if (
            _holds(net, member)
            if member < cells
            else net.state[net.base[member - cells] + node] & GIVES != 0
            and (not gentle or _shortens(net, member - cells, node))
        ):
            cursor[node] = place
            return int(member)
    return -1


@inlined
def _lengthens(net: Network, device: int, cell: int) -> bool:
    if is_on(net, device, cell) or is_on(net, device, cell - 1):
        return True
    return bool(net.start[cell] > 0) and is_on(net, device, cell + 1)


@inlined
def _shortens(net: Network, device: int, cell: int) -> bool:
    if net.state[net.base[device] + cell] & TAKES:
        return True
    return not (is_on(net, device, cell - 1) and is_on(net, device, cell + 1))


@inlined
def _augment(net: Network, search: Search, depth: int) -> None:
    """Move as much as the path can carry."""
    cells, path = len(net.start), search.path
    energy = min(search.excess[path[0]], -search.excess[path[depth]])
    for step in range(depth):
        tail, head = path[step], path[step + 1]
        if tail >= cells:
            energy = min(energy, arc_spare(net, tail - cells, head))
        elif head >= cells:
            energy = min(energy, net.drawn[net.base[head - cells] + tail])
        elif net.parent[tail] == head:
            energy = min(energy, net.capacity[tail] - net.flow[tail])
        else:
            energy = min(energy, net.flow[head])
    for step in range(depth):
        tail, head = path[step], path[step + 1]
        if tail >= cells:
            change_arc(net, tail - cells, head, energy)
        elif head >= cells:
            change_arc(net, head - cells, tail, -energy)
        elif net.parent[tail] == head:
            net.flow[tail] += energy
        else:
            net.flow[head] -= energy
    _change_outflow(net, search, path[0], -energy)
    _change_outflow(net, search, path[depth], energy)


@inlined
def _change_outflow(net: Network, search: Search, node: int, energy: float) -> None:
    search.excess[node] += energy
    if node < len(net.start):
        net.flow[node] += energy
    else:
        net.short[node - len(net.start)] += energy

"""Moving energy from outlets that hold too much to those that hold too little, within one group.

This is Dinic's method. Each phase first tries only *gentle* paths, which shorten and lengthen
existing runs and leave alone who is on or off now, so a re-plan disturbs little.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.compiled import inlined, part
from gridflock._schedule.optimum.network import GIVES, TAKES, Network, arc_spare, change_arc, is_on
from gridflock._schedule.optimum.residual import Residual, interval_state, record_link

_LAYERS = 16
_STRIPE_WORDS = 8
_EMPTIED, _PAUSED, _BLOCKED = range(3)


class Search(NamedTuple):
    """Scratch. Nodes, and sets of them, are as in `residual`."""

    order: Ints
    excess: Floats
    label: Ints
    """The distance to a sink: an outlet that wants energy."""
    cursor: Ints
    """The entry and the bit of the next neighbour to try."""
    queue: Ints
    sources: Ints
    path: Ints
    unseen: Ints
    open: Ints
    """For each label modulo `_LAYERS`, the nodes that may still lead to a sink."""

    @classmethod
    def sized(cls, nodes: int) -> "Search":
        label, cursor, queue, sources, path = np.empty((5, nodes), np.int64)
        sets = np.zeros((1 + _LAYERS, nodes // 64 + 1), np.int64)
        order, excess = np.arange(nodes), np.zeros(nodes)
        return cls(order, excess, label, cursor, queue, sources, path, sets[0], sets[1:])


@inlined
def _has(nodes: Ints, node: int) -> bool:
    return bool((nodes[node >> 6] >> (node & 63)) & 1)


@part
def balance(
    net: Network, residual: Residual, search: Search, first: int, stop: int, noise: float, cut: bool
) -> int:
    """Move all the excess that can move, then put the nodes that could still pass some on first.

    Returns where the others begin. Without `cut`, returns `first` if no excess is left.
    """
    middle = first
    while True:
        sources, sinks = 0, 0
        for index in range(first, stop):
            node = search.order[index]
            sources += search.excess[node] > noise
            if search.excess[node] < -noise:
                search.label[node], search.queue[sinks] = 0, node
                search.unseen[node >> 6] &= ~(1 << (node & 63))
                sinks += 1
            else:
                search.unseen[node >> 6] |= 1 << (node & 63)
        if not cut and (sources == 0 or sinks == 0):
            break
        labelled, reached = _label(net, residual, search, sinks, sources, noise)
        if reached == 0:
            middle = _partition(search, first, stop)
            break
        for attempt in range(2):
            if _drain(net, residual, search, labelled, noise, attempt == 0):
                break
    for index in range(first, stop):
        search.unseen[search.order[index] >> 6] = 0
    return middle


@part
def separate(net: Network, residual: Residual, search: Search, first: int, stop: int) -> int:
    """Order the group by connected parts. Returns their number; `search.path` has their ends."""
    queue, unseen, count, parts = search.queue, search.unseen, 0, 0
    for index in range(first, stop):
        unseen[search.order[index] >> 6] |= 1 << (search.order[index] & 63)
    for index in range(first, stop):
        if _has(unseen, search.order[index]):
            head, count = count, _enqueue(search, count, search.order[index])
            while head < count:
                node = queue[head]
                head += 1
                if node < len(net.start) and net.parent[node] >= 0:
                    count = _enqueue(search, count, net.parent[node])
                for place in range(residual.first[node], residual.first[node + 1]):
                    linked = residual.gives[place] | residual.takes[place]
                    count = _enqueue_all(search, count, residual.word[place], linked)
            search.path[parts] = first + count
            parts += 1
    for index in range(count if parts > 1 else 0):
        search.order[first + index] = queue[index]
    return parts


@inlined
def _enqueue_all(search: Search, count: int, word: int, nodes: int) -> int:
    """Queue those of a word's nodes that are unseen, and return the new length."""
    found = nodes & search.unseen[np.uint64(word)]
    search.unseen[np.uint64(word)] ^= found
    while found:
        bit = trailing_zeros(found)
        found ^= 1 << bit
        search.queue[count] = word * 64 + bit
        count += 1
    return count


@inlined
def _enqueue(search: Search, count: int, node: int) -> int:
    return _enqueue_all(search, count, node >> 6, 1 << (node & 63))


@inlined
def _partition(search: Search, first: int, stop: int) -> int:
    middle, others = first, 0
    for index in range(first, stop):
        node = search.order[index]
        if _has(search.unseen, node):
            search.queue[others] = node
            others += 1
        else:
            search.order[middle] = node
            middle += 1
    for index in range(others):
        search.order[middle + index] = search.queue[index]
    return middle


@inlined
def _label(
    net: Network, residual: Residual, search: Search, count: int, sources: int, noise: float
) -> tuple[int, int]:
    """Search backwards from the sinks in the queue, until every source is found.

    Returns the numbers of nodes and of sources that were found.
    """
    intervals, label, queue, unseen = len(net.start), search.label, search.queue, search.unseen
    head, reached = 0, 0
    while head < count and (reached < sources or sources == 0):
        node, known = queue[head], count
        head += 1
        parent = net.parent[node] if node < intervals else -1
        if parent >= 0 and _has(unseen, parent) and interval_state(net, node) & GIVES:
            count = _enqueue(search, count, parent)
        links = residual.takes if node < intervals else residual.gives
        for place in range(np.uint64(residual.first[node]), np.uint64(residual.first[node + 1])):
            count = _enqueue_all(search, count, residual.word[place], links[place])
        for index in range(known, count):
            label[queue[index]] = label[node] + 1
            reached += search.excess[queue[index]] > noise
    return count, reached


@inlined
def _drain(
    net: Network, residual: Residual, search: Search, labelled: int, noise: float, gentle: bool
) -> bool:
    """Send each source's excess down the labels. True if all of it went.

    Slots take turns on a stripe of their members at a time, which keeps that stripe in the cache.
    """
    waiting, stripe_end, drained = 0, 0, True
    for index in range(labelled):
        node = search.queue[index]
        search.cursor[node] = residual.first[node] * 64
        search.open[search.label[node] % _LAYERS, node >> 6] |= 1 << (node & 63)
        if search.excess[node] > noise:
            search.sources[waiting] = node
            waiting += 1
    while waiting:
        count, waiting, stripe_end = waiting, 0, stripe_end + _STRIPE_WORDS
        for index in range(count):
            source = search.sources[index]
            outcome = _send(net, residual, search, source, stripe_end, noise, gentle)
            drained &= outcome != _BLOCKED
            if outcome == _PAUSED:
                search.sources[waiting] = source
                waiting += 1
    for index in range(labelled):
        node = search.queue[index]
        search.open[search.label[node] % _LAYERS, node >> 6] = 0
    return drained


@inlined
def _send(
    net: Network,
    residual: Residual,
    search: Search,
    source: int,
    stripe_end: int,
    noise: float,
    gentle: bool,
) -> int:
    path, depth = search.path, 0
    path[0] = source
    while search.excess[source] > noise:
        node = path[depth]
        if search.excess[node] < -noise:
            _augment(net, residual, search, depth)
            depth = 0
            continue
        onward = _next_hop(net, residual, search, node, gentle)
        if onward < 0:
            search.open[search.label[node] % _LAYERS, node >> 6] &= ~(1 << (node & 63))
            if depth == 0:
                return _BLOCKED
            depth -= 1
        elif depth == 0 and source < len(net.start) and onward >> 6 >= stripe_end:
            return _PAUSED
        else:
            depth += 1
            path[depth] = onward
    return _EMPTIED


@inlined
def _next_hop(net: Network, residual: Residual, search: Search, node: int, gentle: bool) -> int:
    """A node one step nearer to a sink to which energy can pass, or -1."""
    intervals, nearer = len(net.start), search.label[node] - 1
    if nearer < 0:
        return -1
    layer, parent = nearer % _LAYERS, net.parent[node] if node < intervals else -1
    if (
        parent >= 0
        and (search.open[layer, parent >> 6] >> (parent & 63)) & 1
        and search.label[parent] == nearer
        and interval_state(net, node) & TAKES
    ):
        return int(parent)
    links = residual.gives if node < intervals else residual.takes
    untried = -1 << (search.cursor[node] & 63)
    for place in range(search.cursor[node] >> 6, residual.first[node + 1]):
        found = links[place] & search.open[layer, residual.word[place]] & untried
        untried = -1
        while found:
            bit = trailing_zeros(found)
            found ^= 1 << bit
            onward = residual.word[place] * 64 + bit
            if search.label[onward] == nearer and (not gentle or _adds_no_start(net, node, onward)):
                search.cursor[node] = place * 64 + bit
                return int(onward)
    return -1


@inlined
def _adds_no_start(net: Network, tail: int, head: int) -> bool:
    intervals = len(net.start)
    if tail >= intervals:
        return _lengthens(net, tail - intervals, head)
    return head < intervals or _shortens(net, head - intervals, tail)


@inlined
def _lengthens(net: Network, device: int, interval: int) -> bool:
    if is_on(net, device, interval) or is_on(net, device, interval - 1):
        return True
    return bool(net.start[interval] > 0) and is_on(net, device, interval + 1)


@inlined
def _shortens(net: Network, device: int, interval: int) -> bool:
    if net.state[net.base[device] + interval] & TAKES:
        return True
    return not (is_on(net, device, interval - 1) and is_on(net, device, interval + 1))


@inlined
def _augment(net: Network, residual: Residual, search: Search, depth: int) -> None:
    """Move as much as the path can carry."""
    intervals, path = len(net.start), search.path
    energy = min(search.excess[path[0]], -search.excess[path[depth]])
    for step in range(depth):
        tail, head = path[step], path[step + 1]
        if tail >= intervals:
            energy = min(energy, arc_spare(net, tail - intervals, head))
        elif head >= intervals:
            energy = min(energy, net.drawn[net.base[head - intervals] + tail])
        elif net.parent[tail] == head:
            energy = min(energy, net.capacity[tail] - net.flow[tail])
        else:
            energy = min(energy, net.flow[head])
    for step in range(depth):
        tail, head = path[step], path[step + 1]
        upwards = tail >= intervals or (head < intervals and net.parent[tail] == head)
        below, above = (tail, head) if upwards else (head, tail)
        _change_link(net, residual, below, above, energy if upwards else -energy)
    _change_outflow(net, search, path[0], -energy)
    _change_outflow(net, search, path[depth], energy)


@inlined
def _change_link(net: Network, residual: Residual, below: int, above: int, energy: float) -> None:
    device = below - len(net.start)
    if device >= 0:
        before = int(net.state[net.base[device] + above])
        change_arc(net, device, above, energy)
        state = int(net.state[net.base[device] + above])
        if state != before:
            record_link(residual, below, above, state)
    else:
        before = interval_state(net, below)
        net.flow[below] += energy
        state = interval_state(net, below)
    if state != before:
        record_link(residual, above, below, state)


@inlined
def _change_outflow(net: Network, search: Search, node: int, energy: float) -> None:
    search.excess[node] += energy
    if node < len(net.start):
        net.flow[node] += energy
    else:
        net.short[node - len(net.start)] += energy

"""Which arcs can give or take energy, as sets of bits, so that a search tests 64 nodes at once.

Nodes are the intervals, then the devices; node v is bit `v & 63` of word `v >> 6`. Each node has
one *entry* for each word that holds a neighbour: an interval for its child intervals and its
devices, a device for its intervals. The entry's two masks say which of those links can give and
which can take energy.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Ints
from gridflock._schedule.model.compiled import entry, inlined
from gridflock._schedule.optimum.network import GIVES, NOISE_KW, TAKES, Network, first_above


class Residual(NamedTuple):
    first: Ints
    """Offsets of each node's entries, which are sorted by word."""
    word: Ints
    gives: Ints
    takes: Ints


def residual_of(net: Network) -> Residual:
    first = np.zeros(len(net.start) + len(net.rated) + 1, np.int64)
    last = np.full(len(net.start), -1)
    _count_entries(net, first, last)
    word, gives, takes = np.zeros((3, first[-1]), np.int64)
    residual = Residual(first, word, gives, takes)
    _fill_entries(net, residual, first[: len(last)] - 1)
    return residual


@inlined
def interval_state(net: Network, interval: int) -> int:
    """The state of the link from an interval to its parent, in the bits of an arc's state."""
    noise, flow = NOISE_KW * (net.end[interval] - net.start[interval]), net.flow[interval]
    return int(GIVES * (flow > noise) + TAKES * (net.capacity[interval] - flow > noise))


@entry
def _count_entries(net: Network, first: Ints, last_word: Ints) -> None:
    intervals = len(net.start)
    for node in range(len(first) - 1):
        if node < intervals:
            low = max(net.parent[node], 0)
            stop = net.parent[node] + 1
        else:
            low, stop = net.first[node - intervals], net.stop[node - intervals]
            first[node + 1] = ((stop - 1) >> 6) - (low >> 6) + 1 if stop > low else 0
        for interval in range(np.uint64(low), np.uint64(stop)):
            first[interval + np.uint64(1)] += last_word[interval] != node >> 6
            last_word[interval] = node >> 6
    for node in range(len(first) - 1):
        first[node + 1] += first[node]


@entry
def _fill_entries(net: Network, residual: Residual, latest: Ints) -> None:
    intervals = len(net.start)
    for interval in range(intervals):
        if net.parent[interval] >= 0:
            _add_member(
                residual, latest, net.parent[interval], interval, interval_state(net, interval)
            )
    for device in range(len(net.rated)):
        place, stop = residual.first[intervals + device], net.stop[device]
        interval = net.first[device]
        while interval < stop:
            gives, takes, word = 0, 0, interval >> 6
            while interval < min(stop, (word + 1) << 6):
                state = int(net.state[net.base[device] + interval])
                _add_member(residual, latest, interval, intervals + device, state)
                gives |= (state & GIVES) << (interval & 63)
                takes |= (state // TAKES) << (interval & 63)
                interval += 1
            residual.word[place], residual.gives[place], residual.takes[place] = word, gives, takes
            place += 1


@inlined
def _add_member(residual: Residual, latest: Ints, interval: int, node: int, state: int) -> None:
    place = latest[interval]
    if place < residual.first[interval] or residual.word[place] != node >> 6:
        place += 1
        latest[interval], residual.word[place] = place, node >> 6
    residual.gives[place] |= (state & GIVES) << (node & 63)
    residual.takes[place] |= (state // TAKES) << (node & 63)


@inlined
def _entry(residual: Residual, node: int, neighbour: int) -> int:
    first, stop, word = residual.first[node], residual.first[node + 1], neighbour >> 6
    place = min(first + word - residual.word[first], stop - 1)
    if residual.word[place] != word:
        place = first_above(residual.word, first, place, word) - 1
    return int(place)


@inlined
def record_link(residual: Residual, node: int, neighbour: int, state: int) -> None:
    """Record the state of a link in the entry that the node has for it."""
    place, bit = _entry(residual, node, neighbour), neighbour & 63
    residual.gives[place] = residual.gives[place] & ~(1 << bit) | (state & GIVES) << bit
    residual.takes[place] = residual.takes[place] & ~(1 << bit) | (state // TAKES) << bit

"""The check of every limit at every instant, by replaying all starts, stops and steps.

A site needs no replay if all its devices at their highest, with all demand at its highest, fit
under its lowest limit. The others are *at risk*.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.check.devices import ABSOLUTE, RELATIVE
from gridflock._schedule.model.columns import Columns
from gridflock._schedule.model.compiled import entry, inlined
from gridflock._schedule.model.order import order_of
from gridflock._schedule.model.segments import Segments, select_rows
from gridflock._schedule.model.steps import Level, Steps
from gridflock._schedule.model.task import Tree
from gridflock._threads import in_parallel

_SEGMENTS_PER_PART = 25_000

# The columns of a site's book. Loads and demands change by an event, and limits are set by it.
_LOAD, _DEMAND, _LIMIT, _LOST_BITS, _SINCE = range(5)


class Overload(NamedTuple):
    site: int
    name: str
    hour: float
    load: float
    room: float


class _Events(NamedTuple):
    time: Floats
    site: Ints
    value: Floats


def find_overload(tree: Tree, home: Ints, segments: Segments, loads: Floats) -> Overload | None:
    """The first instant at which the segments' `loads` are above what a site's demand leaves."""
    limit, limit_steps = _first_and_steps(tree.limit)
    if limit.min() == np.inf and not limit_steps:
        return None
    demand, demand_steps = _first_and_steps(tree.demand)
    parent, home = np.array(tree.parent), home % len(limit)
    book, watcher = np.zeros((len(parent), 5)), np.empty(len(parent), np.int64)
    book[:, _DEMAND], book[:, _LIMIT] = demand, limit
    worst = book.copy()
    for site, steps in demand_steps.items():
        worst[site, _DEMAND] = steps.value.max()
    for site, steps in limit_steps.items():
        worst[site, _LIMIT] = steps.value.min()
    columns = Columns(segments.offsets, segments.start_h, segments.end_h, loads)
    _find_risks(columns, home, np.array(tree.downward), parent, worst, book, watcher)
    if watcher.max() < 0:
        return None
    above, top = np.append(watcher, -1)[parent], watcher
    while ((higher := np.where((top < 0) | (above[top] < 0), top, above[top])) != top).any():
        top = higher
    # Sites with no risk in common are replayed apart, in parts that fit in the processor's cache.
    count = len(loads) // _SEGMENTS_PER_PART + 1
    part = np.where(watcher < 0, -1, top * count // len(top))

    def replay(chosen: int) -> tuple[int, float, float, float]:
        offsets, rows = select_rows(segments.offsets, own := (part[home] == chosen).nonzero()[0])
        site, power = watcher[home[own]].repeat(np.diff(offsets)), loads[rows]
        kinds = (
            [
                _Events(segments.start_h[rows], site, power),
                _Events(segments.end_h[rows], site, -power),
            ],
            [
                _changes(steps, watcher[at])
                for at, steps in demand_steps.items()
                if part[at] == chosen
            ],
            [
                _settings(steps, at)
                for at, steps in limit_steps.items()
                if part[at] == chosen and watcher[at] == at
            ],
        )
        return _replay(*_in_order(*kinds), above, book)

    found = in_parallel(replay, np.unique(part[part >= 0]).tolist())
    broken, hour, load, room = min(found, key=lambda overload: overload[1])
    if broken < 0:
        return None
    name = f"site {tree.names[broken]!r}" if broken < len(tree.names) else "the fleet"
    return Overload(broken, name, hour, load, room)


def _first_and_steps(levels: list[Level]) -> tuple[Floats, dict[int, Steps]]:
    """Each site's first value, and those that have more."""
    if Steps not in set(map(type, levels)):
        return np.array(levels, np.float64), {}
    first = [level.value[0] if isinstance(level, Steps) else level for level in levels]
    steps = {site: level for site, level in enumerate(levels) if isinstance(level, Steps)}
    return np.array(first, np.float64), steps


def _settings(steps: Steps, site: int) -> _Events:
    return _Events(steps.start_h[1:], np.full(len(steps.value) - 1, site), steps.value[1:])


def _changes(steps: Steps, site: int) -> _Events:
    return _settings(steps, site)._replace(value=np.diff(steps.value))


def _in_order(
    loads: list[_Events], demands: list[_Events], limits: list[_Events]
) -> tuple[_Events, Ints, tuple[int, int]]:
    """The events by time, the place that each had, and the places where the kinds begin."""
    events = _Events._make(map(np.concatenate, zip(*loads, *demands, *limits, strict=True)))
    order, first = order_of(events.time), sum(len(part.time) for part in loads)
    firsts = first, first + sum(len(part.time) for part in demands)
    return _Events._make(column[order] for column in events), order, firsts


@entry
def _find_risks(
    segments: Columns,
    home: Ints,
    downward: Ints,
    parent: Ints,
    worst: Floats,
    book: Floats,
    watcher: Ints,
) -> None:
    """Add both books up the tree, and give each site the lowest at risk at or above it, or -1."""
    for device in range(len(home)):
        highest, free = 0.0, -np.inf
        for at in range(segments.offsets[device], segments.offsets[device + 1]):
            sound = free <= segments.start[at] <= segments.end[at]
            highest, free = max(highest, segments.power[at] if sound else np.inf), segments.end[at]
        worst[home[device], _LOAD] += highest
    for index in range(len(downward) - 1, 0, -1):
        site = downward[index]
        worst[parent[site], _LOAD] += worst[site, _LOAD]
        worst[parent[site], _DEMAND] += worst[site, _DEMAND]
        book[parent[site], _DEMAND] += book[site, _DEMAND]
    for site in downward:
        safe = worst[site, _LOAD] <= max(worst[site, _LIMIT] - worst[site, _DEMAND], 0.0)
        watcher[site] = site if not safe else watcher[parent[site]] if parent[site] >= 0 else -1
        book[site, _SINCE] = -np.inf


@entry
def _replay(
    events: _Events, source: Ints, firsts: tuple[int, int], above: Ints, book: Floats
) -> tuple[int, float, float, float]:
    """Before a site changes, test the state that it has been in. Returns the earliest overload.

    `source` and `firsts` tell the kind of each event.
    """
    found = -1, np.inf, 0.0, 0.0
    for event in range(len(source)):
        time, site, value = events.time[event], events.site[event], events.value[event]
        while site >= 0:
            own = book[np.uint64(site)]
            drawn, room = own[_LOAD] + own[_LOST_BITS], max(own[_LIMIT] - own[_DEMAND], 0.0)
            over = drawn > room + ABSOLUTE + RELATIVE * (room + abs(own[_DEMAND]))
            if over & (time > own[_SINCE]) and own[_SINCE] < found[1]:
                found = site, own[_SINCE], drawn, room
            own[_SINCE] = time
            if source[event] >= firsts[1]:
                own[_LIMIT] = value
                break
            _add(own, value, source[event] < firsts[0])
            site = above[np.uint64(site)]
    return found


@inlined
def _add(own: Floats, change: float, is_load: bool) -> None:
    if is_load:
        # Compensated, so that a million starts and stops still add up to nothing.
        total = own[_LOAD] + change
        own[_LOST_BITS] += change - (total - own[_LOAD])
        own[_LOAD] = total
    else:
        own[_DEMAND] += change

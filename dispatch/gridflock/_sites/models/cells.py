"""A group's time, cut into cells in which no member comes or goes and no room changes.

Constant powers that fit a cell's energy therefore fit at every instant.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats, Ints, kernel
from gridflock._schedule.model.compiled import inlined
from gridflock._sites.terms.runs import Runs
from gridflock._sites.terms.tables import Limits, Members
from gridflock._sites.terms.wiring import DRAW, FEED

NOISE = 1e-9
"""Of a kW, a kWh or an hour."""
_ROUNDING = 5e-7


class Scope(NamedTuple):
    """What to cut: these rows of the members, under these rows of the limits."""

    members: Members
    limits: Limits
    parent: Ints
    rows: Ints
    limit_rows: Ints


class Cells(NamedTuple):
    """An arc is a member in a cell. Members, branches and limits are numbered within the group."""

    edges: Floats
    room: Floats
    """(cells, limits)"""
    branch: Ints
    """Of each member."""
    branches: Ints
    """Each branch's number in the whole fleet."""
    draw: Floats
    """(branches, limits) what a kW drawn takes from each limit."""
    feed: Floats
    offsets: Ints
    """Where each member's arcs begin. They are in order of time."""
    cell: Ints
    hours: Floats
    """For how long the member is in the cell."""
    given_kwh: Floats
    """What the given runs draw in each arc."""


@kernel
def moments(scope: Scope, marks: Floats, given: Runs, until_h: float) -> Floats:
    """The cells' edges: the marks, all events, and the changes of `given` before `until_h`."""
    members, limits, windows = scope.members, scope.limits, scope.members.windows
    times = [0.0]
    first, last = np.inf, 0.0
    for row in scope.rows:
        for window in range(windows.offsets[row], windows.offsets[row + 1]):
            first, last = min(first, windows.start[window]), max(last, windows.end[window])
            times.append(windows.start[window])
            times.append(windows.end[window])
        times.append(members.held_h[row])
        for run in range(given.offsets[row], given.offsets[row + 1]):
            for time in (given.start[run], given.end[run]):
                if time < until_h:
                    times.append(time)
    for limit in scope.limit_rows:
        for change in range(limits.offsets[limit] + 1, limits.offsets[limit + 1]):
            times.append(limits.start[change])
    for mark in marks:
        times.append(mark)
    edges, count = np.array(times), 1
    edges[0] = min(first, last)
    for time in edges[edges.argsort()]:
        if edges[count - 1] < time <= last:
            edges[count], count = time, count + 1
    return edges[:count]


@kernel
def cut(scope: Scope, edges: Floats, given: Runs) -> Cells:
    """The cells between these edges, each with the room that it has at its start."""
    limits, windows = scope.limits, scope.members.windows
    room = np.empty((len(edges) - 1, len(scope.limit_rows)))
    for index, limit in enumerate(scope.limit_rows):
        change = limits.offsets[limit]
        for cell in range(len(room)):
            while (
                change + 1 < limits.offsets[limit + 1] and limits.start[change + 1] <= edges[cell]
            ):
                change += 1
            room[cell, index] = limits.room[change]
    offsets = np.zeros(len(scope.rows) + 1, np.int64)
    for member, row in enumerate(scope.rows):
        offsets[member + 1] = offsets[member]
        for window in range(windows.offsets[row], windows.offsets[row + 1]):
            first, stop = _covered(edges, windows.start[window], windows.end[window])
            offsets[member + 1] += stop - first
    arc_cell, hours = np.empty(offsets[-1], np.int64), np.empty(offsets[-1])
    given_kwh, arc = np.zeros(offsets[-1]), 0
    for row in scope.rows:
        run = given.offsets[row]
        for window in range(windows.offsets[row], windows.offsets[row + 1]):
            first, stop = _covered(edges, windows.start[window], windows.end[window])
            for cell in range(first, stop):
                start = max(edges[cell], windows.start[window])
                end = min(edges[cell + 1], windows.end[window])
                arc_cell[arc], hours[arc] = cell, end - start
                while run < given.offsets[row + 1] and given.start[run] < end:
                    overlap = min(end, given.end[run]) - max(start, given.start[run])
                    given_kwh[arc] += given.power[run] * max(overlap, 0.0)
                    if given.end[run] > end:
                        break
                    run += 1
                arc += 1
    branch, branches, draw, feed = _branches(scope)
    return Cells(edges, room, branch, branches, draw, feed, offsets, arc_cell, hours, given_kwh)


@inlined
def slot_of(edges: Floats, hour: float) -> int:
    """The last slot that starts at or before this hour, or the first."""
    low, high = 0, len(edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= hour else (low, middle)
    return low


@inlined
def _covered(edges: Floats, start: float, end: float) -> tuple[int, int]:
    last = slot_of(edges, end)
    return slot_of(edges, start), last + (1 if edges[last] < end else 0)


@kernel
def _branches(scope: Scope) -> tuple[Ints, Ints, Floats, Floats]:
    members, limits, size = scope.members, scope.limits, len(scope.rows)
    branch, branches, count = np.empty(size, np.int64), np.empty(size, np.int64), 0
    draw, feed = np.zeros((size, len(scope.limit_rows))), np.zeros((size, len(scope.limit_rows)))
    for member, row in enumerate(scope.rows):
        branches[count], known = members.branch[row], 0
        while branches[known] != members.branch[row]:
            known += 1
        branch[member], site = known, members.site[row]
        while known == count and site >= 0:
            for index, limit in enumerate(scope.limit_rows):
                if limits.site[limit] == site:
                    draw[known, index] = DRAW[limits.kind[limit], members.wiring[row]]
                    feed[known, index] = FEED[limits.kind[limit], members.wiring[row]]
            site = scope.parent[site]
        count = max(count, known + 1)
    return branch, branches[:count], draw[:count], feed[:count]


@inlined
def fitting_kw(draw: Floats, branch: int, room: Floats, cell: int) -> float:
    """The most that a branch can draw in the room of a cell."""
    power = np.inf
    for limit in range(draw.shape[1]):
        if draw[branch, limit] > 0:
            power = min(power, room[cell, limit] / draw[branch, limit])
    return max(power, 0.0)


@inlined
def take(draw: Floats, branch: int, room: Floats, cell: int, power_kw: float) -> None:
    for limit in range(draw.shape[1]):
        room[cell, limit] -= draw[branch, limit] * power_kw


@kernel
def arc_ceilings(scope: Scope, cells: Cells, room: Floats) -> Floats:
    """The most energy in each arc: none where even an empty site has no room for the minimum."""
    members, most = scope.members, np.zeros(len(cells.cell))
    draw, arc_cell, hours = cells.draw, cells.cell, cells.hours
    for member, row in enumerate(scope.rows):
        branch, rated, minimum = (
            cells.branch[member],
            members.rated_kw[row],
            members.minimum_kw[row],
        )
        for arc in range(cells.offsets[member], cells.offsets[member + 1]):
            if minimum == 0 or fitting_kw(draw, branch, room, arc_cell[arc]) >= minimum - NOISE:
                most[arc] = rated * hours[arc]
    return most


@kernel
def can_follow(scope: Scope, given: Runs) -> bool:
    """Whether the cars' given runs are, as they stand, within their ranges, windows and limits."""
    members = scope.members
    cells = cut(scope, moments(scope, np.zeros(0), given, np.inf), given)
    draw, room, arc_cell = cells.draw, np.maximum(cells.room, 0.0), cells.cell
    for member, row in enumerate(scope.rows):
        energy, since = 0.0, 0.0
        for run in range(given.offsets[row], given.offsets[row + 1]):
            in_range = (
                max(members.minimum_kw[row], NOISE) <= given.power[run] <= members.rated_kw[row]
            )
            if not (in_range and since <= given.start[run] < given.end[run]):
                return False
            if not _within(members.windows, row, given.start[run], given.end[run]):
                return False
            energy, since = (
                energy + given.power[run] * (given.end[run] - given.start[run]),
                given.end[run],
            )
        if energy > members.needed_kwh[row] + _ROUNDING:
            return False
        for arc in range(cells.offsets[member], cells.offsets[member + 1]):
            take(
                draw,
                cells.branch[member],
                room,
                arc_cell[arc],
                cells.given_kwh[arc] / cells.hours[arc],
            )
    return bool(room.size == 0 or room.min() >= -_ROUNDING)


@inlined
def _within(windows: Runs, row: int, start: float, end: float) -> bool:
    inside = False
    for window in range(windows.offsets[row], windows.offsets[row + 1]):
        inside |= (
            windows.start[window] - NOISE / 2 <= start and end <= windows.end[window] + NOISE / 2
        )
    return inside


@kernel
def as_runs(cells: Cells, power_kw: Floats) -> Runs:
    """The arcs as runs, each of which fills its cells."""
    offsets: Ints = np.zeros(len(cells.offsets), np.int64)
    start, end, power = np.empty(len(power_kw)), np.empty(len(power_kw)), np.empty(len(power_kw))
    count = 0
    for member in range(len(offsets) - 1):
        for arc in range(cells.offsets[member], cells.offsets[member + 1]):
            since, until = cells.edges[cells.cell[arc]], cells.edges[cells.cell[arc] + 1]
            if power_kw[arc] != 0:
                joins = count > offsets[member] and end[count - 1] == since
                if not (joins and abs(power[count - 1] - power_kw[arc]) <= NOISE):
                    start[count], power[count], count = since, power_kw[arc], count + 1
                end[count - 1] = until
        offsets[member + 1] = count
    return Runs(offsets, start[:count].copy(), end[:count].copy(), power[:count].copy())

"""Dividing a group's room among its branches, so that each can be planned as a flow.

Whatever the branches draw within their shares fits every limit of the group. Each share holds what
the model has its branch draw. Room that is left is handed out too, which lets the flow flatten and
shape. A share below a minimum power would be of no use, so there the branches take turns.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats, Ints, kernel
from gridflock._schedule.model.compiled import part
from gridflock._sites.models.cells import NOISE, Cells, Scope, fitting_kw, take

_CLOSE = 1e-7


class Shares(NamedTuple):
    """Branch k has the steps `offsets[k]` up to `offsets[k + 1]`, the first of them at hour 0."""

    offsets: Ints
    start: Floats
    power_kw: Floats


class _Wants(NamedTuple):
    """(cells, branches). The users are the members that the model has drawing."""

    energy_kwh: Floats
    floor_kw: Floats
    """The highest minimum of the users or, with none, the lowest of those present."""
    users_kw: Floats
    present_kw: Floats


class _Turn(NamedTuple):
    """One stretch of a cell, while it is being divided."""

    share_kw: Floats
    left_kwh: Floats
    room: Floats
    """(1, limits)"""
    pace_kw: Floats


@kernel
def divide(scope: Scope, cells: Cells, drawn_kwh: Floats, room: Floats, spare_kw: Floats) -> Shares:
    """In a cell, the shares together exceed the model's mean power by at most `spare_kw`."""
    wants, count = _wants(scope, cells, drawn_kwh), len(cells.branches)
    most = len(room) * (count + 1) + 1
    start, share, pieces = np.zeros(most), np.zeros((most, count)), 0
    left, pace, free = np.empty(count), np.empty(count), np.empty((1, room.shape[1]))
    mirrored = True
    for cell in range(len(room)):
        now, end, first = cells.edges[cell], cells.edges[cell + 1], pieces
        for branch in range(count):
            left[branch] = wants.energy_kwh[cell, branch]
        while now < end:
            for limit in range(room.shape[1]):
                free[0, limit] = room[cell, limit]
            turn = _Turn(share[pieces], left, free, pace)
            hours = _take_turn(turn, wants, cells.draw, cell, end - now, spare_kw[cell])
            start[pieces], pieces = now, pieces + 1
            now = end if hours >= end - now - NOISE or pieces - first > count else now + hours
        # Every other cell has its turns backwards, so that a run goes on across the edge.
        mirrored = not mirrored or pieces - first == 1
        if mirrored:
            _mirror(start[first:pieces], share[first:pieces], end)
    start[pieces] = cells.edges[-1]
    return _steps(start[: pieces + 1], share)


@kernel
def _wants(scope: Scope, cells: Cells, drawn_kwh: Floats) -> _Wants:
    members, shape = scope.members, (len(cells.room), len(cells.branches))
    energy, floor, users, present = (
        np.zeros(shape),
        np.zeros(shape),
        np.zeros(shape),
        np.zeros(shape),
    )
    for member, row in enumerate(scope.rows):
        if members.stores[row] or members.needed_kwh[row] == 0:
            continue
        minimum, rated = members.minimum_kw[row], members.rated_kw[row]
        for arc in range(cells.offsets[member], cells.offsets[member + 1]):
            at = cells.cell[arc], cells.branch[member]
            if drawn_kwh[arc] > NOISE:
                floor[at] = max(floor[at], minimum) if users[at] else minimum
                energy[at], users[at] = energy[at] + drawn_kwh[arc], users[at] + rated
            elif not users[at]:
                floor[at] = min(floor[at], minimum) if present[at] else minimum
            present[at] += rated
    return _Wants(energy, floor, users, present)


@part
def _take_turn(
    turn: _Turn, wants: _Wants, draw: Floats, cell: int, hours: float, spare_kw: float
) -> float:
    """Set the shares for the next part of the `hours` that are left, and return its length."""
    share, left = turn.share_kw, turn.left_kwh
    floor, users = wants.floor_kw[cell], wants.users_kw[cell]
    served = _serve(turn, floor, users, draw, hours)
    extra = share.sum() - left.sum() / hours
    if served and extra <= spare_kw + _CLOSE:
        present = wants.present_kw[cell]
        for branch in range(len(share)):
            fits = min(fitting_kw(draw, branch, turn.room, 0), spare_kw - extra)
            if share[branch] == 0 and present[branch] > 0 and floor[branch] <= fits:
                share[branch], extra = max(floor[branch], min(fits, NOISE)), extra + floor[branch]
                take(draw, branch, turn.room, 0, share[branch])
        _raise_together(turn, present, draw, spare_kw - extra)
        return hours
    if not served:
        _raise_together(turn, users, draw, np.inf)
    for branch in range(len(share)):
        if share[branch] > 0:
            hours = min(hours, left[branch] / share[branch])
    for branch in range(len(share)):
        left[branch] -= share[branch] * hours
    return hours


@part
def _serve(turn: _Turn, floor: Floats, users: Floats, draw: Floats, hours: float) -> bool:
    """Give each branch its mean power or its floor. False if one gets less.

    Those below their floor come first, as they will soon be done, and then the least slack.
    """
    share, left, served = turn.share_kw, turn.left_kwh, True
    share[:] = -1.0
    for _ in range(len(share)):
        branch, most_urgent = 0, -1.0
        for other in range(len(share)):
            urgency = left[other] / hours / max(users[other], NOISE)
            urgency = 1 + urgency + (left[other] / hours < floor[other])
            if share[other] < 0 and urgency > most_urgent:
                branch, most_urgent = other, urgency
        share[branch] = 0.0
        if left[branch] > NOISE:
            wanted = max(min(left[branch] / hours, users[branch]), floor[branch])
            fits = fitting_kw(draw, branch, turn.room, 0)
            served &= fits >= wanted - _CLOSE
            if fits >= floor[branch] - NOISE:
                share[branch] = max(min(wanted, fits), floor[branch])
                take(draw, branch, turn.room, 0, share[branch])
    return served


@part
def _raise_together(turn: _Turn, ceiling: Floats, draw: Floats, spare_kw: float) -> None:
    """Move the shares that are on towards their ceilings at one pace, each until it is blocked."""
    share, room, pace = turn.share_kw, turn.room, turn.pace_kw
    for _ in range(len(share)):
        for branch in range(len(share)):
            free = share[branch] > 0 and fitting_kw(draw, branch, room, 0) > _CLOSE
            pace[branch] = max(ceiling[branch] - share[branch], 0.0) if free else 0.0
        total = pace.sum()
        if total <= _CLOSE or spare_kw <= _CLOSE:
            return
        way = min(1.0, spare_kw / total)
        for limit in range(room.shape[1]):
            load = 0.0
            for branch in range(len(share)):
                load += max(draw[branch, limit], 0.0) * pace[branch]
            if load > 0:
                way = min(way, room[0, limit] / load)
        for branch in range(len(share)):
            share[branch] += way * pace[branch]
            take(draw, branch, room, 0, way * pace[branch])
        spare_kw -= way * total


@kernel
def _mirror(start: Floats, share: Floats, end: float) -> None:
    """Reverse the order of a cell's turns."""
    old = start.copy()
    for piece in range(1, len(start)):
        start[piece] = old[0] + (end - old[len(start) - piece])
    for piece in range(len(start) // 2):
        other = len(start) - 1 - piece
        for branch in range(share.shape[1]):
            share[piece, branch], share[other, branch] = share[other, branch], share[piece, branch]


@kernel
def _steps(start: Floats, share: Floats) -> Shares:
    """Each branch's column of `share`, with only the steps that change it."""
    offsets, size = np.zeros(share.shape[1] + 1, np.int64), (len(start) + 1) * share.shape[1]
    starts, power, count = np.zeros(size), np.zeros(size), 0
    for branch in range(share.shape[1]):
        count += 1
        for piece in range(len(start) - 1):
            value = share[piece, branch] if share[piece, branch] > 2 * NOISE else 0.0
            if start[piece + 1] > start[piece] and not 0 <= value - power[count - 1] < NOISE:
                count += start[piece] > starts[count - 1]
                starts[count - 1], power[count - 1] = start[piece], value
        offsets[branch + 1] = count
    return Shares(offsets, starts, power)

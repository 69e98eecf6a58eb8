"""Taking turns within a limited cell, so that devices below their minimum run part-time.

The cell and all below it share one span of time, which is cut into a few *bins*. A ledger holds
the room that each zone has left in each bin, so what comes out respects every limit. Energy that
finds no turn is taken off the flow, and the cell's capacity is lowered to match.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.cells import Cells
from gridflock._schedule.compiled import entry, inlined, part
from gridflock._schedule.network import (
    GIVES,
    NOISE_KW,
    TAKES,
    Members,
    Network,
    below_minimum,
    draw,
    ends_the_cell,
    is_on,
)

_BINS = 32
_STAGES = 6
DUST_KWH = 1e-8
"""Not worth a start."""

# Ways to share a cell, from the calmest to the one that packs best.
_ALONGSIDE = 0  # The weak run at their minimum, and nobody else notices.
_YIELDING = 1  # The others go down towards their minimum meanwhile, and make up for it.
_IN_TURN = 2  # Everyone runs as fast as there is room for, and then stops.
_SQUEEZING = 3  # Even those at full power yield, though they cannot make up for it here.


class _Sheet(NamedTuple):
    """Scratch for one cell. A *claim* is the energy of one device in it."""

    zone: Ints
    room: Floats
    ledger: Floats
    edge: Floats
    free: Floats
    cell: Ints
    claim_device: Ints
    claim_cell: Ints
    reserved: Floats
    lost: Floats
    turns: Floats
    """Rows of device, start, end and power."""
    used: Ints
    """How many there are of the things below."""


_CELLS, _CLAIMS, _USED_BINS, _TURNS = range(4)


def take_turns(net: Network, members: Members, cells: Cells, squeeze: bool) -> Floats:
    """Rows of device, start, end and power, sorted, in place of constant power in their cells."""
    shared = np.zeros(len(net.start), np.bool_)
    _mark_shared(net, (cells.room < np.inf) & ~cells.coarse, shared)
    roots = shared.nonzero()[0]
    if not len(roots):
        return np.empty((0, 4))
    zones, devices = int(cells.zone[-1]) + 1, len(net.rated)
    sheet = _Sheet(
        zone=cells.zone,
        room=np.where(cells.coarse, np.inf, cells.room),
        ledger=np.empty((zones, _BINS)),
        edge=np.empty(_BINS + 1),
        free=np.empty(_BINS),
        cell=np.empty(zones, np.int64),
        claim_device=np.empty(devices, np.int64),
        claim_cell=np.empty(devices, np.int64),
        reserved=np.empty(devices),
        lost=np.empty(devices),
        turns=np.empty((4 * len(roots) + 1024, 4)),
        used=np.zeros(4, np.int64),
    )
    last_way = _SQUEEZING if squeeze else _IN_TURN
    while len(roots := roots[_share_cells(net, members, sheet, roots, last_way) :]):
        longer = np.empty((4 * len(sheet.turns), 4))
        longer[: sheet.used[_TURNS]] = sheet.turns[: sheet.used[_TURNS]]
        sheet = sheet._replace(turns=longer)
    turns = sheet.turns[: sheet.used[_TURNS]]
    return turns[np.lexsort((turns[:, 1], turns[:, 0]))]


@entry
def _mark_shared(net: Network, exact: Bools, shared: Bools) -> None:
    """Mark the highest exactly limited cell above each arc that is below its minimum."""
    for device in range(len(net.rated)):
        for cell in range(net.first[device], net.stop[device] if net.minimum[device] > 0 else 0):
            partial = net.state[net.base[device] + cell] == GIVES | TAKES
            if partial and below_minimum(net, device, cell) > 0:
                top, above = -1, cell
                while above >= 0:
                    top, above = above if exact[above] else top, net.parent[above]
                if top >= 0:
                    shared[top] = True


@entry
def _share_cells(net: Network, members: Members, sheet: _Sheet, roots: Ints, last_way: int) -> int:
    """Returns how many roots were done before `sheet.turns` ran short."""
    for done, root in enumerate(roots):
        _collect(net, members, sheet, root)
        written = sheet.used[_TURNS]
        if written + sheet.used[_CLAIMS] * (_BINS + 1) > len(sheet.turns):
            return done
        best, least = _ALONGSIDE, np.inf
        for attempt in range(last_way + 2):
            if attempt > last_way == best:
                break
            way = attempt if attempt <= last_way else best
            sheet.used[_TURNS] = written
            lost = _share(net, sheet, way)
            if lost < least - DUST_KWH:
                best, least = way, lost
            if lost <= DUST_KWH:
                break
        _concede(net, sheet)
    return len(roots)


@inlined
def _collect(net: Network, members: Members, sheet: _Sheet, root: int) -> None:
    cells, listed, claims, index = len(net.start), 1, 0, 0
    sheet.cell[0] = root
    while index < listed:
        cell = sheet.cell[index]
        index += 1
        for place in range(members.first[cell], members.stop[cell]):
            member = members.node[place]
            if member < cells:
                sheet.cell[listed] = member
                listed += 1
            elif is_on(net, member - cells, cell):
                sheet.claim_device[claims], sheet.claim_cell[claims] = member - cells, cell
                claims += 1
    sheet.used[_CELLS], sheet.used[_CLAIMS] = listed, claims


@part
def _share(net: Network, sheet: _Sheet, way: int) -> float:
    """Write the turns of one way to share the cell, and return the energy that it loses."""
    root, lost = sheet.cell[0], 0.0
    sheet.edge[0], sheet.edge[1], sheet.used[_USED_BINS] = net.start[root], net.end[root], 1
    hours = net.end[root] - net.start[root]
    for index in range(sheet.used[_CELLS]):
        sheet.ledger[sheet.zone[sheet.cell[index]], 0] = sheet.room[sheet.cell[index]]
    for stage in range(_STAGES):
        for claim in range(sheet.used[_CLAIMS]):
            device, cell = sheet.claim_device[claim], sheet.claim_cell[claim]
            power, minimum = net.drawn[net.base[device] + cell] / hours, net.minimum[device]
            part_time = below_minimum(net, device, cell) > 0
            full = not net.state[net.base[device] + cell] & TAKES
            steady = not part_time and (way == _ALONGSIDE or (full and way != _SQUEEZING))
            part_time |= not steady and way == _IN_TURN and minimum > 0
            if stage == 0:
                sheet.lost[claim] = 0.0
                sheet.reserved[claim] = power if steady else 0.0 if part_time else minimum
                _book(net, sheet, cell, 0, sheet.reserved[claim])
            elif not steady and stage == _stage(net, device, cell, part_time, power):
                if part_time:
                    sheet.lost[claim] = _run_part_time(net, sheet, device, cell, way)
                else:
                    sheet.lost[claim] = _yield(net, sheet, device, cell, sheet.reserved[claim])
                lost += sheet.lost[claim]
    return lost


@inlined
def _stage(net: Network, device: int, cell: int, part_time: bool, power: float) -> int:
    """Who books when. Stage 0 is for steady power; those with the least choice follow."""
    if not part_time:
        return 5 if power < net.rated[device] / 2 else 4
    if is_on(net, device, cell - 1):
        return 1
    return 2 if is_on(net, device, cell + 1) else 3


@inlined
def _book(net: Network, sheet: _Sheet, cell: int, bin_: int, power: float) -> None:
    while cell >= sheet.cell[0]:
        sheet.ledger[sheet.zone[cell], bin_] -= power
        cell = net.parent[cell]


@inlined
def _look_up_room(net: Network, sheet: _Sheet, cell: int) -> None:
    """Set `free` to the room that the cell and all above it have left in each bin."""
    for bin_ in range(sheet.used[_USED_BINS]):
        sheet.free[bin_] = np.inf
    while cell >= sheet.cell[0]:
        for bin_ in range(sheet.used[_USED_BINS]):
            sheet.free[bin_] = min(sheet.free[bin_], sheet.ledger[sheet.zone[cell], bin_])
        cell = net.parent[cell]


@inlined
def _write(sheet: _Sheet, device: int, start: float, end: float, power: float) -> None:
    row = sheet.used[_TURNS]
    last = sheet.turns[max(row - 1, 0)]
    if (
        row
        and last[0] == device
        and last[2] == start
        and last[3] == power
        and start > sheet.edge[0]
    ):
        last[2] = end
        return
    sheet.turns[row, 0], sheet.turns[row, 1] = device, start
    sheet.turns[row, 2], sheet.turns[row, 3] = end, power
    sheet.used[_TURNS] += 1


@part
def _run_part_time(net: Network, sheet: _Sheet, device: int, cell: int, way: int) -> float:
    """Give the device turns, next to its other runs where it can. Returns the energy left over."""
    energy, minimum = net.drawn[net.base[device] + cell], net.minimum[device]
    late = ends_the_cell(net, device, cell)
    attached = way == _ALONGSIDE and (late or is_on(net, device, cell - 1))
    _look_up_room(net, sheet, cell)
    # Even a device that gets no turn needs a row, or it would be given constant power.
    _write(sheet, device, net.start[cell], net.start[cell], 0.0)
    while energy > DUST_KWH:
        bins, best, most = sheet.used[_USED_BINS], -1, minimum - 2 * NOISE_KW
        for index in range(bins):
            bin_ = bins - 1 - index if late else index
            if sheet.free[bin_] > most + NOISE_KW and not (attached and best >= 0):
                best, most = bin_, sheet.free[bin_]
        if best < 0:
            break
        power = max(minimum, min(most, net.rated[device])) if way == _IN_TURN else minimum
        if NOISE_KW < most - power < minimum <= most - minimum:
            power = most - minimum
        start, end = sheet.edge[best], sheet.edge[best + 1]
        sheet.free[best] = -np.inf
        if power * (end - start) > energy + DUST_KWH:
            start, end = (end - energy / power, end) if late else (start, start + energy / power)
            if bins < _BINS:
                _split(sheet, best, start if late else end)
                best += late
            energy = 0.0
        energy -= power * (end - start)
        _book(net, sheet, cell, best, power)
        _write(sheet, device, start, end, power)
    return float(energy) if energy > DUST_KWH else 0.0


@inlined
def _split(sheet: _Sheet, bin_: int, time: float) -> None:
    for later in range(sheet.used[_USED_BINS], bin_, -1):
        sheet.edge[later + 1] = sheet.edge[later]
        for index in range(sheet.used[_CELLS]):
            zone = sheet.zone[sheet.cell[index]]
            sheet.ledger[zone, later] = sheet.ledger[zone, later - 1]
    sheet.edge[bin_ + 1] = time
    sheet.used[_USED_BINS] += 1


@part
def _yield(net: Network, sheet: _Sheet, device: int, cell: int, reserved: float) -> float:
    """Run as evenly as the room allows, and never below `reserved`. Returns what is left over."""
    energy, bins = net.drawn[net.base[device] + cell], sheet.used[_USED_BINS]
    _look_up_room(net, sheet, cell)
    level = energy / (sheet.edge[bins] - sheet.edge[0])
    for _ in range(bins):
        left, open_hours = energy, 0.0
        for bin_ in range(bins):
            hours, most = sheet.edge[bin_ + 1] - sheet.edge[bin_], reserved + sheet.free[bin_]
            left -= hours * min(level, most)
            open_hours += hours * (most > level)
        if left <= DUST_KWH * 1e-3 or open_hours == 0:
            break
        level = min(level + left / open_hours, net.rated[device])
    for bin_ in range(bins):
        power = max(reserved, min(level, reserved + sheet.free[bin_]))
        energy -= power * (sheet.edge[bin_ + 1] - sheet.edge[bin_])
        _book(net, sheet, cell, bin_, power - reserved)
        _write(sheet, device, sheet.edge[bin_], sheet.edge[bin_ + 1], power)
    return float(energy) if energy > DUST_KWH else 0.0


@part
def _concede(net: Network, sheet: _Sheet) -> None:
    """Take lost energy off the flow, and close the fullest cell above it to more."""
    for claim in range(sheet.used[_CLAIMS]):
        if sheet.lost[claim] > 0:
            cell = fullest = sheet.claim_cell[claim]
            draw(net, sheet.claim_device[claim], cell, -sheet.lost[claim])
            least = np.inf
            while cell >= sheet.cell[0]:
                spare = sheet.room[cell] * (net.end[cell] - net.start[cell]) - net.flow[cell]
                if spare < least:
                    fullest, least = cell, spare
                cell = net.parent[cell]
            net.capacity[fullest] = max(net.flow[fullest], 0.0)

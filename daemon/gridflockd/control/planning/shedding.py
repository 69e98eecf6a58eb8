"""Relief for a limit that has fallen, or other demand that has risen, before any plan."""

import numpy as np

from gridflockd.control.base.curves import NO_ROWS, Flags, Floats, Ints, running_sums, sum_by
from gridflockd.control.fleet.columns import UNPLANNED
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.setpoints.reserved import fading
from gridflockd.control.signals.signals import Signals


def shed(table: DeviceTable, signals: Signals, now: int, few: int) -> tuple[Ints, Ints]:
    """Rows and lower powers for them, with which every limit holds now.

    The lowest priority goes first, and then the latest departure. Devices
    are paused only as far as their minimums do not fit. Up to `few` under a limit are turned down
    together; of more, as few as will do, because each takes a message.
    """
    tree, room = signals.tree, signals.rooms_at(now)
    rows = (tree.under_limit[table.node] & (table.stage > 0)).nonzero()[0]
    unconfirmed = fading(table, rows, now).at(now, len(rows)) * table.faulted[rows]
    beyond_reach = np.maximum(unconfirmed, table.overdraw_milliwatt[rows])
    connections, told = table.connections(tree, rows), table.told_milliwatt[rows]
    overloaded = connections.totals(np.maximum(told, beyond_reach)) > room
    if not overloaded.any():
        return NO_ROWS, NO_ROWS
    before = np.minimum(table.pieces.load(table.target[rows]).at(now, len(rows)), told)
    movable = (table.stage[rows] >= UNPLANNED) & ~table.frozen(tree, rows) & (beyond_reach == 0)
    fixed = np.where(table.live()[rows], np.maximum(told, beyond_reach), 0) * ~movable
    room = np.maximum(room - connections.totals(fixed), 0)
    order = np.lexsort((-table.departure_ms[rows], table.priority[rows]))
    order = order[(movable & (before > 0) & connections.under(overloaded))[order]]
    rows, before, power = rows[order], before[order], before[order]
    least = np.minimum(table.min_milliwatt[rows], power)
    for above, coefficient in connections[order].layers:
        mine = ((above >= 0) & overloaded[above] & (power > 0)).nonzero()[0]
        under, weight = above[mine], coefficient[mine]
        kept = _minimums_that_fit(under, least[mine] * weight, room)
        spare = (power[mine] - least[mine]) * kept
        over = sum_by(under, power[mine] * kept * weight, len(room)) - room
        tiers = _tiers(under, table.priority[rows[mine]], few)
        cut = np.ceil(spare * _given_shares(under, tiers, spare * weight, over)).astype(np.int64)
        power[mine] = (power[mine] - np.minimum(cut, spare)) * kept
    return rows[power < before], power[power < before]


def _minimums_that_fit(under: Ints, least: Ints, room: Ints) -> Flags:
    """Counted from the last, who are the last to give way."""
    fits: Flags = running_sums(under[::-1], least[::-1])[::-1] <= room[under]
    return np.asarray(fits | (least == 0))


def _tiers(under: Ints, priority: Ints, few: int) -> Ints:
    """A number for each group of devices that give way together, rising within a constraint."""
    rank = np.where(np.bincount(under)[under] > few, np.arange(len(under)), priority)
    return np.unique(under * (1 << 32) + rank, return_inverse=True)[1]


def _given_shares(under: Ints, tiers: Ints, spare: Ints, over: Ints) -> Floats:
    """The share of its spare load that each gives up. A tier gives all before the next gives."""
    count = int(tiers.max(initial=-1)) + 1
    tier_spare, constraint = sum_by(tiers, spare, count), np.zeros(count, dtype=np.int64)
    constraint[tiers] = under
    needed = over[constraint] - (running_sums(constraint, tier_spare) - tier_spare)
    shares: Floats = (needed / np.maximum(tier_spare, 1)).clip(0, 1)
    return shares[tiers]

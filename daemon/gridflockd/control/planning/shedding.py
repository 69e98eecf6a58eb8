"""Relief for a lowered limit that cannot wait for the plan of a large fleet."""

import numpy as np

from gridflockd.control.base.curves import NO_ROWS, Ints, running_sums
from gridflockd.control.fleet.columns import PLANNED
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.signals.signals import Signals


def rows_to_pause(table: DeviceTable, signals: Signals, now: int, few: int) -> Ints:
    """Devices without which every limit over more than `few` devices holds now.

    Pausing some takes fewer messages than turning all down, and suits any minimum power. The lowest
    priority goes first, and then the latest departure.
    """
    tree, room = signals.tree, signals.room_at(now)
    overloaded = tree.totals(table.node, table.told_milliwatt) > room
    if overloaded.any():
        overloaded &= tree.totals(table.node, table.live().astype(np.int64)) > few
    if not overloaded.any():
        return NO_ROWS
    rows = (tree.below(overloaded)[table.node] & (table.stage == PLANNED)).nonzero()[0]
    rows = rows[np.lexsort((table.departure_ms[rows], -table.priority[rows], ~table.silent[rows]))]
    power = table.pieces.load(table.target[rows]).at(now, len(rows))
    paused = np.zeros(len(rows), dtype=bool)
    for level in tree.limit_levels:
        above = level[table.node[rows]]
        beyond = running_sums(above, power * ~paused) > room[above]
        paused |= beyond & overloaded[above] & (above >= 0) & (power > 0) & ~table.silent[rows]
    return np.asarray(rows[paused])

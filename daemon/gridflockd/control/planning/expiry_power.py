"""The power that each device may draw for ever once its setpoint has expired."""

import numpy as np

from gridflockd.control.base.connections import Connections
from gridflockd.control.base.curves import Ints, running_sums, sum_by
from gridflockd.control.planning.selection import Leftover
from gridflockd.control.planning.snapshot import Snapshot

_STEPS_PER_HALVING = 4
"""Shares move in coarse steps, so that most arrivals change nobody else's."""


def share_room(snapshot: Snapshot, leftover: Leftover, wanted: Ints, room: Ints) -> Ints:
    """Where minimum powers do not all fit, priority and then departure decide."""
    table, rows = snapshot.table, leftover.rows
    order = np.lexsort((table.departure_ms[rows], -table.priority[rows]))
    shares = np.empty_like(wanted)
    shares[order] = share_expiry_power(
        table.connections(snapshot.conditions.tree, rows[order]),
        wanted[order],
        table.min_milliwatt[rows[order]],
        room,
    )
    return shares


def share_expiry_power(connections: Connections, wanted: Ints, least: Ints, room: Ints) -> Ints:
    """Powers that together fit every constraint's room, each zero or at least the device's minimum.

    Devices share in proportion to their power. Those whose share is below their minimum get that
    minimum instead while it fits, in the order given.
    """
    share = wanted.copy()
    for above, coefficient in connections.layers:
        under = above >= 0
        asked = sum_by(above[under], (share * coefficient)[under], len(room))
        halvings = np.log2(np.maximum(asked / np.maximum(room, 1e-9), 1))
        factor = 2 ** -(np.ceil(halvings * _STEPS_PER_HALVING) / _STEPS_PER_HALVING)
        cut = under & (factor[above] < 1)
        share[cut] = (share[cut] * factor[above[cut]]).astype(np.int64) // 1000 * 1000
    too_small = ((share < least) & (wanted > 0)).nonzero()[0]
    share[too_small] = 0
    if not len(too_small):
        return share
    left = room - connections.totals(share)
    for constraint, coefficient in connections.layers:
        above, load = constraint[too_small], (least * coefficient)[too_small]
        too_small = too_small[(above < 0) | (running_sums(above, load) <= left[above])]
    share[too_small] = least[too_small]
    return share

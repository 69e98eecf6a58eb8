"""The current on each line of the sites that limit it."""

from typing import Any

import numpy as np

from gridflockd.control.base.curves import KW, keys_of
from gridflockd.control.base.phases import LINES, WHOLE
from gridflockd.control.base.sites import CURRENTS
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.signals.signals import Signals
from gridflockd.control.views.values import figure


def lines_by_node(table: DeviceTable, signals: Signals, now: int) -> list[list[dict[str, Any]]]:
    """Other demand counts up to the limit, so only setpoints can make a headroom negative.

    A discharge counts in the fleet's current as far as it is room for cars.
    """
    tree = signals.tree
    views: list[list[dict[str, Any]]] = [[] for _ in range(tree.size)]
    if not tree.has_lines:
        return views
    rows = table.told_milliwatt.nonzero()[0]
    loads = table.connections(tree, rows).totals(table.told_milliwatt[rows])
    bare = signals.bare_room.at(keys_of(np.arange(tree.constraints), now)).clip(0)
    supported = signals.rooms_at(now) - bare if table.has_batteries else 0
    limit, room, load = (
        each.reshape(-1, tree.size)[CURRENTS] / (WHOLE * KW / 1000 * tree.supply_v)
        for each in (tree.line_limit, signals.rooms_at(now) - supported, loads - supported)
    )
    for node in np.flatnonzero(tree.bounded.reshape(-1, tree.size)[CURRENTS.start]).tolist():
        views[node] = [
            {
                "line": name,
                "limit_a": figure(limit[line, node]),
                "demand_a": figure(limit[line, node] - room[line, node]),
                "fleet_a": figure(load[line, node]),
                "headroom_a": figure(room[line, node] - load[line, node]),
            }
            for line, name in enumerate(LINES)
        ]
    return views

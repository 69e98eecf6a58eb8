"""Gives devices the part of their plans that has waited for a discharge to be confirmed.

A confirmation changes no optimum, so this needs no solver.
"""

import numpy as np

from gridflockd.control.base.connections import Support
from gridflockd.control.base.curves import Curve, Flags, Ints, Pieces
from gridflockd.control.base.envelopes import beyond, lingering
from gridflockd.control.base.fitting import fitted
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.fleet.columns import PLANNED, Columns
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.setpoints.reserved import beside_overdraws, reserved
from gridflockd.control.signals.signals import Signals


def fit_in_turn(
    table: Columns,
    tree: SiteTree,
    rows: Ints,
    wanted: Pieces,
    room: Curve,
    reaction_ms: int,
    now: int,
) -> Pieces:
    """Cars get room before batteries, and at one priority those that are to rise wait."""
    stores = table.discharge_milliwatt[rows] > 0
    rising = wanted.at(now, len(rows)) > table.told_milliwatt[rows]
    order = np.lexsort((table.departure_ms[rows], rising, -table.priority[rows], stores))
    connections, least = table.connections(tree, rows), table.min_milliwatt[rows]
    return fitted(connections, wanted, room, least, order, reaction_ms)


def hand_out(
    table: DeviceTable, signals: Signals, nodes: Flags, reaction_ms: int, now: int
) -> tuple[Ints, Pieces]:
    """The rows that share a limit with these nodes and have waited, and what now fits for them."""
    tree = signals.tree
    shared = np.isin(tree.top, tree.top[nodes]) & tree.under_limit
    group = (shared[table.node] & (table.stage > 0)).nonzero()[0]
    following = (table.stage[group] == PLANNED) & ~table.frozen(tree, group)
    waiting = following & (table.intent[group] != 0) & ~table.dirty[group]
    rows, planned, fixed = group[waiting], group[following & ~waiting], group[~following]
    intent = table.pieces.load(table.intent[rows]).clip(now)
    if not len(rows):
        return rows, intent
    stores = group[table.support[group] != 0]
    support, granted = (
        table.pieces.load(each[stores]) for each in (table.support, table.feed_granted)
    )
    wiring = (table.node[stores], table.wiring[stores], table.discharge_milliwatt[stores])
    taken = Pieces.join(
        table.connections(tree, planned).spread(
            lingering(table.pieces.load(table.target[planned]), reaction_ms)
        ),
        table.connections(tree, fixed).spread(reserved(table, fixed, reaction_ms, now)),
        Support(*wiring, beyond(support, granted)).spread(tree),
    )
    room = beside_overdraws(table, tree, signals.room, now).beyond(Curve.of(taken))
    return rows, fit_in_turn(table, tree, rows, intent, room, reaction_ms, now)

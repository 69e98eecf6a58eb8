"""The few neighbours who are planned with a car, so that they can make way for it."""

import numpy as np

from gridflockd.control.base.curves import HOUR_MS, KW, Flags, Floats, Ints, running_sums
from gridflockd.control.fleet import energy
from gridflockd.control.planning.margins import margin_ms
from gridflockd.control.planning.selection import Selection
from gridflockd.control.planning.snapshot import Snapshot

_SHARE, _LEAST_KWH = 2.5, 8.0
"""Helpers hold so many times the energy that a car is to gain, or of the least."""


def helpers_for(
    snapshot: Snapshot, selection: Selection, rows: Ints, gain_kwh: Floats, taken: Flags
) -> Flags:
    """Those who draw before these rows are due to be full, and can best go elsewhere. None of them
    is `taken` already."""
    table, tree, now = snapshot.table, snapshot.conditions.tree, snapshot.now
    helpers, limited = np.zeros_like(taken), tree.under_limit[table.node[rows]]
    rows, gain_kwh = rows[limited], gain_kwh[limited].clip(_LEAST_KWH)
    if not len(others := (selection.circuits_of(rows) & ~taken).nonzero()[0]):
        return helpers

    def due_ms(cars: Ints) -> Ints:
        return table.departure_ms[cars] - margin_ms(snapshot.settings, table, cars)

    def busy_ms(cars: Ints, energy_kwh: Floats) -> Floats:
        return energy_kwh / table.rated_milliwatt[cars] * KW * HOUR_MS

    top = tree.top[table.node[rows]]
    soonest = now + busy_ms(rows, energy.remaining_kwh(table, rows, now))
    until = np.bincount(top, np.maximum(due_ms(rows), soonest)) // np.bincount(top).clip(1)
    wanted_wh, top = np.bincount(top, _SHARE * gain_kwh * 1000), tree.top[table.node[others]]
    in_the_way = table.pieces.load(table.target[others]).clip(now, until.astype(np.int64)[top])
    own_wh = (in_the_way.energy_kwh(len(others)) * 1000).astype(np.int64)
    busy = busy_ms(others, selection.ahead.energy_kwh[others]) / (due_ms(others) - now).clip(1)
    order = (-np.minimum(own_wh, _LEAST_KWH * 1000) * (1 - busy)).argsort(kind="stable")
    others, top, own_wh = others[order], top[order], own_wh[order]
    helpers[others] = (running_sums(top, own_wh) - own_wh < wanted_wh[top]) & (own_wh > 0)
    return helpers

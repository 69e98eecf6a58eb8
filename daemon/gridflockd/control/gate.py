"""Turns what the plan wants into setpoints that are safe beside all those already published.

Two devices that swap their hours cannot be told in any order without a moment at which both hold
the same hour. So a setpoint that would conflict first only gives up what it is losing, and gains
the rest in a later batch. Then the daemon may die after any message.
"""

from dataclasses import dataclass

import numpy as np

from gridflockd.control import energy
from gridflockd.control.curves import FOREVER, Curve, Flags, Ints, Pieces, keys_of
from gridflockd.control.ledger import Ledger
from gridflockd.control.signals import Signals
from gridflockd.control.table import Table


@dataclass(slots=True)
class Offers:
    """One setpoint for each of `rows`; `schedule` holds handles."""

    rows: Ints
    schedule: Ints
    valid_ms: Ints
    fallback_mw: Ints
    power_mw: Ints

    def __getitem__(self, chosen: Flags | Ints) -> "Offers":
        return Offers(
            self.rows[chosen],
            self.schedule[chosen],
            self.valid_ms[chosen],
            self.fallback_mw[chosen],
            self.power_mw[chosen],
        )

    def allowed(self, table: Table) -> Pieces:
        return energy.then_fallback(
            table.arena.load(self.schedule), self.valid_ms, self.fallback_mw
        )


class Gate:
    def __init__(self, table: Table, signals: Signals, ledger: Ledger) -> None:
        self._table = table
        self._signals = signals
        self._ledger = ledger

    def trim(self, offers: Offers, now: int) -> tuple[Flags, Flags]:
        """Cut conflicting offers down in place. Returns which were cut, and which of those still
        take something away from their device."""
        table, tree = self._table, self._signals.tree
        cut = np.zeros(len(offers.rows), dtype=bool)
        yielding = cut.copy()
        index = tree.guarded[table.node[offers.rows]].nonzero()[0]
        if not len(index):
            return cut, yielding
        guarded = offers[index]
        nodes = table.node[guarded.rows]
        held = Curve.of(energy.allowed(table, guarded.rows).clip(now))
        wanted = Curve.of(guarded.allowed(table).clip(now))
        conflict = self._ledger.first_conflict(wanted.beyond(held).pieces(), nodes, now)
        conflict[self._must_wait_now(guarded, now)] = now
        blocked = conflict < FOREVER
        if blocked.any():
            cut[index[blocked]] = True
            yielding[index[held.beyond(wanted).pieces().owner]] = True
            interim = self._interim(guarded[blocked], conflict[blocked], now)
            offers.schedule[cut], offers.fallback_mw[cut] = interim.schedule, interim.fallback_mw
            offers.power_mw[cut] = interim.power_mw
        return cut, yielding & cut

    def _must_wait_now(self, offers: Offers, now: int) -> Flags:
        """Simple devices keep their last `power_kw`, so those must fit the limits as well."""
        table, tree = self._table, self._signals.tree
        nodes = table.node[offers.rows]
        rise = np.maximum(offers.power_mw - table.told_mw[offers.rows], 0)
        rising: Flags = rise > 0
        if not rising.any():
            return rising
        load = tree.totals(table.node, table.told_mw) + tree.totals(nodes, rise)
        full = load > self._signals.room_at(now)
        return rising & tree.below(full)[nodes]

    def _interim(self, offers: Offers, conflict: Ints, now: int) -> Offers:
        """As wanted until the conflict, and from then on no more than the device already holds."""
        table, rows = self._table, offers.rows
        owners = np.arange(len(rows))
        held = Curve.of(energy.allowed(table, rows).clip(now))
        wanted = table.arena.load(offers.schedule).clip(now)
        disputed = Curve.of(wanted.clip(conflict, offers.valid_ms)).combine(held, np.minimum)
        undisputed = wanted.clip(0, np.minimum(conflict, offers.valid_ms))
        pieces = Pieces.join(undisputed, disputed.pieces(), wanted.clip(offers.valid_ms))
        pieces = Curve.of(pieces[pieces.power >= table.min_mw[rows][pieces.owner]]).pieces()
        lasting = held.lowest(
            keys_of(owners, np.maximum(conflict, offers.valid_ms)), keys_of(owners, FOREVER)
        )
        fallback = np.minimum(offers.fallback_mw, lasting)
        fallback[fallback < table.min_mw[rows]] = 0
        power = energy.then_fallback(pieces, offers.valid_ms, fallback).at(now, len(rows))
        power = np.where(conflict == now, np.minimum(power, table.told_mw[rows]), power)
        power[power < table.min_mw[rows]] = 0
        return Offers(rows, table.arena.store(pieces, len(rows)), offers.valid_ms, fallback, power)

"""What batteries have been told to feed, and the room that this makes for charging.

Drawing less breaks no limit, but a discharge that stops does. So a discharge is room only as
`support`: the part that its meter has confirmed. Support never exceeds what the battery holds, so
it ends with the setpoint's validity, and expiry powers fit without it. The discharge starts first,
because only a reading raises the support. It stops last, because a setpoint may take away only
what nobody is using.
"""

from dataclasses import replace

import numpy as np

from gridflockd.control.base.connections import Support
from gridflockd.control.base.curves import FOREVER, Flags, Ints, Pieces
from gridflockd.control.base.envelopes import beyond, combined, higher, summed
from gridflockd.control.fleet import charge
from gridflockd.control.fleet.bounds import within_bounds
from gridflockd.control.fleet.columns import PLANNED
from gridflockd.control.fleet.pending import PendingChanges
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.setpoints.allowances import Allowances
from gridflockd.control.setpoints.handover import Offers
from gridflockd.control.signals.signals import Signals


class Discharges:
    def __init__(
        self, table: DeviceTable, signals: Signals, allowances: Allowances, pending: PendingChanges
    ) -> None:
        self._table = table
        self._signals = signals
        self._allowances = allowances
        self._pending = pending
        self.raised: set[int] = set()
        """The nodes with new support that has yet to be handed out."""

    def permitted(self, rows: Ints, feed: Ints) -> Ints:
        """Only a planned device whose present registration can discharge is ever told to."""
        table = self._table
        if not table.has_batteries:
            return feed
        return np.where(
            (table.discharge_milliwatt[rows] > 0) & (table.stage[rows] == PLANNED), feed, 0
        )

    def support(self, rows: Ints, now: int) -> Pieces:
        return self._table.pieces.load(self._table.support[rows]).clip(now)

    def raise_support(self, rows: Ints, pieces: Pieces) -> None:
        self._store(rows, pieces)
        self.raised.update(self._table.node[rows].tolist())

    def _lower_support(self, rows: Ints, pieces: Pieces) -> None:
        """Devices are turned down or planned anew for the room that this leaves."""
        self._store(rows, pieces)
        for node in np.unique(self._table.node[rows]).tolist():
            self._pending.room_changed(node)

    def withdraw(self, rows: Ints) -> None:
        """At once, whoever is using it."""
        if len(rows := rows[self._table.support[rows] != 0]):
            self._lower_support(rows, self._table.pieces.load(0 * rows))

    def cap_support(self, rows: Ints, most: Pieces, now: int) -> None:
        support = self.support(rows, now)
        if (lower := beyond(support, most).counts(len(rows)) > 0).any():
            self._lower_support(rows[lower], combined(support, most, np.minimum).of_owners(lower))

    def stop_last(self, offers: Offers, now: int) -> Flags:
        """Give up the support that these offers no longer cover. Where devices may still be drawing
        on the discharge, the offer is changed to keep it up instead. Returns which those are."""
        table, kept = self._table, np.zeros(len(offers.rows), dtype=bool)
        under_limit = self._signals.tree.under_limit[table.node[offers.rows]]
        feeding = self.permitted(offers.rows, table.feed_held[offers.rows]) != 0
        index = (feeding & under_limit).nonzero()[0]
        rows, wanted = offers.rows[index], table.pieces.load(offers.feed[index])
        held = charge.feeding(table, rows).clip(now)
        if not len(less := beyond(held, wanted)):
            return kept
        # Support that has been withdrawn is no longer in the room, but may still be in use.
        support = self.support(rows, now)
        lost = Pieces.join(beyond(support, wanted), replace(less, power=0 * less.power))
        kept[index] = used = self._allowances.first_conflict(lost, rows, now) < FOREVER
        if (freed := ~used & (lost.energy_kwh(len(rows)) > 0)).any():
            self._store(rows[freed], combined(support, wanted, np.minimum).of_owners(freed))
        tenable = higher(table.pieces.load(table.feed_tenable[rows]), wanted)
        running = held.clip(now, _first_pause_ms(held, len(rows), now))
        needed = combined(running, tenable, np.minimum)
        offers.feed[kept] = table.pieces.store(needed, len(rows))[used]
        offers.schedule[kept] = offers.power_milliwatt[kept] = offers.expiry_milliwatt[kept] = 0
        return kept

    def keep_bounds(self, offers: Offers, now: int, kept: Flags | bool = False) -> None:
        """Cut the offers that would carry a battery past a bound. A discharge that is `kept` up
        for the sake of a limit is left alone."""
        table = self._table
        index = ((table.discharge_milliwatt[offers.rows] > 0) & np.logical_not(kept)).nonzero()[0]
        draw, feed = (table.pieces.load(each[index]) for each in (offers.schedule, offers.feed))
        signed = summed(Pieces.join(draw, -feed).clip(now))
        bounded = within_bounds(table, offers.rows[index], signed, now)
        if (cut := bounded.hours(len(index)) < signed.hours(len(index))).any():
            bounded, index = bounded.of_owners(cut), index[cut]
            offers.schedule[index] = table.pieces.store(bounded[bounded.power > 0], len(index))
            offers.feed[index] = table.pieces.store(-bounded[bounded.power < 0], len(index))
            power = offers[index].allowed(table).at(now, len(index))
            offers.power_milliwatt[index] = np.minimum(offers.power_milliwatt[index], power)

    def pieces(self, offers: Offers) -> Pieces:
        return self._table.pieces.load(offers.feed).clip(0, offers.valid_ms)

    def change_milliwatt(self, offers: Offers, now: int) -> Ints:
        """By how much each offer raises the present discharge."""
        told = self._table.told_feed_milliwatt[offers.rows]
        return self.pieces(offers).at(now, len(told)) - told

    def are_news(self, offers: Offers, now: int) -> Flags:
        """Whose discharge must be told, even if its charging has to wait."""
        new, old = map(self._table.pieces.load, (offers.feed, self._table.feed_held[offers.rows]))
        other = summed(Pieces.join(new, -old).clip(now)).counts(len(offers.rows)) > 0
        return np.asarray(other | (self.change_milliwatt(offers, now) != 0))

    def issue(self, offers: Offers, now: int) -> None:
        """Before the offers' charging is entered, and after their energy has been counted."""
        table, rows, feed = self._table, offers.rows, self.pieces(offers)
        power = feed.at(now, len(rows))
        turning = rows[offers.power_milliwatt - power != charge.told_milliwatt(table, rows)]
        turning = turning[table.discharge_milliwatt[turning] | table.feed_held[turning] != 0]
        owner, reacted = np.arange(len(turning)), now + self._allowances.reaction_ms
        last = Pieces(owner, 0 * owner, 0 * owner + reacted, charge.told_milliwatt(table, turning))
        former = Pieces.join(charge.former(table, turning, now), last)
        table.former[turning] = table.pieces.store(former[former.owner.argsort()], len(turning))
        table.turned_ms[turning] = now
        table.feed_held[rows], table.told_feed_milliwatt[rows] = offers.feed, power
        self.cap_support(rows, feed, now)

    def step_back(self, rows: Ints, now: int) -> None:
        self._table.turned_ms[rows] = np.minimum(self._table.turned_ms[rows], now)
        self._table.former[rows] = 0
        self.withdraw(rows)

    def _store(self, rows: Ints, pieces: Pieces) -> None:
        table = self._table
        table.support[rows] = table.pieces.store(pieces, len(rows))
        rows = table.support.nonzero()[0]
        wiring = (table.node[rows], table.wiring[rows], table.discharge_milliwatt[rows])
        self._signals.support(Support(*wiring, table.pieces.load(table.support[rows])))


def _first_pause_ms(pieces: Pieces, owners: int, now: int) -> Ints:
    return summed(replace(pieces, power=np.sign(pieces.power))).next_step(now, owners)

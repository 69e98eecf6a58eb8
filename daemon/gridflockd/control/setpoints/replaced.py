"""What the latest batch replaced, which is what a device still holds if its setpoint is refused."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gridflockd.control.base.curves import Curve, Ints
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.piece_store import PieceStore
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.setpoints.handover import Offers


@dataclass(frozen=True, slots=True)
class Replaced:
    offers: Offers
    pieces: PieceStore
    """A view that outlasts a compaction of the table's own store."""

    @staticmethod
    def of(table: DeviceTable, rows: Ints) -> Replaced:
        """What these rows hold now."""
        held = (table.held, table.valid_ms, table.held_expiry_milliwatt, table.told_milliwatt)
        offers = Offers(rows, *(column[rows] for column in (*held, table.feed_held)))
        return Replaced(offers, table.pieces.view())

    def again(self, table: DeviceTable, rows: Ints) -> Offers:
        """The offers that bring those of these rows that were in the batch back to what was."""
        offers = self.offers[np.isin(self.offers.rows, rows)]
        offers.schedule = table.pieces.store(self.pieces.load(offers.schedule), len(offers.rows))
        offers.feed = table.pieces.store(self.pieces.load(offers.feed), len(offers.rows))
        return offers

    def or_held(self, table: DeviceTable, rows: Ints) -> Replaced:
        """The higher of this and of what replaced it, for a batch that may or may not be lost."""
        old = self.again(table, rows)
        new = Replaced.of(table, old.rows).offers
        valid = np.maximum(old.valid_ms, new.valid_ms)
        either = Curve.of(old.allowed(table)).combine(
            Curve.of(energy.allowed(table, old.rows)), np.maximum
        )
        offers = Offers(
            old.rows,
            table.pieces.store(either.pieces().clip(0, valid), len(old.rows)),
            valid,
            np.maximum(old.expiry_milliwatt, new.expiry_milliwatt),
            np.maximum(old.power_milliwatt, new.power_milliwatt),
            new.feed,
        )
        return Replaced(offers, table.pieces.view())

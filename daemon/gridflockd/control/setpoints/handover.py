"""Turns what the plan wants into setpoints that are safe beside all those already published.

Two devices that swap their hours cannot be told in any order without a moment at which both hold
the same hour. So a setpoint that would conflict first only gives up what it is losing, and gains
the rest in a later batch. Then the daemon may die after any message.
"""

from dataclasses import dataclass

import numpy as np

from gridflockd.control.base.curves import FOREVER, Curve, Flags, Ints, Pieces, keys_of
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.setpoints.allowances import Allowances
from gridflockd.control.signals.signals import Signals


@dataclass(slots=True)
class Offers:
    """One setpoint for each of `rows`; `schedule` holds handles."""

    rows: Ints
    schedule: Ints
    valid_ms: Ints
    expiry_milliwatt: Ints
    power_milliwatt: Ints

    def __getitem__(self, chosen: Flags | Ints) -> "Offers":
        return Offers(
            self.rows[chosen],
            self.schedule[chosen],
            self.valid_ms[chosen],
            self.expiry_milliwatt[chosen],
            self.power_milliwatt[chosen],
        )

    def allowed(self, table: DeviceTable) -> Pieces:
        return energy.then_expiry_power(
            table.pieces.load(self.schedule), self.valid_ms, self.expiry_milliwatt
        )


class Handover:
    def __init__(self, table: DeviceTable, signals: Signals, allowances: Allowances) -> None:
        self._table = table
        self._signals = signals
        self._allowances = allowances

    def trim(self, offers: Offers, now: int) -> tuple[Flags, Flags]:
        """Cut conflicting offers down in place. Returns which were cut, and which of those still
        take something away from their device."""
        table, tree = self._table, self._signals.tree
        cut = np.zeros(len(offers.rows), dtype=bool)
        yielding = cut.copy()
        index = tree.under_limit[table.node[offers.rows]].nonzero()[0]
        if not len(index):
            return cut, yielding
        under_limit = offers[index]
        nodes = table.node[under_limit.rows]
        held = Curve.of(energy.allowed(table, under_limit.rows).clip(now))
        wanted = Curve.of(under_limit.allowed(table).clip(now))
        conflict = self._allowances.first_conflict(wanted.beyond(held).pieces(), nodes, now)
        conflict[self._must_wait_now(under_limit, now)] = now
        blocked = conflict < FOREVER
        if blocked.any():
            cut[index[blocked]] = True
            yielding[index[held.beyond(wanted).pieces().owner]] = True
            interim = self._interim(under_limit[blocked], conflict[blocked], now)
            offers.schedule[cut], offers.expiry_milliwatt[cut] = (
                interim.schedule,
                interim.expiry_milliwatt,
            )
            offers.power_milliwatt[cut] = interim.power_milliwatt
        return cut, yielding & cut

    def _must_wait_now(self, offers: Offers, now: int) -> Flags:
        """Simple devices keep their last `power_kw`, so those must fit the limits as well."""
        table, tree = self._table, self._signals.tree
        nodes = table.node[offers.rows]
        rise = np.maximum(offers.power_milliwatt - table.told_milliwatt[offers.rows], 0)
        rising: Flags = rise > 0
        if not rising.any():
            return rising
        load = tree.totals(table.node, table.told_milliwatt) + tree.totals(nodes, rise)
        full = load > self._signals.room_at(now)
        return rising & tree.below(full)[nodes]

    def _interim(self, offers: Offers, conflict: Ints, now: int) -> Offers:
        """As wanted until the conflict, and from then on no more than the device already holds."""
        table, rows = self._table, offers.rows
        owners = np.arange(len(rows))
        held = Curve.of(energy.allowed(table, rows).clip(now))
        wanted = table.pieces.load(offers.schedule).clip(now)
        disputed = Curve.of(wanted.clip(conflict, offers.valid_ms)).combine(held, np.minimum)
        undisputed = wanted.clip(0, np.minimum(conflict, offers.valid_ms))
        pieces = Pieces.join(undisputed, disputed.pieces(), wanted.clip(offers.valid_ms))
        pieces = Curve.of(pieces[pieces.power >= table.min_milliwatt[rows][pieces.owner]]).pieces()
        lasting = held.lowest(
            keys_of(owners, np.maximum(conflict, offers.valid_ms)), keys_of(owners, FOREVER)
        )
        expiry_power = np.minimum(offers.expiry_milliwatt, lasting)
        expiry_power[expiry_power < table.min_milliwatt[rows]] = 0
        power = energy.then_expiry_power(pieces, offers.valid_ms, expiry_power).at(now, len(rows))
        power = np.where(conflict == now, np.minimum(power, table.told_milliwatt[rows]), power)
        power[power < table.min_milliwatt[rows]] = 0
        return Offers(
            rows, table.pieces.store(pieces, len(rows)), offers.valid_ms, expiry_power, power
        )

"""Turns what the plan wants into setpoints that are safe beside all those already published.

Two devices that swap their hours cannot be told in any order without a moment at which both hold
the same hour. So a setpoint that would conflict first only gives up what it is losing, and gains
the rest in a later batch. Then the daemon may die after any message.
"""

from dataclasses import dataclass

import numpy as np

from gridflockd.control.base.curves import FOREVER, Curve, Flags, Ints, Pieces, keys_of
from gridflockd.control.base.envelopes import combined, lingering, summed
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.setpoints.allowances import Allowances
from gridflockd.control.setpoints.reserved import fading
from gridflockd.control.signals.signals import Signals


@dataclass(slots=True)
class Offers:
    """One setpoint for each of `rows`; `schedule` and the discharge `feed` hold handles."""

    rows: Ints
    schedule: Ints
    valid_ms: Ints
    expiry_milliwatt: Ints
    power_milliwatt: Ints
    feed: Ints

    def __getitem__(self, chosen: Flags | Ints) -> "Offers":
        return Offers(
            self.rows[chosen],
            self.schedule[chosen],
            self.valid_ms[chosen],
            self.expiry_milliwatt[chosen],
            self.power_milliwatt[chosen],
            self.feed[chosen],
        )

    def put(self, chosen: Flags | Ints, other: "Offers") -> None:
        """Replace the chosen offers by others of the same validity."""
        self.schedule[chosen], self.power_milliwatt[chosen] = other.schedule, other.power_milliwatt
        self.expiry_milliwatt[chosen] = other.expiry_milliwatt

    def differ(self, table: DeviceTable) -> Flags:
        """Which are other than what their device holds."""
        rows = self.rows
        differs: Flags = (self.schedule != table.held[rows]) | (
            self.valid_ms != table.valid_ms[rows]
        )
        differs |= self.feed != table.feed_held[rows]
        differs |= self.expiry_milliwatt != table.held_expiry_milliwatt[rows]
        return np.asarray(differs | (self.power_milliwatt != table.told_milliwatt[rows]))

    def allowed(self, table: DeviceTable) -> Pieces:
        return energy.then_expiry_power(
            table.pieces.load(self.schedule), self.valid_ms, self.expiry_milliwatt
        )


class Handover:
    def __init__(self, table: DeviceTable, signals: Signals, allowances: Allowances) -> None:
        self._table = table
        self._signals = signals
        self._allowances = allowances
        self._reaction_ms = allowances.reaction_ms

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
        kept = Curve.of(self._allowances.reserved(under_limit.rows, now))
        conflict = self._first_conflict(under_limit, kept, now)
        if (soon := conflict < now + self._reaction_ms).any():
            under_limit.put(soon, self._postponed(under_limit[soon], now))
            conflict = self._first_conflict(under_limit, kept, now)
        conflict[self._must_wait_now(under_limit, now)] = now
        if (blocked := conflict < FOREVER).any():
            cut[index[blocked]] = True
            held = Curve.of(energy.allowed(table, under_limit.rows).clip(now))
            wanted = Curve.of(under_limit.allowed(table).clip(now))
            yielding[index[held.beyond(wanted).pieces().owner]] = True
            agreed = np.maximum(conflict[blocked] - self._reaction_ms, now)
            under_limit.put(blocked, self._interim(under_limit[blocked], agreed, now))
        offers.put(index, under_limit)
        return cut, yielding & cut

    def end_before_overload(self, offers: Offers, void: Flags, now: int) -> None:
        """Cut repeated offers off, in place: the `void` ones now, and the others a reaction time
        before what devices hold would first overload a limit above them."""
        table, connections = self._table, self._table.connections(self._signals.tree, offers.rows)
        overload = FOREVER - connections.highest(FOREVER - self._allowances.first_overload(now))
        cut = (void | (overload < FOREVER)).nonzero()[0]
        end = np.where(void, now, overload - self._reaction_ms)[cut]
        pieces = offers[cut].allowed(table).clip(now, np.minimum(end, offers.valid_ms[cut]))
        offers.schedule[cut] = table.pieces.store(summed(pieces), len(cut))
        offers.expiry_milliwatt[cut] = 0
        power = offers.power_milliwatt
        power[cut] = np.minimum(power[cut], pieces.at(now, len(cut)))

    def _first_conflict(self, offers: Offers, kept: Curve, now: int) -> Ints:
        draw = lingering(offers.allowed(self._table), self._reaction_ms)
        rises = Curve.of(draw.clip(now)).beyond(kept)
        return self._allowances.first_conflict(rises.pieces(), offers.rows, now)

    def _must_wait_now(self, offers: Offers, now: int) -> Flags:
        """Simple devices keep their last `power_kw`, so those must fit the limits as well."""
        table, tree = self._table, self._signals.tree
        rising: Flags = offers.power_milliwatt > table.told_milliwatt[offers.rows]
        if not rising.any():
            return rising
        draw = table.told_milliwatt.copy()
        late = (table.fades_ms > now).nonzero()[0]
        draw[late] = np.maximum(draw[late], fading(table, late, now).at(now, len(late)))
        rising &= offers.power_milliwatt > draw[offers.rows]
        draw[offers.rows[rising]] = offers.power_milliwatt[rising]
        rows = draw.nonzero()[0]
        full = table.connections(tree, rows).totals(draw[rows]) > self._signals.rooms_at(now)
        return rising & table.connections(tree, offers.rows).under(full)

    def _postponed(self, offers: Offers, now: int) -> Offers:
        """As wanted, but with no rise until every reduction so far has had its reaction time."""
        table, rows, then = self._table, offers.rows, now + self._reaction_ms
        wanted = table.pieces.load(offers.schedule)
        meanwhile = combined(wanted.clip(now, then), energy.allowed(table, rows), np.minimum)
        meanwhile = meanwhile[meanwhile.power >= table.min_milliwatt[rows][meanwhile.owner]]
        pieces = summed(Pieces.join(meanwhile, wanted.clip(then)))
        allowed = energy.then_expiry_power(pieces, offers.valid_ms, offers.expiry_milliwatt)
        schedule, power = table.pieces.store(pieces, len(rows)), allowed.at(now, len(rows))
        return Offers(rows, schedule, offers.valid_ms, offers.expiry_milliwatt, power, offers.feed)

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
            rows,
            table.pieces.store(pieces, len(rows)),
            offers.valid_ms,
            expiry_power,
            power,
            offers.feed,
        )

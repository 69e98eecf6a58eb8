"""Which devices must be told something, in what order, and the record of what they were told."""

import numpy as np

from gridflockd.control.base.curves import FOREVER, NO_ROWS, Curve, Ints, Pieces, set_back
from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.columns import CLEARED, ENDED, PLANNED, UNPLANNED
from gridflockd.control.fleet.pending import PendingChanges
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.setpoints.allowances import Allowances
from gridflockd.control.setpoints.batch import Batch, held_setpoints
from gridflockd.control.setpoints.discharge import Discharges
from gridflockd.control.setpoints.handover import Handover, Offers
from gridflockd.control.setpoints.reactions import Reactions
from gridflockd.control.setpoints.replaced import Replaced
from gridflockd.control.setpoints.validity import expiry_ms, renewal_period_ms, staggered
from gridflockd.control.signals.signals import Signals

# Urgencies. A WAITING row conflicts with what others still hold.
IDLE, FALLING, NEW, RISING, OTHER, WAITING = range(6)

_PHASES = 64
_ROWS_PER_PHASE = 256
_SITES_PER_PHASE = 4
_STUCK_PLAN_MS = 5000
_REFUSED_RETRY_MS = 1000
_BEGINNING_MS = 60_000
_LARGEST_BATCH = 100_000


class SetpointQueue:
    def __init__(
        self,
        settings: Settings,
        table: DeviceTable,
        signals: Signals,
        allowances: Allowances,
        pending: PendingChanges,
    ) -> None:
        self._settings = settings
        self._table = table
        self._signals = signals
        self._allowances = allowances
        self._pending = pending
        self._handover = Handover(table, signals, allowances)
        self.reactions = Reactions(table, allowances, settings.reaction_ms)
        self.discharges = Discharges(table, signals, allowances, pending)
        self.due_ms = FOREVER
        self.batches = 0
        self._busy = False
        self._room_freed = False
        self._stuck_ms = -FOREVER
        self._cleared = self._unconfirmed = NO_ROWS
        self._replaced: Replaced | None = None
        self._sent_ms = FOREVER

    def mark(self, rows: Ints, now: int) -> None:
        """Queue these rows. Those without a plan are queued when they get one."""
        table = self._table
        table.due_ms[rows] = FOREVER
        rows = rows[(table.stage[rows] == PLANNED) | (table.stage[rows] == ENDED)]
        if not len(rows):
            return
        offers, allowed = self._wanted(rows, now)
        change = offers.power_milliwatt - table.told_milliwatt[rows]
        urgency = np.where(change > 0, RISING, OTHER)
        urgency[table.untold[rows]] = NEW
        urgency[change < 0] = FALLING
        if table.has_batteries:
            urgency[self.discharges.change_milliwatt(offers, now) < 0] = FALLING
            allowed = Pieces.join(allowed, self.discharges.pieces(offers))
        table.urgency[rows] = urgency
        self._busy = True
        self._set_due(rows, allowed.next_step(now, len(rows)))

    def tick(self, now: int) -> None:
        if now >= self.due_ms:
            self.mark((self._table.due_ms <= now).nonzero()[0], now)
            self.due_ms = int(self._table.due_ms.min(initial=FOREVER))

    def await_plan(self, row: int) -> None:
        """The row has a new registration, and is told nothing until that has been planned."""
        self._table.urgency[row], self._table.untold[row] = IDLE, True

    def note_new_targets(self, rows: Ints, same_until_ms: Ints) -> Ints:
        """Returns until when each row's target is still what the device holds."""
        table = self._table
        table.same_until_ms[rows] = np.minimum(table.same_until_ms[rows], same_until_ms)
        return table.same_until_ms[rows]

    def heard_from(self, row: int) -> None:
        """A device that is heard is taken to have its latest setpoint."""
        self._table.superseded[row] = 0

    def lose_contact(self, rows: Ints, now: int) -> None:
        with self._allowances.changing(rows, now):
            self._table.silent[rows] = True

    def regain_contact(self, rows: Ints, now: int) -> None:
        """These devices may have had their latest setpoint only now."""
        before = self._allowances.reserved(rows, now)
        with self._allowances.changing(rows, now):
            self._table.silent[rows], self._table.superseded[rows] = False, 0
            self.reactions.replacing(rows, before, 0 * rows, now)

    def step_back(self, rows: Ints, before: int, now: int) -> None:
        self._table.steady_ms[rows] = now
        self._table.switched_ms[rows] = set_back(self._table.switched_ms[rows], before - now)
        self._table.stepped_ms[rows] = set_back(self._table.stepped_ms[rows], before - now)
        self.reactions.step_back(rows, before, now)
        self.discharges.step_back(rows, now)
        self._allowances.forget()
        self.mark(rows, now)

    @property
    def has_ready(self) -> bool:
        """Whether some row is queued that does not have to wait for others."""
        urgency = self._table.urgency
        return self._busy and bool(((urgency != IDLE) & (urgency < WAITING)).any())

    def retry_waiting(self) -> None:
        self._room_freed = True

    def repeat_all(self, now: int) -> None:
        """The last batch may not have arrived, and the broker may have lost what it retained."""
        table = self._table
        table.set_stage(table.stage == CLEARED, ENDED)
        self._cleared = NO_ROWS
        last = (table.batch == self.batches) & (table.batch > 0)
        self._unconfirmed = (last & self._signals.tree.under_limit[table.node]).nonzero()[0]
        self.mark(table.stage.nonzero()[0], now)

    def take_back(self, rows: Ints, now: int) -> None:
        """These rows hold again what they held before the latest batch, and are told anew soon.

        An ended session is given up on once its last setpoint has expired.
        """
        table = self._table
        offers = (self._replaced or Replaced.of(table, rows)).again(table, rows)
        offers = offers[(table.stage[offers.rows] != CLEARED) | (offers.valid_ms > now)]
        if len(rows := offers.rows):
            table.set_stage(rows[table.stage[rows] == CLEARED], ENDED)
            # This amends the latest batch, the rest of which may have to be repeated.
            replaced, self.batches = self._replaced, self.batches - 1
            self._issue(offers, now)
            self._replaced = replaced
            table.urgency[rows] = IDLE
            self._set_due(rows, np.full(len(rows), now + _REFUSED_RETRY_MS))

    def next_batch(self, now: int, limit: int) -> Batch:
        self._note_arrival(now)
        self._remove_cleared(now)
        if len(self._unconfirmed):
            return self._repeat_last(now)
        while self._busy:
            rows, backlog = self._most_urgent(now, min(max(limit, 1), _LARGEST_BATCH))
            if not len(rows):
                break
            if batch := self._release(rows, now, backlog=backlog):
                return batch
        return Batch()

    def _note_arrival(self, now: int) -> None:
        """A batch is asked for once the broker has the one before, however long that took."""
        if self._replaced and now > self._sent_ms:
            told = self._replaced.offers
            told = told[self._signals.tree.under_limit[self._table.node[told.rows]]]
            self.reactions.arrived(told.rows, told.power_milliwatt, now)
        self._sent_ms = FOREVER

    def _remove_cleared(self, now: int) -> None:
        """A row stays for as long as its device may still be drawing."""
        if len(self._cleared):
            table = self._table
            rows = self._cleared[table.stage[self._cleared] == CLEARED]
            self._cleared = rows[table.fades_ms[rows] > now]
            table.remove(rows[table.fades_ms[rows] <= now])

    def _repeat_last(self, now: int) -> Batch:
        """Others may be about to gain what these rows gave up, so they are told again first."""
        table, rows = self._table, self._unconfirmed
        self._unconfirmed = NO_ROWS
        self.reactions.doubt(rows, now)
        power = np.minimum(
            energy.allowed(table, rows).at(now, len(rows)), table.told_milliwatt[rows]
        )
        void = (table.stage[rows] != PLANNED) | table.untold[rows]
        held = (table.held[rows], table.valid_ms[rows], table.held_expiry_milliwatt[rows], power)
        offers = Offers(rows, *held, self.discharges.permitted(rows, table.feed_held[rows] * ~void))
        self._handover.end_before_overload(offers, void, now)
        if table.has_batteries:
            self.discharges.keep_bounds(offers, now)
        replaced = self._replaced and self._replaced.or_held(table, rows)
        batch = self._issue(offers, now)
        self._replaced = replaced or self._replaced
        self.mark(rows, now)
        return batch

    def _most_urgent(self, now: int, limit: int) -> tuple[Ints, bool]:
        """The next rows, and whether more are queued behind them."""
        urgency = self._table.urgency
        queued = (urgency != IDLE).nonzero()[0]
        ready = queued[urgency[queued] < WAITING]
        if len(ready) > limit:
            rank = urgency[ready]
            rank[(rank == NEW).nonzero()[0][: limit // 2]] = IDLE
            return ready[rank.argsort(kind="stable")[:limit]], True
        if len(first := self._room_givers(ready)):
            return first, False
        self._busy = len(queued) > 0
        if len(ready) or not len(queued):
            return ready, False
        if self._room_freed:
            self._room_freed = False
            self.mark(queued, now)
            return self._most_urgent(now, limit)
        self._wait(queued, now)
        return NO_ROWS, False

    def _room_givers(self, ready: Ints) -> Ints:
        """Sessions that have ended under a limit go ahead with the reductions. Those who take over
        their room then need one setpoint, and not two."""
        table = self._table
        ended = (table.stage[ready] == ENDED) & self._signals.tree.under_limit[table.node[ready]]
        return ready[ended | (table.urgency[ready] == FALLING)] if ended.any() else NO_ROWS

    def _wait(self, rows: Ints, now: int) -> None:
        """Try again when a neighbour has had its time. Without one, only a new plan helps."""
        table, top = self._table, self._signals.tree.top
        slowing = ((table.fades_ms > now) & ~table.faulted).nonzero()[0]
        freed = np.full(len(top), FOREVER + 1)
        np.minimum.at(freed, top[table.node[slowing]], table.fades_ms[slowing])
        freed = freed[top[table.node[rows]]]
        self._set_due(rows, np.minimum(table.due_ms[rows], freed))
        stuck = rows[freed > FOREVER]
        if len(stuck) and not 0 <= now - self._stuck_ms < _STUCK_PLAN_MS:
            self._stuck_ms = now
            self._pending.devices_changed(stuck)

    def _release(self, rows: Ints, now: int, *, backlog: bool) -> Batch:
        table = self._table
        offers, wanted = self._wanted(rows, now)
        supporting = table.has_batteries and self.discharges.stop_last(offers, now)
        cut, yielding = self._handover.trim(offers, now)
        if table.has_batteries:
            self.discharges.keep_bounds(offers, now, supporting)
            cut |= supporting
            yielding |= self.discharges.are_news(offers, now)
        # A new device waits for its whole schedule, unless that would keep it waiting for long:
        # behind a backlog, or for its neighbours' confirmations when it can begin as planned.
        begins = np.full(len(rows), backlog)
        if (waiting := cut & table.untold[rows] & table.confirms[rows]).any():
            withheld = Pieces.join(wanted, -offers.allowed(table)).clip(now, now + _BEGINNING_MS)
            begins |= waiting & np.isclose(withheld.energy_kwh(len(rows)), 0)
        news = np.where(
            table.untold[rows], begins, offers.power_milliwatt > table.told_milliwatt[rows]
        )
        sent = ~cut | yielding | news | (offers.power_milliwatt < table.told_milliwatt[rows])
        table.urgency[rows] = np.where(cut, WAITING, IDLE)
        if len(ended := rows[table.stage[rows] == ENDED]):
            self._cleared = np.union1d(self._cleared, ended)
            table.set_stage(ended, CLEARED)
        table.untold[rows[sent]] = False
        table.same_until_ms[rows] = np.where(cut, now, FOREVER)
        batch = self._issue(offers[sent], now) if sent.any() else Batch()
        if cut.any():
            self._renew_neighbours(rows[cut], now)
        return batch

    def _wanted(self, rows: Ints, now: int) -> tuple[Offers, Pieces]:
        """The setpoints that the plan asks for, and what they allow."""
        table, tree, expiry = self._table, self._signals.tree, expiry_ms(self._settings, now)
        frozen = table.frozen(tree, rows) & ~table.untold[rows]
        valid = np.where(frozen, table.valid_ms[rows], expiry)
        schedule = table.pieces.load(table.target[rows])
        unfinished = (table.shortfall_kwh[rows] > 0) & (table.closes_ms[rows] > valid)
        unfinished[schedule.owner[schedule.end > valid[schedule.owner]]] = True
        expiry_power = table.expiry_milliwatt[rows] * (unfinished | frozen)
        if (shared := tree.under_limit[table.node[rows]] & ~frozen).any():
            late = staggered(schedule, expiry_power, expiry, self._settings.reaction_ms)
            valid = np.where(shared, late, valid)
        allowed = energy.then_expiry_power(schedule, valid, expiry_power)
        power = allowed.at(now, len(rows))
        feed = self.discharges.permitted(rows, table.feed_granted[rows])
        return Offers(rows, table.target[rows], valid, expiry_power, power, feed), allowed

    def _renew_neighbours(self, blocked: Ints, now: int) -> None:
        """An expiry power that starts earlier than ours is in the way until it has been renewed."""
        table, top = self._table, self._signals.tree.top
        stale = (table.term_ms != expiry_ms(self._settings, now)) & (table.urgency == IDLE)
        rows = (stale & (table.stage == PLANNED) & ~table.frozen(self._signals.tree)).nonzero()[0]
        self.mark(rows[np.isin(top[table.node[rows]], top[table.node[blocked]])], now)

    def _issue(self, offers: Offers, now: int) -> Batch:
        table = self._table
        offers = offers[
            (offers.power_milliwatt - table.told_milliwatt[offers.rows]).argsort(kind="stable")
        ]
        rows = offers.rows
        self._replaced, self._sent_ms = Replaced.of(table, rows), now
        allowed = offers.allowed(table)
        under_limit = rows[self._signals.tree.under_limit[table.node[rows]]]
        before = self._allowances.reserved(under_limit, now) if len(under_limit) else None
        told_before, changed = table.told_milliwatt[under_limit], offers.differ(table)
        self._note_superseded(under_limit[table.read_ms[under_limit] > 0], now)
        energy.count(table, rows, now)
        self._note_switches(offers, now)
        if table.has_batteries:
            self.discharges.issue(offers, now)
        table.held[rows], table.valid_ms[rows] = offers.schedule, offers.valid_ms
        table.held_expiry_milliwatt[rows], table.told_milliwatt[rows] = (
            offers.expiry_milliwatt,
            offers.power_milliwatt,
        )
        table.term_ms[rows] = np.minimum(offers.valid_ms, expiry_ms(self._settings, now))
        table.told_shortfall_kwh[rows] = table.shortfall_kwh[rows]
        table.silent[rows] &= table.stage[rows] >= UNPLANNED
        step = allowed.next_step(now, len(rows))
        table.steady_ms[rows] = np.where(
            allowed.at(now, len(rows)) == offers.power_milliwatt, step, now
        )
        if table.has_batteries:
            step = np.minimum(step, self.discharges.pieces(offers).next_step(now, len(rows)))
        self._set_due(rows, np.minimum(step, self._renewal_ms(rows, now)))
        self.batches += 1
        table.batch[rows] = self.batches
        table.touch_all(rows)
        self.reactions.issued(rows, changed, now)
        if before is not None:
            self.reactions.replacing(under_limit, before, told_before, now)
            self._allowances.enter(
                under_limit, before, self._allowances.reserved(under_limit, now), now
            )
            gone = under_limit[table.stage[under_limit] == CLEARED]
            self._set_due(gone, np.maximum(table.fades_ms[gone], now + 1))
            self._room_freed = True
        return held_setpoints(table, self._signals.tree, rows, now)

    def _note_superseded(self, rows: Ints, now: int) -> None:
        """Until its next reading, a device may still be following what is being replaced."""
        if len(rows):
            table = self._table
            superseded = Curve.of(table.pieces.load(table.superseded[rows]).clip(now))
            superseded = superseded.combine(
                Curve.of(energy.allowed(table, rows).clip(now)), np.maximum
            )
            table.superseded[rows] = table.pieces.store(superseded.pieces(), len(rows))

    def _note_switches(self, offers: Offers, now: int) -> None:
        table, rows = self._table, offers.rows
        table.stepped_ms[rows[offers.power_milliwatt != table.told_milliwatt[rows]]] = now
        flips = (energy.power_before(table, rows, now) > 0) != (offers.power_milliwatt > 0)
        table.switched_ms[rows] = np.where(flips, now, energy.last_switch_ms(table, rows, now))

    def _renewal_ms(self, rows: Ints, now: int) -> Ints:
        """Spread over a quarter of the validity. Devices that compete are renewed together."""
        table, tree = self._table, self._signals.tree
        period = renewal_period_ms(self._settings)
        top = tree.top[table.node[rows]]
        in_site = (top >= 0) & (top != tree.root)
        phase = np.where(in_site, top // _SITES_PER_PHASE, rows // _ROWS_PER_PHASE) % _PHASES
        moment = table.term_ms[rows] - period + phase * (period // (2 * _PHASES))
        return np.where(table.frozen(tree, rows), FOREVER, np.maximum(moment, now + 1))

    def _set_due(self, rows: Ints, moments: Ints) -> None:
        self._table.due_ms[rows] = moments
        self.due_ms = min(self.due_ms, int(moments.min(initial=FOREVER)))

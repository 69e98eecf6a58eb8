"""When to plan whom."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridflockd.control.base.curves import HOUR_MS, Flags, Ints, to_ms
from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet import charge, energy
from gridflockd.control.fleet.columns import UNPLANNED
from gridflockd.control.fleet.history import History
from gridflockd.control.fleet.pending import PendingChanges
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.metering.ledger import Ledger
from gridflockd.control.planning.adoption import Adoption
from gridflockd.control.planning.forecast import Forecast
from gridflockd.control.planning.job import Job, Outcome
from gridflockd.control.planning.margins import margin_ms
from gridflockd.control.planning.market.target import distance_kw, rounding_kw
from gridflockd.control.planning.review.gap import Proof
from gridflockd.control.planning.shedding import shed
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.planning.steps.contactor import SHORTEST_STEP_MS
from gridflockd.control.setpoints.allowances import Allowances
from gridflockd.control.setpoints.queue import SetpointQueue
from gridflockd.control.setpoints.reserved import beside_overdraws
from gridflockd.control.setpoints.validity import expiry_ms
from gridflockd.control.signals.signals import Signals

_CHANGED_SHARE = 0.05
_CATCH_UP_MS = 300_000
_RETRY_MS = 60_000
_REST_FACTOR = 10
# Time that goes back by more than this is a step of the clock.
CLOCK_STEP_MS = 1000


class Replanner:
    def __init__(
        self,
        settings: Settings,
        table: DeviceTable,
        signals: Signals,
        allowances: Allowances,
        queue: SetpointQueue,
        pending: PendingChanges,
        history: History,
        ledger: Ledger,
    ) -> None:
        self._settings = settings
        self._table = table
        self._signals = signals
        self._allowances = allowances
        self._queue = queue
        self._pending = pending
        self._history = history
        self._ledger = ledger
        self.forecast = Forecast(settings.timezone)
        self._adoption = Adoption(table, signals, queue, pending)
        self.latest = self._adoption.latest
        self._running: list[Job] = []
        self._beside: list[tuple[Ints, Flags]] = []
        """The rows and touched nodes of jobs that ran beside a full one."""
        self._outlasting: Job | None = None
        self._overrun: str | None = None
        self._next_full_ms = 0
        self._off_target_kw = 0.0
        """How far the last plan of everyone was from the target."""
        self._urgent = False
        self.storage_ready = True
        self._proof: Proof | None = None
        self._unsettled = np.zeros(signals.tree.size, dtype=bool)
        """The nodes under which anything has changed since the last full job began."""
        self._overlapped = self._unsettled.copy()
        """Those of jobs that ran beside a full one, which may have undone what they proved."""

    @property
    def is_large(self) -> bool:
        return self._table.sessions > self._settings.replan_all_devices

    def can_start(self, now: int) -> bool:
        pending = self._pending
        if not self._running:
            return pending.some or pending.everyone
        beside_full = len(self._running) == 1 and self._running[0].full
        return beside_full and pending.some and (self.is_large or self.is_urgent(now))

    def is_urgent(self, now: int) -> bool:
        """Whether published setpoints no longer fit a limit."""
        unchecked = self._pending.limits_moved
        return self._urgent or (unchecked and bool(self._allowances.overloaded(now).any()))

    def check_limits(self, now: int) -> None:
        """Turn devices down under an overloaded limit until they are planned."""
        if not self._pending.limits_moved:
            return
        self._urgent = self.is_urgent(now)
        self._pending.limits_checked()
        rows, power = shed(self._table, self._signals, now, self._settings.replan_all_devices)
        if len(rows):
            self._adoption.turn_down(rows, power, expiry_ms(self._settings, now), now)

    def reconsider_everyone(self, now: int) -> None:
        """A large fleet spends at most a tenth of its time on plans that are not pressing."""
        if self.is_large and now < self._next_full_ms:
            self._pending.plan_everyone_by(self._next_full_ms)
        else:
            self._pending.plan_everyone()

    def start_over(self) -> None:
        """After a step of the clock, no time that was noted means anything."""
        self._next_full_ms = 0
        self._pending.plan_everyone()

    def start(self, now: int, *, at_once: bool = False) -> Job | None:
        """`at_once` promises that the job is solved and adopted before anything else happens."""
        if not self.can_start(now):
            return None
        table, pending, tree = self._table, self._pending, self._signals.tree
        touched = pending.touched_nodes(tree.size)
        failure, self._overrun = self._overrun, None
        pressing = self.is_urgent(now) and touched[tree.root]
        full = not self._running and (pending.everyone or not self.is_large or bool(pressing))
        loosened = tree.above(np.array(list(pending.loosened), dtype=np.int64))
        snapshot = self.snapshot(now, shallow=at_once)
        stirred = self._stirred(snapshot, touched, loosened) if full else None
        if stirred is not None:
            full, touched = False, stirred
        coupled = stirred is not None and snapshot.flattens
        reviews = full and self.is_large and not pressing and now < pending.afresh_ms
        afresh = full and not (reviews and self._proof)
        unsettled = self._take_unsettled(touched | loosened, full=full)
        job = Job(snapshot, full, touched, loosened, unsettled, failure, self._proof, reviews)
        energy.clear_drift(table, table.live() if afresh else table.dirty)
        pending.hand_over(full=full, afresh=afresh)
        if full and self.is_large and not at_once:
            # New devices do not wait for this job: if they are few, one beside it takes them too.
            new = (table.stage == UNPLANNED).nonzero()[0]
            if len(new) <= self._settings.replan_all_devices:
                pending.devices_changed(new)
        self._urgent = False
        if not full and self._is_crowd(touched):
            self.reconsider_everyone(now)
        elif coupled or pending.changes > _CHANGED_SHARE * table.sessions:
            pending.review_by(self._next_full_ms)
            pending.tick(now)
        elif pending.changes:
            pending.review_by(now + _CATCH_UP_MS)
        self._running.append(job)
        return job

    def _take_unsettled(self, nodes: Flags, *, full: bool) -> Flags:
        """What a job that starts now has to account for, beside the changes at these nodes."""
        nodes = nodes | self._overlapped
        nodes[self._table.node[self._table.dirty]] = True
        since_full = self._unsettled | nodes
        self._unsettled = since_full & (not full)
        self._overlapped &= bool(self._running)
        return since_full if full else nodes

    def abandon(self, job: Job, reason: str) -> None:
        if job in self._running:
            self._overrun = reason
            self.latest.failure = f"the solver failed ({reason}); the last good plan stays in force"
            self._put_back(job)

    def adopt(self, outcome: Outcome, now: int) -> None:
        job, proposal = outcome.job, outcome.proposal
        if job not in self._running:
            return
        if now < job.snapshot.now - CLOCK_STEP_MS:
            self._put_back(job)
            return
        self._running.remove(job)
        self._adoption.report(outcome)
        self._outdate_stepped(outcome)
        revision = job.snapshot.table.revision[proposal.rows]
        self._adoption.take(proposal, revision, now, large=self.is_large)
        if job.full or job.proof is self._proof:
            self._adoption.take_findings(outcome.findings)
            self._proof = outcome.findings.proof
        self._adoption.stop_frozen(outcome, now)
        self._reconcile(job, proposal.rows)
        self._queue.retry_waiting()
        self._pending.review_by(max(proposal.review_ms, now + _CATCH_UP_MS))
        conditions = job.snapshot.conditions
        off_target_kw = distance_kw(conditions, proposal.summary.fleet_kw)
        if job.full:
            self._off_target_kw = off_target_kw
            self._next_full_ms = now + _REST_FACTOR * (now - job.snapshot.now)
        elif off_target_kw > self._off_target_kw + rounding_kw(conditions):
            self.reconsider_everyone(now)
        if outcome.error is not None:
            self._pending.plan_everyone_by(now + _RETRY_MS)
        elif outcome.leaves_behind:
            self._pending.review_by(max(self._next_full_ms, now + _RETRY_MS))

    def _outdate_stepped(self, outcome: Outcome) -> None:
        """A device that has made a step during the job must not be given another too soon."""
        table, proposal = self._table, outcome.proposal
        stepped = table.stepped_ms[proposal.rows]
        meanwhile = stepped != outcome.job.snapshot.table.stepped_ms[proposal.rows]
        too_soon = proposal.same_until_ms < stepped + SHORTEST_STEP_MS
        if self._settings.reaction_ms:
            table.revise(proposal.rows[meanwhile & too_soon])

    def _stirred(self, snapshot: Snapshot, touched: Flags, loosened: Flags) -> Flags | None:
        """The nodes to plan whole in a small fleet, or None if no circuit can be left alone."""
        table, tree = self._table, self._signals.tree
        if self._pending.everyone or self.is_large or self.latest.failure:
            return None
        tops = tree.top[np.append(table.node[table.dirty], (touched | loosened).nonzero()[0])]
        stirred = touched.copy()
        stirred[tops[tops >= 0]] = True
        calm = (tree.under_limit & ~tree.below(stirred))[table.node] & table.live()
        return stirred if calm.any() and snapshot.has_plain_aim else None

    def _is_crowd(self, touched: Flags) -> bool:
        """Whether more devices have had their room changed than a small job takes on."""
        table, tree = self._table, self._signals.tree
        if not touched.any():
            return False
        affected = (tree.below(touched) & tree.under_limit)[table.node] & table.live()
        return bool(affected.sum() > self._settings.replan_all_devices)

    def snapshot(self, now: int, cuts_ms: Sequence[int] = (), *, shallow: bool = False) -> Snapshot:
        """Its slots are also cut at `cuts_ms`."""
        settings, table = self._settings, self._table
        slot = to_ms(settings.slot_s)
        horizon = now + round(settings.horizon_hours * HOUR_MS)
        live = table.live()
        if table.has_batteries:
            live &= ~charge.is_stationary(table)
        last = int(table.closes_ms.max(initial=now, where=live))
        end = -(-max(last, horizon) // slot) * slot
        rows = live.nonzero()[0]
        due = table.departure_ms[rows] - margin_ms(settings, table, rows)
        early = due[(due > now) & (due < table.departure_ms[rows])]
        stays = np.concatenate([table.arrival_ms[rows], table.closes_ms[rows], early])
        coming = self.forecast.coming(now / 1000, horizon / 1000) if settings.forecast else None
        conditions = self._signals.conditions(
            now / 1000, end / 1000, horizon / 1000, stays_ms=stays, cuts_ms=cuts_ms
        )
        room = beside_overdraws(table, conditions.tree, conditions.room, now)
        return Snapshot(
            settings,
            now,
            table.copy(shallow=shallow),
            self._ledger.with_peaks(replace(conditions, room=room), now),
            coming or None,
            self._history.previous_kw(now),
            self._ledger.peak_kw(conditions.tree.root),
            self.storage_ready,
        )

    def _put_back(self, job: Job) -> None:
        self._running.remove(job)
        self._overlapped |= job.unsettled
        dirty = job.snapshot.table.dirty.nonzero()[0]
        self._pending.devices_changed(dirty[self._table.live()[dirty]])
        if job.full:
            self._pending.plan_everyone()
        self._pending.rooms_changed(job.touched)
        self._pending.plan_some()

    def _reconcile(self, job: Job, rows: Ints) -> None:
        """A full job and those beside it knew nothing of each other, so the small ones go again."""
        if job.full:
            self._outlasting = self._running[0] if self._running else None
        elif self._running or job is self._outlasting:
            self._beside.append((rows, job.touched))
            self._overlapped |= job.unsettled
        if self._running:
            return
        table, under_limit = self._table, self._signals.tree.under_limit
        for rows, touched in self._beside:
            self._pending.devices_changed(rows[table.live()[rows] & under_limit[table.node[rows]]])
            self._pending.rooms_changed(touched)
        self._beside, self._outlasting = [], None

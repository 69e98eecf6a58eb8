"""When to plan whom, and the adoption of a finished plan into a fleet that has moved on."""

from dataclasses import dataclass, field

import numpy as np

from gridflockd.control.agenda import Agenda
from gridflockd.control.curves import FOREVER, HOUR_MS, Flags, Ints, to_ms
from gridflockd.control.draft import Draft, Snapshot, Summary
from gridflockd.control.forecast import Forecast
from gridflockd.control.history import History
from gridflockd.control.job import COLUMNS, Job, Outcome
from gridflockd.control.ledger import Ledger
from gridflockd.control.outbox import Outbox, expiry_ms
from gridflockd.control.settings import Settings
from gridflockd.control.shedding import rows_to_pause
from gridflockd.control.signals import Signals
from gridflockd.control.table import PLANNED, Table

_CHANGED_SHARE = 0.05
_CATCH_UP_MS = 300_000
_RETRY_MS = 60_000
_REST_FACTOR = 10
# Time that goes back by more than this is a step of the clock.
CLOCK_STEP_MS = 1000
_SHORTFALL_NEWS_KWH = 0.01


@dataclass(slots=True)
class Latest:
    """The latest plan, for the views."""

    plan_id: int = 0
    planned_ms: int | None = None
    seconds: float | None = None
    summary: Summary | None = None
    failure: str | None = None
    faults: list[str] = field(default_factory=list)


class Planner:
    def __init__(
        self,
        settings: Settings,
        table: Table,
        signals: Signals,
        ledger: Ledger,
        outbox: Outbox,
        agenda: Agenda,
        history: History,
    ) -> None:
        self._settings = settings
        self._table = table
        self._signals = signals
        self._ledger = ledger
        self._outbox = outbox
        self._agenda = agenda
        self._history = history
        self.forecast = Forecast(settings.timezone)
        self.latest = Latest()
        self._running: list[Job] = []
        self._beside: list[tuple[Ints, Flags]] = []
        """The rows and touched nodes of jobs that ran beside a full one."""
        self._overtaken: Job | None = None
        self._overrun: str | None = None
        self._rested_ms = 0
        self._urgent = False

    @property
    def is_large(self) -> bool:
        return self._table.sessions > self._settings.replan_all_devices

    def can_start(self, now: int) -> bool:
        agenda = self._agenda
        if not self._running:
            return agenda.some or agenda.everyone
        beside_full = len(self._running) == 1 and self._running[0].full
        return beside_full and agenda.some and (self.is_large or self.is_urgent(now))

    def is_urgent(self, now: int) -> bool:
        """Whether published setpoints no longer fit a limit."""
        if self._agenda.limits_moved:
            self._agenda.limits_moved = False
            self._urgent = self._urgent or bool(self._ledger.overloaded(now).any())
        return self._urgent

    def relieve(self, now: int) -> None:
        """In a large fleet, pause devices under an overloaded limit until they are planned."""
        table, agenda = self._table, self._agenda
        wanted, agenda.may_need_relief = agenda.may_need_relief, False
        if not (wanted and self.is_large):
            return
        rows = rows_to_pause(table, self._signals, now, self._settings.replan_all_devices)
        if len(rows):
            later = table.arena.load(table.target[rows]).clip(expiry_ms(self._settings, now))
            table.target[rows] = table.arena.store(later, len(rows))
            table.revise(rows)
            agenda.devices_changed(rows)
            self._outbox.mark(rows, now)

    def reconsider_everyone(self, now: int) -> None:
        """A large fleet spends at most a tenth of its time on plans that are not pressing."""
        if self.is_large and now < self._rested_ms:
            self._agenda.plan_everyone_by(self._rested_ms)
        else:
            self._agenda.everyone = True

    def start_over(self) -> None:
        """After a step of the clock, no time that was noted means anything."""
        self._rested_ms = 0
        self._agenda.everyone = True

    def start(self, now: int) -> Job | None:
        if not self.can_start(now):
            return None
        table, agenda, tree = self._table, self._agenda, self._signals.tree
        touched = np.zeros(tree.size, dtype=bool)
        touched[list(agenda.touched)] = True
        failure, self._overrun = self._overrun, None
        pressing = self.is_urgent(now) and touched[tree.root]
        full = not self._running and (agenda.everyone or not self.is_large or bool(pressing))
        loosened = tree.above(np.array(list(agenda.loosened), dtype=np.int64))
        job = Job(self._snapshot(now), full, touched, loosened, failure)
        table.drift_kwh[table.live() if full else table.dirty] = 0
        table.dirty[:] = agenda.some = self._urgent = False
        agenda.touched, agenda.loosened = set(), set()
        if full:
            agenda.everyone, agenda.everyone_ms, agenda.changes = False, FOREVER, 0
        elif agenda.changes > _CHANGED_SHARE * table.sessions or self._is_crowd(touched):
            self.reconsider_everyone(now)
        elif agenda.changes:
            agenda.plan_everyone_by(now + _CATCH_UP_MS)
        self._running.append(job)
        return job

    def abandon(self, job: Job, reason: str) -> None:
        if job in self._running:
            self._overrun = reason
            self.latest.failure = f"the solver failed ({reason}); the last good plan stays in force"
            self._put_back(job)

    def adopt(self, outcome: Outcome, now: int) -> None:
        job, draft = outcome.job, outcome.draft
        if job not in self._running:
            return
        if now < job.snapshot.now - CLOCK_STEP_MS:
            self._put_back(job)
            return
        self._running.remove(job)
        self._report(outcome)
        self._take(draft, job.snapshot.table.revision[draft.rows], now)
        self._stop_overholders(outcome, now)
        self._reconcile(job, draft.rows)
        self._outbox.retry_waiting()
        if job.full:
            self._rested_ms = now + _REST_FACTOR * (now - job.snapshot.now)
        if outcome.error is not None:
            self._agenda.plan_everyone_by(now + _RETRY_MS)
        elif not job.full and draft.crowded_out.any():
            self._agenda.plan_everyone_by(max(self._rested_ms, now + _RETRY_MS))

    def _is_crowd(self, touched: Flags) -> bool:
        """Whether more devices have had their room changed than a small job takes on."""
        table, tree = self._table, self._signals.tree
        if not touched.any():
            return False
        affected = (tree.below(touched) & tree.guarded)[table.node] & table.live()
        return bool(affected.sum() > self._settings.replan_all_devices)

    def _snapshot(self, now: int) -> Snapshot:
        settings, table = self._settings, self._table
        slot = to_ms(settings.slot_s)
        horizon = now + round(settings.horizon_hours * HOUR_MS)
        live = table.live()
        last = int(table.closes_ms.max(initial=now, where=live))
        end = -(-max(last, horizon) // slot) * slot
        stays = np.append(table.arrival_ms[live], table.closes_ms[live])
        coming = self.forecast.coming(now / 1000, horizon / 1000) if settings.forecast else None
        return Snapshot(
            settings,
            now,
            table.copy(COLUMNS),
            self._signals.conditions(now / 1000, end / 1000, horizon / 1000, stays_ms=stays),
            coming or None,
            self._history.previous_kw(now),
            self._history.peak_kw,
        )

    def _put_back(self, job: Job) -> None:
        self._running.remove(job)
        dirty = job.snapshot.table.dirty.nonzero()[0]
        self._agenda.devices_changed(dirty[self._table.live()[dirty]])
        self._agenda.everyone |= job.full
        self._touch(job.touched)
        self._agenda.some = True

    def _touch(self, nodes: Flags) -> None:
        for node in nodes.nonzero()[0].tolist():
            self._agenda.room_changed(node)

    def _take(self, draft: Draft, revision: Ints, now: int) -> None:
        """Adopt the plans of the rows that are as the job saw them; plan the others again."""
        table = self._table
        current = table.revision[draft.rows] == revision
        outdated = draft.rows[~current]
        self._agenda.devices_changed(outdated[table.live()[outdated]])
        rows, changed = draft.rows[current], draft.changed[current]
        schedules = table.arena.store(draft.pieces, len(draft.rows))[current]
        table.target[rows[changed]] = schedules[changed]
        table.shortfall_kwh[rows] = shortfall = draft.shortfall_kwh[current]
        table.threshold[rows] = draft.threshold[current]
        table.fallback_mw[rows] = draft.fallback_mw[current]
        table.stage[rows] = PLANNED
        table.revise(rows)
        told = table.told_shortfall_kwh[rows]
        same_until = np.minimum(table.same_until_ms[rows], draft.same_until_ms[current])
        table.same_until_ms[rows] = same_until
        table.plan_id[rows[changed]] = self.latest.plan_id
        # In a large fleet, a change beyond the setpoint's validity waits for its renewal.
        news = changed & (same_until < (table.valid_ms[rows] if self.is_large else FOREVER))
        news |= changed & table.untold[rows]
        news |= table.fallback_mw[rows] < table.held_fallback_mw[rows]
        news |= abs(shortfall - told) > _SHORTFALL_NEWS_KWH * np.maximum(told, 1)
        news |= (shortfall > 0) != (told > 0)
        table.plan_id[rows[news]] = self.latest.plan_id
        self._outbox.mark(rows[news], now)

    def _stop_overholders(self, outcome: Outcome, now: int) -> None:
        """Silent devices above a lowered limit are told to stop, in case they still listen."""
        table, rows = self._table, outcome.frozen
        if outcome.overheld.any():
            rows = rows[self._signals.tree.below(outcome.overheld)[table.node[rows]]]
            rows = rows[table.silent[rows] & (table.target[rows] | table.fallback_mw[rows] != 0)]
            table.target[rows] = table.fallback_mw[rows] = 0
            self._outbox.mark(rows, now)

    def _reconcile(self, job: Job, rows: Ints) -> None:
        """A full job and those beside it knew nothing of each other, so the small ones go again."""
        if job.full:
            self._overtaken = self._running[0] if self._running else None
        elif self._running or job is self._overtaken:
            self._beside.append((rows, job.touched))
        if self._running:
            return
        table, guarded = self._table, self._signals.tree.guarded
        for rows, touched in self._beside:
            self._agenda.devices_changed(rows[table.live()[rows] & guarded[table.node[rows]]])
            self._touch(touched)
        self._beside, self._overtaken = [], None

    def _report(self, outcome: Outcome) -> None:
        latest, job, summary = self.latest, outcome.job, outcome.draft.summary
        latest.plan_id += 1
        latest.planned_ms, latest.seconds = job.snapshot.now, outcome.seconds
        if not (job.full or len(outcome.draft.rows) or latest.summary is None):
            summary = latest.summary
        latest.summary = summary
        latest.faults = list(summary.notes) + [
            f"silent devices hold more than the limit of {self._signals.tree.describe(node)} allows"
            for node in outcome.overheld.nonzero()[0].tolist()
        ]
        if outcome.error is not None:
            rest = "are held at zero" if summary.method == "hold" else "go earliest departure first"
            latest.failure = (
                f"the solver failed ({outcome.error[:300]}); fallback: devices keep the last good "
                f"plan where it fits, and the others {rest}"
            )
        elif job.full:
            latest.failure = None

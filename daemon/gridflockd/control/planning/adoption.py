"""Adopts a finished plan into a fleet that has moved on, and makes every other change of plan."""

from dataclasses import dataclass, field

import numpy as np

from gridflockd.control.base.curves import FOREVER, Flags, Floats, Ints, Pieces
from gridflockd.control.base.envelopes import summed
from gridflockd.control.fleet.columns import PLANNED, UNPLANNED
from gridflockd.control.fleet.pending import PendingChanges
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.planning.job import Outcome
from gridflockd.control.planning.proposal import Proposal, Summary
from gridflockd.control.planning.review.gap import Findings
from gridflockd.control.setpoints.queue import SetpointQueue
from gridflockd.control.signals.signals import Signals

_SHORTFALL_NEWS_KWH = 0.01


@dataclass(slots=True)
class LatestPlan:
    """The latest plan, for the views."""

    plan_id: int = 0
    planned_ms: int | None = None
    seconds: float | None = None
    summary: Summary | None = None
    gap: float | None = None
    failure: str | None = None
    faults: list[str] = field(default_factory=list)


def keep_held(table: DeviceTable, rows: Ints | int) -> None:
    """What these devices hold becomes their plan."""
    table.target[rows] = table.held[rows]
    table.expiry_milliwatt[rows] = table.held_expiry_milliwatt[rows]
    if table.has_batteries:
        table.feed_plan[rows], table.follow_ms[rows] = table.feed_held[rows], 0


def steer(table: DeviceTable, rows: Ints, power_milliwatt: Ints, now: int, until: Ints) -> Ints:
    """These signed powers take the place of what the batteries follow their meters with. Returns
    the rows whose charging has changed. A plan that is under way stays good."""
    present = Pieces(np.arange(len(rows)), 0 * rows + now, until, power_milliwatt)[until > now]
    later = table.follow_ms[rows]
    feed = table.pieces.load(table.feed_plan[rows]).clip(later)
    feed = summed(Pieces.join(-present[present.power < 0], feed))
    old = table.pieces.load(table.target[rows]).clip(later)
    new = summed(Pieces.join(present[present.power > 0], old))
    table.feed_plan[rows] = table.pieces.store(feed, len(rows))
    return amend(table, rows, new, now)


def amend(table: DeviceTable, rows: Ints, new: Pieces, now: int) -> Ints:
    """These schedules carry out the plan in force. Returns the rows that they change."""
    old = table.pieces.load(table.target[rows]).clip(now)
    changed = summed(Pieces.join(new, -old)).counts(len(rows)) > 0
    table.target[rows[changed]] = table.pieces.store(new, len(rows))[changed]
    return rows[changed]


def withdraw(table: DeviceTable, rows: Ints, shortfall_kwh: Floats) -> None:
    """These sessions have ended, and are to draw nothing more."""
    table.target[rows] = table.expiry_milliwatt[rows] = 0
    table.shortfall_kwh[rows] = shortfall_kwh
    if table.has_batteries:
        table.feed_plan[rows] = table.intent[rows] = table.follow_ms[rows] = 0


class Adoption:
    def __init__(
        self, table: DeviceTable, signals: Signals, queue: SetpointQueue, pending: PendingChanges
    ) -> None:
        self._table = table
        self._signals = signals
        self._queue = queue
        self._pending = pending
        self.latest = LatestPlan()

    def turn_down(self, rows: Ints, power_milliwatt: Ints, until: int, now: int) -> None:
        table = self._table
        target = table.pieces.load(table.target[rows])
        soon = target.clip(now, until)
        lower = np.minimum(soon.power, power_milliwatt[soon.owner])
        pieces = Pieces.join(Pieces(soon.owner, soon.start, soon.end, lower), target.clip(until))
        table.target[rows] = table.pieces.store(summed(pieces), len(rows))
        table.follow_ms[rows] = table.intent[rows] = 0
        table.revise(rows)
        self._pending.devices_changed(rows)
        self._queue.mark(rows, now)

    def take(self, proposal: Proposal, revision: Ints, now: int, *, large: bool) -> None:
        """Adopt the plans of the rows that are as the job saw them; plan the others again."""
        table = self._table
        current = table.revision[proposal.rows] == revision
        outdated = proposal.rows[~current]
        self._pending.devices_changed(outdated[table.live()[outdated]])
        rows, changed = proposal.rows[current], proposal.changed[current]
        schedules = table.pieces.store(proposal.pieces, len(proposal.rows))[current]
        table.target[rows[changed]] = schedules[changed]
        table.shortfall_kwh[rows] = shortfall = proposal.shortfall_kwh[current]
        table.threshold[rows] = proposal.threshold[current]
        table.pressed[rows] = np.broadcast_to(proposal.pressed, len(current))[current]
        table.excess[rows] = np.nan
        table.expiry_milliwatt[rows] = proposal.expiry_milliwatt[current]
        if table.has_batteries:
            self._take_batteries(proposal, current)
        table.set_stage(rows, PLANNED)
        table.revise(rows)
        told = table.told_shortfall_kwh[rows]
        same_until = self._queue.note_new_targets(rows, proposal.same_until_ms[current])
        table.plan_id[rows[changed]] = self.latest.plan_id
        # In a large fleet, a change beyond the setpoint's validity waits for its renewal.
        news = changed & (same_until < (table.valid_ms[rows] if large else FOREVER))
        news |= changed & table.untold[rows]
        news |= table.expiry_milliwatt[rows] < table.held_expiry_milliwatt[rows]
        news |= abs(shortfall - told) > _SHORTFALL_NEWS_KWH * np.maximum(told, 1)
        news |= (shortfall > 0) != (told > 0)
        table.plan_id[rows[news]] = self.latest.plan_id
        self._queue.mark(rows[news], now)

    def take_findings(self, findings: Findings) -> None:
        table, rows, self.latest.gap = self._table, findings.rows, findings.gap
        table.excess[rows], table.denied_kwh[rows] = findings.excess, findings.denied_kwh
        table.usual_excess[rows] = findings.usual_excess

    def _take_batteries(self, proposal: Proposal, current: Flags) -> None:
        table, rows, plans = self._table, proposal.rows[current], proposal.batteries
        if plans is None:
            table.feed_plan[rows] = table.intent[rows] = 0
            table.follow_ms[rows] = table.leaned_on[rows] = 0
            table.discharge_above[rows] = np.nan
            return
        table.feed_plan[rows] = table.pieces.store(plans.feed, len(current))[current]
        table.intent[rows] = table.pieces.store(plans.intent, len(current))[current]
        table.discharge_above[rows] = plans.discharge_above[current]
        table.leaned_on[rows] = plans.leaned_on[current]
        table.follow_draw_milliwatt[rows] = plans.following.draw_milliwatt[current]
        table.follow_feed_milliwatt[rows] = plans.following.feed_milliwatt[current]
        table.follow_ms[rows] = plans.following.until_ms[current]

    def stop_frozen(self, outcome: Outcome, now: int) -> None:
        """Frozen devices are told to stop, in case they still listen, if they are above a lowered
        limit or have registered anew."""
        table, tree, rows = self._table, self._signals.tree, outcome.frozen
        if not len(rows):
            return
        over = tree.below(outcome.overreserved)[table.node[rows]]
        over &= table.target[rows] | table.expiry_milliwatt[rows] != 0
        rows = rows[table.frozen(tree, rows) & (over | (table.stage[rows] == UNPLANNED))]
        table.target[rows] = table.expiry_milliwatt[rows] = table.feed_plan[rows] = 0
        table.set_stage(rows, PLANNED)
        self._queue.mark(rows, now)

    def report(self, outcome: Outcome) -> None:
        latest, job, summary = self.latest, outcome.job, outcome.proposal.summary
        latest.plan_id += 1
        latest.planned_ms, latest.seconds = job.snapshot.now, outcome.seconds
        if not (job.full or len(outcome.proposal.rows) or latest.summary is None):
            summary = (
                latest.summary if self._table.has_batteries else latest.summary.with_load(summary)
            )
        latest.summary = summary
        frozen = "silent" if self._table.silent[outcome.frozen].all() else "unresponsive"
        describe = self._signals.tree.describe
        latest.faults = list(summary.notes) + [
            f"{frozen} devices hold more than the limit of {describe(node)} allows"
            for node in outcome.overreserved.nonzero()[0].tolist()
        ]
        if outcome.error is not None:
            rest = "are held at zero" if summary.method == "hold" else "go earliest departure first"
            latest.failure = (
                f"the solver failed ({outcome.error[:300]}); fallback: devices keep the last good "
                f"plan where it fits, and the others {rest}"
            )
        elif job.full:
            latest.failure = None

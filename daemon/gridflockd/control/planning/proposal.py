"""One call of the scheduler: from rows of the table to their new, checked schedules."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gridflockd.control.base.curves import (
    FOREVER,
    Flags,
    Floats,
    Ints,
    Pieces,
)
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.columns import PLANNED
from gridflockd.control.planning.expiry_power import share_room
from gridflockd.control.planning.market.target import faults_of, follow
from gridflockd.control.planning.request import Needs, expected_load
from gridflockd.control.planning.review.tally import size_of, tally_of
from gridflockd.control.planning.rounding import (
    changed_schedules,
    check_fit,
    first_difference,
    is_as_good,
)
from gridflockd.control.planning.rounds import Rounds, Scheduled, in_order, stages_of
from gridflockd.control.planning.selection import Leftover
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.planning.stages import Stages
from gridflockd.control.planning.steps.followable import followable
from gridflockd.control.planning.steps.shaping import Shaping
from gridflockd.control.planning.steps.standing import standing, stays_flat
from gridflockd.control.planning.storage.plans import BatteryPlans
from gridflockd.control.setpoints.validity import expiry_ms
from gridflockd.control.signals.bills import Bills
from gridflockd.control.signals.signals import Conditions

_CRUMB_KWH, _BEHIND_KWH = 0.01, 1.0
"""What a car may lack in all, and by a margin or of a reserve, before others are moved for it."""


@dataclass(frozen=True, slots=True)
class Summary:
    """A plan at the level of the fleet."""

    edges_ms: Ints
    fleet_kw: Floats
    expected_kw: Floats
    levels: Floats | None
    priced: bool
    method: str
    gap: float | None = None
    """The scheduler's own, for the devices that it planned."""
    notes: tuple[str, ...] = ()
    price: Floats | None = None
    """What the plan was made cheap by, with carbon and the forecast's premium."""

    def with_load(self, later: Summary) -> Summary:
        """After a job that has planned nobody, as when a car has left."""
        slot = (self.edges_ms.searchsorted(later.edges_ms[:-1], "right") - 1).clip(
            0, len(self.fleet_kw) - 1
        )
        levels = None if self.levels is None else self.levels[slot]
        return replace(
            self,
            edges_ms=later.edges_ms,
            fleet_kw=later.fleet_kw,
            expected_kw=self.expected_kw[slot],
            levels=levels,
            price=later.price,
        )


@dataclass(frozen=True, slots=True)
class Proposal:
    """New plans for `rows`. `pieces` has the schedules of the `changed` ones only."""

    rows: Ints
    changed: Flags
    pieces: Pieces
    same_until_ms: Ints
    """Until then, the new schedule is the old one."""
    shortfall_kwh: Floats
    crowded_out: Flags
    """Short by more than the device's own window and power explain."""
    threshold: Floats
    expiry_milliwatt: Ints
    summary: Summary
    review_ms: int = FOREVER
    """When these rows must be planned again, although nothing has happened."""
    pressed: Flags | bool = False
    """Others' plans keep it short, or from being full by its margin."""
    dearer: Floats | float = np.nan
    lost_kwh: Floats | float = np.nan
    slack: Floats | tuple[float, float] = (0.0, 0.0)
    """Under limits on lines: what each plan costs more and gives less than the scheduler's, and
    the scheduler's gap for them all, in money and in kWh."""
    served: tuple[int, ...] = ()
    """The circuits that get new schedules although the old ones serve their own cars as well."""
    batteries: BatteryPlans | None = None
    """Without this, none of the rows discharges."""


def prepare(snapshot: Snapshot, leftover: Leftover, method: str) -> tuple[Rounds, Stages]:
    """The problem of the leftover's rows."""
    table, rows, now = snapshot.table, leftover.rows, snapshot.now
    conditions = conditions_for(snapshot, leftover)
    needs = Needs.of(table, rows, now)
    old = table.pieces.load(table.target[rows]).clip(now)
    stages = stages_of(snapshot, rows, needs, old)
    expected_kw = np.zeros(len(conditions.demand_kw))
    if snapshot.coming is not None and method != "fallback":
        expected_kw, conditions = expected_load(
            snapshot, snapshot.coming, conditions, stages.wished()
        )
    return Rounds(snapshot, conditions, rows, old, expected_kw, method), stages


def propose(snapshot: Snapshot, leftover: Leftover, method: str) -> Proposal:
    """Raises whatever the scheduler raises, and PlanError if rounding has broken a limit."""
    return finish(*follow(*prepare(snapshot, leftover, method)), leftover)


def finish(rounds: Rounds, stages: Stages, result: Scheduled, leftover: Leftover) -> Proposal:
    """Shape and check what the scheduler has given."""
    snapshot, conditions, old, method = (
        rounds.snapshot,
        rounds.conditions,
        rounds.old,
        rounds.method,
    )
    settings, table, rows, now = snapshot.settings, snapshot.table, leftover.rows, snapshot.now
    needs = stages.needs
    shaping = Shaping(snapshot, leftover, needs)
    new, lost_kwh = followable(rounds, shaping, stages, result)
    changed = changed_schedules(old, new, table.stage[rows] != PLANNED)
    shortfall = np.where(result.shortfall_kwh < energy.NEGLIGIBLE_KWH, 0, result.shortfall_kwh)
    short = shortfall + lost_kwh > 0
    served = standing(rounds, stages, result.pieces, new, changed, short)
    stands = changed & served & stays_flat(rounds, new, served)
    changed &= ~stands
    if (table.stage[rows] == PLANNED).all() and is_as_good(old, new, needs, conditions):
        changed[:] = False
    check_fit(shaping.circuits, old, new, changed)
    others_kw = leftover.others_kw
    if (stands := stands & ~changed).any():
        kept, edges = old[stands[old.owner]], conditions.edges_ms
        unused_kw = result.pieces[stands[result.pieces.owner]].mean_kw(edges)
        others_kw = others_kw + kept.mean_kw(edges) - unused_kw
        more_kwh = kept.energy_kwh(len(rows)) - new.energy_kwh(len(rows))
        more_kwh *= needs.stored_share * (short & stands)
        lost_kwh = np.maximum(lost_kwh - more_kwh, -shortfall)
        new = in_order(kept, new[~stands[new.owner]])
    denied_kwh = shortfall + lost_kwh - needs.unreachable_kwh()
    proposal = Proposal(
        rows=rows,
        changed=changed,
        pieces=new[changed[new.owner]],
        same_until_ms=first_difference(old, new, changed, expiry_ms(settings, now)),
        shortfall_kwh=np.where(needs.overdue, table.missed_kwh[rows], shortfall + lost_kwh),
        crowded_out=denied_kwh > energy.NEGLIGIBLE_KWH,
        threshold=result.thresholds,
        expiry_milliwatt=expiry_power(snapshot, leftover, needs),
        summary=summary_of(rounds, result, others_kw),
        review_ms=result.review_ms,
        pressed=((denied_kwh > _CRUMB_KWH) & ~needs.overdue) | _is_behind(stages, new),
        served=tuple(np.unique(conditions.tree.top[table.node[rows[served & changed]]]).tolist()),
    )
    if conditions.tree.has_lines and snapshot.is_separable and method != "fallback":
        return _beside_the_schedulers(proposal, rounds, result)
    return proposal


def _is_behind(stages: Stages, plans: Pieces) -> Flags:
    """Whose plan clearly misses its reserve or its margin."""
    needs, behind = stages.needs, stages.deadline_ms < 0
    wishes = (
        (stages.opening_end_ms, stages.opening_kwh * (stages.steady_milliwatt == 0)),
        (stages.deadline_ms, needs.energy_kwh * (stages.deadline_ms < FOREVER)),
    )
    for until_ms, wished_kwh in wishes:
        if wished_kwh.any():
            stored_kwh = plans.clip(0, until_ms).energy_kwh(len(behind)) * needs.stored_share
            behind |= wished_kwh - stored_kwh > _BEHIND_KWH
    return behind


def summary_of(rounds: Rounds, result: Scheduled, others_kw: Floats) -> Summary:
    conditions, last_call, planned = rounds.conditions, result.calls[-1], result.pieces
    fleet_kw = planned.mean_kw(conditions.edges_ms) if result.calls[1:] else last_call.aggregate_kw
    return Summary(
        conditions.edges_ms,
        fleet_kw + others_kw,
        rounds.expected_kw,
        last_call.levels,
        conditions.objective is not None,
        last_call.method,
        max(float(call.gap) for call in result.calls) if rounds.method != "fallback" else None,
        faults_of(last_call.notes, conditions),
        conditions.objective,
    )


def _beside_the_schedulers(proposal: Proposal, rounds: Rounds, result: Scheduled) -> Proposal:
    edges, price, old = rounds.conditions.edges_ms, rounds.conditions.objective, rounds.old
    assert price is not None
    plans = in_order(old[~proposal.changed[old.owner]], proposal.pieces)
    best, own = (tally_of(each, len(rounds.rows), edges, price) for each in (result.pieces, plans))
    lost_kwh, gap = best.energy_kwh - own.energy_kwh, sum(float(call.gap) for call in result.calls)
    return replace(
        proposal,
        dearer=own.cost - best.cost + abs(price).max() * abs(lost_kwh),
        lost_kwh=lost_kwh * (proposal.shortfall_kwh > 0),
        slack=(gap * size_of(best.fleet_kw, edges, price), gap * float(best.energy_kwh.sum())),
    )


def conditions_for(snapshot: Snapshot, leftover: Leftover) -> Conditions:
    """As the chosen rows find them, beside all the others."""
    conditions = snapshot.conditions.beside(leftover.others_kw)
    return replace(
        conditions, room=leftover.room, bills=_bills_beside_others(snapshot, leftover.rows)
    )


def _bills_beside_others(snapshot: Snapshot, rows: Ints) -> Bills | None:
    if (bills := snapshot.conditions.bills) is None:
        return None
    table, others = snapshot.table, snapshot.table.live()
    others[rows] = False
    others &= bills.tree.below(bills.billed | bills.export_limited)[table.node]
    return bills.beside(table.pieces.load(table.target[others]), table.node[others])


def hold_at_zero(snapshot: Snapshot, leftover: Leftover) -> Proposal:
    """The last resort, which needs no scheduler: these rows draw nothing."""
    rows, conditions = leftover.rows, snapshot.conditions
    nothing = np.zeros(len(rows), dtype=np.int64)
    return Proposal(
        rows=rows,
        changed=nothing == 0,
        pieces=snapshot.table.pieces.load(nothing),
        same_until_ms=nothing,
        shortfall_kwh=energy.remaining_kwh(snapshot.table, rows, snapshot.now),
        crowded_out=nothing > 0,
        threshold=np.full(len(rows), np.nan),
        expiry_milliwatt=nothing,
        summary=Summary(
            conditions.edges_ms,
            leftover.others_kw,
            np.zeros(len(leftover.others_kw)),
            None,
            conditions.objective is not None,
            "hold" if len(rows) else snapshot.settings.method,
        ),
    )


def expiry_power(snapshot: Snapshot, leftover: Leftover, needs: Needs) -> Ints:
    wanted = (
        needs.power_milliwatt * (needs.energy_kwh > 0) * (snapshot.settings.fallback == "share")
    )
    if not snapshot.conditions.tree.limit_levels:
        return wanted
    return share_room(snapshot, leftover, wanted, leftover.expiry_room)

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
    to_ms,
)
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.columns import PLANNED
from gridflockd.control.planning.expiry_power import share_room
from gridflockd.control.planning.market.target import faults_of, follow
from gridflockd.control.planning.request import Needs, expected_load
from gridflockd.control.planning.review.tally import tally_of
from gridflockd.control.planning.rounding import (
    changed_schedules,
    check_fit,
    first_difference,
    is_as_good,
    shaved,
)
from gridflockd.control.planning.rounds import Rounds, Scheduled, in_order, stages_of
from gridflockd.control.planning.selection import Leftover
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.planning.stages import Stages
from gridflockd.control.planning.standby import standby_offers
from gridflockd.control.planning.steps.shaping import Shaping
from gridflockd.control.planning.steps.standing import standing, stays_flat
from gridflockd.control.planning.storage.plans import BatteryPlans
from gridflockd.control.setpoints.validity import expiry_ms
from gridflockd.control.signals.bills import Bills
from gridflockd.control.signals.signals import Conditions

_FEW = 100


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
    notes: tuple[str, ...] = ()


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
    shaping_price: Floats | float = 0.0
    excess: Floats | float = np.nan
    """What each plan adds to the fleet's gap, as money; NaN if that is not known."""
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
    new, lost_kwh = _followable(rounds, shaping, stages, result)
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
    return Proposal(
        rows=rows,
        changed=changed,
        pieces=new[changed[new.owner]],
        same_until_ms=first_difference(old, new, changed, expiry_ms(settings, now)),
        shortfall_kwh=np.where(needs.overdue, table.missed_kwh[rows], shortfall + lost_kwh),
        crowded_out=shortfall > needs.unreachable_kwh() + energy.NEGLIGIBLE_KWH,
        threshold=result.thresholds,
        expiry_milliwatt=expiry_power(snapshot, leftover, needs),
        summary=summary_of(rounds, result, others_kw),
        review_ms=result.review_ms,
        served=tuple(np.unique(conditions.tree.top[table.node[rows[served & changed]]]).tolist()),
        shaping_price=_shaping_price(conditions, result, new) if method != "fallback" else 0.0,
    )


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
    )


def _shaping_price(conditions: Conditions, result: Scheduled, shaped: Pieces) -> Floats | float:
    if (price := conditions.objective) is None:
        return 0.0
    count, edges = len(result.thresholds), conditions.edges_ms
    before, after = (tally_of(each, count, edges, price) for each in (result.pieces, shaped))
    extra = after.above(before, result.thresholds, price)
    return np.asarray(extra / np.maximum(after.energy_kwh, energy.NEGLIGIBLE_KWH))


def _followable(
    rounds: Rounds, shaping: Shaping, stages: Stages, result: Scheduled
) -> tuple[Pieces, Floats]:
    """The plan as real cars can follow it, and the energy that this costs each car for good.

    Where a delayed car has no room to go on for longer, the plan is made once more with some
    energy to spare. A large job is left to the next plan, and so is a car that will still be
    charging then, if it has time in hand or the fleet is large.
    """
    snapshot, rows, needs = rounds.snapshot, rounds.rows, stages.needs

    def offers(planned: Pieces) -> Pieces:
        standby = standby_offers(snapshot, rounds.conditions.room, rows, needs, planned)
        planned = in_order(planned, standby) if len(standby) else planned
        return shaved(shaping.circuits, snapshot.table.min_milliwatt[rows], planned)

    def lost_kwh(schedules: Pieces) -> Floats:
        stored_kwh = schedules.energy_kwh(len(rows)) * needs.stored_share
        lost = needs.energy_kwh - result.shortfall_kwh - stored_kwh
        can_wait = in_hand & (schedules.clip(next_plan).counts(len(rows)) > 0)
        return np.where((lost > energy.NEGLIGIBLE_KWH) & ~can_wait, lost, 0)

    slot, few = to_ms(snapshot.settings.slot_s), max(snapshot.settings.replan_all_devices, _FEW)
    in_hand = (stages.deadline_ms < FOREVER) | (np.count_nonzero(snapshot.table.live()) > few)
    next_plan, plan = (snapshot.now // slot + 1) * slot, offers(result.pieces)
    wanted_kwh = plan.energy_kwh(len(rows))
    new = shaping.shape(plan, wanted_kwh)
    lost, served = lost_kwh(new), result.shortfall_kwh < energy.NEGLIGIBLE_KWH
    if len(rows) > few or rounds.method == "fallback":
        return new, lost * ~served
    if (lost * served).any():
        spare_kwh = shaping.spare_kwh(plan, lost * served) * (needs.energy_kwh > 0)
        more = replace(needs, energy_kwh=needs.energy_kwh + spare_kwh)
        padded = rounds.schedule(replace(stages, needs=more)).pieces
        again = shaping.shape(offers(padded), wanted_kwh)
        new = min(new, again, key=lambda schedules: float(lost_kwh(schedules).sum()))
    return new, lost_kwh(new)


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

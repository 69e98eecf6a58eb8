"""A proposal for rows among which are batteries.

The joint optimum may count on a discharge that has yet to happen. No schedule does: cars get only
what fits beside the support that meters have confirmed, and batteries charge in what cars leave.
`handout` gives them the rest as it is confirmed.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

import gridflock
from gridflockd.control.base.curves import Curve, Flags, Ints, Pieces
from gridflockd.control.base.envelopes import combined, lingering, summed
from gridflockd.control.fleet import charge
from gridflockd.control.fleet.columns import PLANNED
from gridflockd.control.planning.proposal import (
    Proposal,
    expiry_power,
    finish,
    hold_at_zero,
    summary_of,
)
from gridflockd.control.planning.request import Needs
from gridflockd.control.planning.rounding import first_difference
from gridflockd.control.planning.selection import Leftover
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.planning.stopgap import STOPGAP
from gridflockd.control.planning.storage.following import following
from gridflockd.control.planning.storage.handout import fit_in_turn
from gridflockd.control.planning.storage.joint import (
    Joint,
    as_intended,
    bare_room,
    beside,
    beside_other_feeds,
    plan_jointly,
    plus,
    support_of,
)
from gridflockd.control.planning.storage.plans import BatteryPlans
from gridflockd.control.planning.storage.steps import battery_schedules
from gridflockd.control.planning.storage.terms import with_time_in_hand
from gridflockd.control.setpoints.validity import expiry_ms

Planner = Callable[[Snapshot, Leftover, str], Proposal]

_COMPILING = "compiling the solver for batteries; meanwhile none discharges"


def with_batteries(plan: Planner, snapshot: Snapshot, leftover: Leftover, method: str) -> Proposal:
    """`plan` is for cars. Without the optimiser, nothing discharges and only cars charge."""
    snapshot, leftover = beside_other_feeds(snapshot, leftover)
    table, rows = snapshot.table, leftover.rows
    if not table.discharge_milliwatt[rows].any():
        return plan(snapshot, leftover, method)
    room, cars = bare_room(snapshot, leftover), ~charge.is_stationary(table, rows)
    plannable = cars | ~np.isnan(table.stored_kwh[rows])
    if method not in (STOPGAP, "fallback") and plannable.any() and snapshot.storage_ready:
        return _propose(snapshot, leftover, room, method)
    own = replace(leftover, rows=rows[cars], room=room.positive())
    proposal = plan(snapshot, own, method) if cars.any() else hold_at_zero(snapshot, own)
    if not snapshot.storage_ready and method != STOPGAP:
        notes = (*proposal.summary.notes, _COMPILING)
        proposal = replace(proposal, summary=replace(proposal.summary, notes=notes))
    return _for_all(snapshot, leftover, cars, proposal, _schedules(snapshot, cars, proposal))


def with_partners(snapshot: Snapshot, chosen: Flags, movable: Flags) -> Flags:
    """A battery is planned with those that share its circuit or its meter, if they are few."""
    table, conditions, tree = snapshot.table, snapshot.conditions, snapshot.conditions.tree
    meter = tree.nearest(~np.isnan(conditions.mains_kw))
    group = np.where(tree.under_limit, tree.top, meter)[table.node] + 1
    sizes, stores, touched = (
        np.bincount(group[among], minlength=tree.size + 1)
        for among in (movable, movable & (table.discharge_milliwatt > 0), chosen)
    )
    whole = (sizes <= max(snapshot.settings.replan_all_devices, 1)) & (stores > 0) & (touched > 0)
    return np.asarray(chosen | (movable & whole[group] & (group > 0)))


def _propose(snapshot: Snapshot, leftover: Leftover, room: Curve, method: str) -> Proposal:
    table, rows, now = snapshot.table, leftover.rows, snapshot.now
    intended = with_time_in_hand(as_intended(snapshot, rows), rows)
    joint = plan_jointly(intended, leftover, room, method)
    cars, shaped = joint.cars, _shaped(intended, leftover, joint)
    signed = battery_schedules(snapshot, rows, joint)
    feed = -signed[signed.power < 0]
    wanted = summed(Pieces.join(_schedules(intended, cars, shaped), signed[signed.power > 0]))
    support = combined(table.pieces.load(table.support[rows]).clip(now), feed, np.minimum)
    confirmed = plus(room, support_of(snapshot, rows, support)).positive()
    proposal = _for_all(snapshot, leftover, cars, shaped, _fit(snapshot, rows, wanted, confirmed))
    intent = wanted[joint.leaning[wanted.owner]]
    threshold = np.where(cars, proposal.threshold, joint.thresholds[:, 0])
    above = np.maximum(joint.thresholds[:, 1], np.fmax(threshold, -np.inf))
    plans = BatteryPlans(feed, intent, above, joint.leaning, following(joint, rows, signed))
    fleet_kw = joint.load.mean_kw(snapshot.conditions.edges_ms) + leftover.others_kw
    return replace(
        proposal,
        threshold=threshold,
        summary=replace(proposal.summary, fleet_kw=fleet_kw),
        batteries=plans,
    )


def _shaped(snapshot: Snapshot, leftover: Leftover, joint: Joint) -> Proposal:
    """The cars' part, as they can follow it if every discharge comes. They do not wait for a
    battery's charging, which waits for them."""
    rows, signed, room = leftover.rows, joint.signed, joint.room
    own = replace(leftover, rows=rows[joint.cars])
    if not joint.cars.any():
        summary = summary_of(joint.rounds, joint.result, leftover.others_kw)
        return replace(hold_at_zero(snapshot, own), summary=summary)
    connections = snapshot.table.connections(snapshot.conditions.tree, rows)
    relieved = plus(room.positive(), support_of(snapshot, rows, -signed[signed.power < 0]))
    left = plus(relieved, -connections.spread(signed[signed.power > 0])).positive()
    rounds = beside(joint.rounds, rows, signed, left)
    return finish(rounds, joint.stages, joint.result, replace(own, room=relieved.positive()))


def _fit(snapshot: Snapshot, rows: Ints, wanted: Pieces, room: Curve) -> Pieces:
    """Raises PlanError unless the result keeps every limit, however late devices react."""
    table, reaction_ms = snapshot.table, snapshot.settings.reaction_ms
    connections = table.connections(snapshot.conditions.tree, rows)
    wanted.power = np.minimum(wanted.power, table.rated_milliwatt[rows][wanted.owner])
    new = fit_in_turn(table, connections.tree, rows, wanted, room, reaction_ms, snapshot.now)
    excess = Curve.of(connections.spread(lingering(new, reaction_ms))).beyond(room).pieces()
    if len(excess):
        where = connections.tree.describe(int(excess.owner[0]))
        raise gridflock.PlanError(f"the batteries' schedules break the limit of {where}")
    return new


def _schedules(snapshot: Snapshot, cars: Flags, proposal: Proposal) -> Pieces:
    """Of all the proposal's rows, changed or not, and owned as `cars` is indexed."""
    table = snapshot.table
    kept = table.pieces.load(table.target[proposal.rows] * ~proposal.changed).clip(snapshot.now)
    pieces = summed(Pieces.join(kept, proposal.pieces))
    return pieces.owned_by(cars.nonzero()[0][pieces.owner])


def _for_all(
    snapshot: Snapshot, leftover: Leftover, cars: Flags, proposal: Proposal, new: Pieces
) -> Proposal:
    """The cars' proposal, widened to all rows, with these schedules."""
    table, rows, now = snapshot.table, leftover.rows, snapshot.now
    old = table.pieces.load(table.target[rows]).clip(now)
    differs = summed(Pieces.join(new, -old)).counts(len(rows)) > 0
    changed = differs | (table.stage[rows] != PLANNED)
    shortfall, threshold = np.zeros(len(rows)), np.full(len(rows), np.nan)
    crowded_out = np.zeros(len(rows), dtype=bool)
    shortfall[cars], threshold[cars] = proposal.shortfall_kwh, proposal.threshold
    crowded_out[cars] = proposal.crowded_out
    # A car that discharges may have to make that up without the daemon.
    needs = Needs.of(table, rows, now)
    cycling = ~cars & ~charge.is_stationary(table, rows)
    needs = replace(needs, energy_kwh=needs.energy_kwh + cycling)
    return Proposal(
        rows=rows,
        changed=changed,
        pieces=new[changed[new.owner]],
        same_until_ms=first_difference(old, new, changed, expiry_ms(snapshot.settings, now)),
        shortfall_kwh=shortfall,
        crowded_out=crowded_out,
        threshold=threshold,
        expiry_milliwatt=expiry_power(snapshot, leftover, needs),
        summary=proposal.summary,
        review_ms=proposal.review_ms,
    )

"""The optimum of cars and batteries together, in which a discharge makes room for charging.

Two kinds of battery give way. A bidirectional car that would only charge to its target, or would
miss it, is planned as any other car. A battery whose discharge no meter can confirm makes no room:
it is planned after the others, in what they leave.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

import gridflock
from gridflockd.control.base.connections import Support
from gridflockd.control.base.curves import NO_PIECES, Curve, Flags, Floats, Ints, Pieces
from gridflockd.control.base.envelopes import summed
from gridflockd.control.fleet import charge
from gridflockd.control.fleet.energy import NEGLIGIBLE_KWH
from gridflockd.control.planning.market.target import distance_kw, rounding_kw
from gridflockd.control.planning.proposal import prepare
from gridflockd.control.planning.rounds import Rounds, Scheduled, stages_of
from gridflockd.control.planning.selection import Leftover
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.planning.stages import Stages
from gridflockd.control.planning.storage.outlook import looking_ahead
from gridflockd.control.planning.storage.terms import (
    floor_kwh,
    may_cycle,
    signed_pieces,
    storage_of,
    with_both_directions,
)

_MOST_CALLS = 3
_SURPLUS_KWH = 0.05
_ROUNDING_MILLIWATT = 1000


@dataclass(frozen=True, slots=True)
class Joint:
    """Flags and owners are by the leftover's rows; `rounds`, `stages` and `result` by its cars."""

    cars: Flags
    rounds: Rounds
    stages: Stages
    result: Scheduled
    signed: Pieces
    """The batteries' schedules."""
    thresholds: Floats
    """Of those that are planned as batteries, or could be."""
    excess: Pieces
    """By constraint, the load that fits only thanks to a discharge."""
    leaning: Flags
    """The devices under those constraints."""
    room: Curve
    """Without any discharge."""

    @property
    def load(self) -> Pieces:
        """Everybody's schedules as they were optimised."""
        return Pieces.join(_of_cars(self.result, self.cars), self.signed)


def support_of(snapshot: Snapshot, rows: Ints, feed: Pieces) -> Pieces:
    """The room that this discharge makes, by constraint."""
    table = snapshot.table
    wiring = (table.node[rows], table.wiring[rows], table.discharge_milliwatt[rows])
    return Support(*wiring, feed).spread(snapshot.conditions.tree)


def plus(room: Curve, *more: Pieces) -> Curve:
    return room.combine(Curve.of(Pieces.join(*more)), np.add)


def bare_room(snapshot: Snapshot, leftover: Leftover) -> Curve:
    """Without the support of the leftover's batteries. Below zero where demand is too much."""
    table, signed = snapshot.table, snapshot.conditions.signed_room
    support = table.pieces.load(table.support[leftover.rows]).clip(snapshot.now)
    overload = Curve(signed.keys, np.minimum(signed.values, 0)).pieces()
    return plus(leftover.room, overload, -support_of(snapshot, leftover.rows, support))


def beside_other_feeds(snapshot: Snapshot, leftover: Leftover) -> tuple[Snapshot, Leftover]:
    """The discharge of batteries outside the job is load below zero."""
    table, conditions = snapshot.table, snapshot.conditions
    others = table.live() & (table.feed_plan != 0)
    others[leftover.rows] = False
    if not len(feed := -table.pieces.load(table.feed_plan[others])):
        return snapshot, leftover
    bills = conditions.bills and conditions.bills.beside(feed, table.node[others])
    others_kw = leftover.others_kw + feed.mean_kw(conditions.edges_ms)
    conditions = replace(conditions, bills=bills)
    return replace(snapshot, conditions=conditions), replace(leftover, others_kw=others_kw)


def as_intended(snapshot: Snapshot, rows: Ints) -> Snapshot:
    """In which these rows' plans are whole, as if every discharge had been confirmed."""
    intended, waiting = copy(snapshot.table), rows[snapshot.table.intent[rows] != 0]
    intended.target = intended.target.copy()
    intended.target[waiting] = intended.intent[waiting]
    return replace(snapshot, table=intended)


def without_plans(snapshot: Snapshot, rows: Ints) -> Snapshot:
    """In which the charging of these rows is on no site's bill."""
    table, conditions = snapshot.table, snapshot.conditions
    old = table.pieces.load(table.target[rows])
    bills = conditions.bills and conditions.bills.beside(-old, table.node[rows])
    return replace(snapshot, conditions=replace(conditions, bills=bills))


def with_storage(rounds: Rounds, rows: Ints, room: Curve) -> Rounds:
    """With these batteries, in this room."""
    if not len(rows):
        return replace(rounds, conditions=replace(rounds.conditions, room=room.positive()))
    storage = storage_of(rounds.snapshot, rounds.conditions, rows)
    room, storage = with_both_directions(rounds.conditions, room, storage)
    return replace(rounds, conditions=replace(rounds.conditions, room=room), storage=storage)


def beside(rounds: Rounds, rows: Ints, signed: Pieces, room: Curve) -> Rounds:
    """While `rows` keep to these schedules."""
    conditions, nodes = rounds.conditions, rounds.snapshot.table.node[rows]
    bills = conditions.bills and conditions.bills.beside(signed, nodes)
    conditions = conditions.beside(signed.mean_kw(conditions.edges_ms))
    return replace(rounds, conditions=replace(conditions, bills=bills, room=room), storage=None)


def plan_jointly(snapshot: Snapshot, leftover: Leftover, room: Curve, method: str) -> Joint:
    """`room` is the bare one. The result's `rounds` have no batteries."""
    table, rows, tree = snapshot.table, leftover.rows, snapshot.conditions.tree
    stationary, cycling = charge.is_stationary(table, rows), may_cycle(snapshot, rows)
    known = stationary & ~np.isnan(table.stored_kwh[rows])
    unproven = ~table.dependable[rows] & tree.under_limit[table.node[rows]]
    low = charge.stored_kwh(table, rows, snapshot.now) < floor_kwh(snapshot, rows)
    ample_kwh = charge.lacking_kwh(table, rows, snapshot.now).clip(0) + _SURPLUS_KWH
    thresholds = np.full((len(rows), 2), np.nan)
    for calls_left in reversed(range(_MOST_CALLS)):
        cycling &= calls_left > 0
        cars, chosen = ~stationary & ~cycling, (known & ~unproven) | cycling
        own = replace(leftover, rows=rows[cars])
        rounds, stages = prepare(without_plans(snapshot, rows[~cars]), own, method)
        joint, short = _solve(rounds, stages, rows, cars, chosen, room)
        unfit = cycling & (short | (unproven & joint.leaning))
        thresholds[chosen & ~unfit] = joint.thresholds[chosen & ~unfit]
        feeds = joint.signed[joint.signed.power < 0].counts(len(rows)) > 0
        hoards = joint.signed.energy_kwh(len(rows)) * table.efficiency[rows] > ample_kwh
        if not (giving_way := unfit | (cycling & ~(feeds | hoards | low))).any():
            break
        cycling &= ~giving_way
    joint = replace(joint, thresholds=thresholds)
    return _afterwards(joint, rows, known & unproven)


def _solve(
    rounds: Rounds, stages: Stages, rows: Ints, cars: Flags, chosen: Flags, room: Curve
) -> tuple[Joint, Flags]:
    """Returns also which batteries miss their targets."""
    snapshot, both = rounds.snapshot, looking_ahead(with_storage(rounds, rows[chosen], room))
    if rounds.conditions.target_kw is not None and stages.has_wishes:
        stages = _nearer_to_target(both, stages)
    result, index = both.schedule(stages), chosen.nonzero()[0]
    signed, thresholds = NO_PIECES, np.full((len(rows), 2), np.nan)
    short = np.zeros(len(rows), dtype=bool)
    if len(index):
        signed, thresholds[index] = _read(result.calls[-1], index, snapshot.now)
        short[index] = result.calls[-1].battery_shortfall_kwh > NEGLIGIBLE_KWH
    connections = snapshot.table.connections(snapshot.conditions.tree, rows)
    draws = Pieces.join(_of_cars(result, cars), signed[signed.power > 0])
    excess = Curve.of(connections.spread(draws)).beyond(room.positive()).pieces()
    excess = excess[excess.power > _ROUNDING_MILLIWATT]
    leaning = connections.under(excess.counts(connections.tree.constraints) > 0)
    return Joint(cars, rounds, stages, result, signed, thresholds, excess, leaning, room), short


def _nearer_to_target(rounds: Rounds, stages: Stages) -> Stages:
    """Margins stay unless the plan comes closer without them."""
    conditions = rounds.conditions
    firm = stages_of(rounds.snapshot, rounds.rows, stages.needs, rounds.old, wishes=False)
    off_kw = [
        distance_kw(conditions, rounds.schedule(each).calls[-1].aggregate_kw)
        for each in (stages, firm)
    ]
    return firm if off_kw[1] < off_kw[0] - rounding_kw(conditions) else stages


def _afterwards(joint: Joint, rows: Ints, chosen: Flags) -> Joint:
    """With these batteries too, in the room that the others leave."""
    if not chosen.any():
        return joint
    snapshot, index = joint.rounds.snapshot, chosen.nonzero()[0]
    load, room = joint.load, joint.room
    taken = snapshot.table.connections(snapshot.conditions.tree, rows).spread(load[load.power > 0])
    left = room.combine(plus(room, -taken).positive(), np.minimum)
    rounds = with_storage(beside(joint.rounds, rows, load, left), rows[index], left)
    nobody = joint.stages.parts(np.zeros(len(rounds.rows), dtype=bool))
    call, thresholds = looking_ahead(rounds).call(nobody, NO_PIECES), joint.thresholds.copy()
    signed, thresholds[index] = _read(call, index, snapshot.now)
    return replace(
        joint,
        result=replace(joint.result, calls=[*joint.result.calls, call]),
        signed=summed(Pieces.join(joint.signed, signed)),
        thresholds=thresholds,
    )


def _read(call: gridflock.Schedule, index: Ints, now: int) -> tuple[Pieces, Floats]:
    signed = signed_pieces(call, now)
    return signed.owned_by(index[signed.owner]), call.battery_thresholds


def _of_cars(result: Scheduled, cars: Flags) -> Pieces:
    return result.pieces.owned_by(cars.nonzero()[0][result.pieces.owner])

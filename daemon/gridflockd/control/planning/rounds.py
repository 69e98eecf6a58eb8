"""Calls the scheduler until every wish has either been met or has given way.

The usual plan takes one call. Each further one is only for the cars that share a limit with a car
whose stages have changed, and the last plans those whole.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

import gridflock
from gridflockd.control.base.curves import FOREVER, KW, NO_PIECES, Flags, Floats, Ints, Pieces
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.states import Car
from gridflockd.control.planning.lines import scheduled_phases
from gridflockd.control.planning.margins import margin_ms, tie_break
from gridflockd.control.planning.request import Needs, Storage, plan_fleet, running_state
from gridflockd.control.planning.rounding import whole_numbers
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.planning.stages import Parts, Stage, Stages
from gridflockd.control.planning.steadiness import steady_powers
from gridflockd.control.signals.signals import Conditions

_MOST_CALLS = 5
_CRUMB_KWH = 0.02
"""A stage that lacks no more is not worth another call. Shaping makes it up, or tells of it."""


@dataclass(slots=True)
class Scheduled:
    """The calls put together, by car."""

    pieces: Pieces
    shortfall_kwh: Floats
    thresholds: Floats
    calls: list[gridflock.Schedule]
    review_ms: int = FOREVER
    """The end of the first stage that is too short. What it leaves undone is to go on at once."""


def stages_of(
    snapshot: Snapshot, rows: Ints, needs: Needs, old: Pieces | None = None, *, wishes: bool = True
) -> Stages:
    """Without `wishes` there are reserves, but no margins and no preheating. Without the `old`
    plans, no car is kept steady."""
    table = snapshot.table
    stored_kwh = energy.target_kwh(table, rows) - needs.energy_kwh
    prompted = table.car_state[rows] == Car.PROMPTED
    stages = Stages.of(
        needs,
        table.priority[rows],
        snapshot.conditions.tree.top[table.node[rows]],
        table.departure_ms[rows],
        np.where(prompted, FOREVER, margin_ms(snapshot.settings, table, rows)) * wishes,
        np.where(table.reserve_kwh[rows] > 0, table.reserve_kwh[rows] - stored_kwh, 0.0),
        table.precondition_ms[rows],
    )
    if old is None or not stages.has_wishes:
        return stages
    power, until = steady_powers(snapshot, rows, needs, old)
    return stages.steadied(power, snapshot.now, until)


@dataclass(frozen=True, slots=True)
class Rounds:
    snapshot: Snapshot
    conditions: Conditions
    rows: Ints
    old: Pieces
    expected_kw: Floats
    method: str
    storage: Storage | None = None
    """Batteries tie all cars together, so with them every call is for everybody."""

    def schedule(
        self, stages: Stages, only: Flags | None = None, plan: Pieces = NO_PIECES
    ) -> Scheduled:
        """With `only`, the circuits that have none of those cars keep to the `plan`."""
        table, count = self.snapshot.table, len(self.rows)
        chosen = np.ones(count, dtype=bool)
        if only is not None and self.storage is None:
            chosen = self._with_neighbours(only.nonzero()[0])
        whole = Scheduled(plan, np.zeros(count), np.zeros(count), [])
        while chosen.any() or (self.storage and not whole.calls):
            if len(whole.calls) == _MOST_CALLS - 1:
                stages = stages.whole(chosen)
            parts, kept = stages.parts(chosen), whole.pieces[~chosen[whole.pieces.owner]]
            result = self.call(parts, kept)
            staged = (stages.deadline_ms < FOREVER) | (stages.opening_kwh > 0)
            trifle_kwh = np.where(staged[parts.car], _CRUMB_KWH, energy.NEGLIGIBLE_KWH)
            missing_kwh = result.shortfall_kwh * (result.shortfall_kwh > trifle_kwh)
            self._gather(whole, parts, result, kept, missing_kwh)
            crowded = missing_kwh > parts.needs.unreachable_kwh() + energy.NEGLIGIBLE_KWH
            if not missing_kwh.any() or len(whole.calls) == _MOST_CALLS:
                break
            short_kwh = np.zeros((len(Stage), count))
            short_kwh[parts.stage, parts.car] = missing_kwh
            steady = self._with_neighbours(parts.car[crowded]) & (stages.steady_milliwatt > 0)
            easing = self._with_neighbours(steady.nonzero()[0])
            stages, moved = stages.give_way(short_kwh, easing, table.min_milliwatt[self.rows])
            chosen = self._with_neighbours(moved.nonzero()[0])
            chosen |= self.storage is not None and bool(chosen.any())
        return whole

    def _with_neighbours(self, cars: Ints) -> Flags:
        """These cars, and all that share a limit with one of them."""
        top = self.conditions.tree.top[self.snapshot.table.node[self.rows]]
        sharing: Flags = np.isin(top, top[cars]) & (top >= 0)
        sharing[cars] = True
        return sharing

    def call(self, parts: Parts, kept: Pieces) -> gridflock.Schedule:
        snapshot, conditions, needs = self.snapshot, self.conditions, parts.needs
        if len(kept):
            beside_kw = kept.mean_kw(conditions.edges_ms)
            bills = conditions.bills and conditions.bills.beside(
                kept, snapshot.table.node[self.rows]
            )
            conditions = replace(conditions.beside(beside_kw), bills=bills)
        rows = self.rows[parts.car]
        nodes = snapshot.table.node[rows]
        current = (parts.start_ms <= snapshot.now) & (snapshot.now < parts.end_ms)
        return plan_fleet(
            snapshot.settings,
            conditions,
            needs.fleet(snapshot.now),
            devices=gridflock.Devices(
                site=np.where(nodes == conditions.tree.root, -1, nodes),
                min_power_kw=needs.least_milliwatt / KW,
                priority=parts.priority,
                efficiency=needs.stored_share,
                phases=scheduled_phases(conditions.tree, snapshot.table, rows),
            ),
            running=running_state(snapshot, rows, parts.cut(self.old), current),
            expected_kw=self.expected_kw,
            method=self.method,
            occupied=conditions.tree.above(nodes),
            tie_break=tie_break(snapshot.settings),
            storage=self.storage,
        )

    def _gather(
        self,
        whole: Scheduled,
        parts: Parts,
        result: gridflock.Schedule,
        kept: Pieces,
        missing_kwh: Floats,
    ) -> None:
        needs, count = parts.needs, len(self.rows)
        new = whole_numbers(
            result.segments, needs.least_milliwatt, needs.power_milliwatt, self.snapshot.now
        )
        new = new.owned_by(parts.car[new.owner])
        whole.pieces = in_order(kept, new) if len(kept) or parts.stage.any() else new
        missing_kwh = missing_kwh * (parts.stage != Stage.PREHEAT)
        whole.shortfall_kwh[parts.car] = np.bincount(parts.car, missing_kwh, count)[parts.car]
        whole.thresholds[parts.car] = -np.inf
        np.maximum.at(whole.thresholds, parts.car, result.thresholds)
        whole.review_ms = int(parts.end_ms.min(where=missing_kwh > 0, initial=whole.review_ms))
        whole.calls.append(result)


def in_order(*parts: Pieces) -> Pieces:
    """Pieces that do not overlap, by owner and time. Those that continue each other become one."""
    pieces = Pieces.join(*parts)
    pieces = pieces[np.lexsort((pieces.start, pieces.owner))]
    opens = np.ones(len(pieces), dtype=bool)
    opens[1:] = (pieces.owner[1:] != pieces.owner[:-1]) | (pieces.start[1:] != pieces.end[:-1])
    opens[1:] |= pieces.power[1:] != pieces.power[:-1]
    joined = pieces[opens]
    joined.end = pieces.end[np.roll(opens, -1)]
    return joined

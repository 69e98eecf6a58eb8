"""Calls the scheduler until every wish has either been met or has given way.

The usual plan takes one call. Each further one is only for the cars that share a limit with a car
whose stages have changed, and the last plans those whole.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

import gridflock
from gridflockd.control.base.curves import FOREVER, KW, NO_PIECES, Floats, Ints, Pieces
from gridflockd.control.fleet import energy
from gridflockd.control.planning.margins import margin_ms, tie_break
from gridflockd.control.planning.request import Needs, plan_fleet, running_state
from gridflockd.control.planning.rounding import whole_numbers
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.planning.stages import Parts, Stage, Stages
from gridflockd.control.signals.signals import Conditions

_MOST_CALLS = 4


@dataclass(slots=True)
class Scheduled:
    """The calls put together, by car."""

    pieces: Pieces
    shortfall_kwh: Floats
    thresholds: Floats
    calls: list[gridflock.Schedule]
    review_ms: int = FOREVER
    """The end of the first stage that is too short. What it leaves undone is to go on at once."""


def stages_of(snapshot: Snapshot, rows: Ints, needs: Needs) -> Stages:
    table = snapshot.table
    stored_kwh = energy.target_kwh(table, rows) - needs.energy_kwh
    return Stages.of(
        needs,
        table.priority[rows],
        table.departure_ms[rows],
        margin_ms(snapshot.settings, table, rows),
        np.where(table.reserve_kwh[rows] > 0, table.reserve_kwh[rows] - stored_kwh, 0.0),
        table.precondition_ms[rows],
    )


@dataclass(frozen=True, slots=True)
class Rounds:
    snapshot: Snapshot
    conditions: Conditions
    rows: Ints
    old: Pieces
    expected_kw: Floats
    method: str

    def schedule(self, stages: Stages) -> Scheduled:
        table, count = self.snapshot.table, len(self.rows)
        top = self.conditions.tree.top[table.node[self.rows]]
        chosen = np.ones(count, dtype=bool)
        whole = Scheduled(NO_PIECES, np.zeros(count), np.zeros(count), [])
        while chosen.any():
            if len(whole.calls) == _MOST_CALLS - 1:
                stages = stages.whole(chosen)
            parts, kept = stages.parts(chosen), whole.pieces[~chosen[whole.pieces.owner]]
            result = self._call(parts, kept)
            self._gather(whole, parts, result, kept)
            stages, moved = stages.give_way(
                parts, result.shortfall_kwh, table.min_milliwatt[self.rows]
            )
            chosen = moved | (np.isin(top, top[moved]) & (top >= 0))
            chosen &= len(whole.calls) < _MOST_CALLS
        return whole

    def _call(self, parts: Parts, kept: Pieces) -> gridflock.Schedule:
        snapshot, conditions, needs = self.snapshot, self.conditions, parts.needs
        if len(kept):
            beside_kw = kept.mean_kw(conditions.edges_ms)
            conditions = replace(conditions, demand_kw=conditions.demand_kw + beside_kw)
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
            ),
            running=running_state(snapshot, rows, parts.cut(self.old), current),
            expected_kw=self.expected_kw,
            method=self.method,
            occupied=conditions.tree.above(nodes),
            tie_break=tie_break(snapshot.settings),
        )

    def _gather(
        self, whole: Scheduled, parts: Parts, result: gridflock.Schedule, kept: Pieces
    ) -> None:
        needs, count = parts.needs, len(self.rows)
        new = whole_numbers(
            result.segments, needs.least_milliwatt, needs.power_milliwatt, self.snapshot.now
        )
        new = new.owned_by(parts.car[new.owner])
        whole.pieces = in_order(kept, new) if len(kept) or parts.stage.any() else new
        missing_kwh = result.shortfall_kwh * (parts.stage != Stage.PREHEAT)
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

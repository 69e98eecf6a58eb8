"""What else the fleet could draw than its plan, with every limit kept and no device worse off.

It is asked through the same call of the scheduler as a plan. Each car needs just what its plan
gives it, at any time of its stay: a margin is a wish, and gives way. A reserve is stored no later
than planned, and a silent device keeps to what it holds. Batteries keep their bounds and targets.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

import gridflock
from gridflockd.control.base.curves import (
    FOREVER,
    HOUR_MS,
    KW,
    NO_PIECES,
    NO_ROWS,
    Flags,
    Floats,
    Ints,
    Pieces,
)
from gridflockd.control.fleet import charge
from gridflockd.control.planning.proposal import conditions_for
from gridflockd.control.planning.request import Needs, expected_load
from gridflockd.control.planning.review.blocks import in_blocks
from gridflockd.control.planning.rounds import Rounds, stages_of
from gridflockd.control.planning.selection import Leftover, Selection
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.planning.storage.joint import (
    as_intended,
    bare_room,
    beside_other_feeds,
    with_storage,
    without_plans,
)
from gridflockd.control.planning.storage.terms import may_cycle
from gridflockd.control.signals.signals import Conditions

_PLAIN = {"ramp_kw": None, "peak_price": None, "min_on_minutes": 0, "min_off_minutes": 0}
"""These settings shape a plan, but do not bound what the fleet can do."""


class Reach(NamedTuple):
    """What the fleet can take over all of the plan."""

    chain: list[gridflock.Constraint]
    min_kwh: Floats
    planned_kwh: Floats
    max_kwh: Floats
    """Each by the end of every slot."""


class Flexibility(NamedTuple):
    """Between two times. The powers are constant changes from the plan, and the costs theirs."""

    min_kwh: float
    planned_kwh: float
    max_kwh: float
    down_kw: float
    up_kw: float
    down_cost: float | None
    up_cost: float | None


class Leeway:
    """Reads only its snapshot, so it may be made and used in any thread."""

    def __init__(self, snapshot: Snapshot, only: Flags | bool = True) -> None:
        """`only` may name whole circuits. All others then keep to their plans."""
        table, conditions, now = snapshot.table, snapshot.conditions, snapshot.now
        selection = Selection(table, conditions, snapshot.settings)
        leftover = selection.around(selection.movable & ~table.silent & only)
        self._stores, self._room, self._stores_kw = NO_ROWS, leftover.room, np.zeros(1)
        if table.has_batteries:
            snapshot, leftover = self._set_batteries_aside(snapshot, leftover)
            table = snapshot.table
        self._snapshot = replace(snapshot, settings=snapshot.settings.model_copy(update=_PLAIN))
        self._conditions = conditions_for(snapshot, leftover)
        self._rows, self._edges_ms = leftover.rows, conditions.edges_ms
        self._hours = np.diff(conditions.edges_ms) / HOUR_MS
        self._fixed_kwh = leftover.others_kw * self._hours
        self._needs = needs = Needs.of(table, self._rows, now)
        offered = table.pieces.load(table.target[self._rows]).clip(now)
        # What follows is only on offer: to a car that seems full, or for preheating.
        self._plan = offered.clip(now, _stored_by_ms(offered, needs, needs.energy_kwh))

    def _set_batteries_aside(
        self, snapshot: Snapshot, leftover: Leftover
    ) -> tuple[Snapshot, Leftover]:
        """Returns what is left for the cars' part."""
        snapshot, leftover = beside_other_feeds(as_intended(snapshot, leftover.rows), leftover)
        table, rows = snapshot.table, leftover.rows
        could_feed = (table.feed_plan[rows] != 0) | ~np.isnan(table.discharge_above[rows])
        cycling = could_feed & may_cycle(snapshot, rows)
        cars = ~charge.is_stationary(table, rows) & ~cycling
        stores = self._stores = rows[~cars & ~np.isnan(table.stored_kwh[rows])]
        drawn, fed = (table.pieces.load(plan[stores]) for plan in (table.target, table.feed_plan))
        self._stores_kw = Pieces.join(drawn, -fed).mean_kw(snapshot.conditions.edges_ms)
        self._room = bare_room(snapshot, leftover)
        return without_plans(snapshot, rows[~cars]), replace(leftover, rows=rows[cars])

    def _planned_kw(self) -> Floats:
        return self._plan.mean_kw(self._edges_ms) + self._stores_kw

    def reach(self) -> Reach:
        snapshot, conditions, fixed_kwh = self._snapshot, self._conditions, self._fixed_kwh
        expected_kw = np.zeros(len(fixed_kwh))
        if snapshot.coming is not None:
            expected_kw, conditions = expected_load(
                snapshot, snapshot.coming, conditions, self._needs
            )
        result = self._schedule(conditions, expected_kw)
        chain = [
            replace(each, energy_kwh=each.energy_kwh + float(fixed_kwh[each.slots].sum()))
            for each in result.constraints
        ]
        least, most = result.band_kwh[:, 1:] + fixed_kwh.cumsum()
        planned_kwh = self._planned_kw() * self._hours + fixed_kwh
        return Reach(chain, least, planned_kwh.cumsum(), most)

    def between(self, start: int, end: int, *, priced: bool = True) -> Flexibility:
        """Both times must be edges of the snapshot's slots, or lie beyond them."""
        edges, now = self._edges_ms, self._snapshot.now
        # With the plan as its target, the schedule has the plan's load, and costs are in money.
        as_planned = replace(
            self._conditions, objective=self._conditions.price, target_kw=self._planned_kw()
        )
        result = self._schedule(as_planned, np.zeros(len(edges) - 1))
        found = result.flexibility((start - now) / HOUR_MS, (end - now) / HOUR_MS)
        fixed_kwh = float(self._fixed_kwh[(edges[:-1] >= start) & (edges[1:] <= end)].sum())
        energies = (
            found.min_kwh + fixed_kwh,
            found.planned_kwh + fixed_kwh,
            found.max_kwh + fixed_kwh,
        )
        if end > edges[-1]:  # Nobody is left then to hold a change.
            free = None if as_planned.price is None else 0.0
            return Flexibility(*energies, 0.0, 0.0, free, free)
        costs = (found.down_cost, found.up_cost) if priced else (None, None)
        return Flexibility(*energies, found.down_kw, found.up_kw, *costs)

    def _schedule(self, conditions: Conditions, expected_kw: Floats) -> gridflock.Schedule:
        snapshot, rows, plan, needs = self._snapshot, self._rows, self._plan, self._needs
        stages = stages_of(snapshot, rows, needs, plan, wishes=False)
        if stages.opening_kwh.any():
            stored_ms = _stored_by_ms(plan, needs, stages.opening_kwh)
            stages = replace(stages, opening_end_ms=stored_ms)
        parts = stages.parts(np.ones(len(rows), dtype=bool))
        given = replace(
            parts.needs,
            energy_kwh=parts.cut(plan).energy_kwh(len(parts.car)) * parts.needs.stored_share,
            least_milliwatt=np.zeros_like(parts.car),
        )
        rounds = Rounds(snapshot, conditions, rows, plan, expected_kw, "exact")
        if snapshot.table.has_batteries:
            rounds = with_storage(rounds, self._stores, self._room)
        return rounds.call(replace(parts, needs=given), NO_PIECES)


def turning_kw(snapshot: Snapshot, start: int, end: int) -> tuple[float, float]:
    """`down_kw` and `up_kw` of `Leeway.between`. A very large fleet is asked in blocks, for memory.

    The energy that can be moved adds up over circuits. A change can be held if each set of the
    slots can take its part, and with up to two slots each set is one stretch of time.
    """
    edges = snapshot.conditions.edges_ms
    inside = edges[(edges >= start) & (edges <= end)].tolist()
    blocks = in_blocks(snapshot, snapshot.table.live())
    if len(blocks) < 2 or len(inside) > 3 or end > edges[-1] or not snapshot.has_plain_aim:
        found = Leeway(snapshot).between(start, end, priced=False)
        return found.down_kw, found.up_kw
    spans = list(combinations(inside, 2))
    moved_kwh = np.zeros((len(spans), 2))
    for leeway in (Leeway(snapshot, block) for block in blocks):
        for index, span in enumerate(spans):
            least_kwh, planned_kwh, most_kwh = leeway.between(*span, priced=False)[:3]
            moved_kwh[index] += planned_kwh - least_kwh, most_kwh - planned_kwh
    down_kw, up_kw = (moved_kwh * HOUR_MS / np.diff(spans)).min(axis=0).tolist()
    return down_kw, up_kw


def _stored_by_ms(plan: Pieces, needs: Needs, stored_kwh: Floats) -> Ints:
    """When each car has stored so much by the plan: zero for nothing, FOREVER for never."""
    owner = plan.owner
    rate_kw = plan.power / KW * needs.stored_share[owner]
    each_kwh = rate_kw * (plan.end - plan.start) / HOUR_MS
    before_kwh = each_kwh.cumsum() - each_kwh
    before_kwh -= before_kwh[owner.searchsorted(owner)]
    hours = np.maximum(stored_kwh[owner] - before_kwh, 0) / rate_kw
    moment = plan.start + np.ceil(np.minimum(hours * HOUR_MS, FOREVER)).astype(np.int64)
    moments = np.where(stored_kwh > 0, FOREVER, 0)
    # A plan is rounded to the millisecond, so it may end that much too soon.
    np.minimum.at(moments, owner, np.where(moment <= plan.end + 1, moment, FOREVER))
    return moments

"""The optimum of whole circuits, without shaping, and how far their plans are from it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

import gridflock
from gridflockd.control.base.curves import FOREVER, HOUR_MS, Flags, Floats, Ints, Pieces, to_ms
from gridflockd.control.fleet.energy import NEGLIGIBLE_KWH
from gridflockd.control.planning.proposal import prepare
from gridflockd.control.planning.review.proof import size_of
from gridflockd.control.planning.review.tally import Tally, tally_of
from gridflockd.control.planning.rounds import Rounds
from gridflockd.control.planning.selection import Leftover
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.planning.stages import Stages

SHAPING_KWH = 1.0
"""What a car may lose to handovers and to steps that are too short. It is made up near the end."""
_MOST_TABLE_SLOTS = 400


@dataclass(frozen=True, slots=True)
class Optimum:
    """Arrays are in the order of the leftover's rows."""

    rounds: Rounds
    stages: Stages
    best: Tally
    plans: Pieces | None
    """None if only the fleet's load has been worked out. Each device then has its mean price."""
    shortfall_kwh: Floats
    thresholds: Floats
    levels: Floats
    gap: float

    @staticmethod
    def near(snapshot: Snapshot, leftover: Leftover) -> Optimum:
        """The scheduler starts from the plans in force, and moves only what it must."""
        anyhow = snapshot.settings.model_copy(update={"min_on_minutes": 0, "min_off_minutes": 0})
        rounds, stages = prepare(replace(snapshot, settings=anyhow), leftover, "exact")
        needs = replace(stages.needs, least_milliwatt=0 * stages.needs.least_milliwatt)
        found = rounds.schedule(replace(stages, needs=needs))
        best = tally_of(found.pieces, len(leftover.rows), *_priced_slots(rounds))
        duals, gap = (found.thresholds, found.calls[-1].levels), max(c.gap for c in found.calls)
        return Optimum(rounds, stages, best, found.pieces, found.shortfall_kwh, *duals, gap)

    @staticmethod
    def by_table(snapshot: Snapshot, leftover: Leftover) -> Optimum | None:
        """From the aggregate table, if the only limit is the fleet's and it denies nobody."""
        tree, slot = snapshot.conditions.tree, to_ms(snapshot.settings.slot_s)
        if tree.limited[:-1].any() or not tree.limited[tree.root]:
            return None
        rounds, stages = prepare(snapshot, leftover, "exact")
        (edges, price), needs = _priced_slots(rounds), stages.wished()
        grid = np.arange(snapshot.now // slot * slot, edges[-1] + 1, slot)
        grid_price = price[(edges.searchsorted(grid[:-1], "right") - 1).clip(0)]
        on_grid = (edges[:-1] - grid[0]) // slot
        if len(grid) > _MOST_TABLE_SLOTS or (grid_price[on_grid] != price).any():
            return None
        drawn = replace(needs, energy_kwh=needs.energy_kwh / needs.stored_share)
        room_kw = leftover.room.pieces().clip(snapshot.now).mean_kw(grid).clip(0)
        plan = gridflock.solve(
            drawn.fleet(int(grid[0])), 0 * room_kw, slot / HOUR_MS, grid_price, room_kw
        )
        shortfall_kwh = plan.shortfall_kwh * needs.stored_share
        if (shortfall_kwh > stages.needs.unreachable_kwh() + NEGLIGIBLE_KWH).any():
            return None
        energy_kwh = drawn.energy_kwh - plan.shortfall_kwh
        cost = energy_kwh * (plan.aggregate_kw @ grid_price / max(plan.aggregate_kw.sum(), 1e-9))
        best = Tally(energy_kwh, cost, stages.deadline_ms, plan.aggregate_kw[on_grid])
        duals = np.array(plan.thresholds), plan.levels[on_grid]
        return Optimum(rounds, stages, best, None, shortfall_kwh, *duals, plan.gap)

    def tally(self, plans: Pieces) -> Tally:
        return tally_of(plans, len(self.thresholds), *_priced_slots(self.rounds))

    def excess(self, actual: Tally, shaping_price: Floats) -> Floats:
        """What each plan costs more, but for its shaping, which no gap counts.

        Only the sum over a circuit means anything: it is what the circuit could save.
        """
        edges, price = _priced_slots(self.rounds)
        above = actual.above(self.best, self.thresholds, price)
        slack = self.gap * size_of(self.best.fleet_kw, edges, price)
        return np.asarray(above - shaping_price * actual.energy_kwh + slack / len(above))

    def behind(self, plans: Pieces) -> Flags:
        """Whose plan leaves clearly more for the time after its reserve, or after its margin."""
        count, stages = len(self.thresholds), self.stages
        behind = np.zeros(count, dtype=bool)
        wishes = (
            (stages.opening_end_ms, self.best.energy_kwh - stages.opening_kwh),
            (stages.deadline_ms, np.zeros(count)),
        )
        for since, ideal_kwh in wishes:
            if (staged := (since > 0) & (since < FOREVER)).any():
                if self.plans is not None:
                    ideal_kwh = _after_kwh(self.plans, staged, since)
                behind |= staged & (_after_kwh(plans, staged, since) - ideal_kwh > SHAPING_KWH)
        return behind


def _after_kwh(plans: Pieces, chosen: Flags, since_ms: Ints) -> Floats:
    return plans[chosen[plans.owner]].clip(since_ms).energy_kwh(len(chosen))


def _priced_slots(rounds: Rounds) -> tuple[Ints, Floats]:
    assert rounds.conditions.objective is not None
    return rounds.conditions.edges_ms, rounds.conditions.objective

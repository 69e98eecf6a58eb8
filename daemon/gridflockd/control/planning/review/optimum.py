"""The optimum of whole circuits, without shaping, and how far their plans are from it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gridflockd.control.base.curves import FOREVER, Flags, Floats, Ints, Pieces
from gridflockd.control.planning.proposal import prepare
from gridflockd.control.planning.review.proof import size_of
from gridflockd.control.planning.review.tally import Tally, tally_of
from gridflockd.control.planning.rounds import Scheduled
from gridflockd.control.planning.selection import Leftover
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.planning.stages import Stages

SHAPING_KWH = 1.0
"""What a car may lose to handovers and to steps that are too short. It is made up near the end."""


@dataclass(frozen=True, slots=True)
class Optimum:
    """Arrays are in the order of the leftover's rows."""

    old: Pieces
    stages: Stages
    result: Scheduled
    edges_ms: Ints
    price: Floats
    expected_kw: Floats
    best: Tally
    slack: float
    """By how much this may itself be too dear."""

    @staticmethod
    def near(snapshot: Snapshot, leftover: Leftover) -> Optimum:
        """The scheduler starts from the plans in force, and moves only what it must."""
        anyhow = snapshot.settings.model_copy(update={"min_on_minutes": 0, "min_off_minutes": 0})
        rounds, stages = prepare(replace(snapshot, settings=anyhow), leftover, "exact")
        needs = replace(stages.needs, least_milliwatt=0 * stages.needs.least_milliwatt)
        result = rounds.schedule(replace(stages, needs=needs))
        edges, price = rounds.conditions.edges_ms, rounds.conditions.objective
        assert price is not None
        best = tally_of(result.pieces, len(leftover.rows), edges, price)
        slack = max(call.gap for call in result.calls) * size_of(best.fleet_kw, edges, price)
        return Optimum(rounds.old, stages, result, edges, price, rounds.expected_kw, best, slack)

    def tally(self, plans: Pieces) -> Tally:
        return tally_of(plans, len(self.best.cost), self.edges_ms, self.price)

    def excess(self, actual: Tally, shaping_price: Floats) -> Floats:
        """What each plan costs more, but for its shaping, which no gap counts.

        Only the sum over a circuit means anything: it is what the circuit could save.
        """
        above = actual.above(self.best, self.result.thresholds, self.price)
        return np.asarray(above - shaping_price * actual.energy_kwh + self.slack / len(above))

    def behind(self, plans: Pieces) -> Flags:
        """Whose plan has clearly less by the end of its reserve, by its margin, or in all."""
        count, stages, best = len(self.best.cost), self.stages, self.result.pieces
        behind = self.best.energy_kwh - plans.energy_kwh(count) > SHAPING_KWH
        for until in (stages.opening_end_ms, stages.deadline_ms):
            if (staged := (until > 0) & (until < FOREVER)).any():
                ideal, actual = (each[staged[each.owner]].clip(0, until) for each in (best, plans))
                behind |= ideal.energy_kwh(count) - actual.energy_kwh(count) > SHAPING_KWH
        return behind

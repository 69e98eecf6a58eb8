"""The plan as real cars can follow it, with every car's energy kept or its loss told.

Waits between cars and steps that are too short take a little from the scheduler's plan. A car gets
that back from room that is free. Where it finds none, others must make way, so its circuit is
scheduled once more with some energy to spare.
"""

from dataclasses import replace

import numpy as np

from gridflockd.control.base.curves import Floats, Pieces
from gridflockd.control.fleet.energy import NEGLIGIBLE_KWH
from gridflockd.control.planning.rounding import shaved
from gridflockd.control.planning.rounds import Rounds, Scheduled, in_order
from gridflockd.control.planning.stages import Stages
from gridflockd.control.planning.standby import standby_offers
from gridflockd.control.planning.steps.shaping import Shaping


def followable(
    rounds: Rounds, shaping: Shaping, stages: Stages, result: Scheduled
) -> tuple[Pieces, Floats]:
    """The schedules, and the stored energy that each lacks beyond the scheduler's shortfall."""
    snapshot, rows, needs, count = rounds.snapshot, rounds.rows, stages.needs, len(rounds.rows)
    due_kwh = (needs.energy_kwh - result.shortfall_kwh) / needs.stored_share
    plan = _offers(rounds, shaping, stages, result.pieces)
    wanted_kwh = plan.energy_kwh(count)

    def lack_kwh(schedules: Pieces) -> Floats:
        """Negative for a surplus. What is only on offer, as for preheating, is neither."""
        given_kwh = schedules.energy_kwh(count)
        lack = given_kwh.clip(due_kwh, np.maximum(due_kwh, wanted_kwh)) - given_kwh
        return np.where(abs(lack) * needs.stored_share > NEGLIGIBLE_KWH, lack, 0)

    def shaped(planned: Pieces) -> tuple[Pieces, Floats]:
        schedules = shaping.shape(planned, wanted_kwh)
        for windows in (stages.main_windows(), needs.windows)[: 1 + stages.has_wishes]:
            if (lack := lack_kwh(schedules)).any():
                schedules = shaping.refilled(schedules, lack, windows, _price(rounds, result))
        return schedules, lack_kwh(schedules).clip(0) * needs.stored_share

    new, lost_kwh = shaped(plan)
    avoidable_kwh = lost_kwh * (result.shortfall_kwh < NEGLIGIBLE_KWH)
    if rounds.method == "fallback" or not avoidable_kwh.any():
        return new, lost_kwh
    spare_kwh = shaping.spare_kwh(plan, avoidable_kwh, snapshot.table.departure_ms[rows])
    more = replace(needs, energy_kwh=needs.energy_kwh + spare_kwh * (needs.energy_kwh > 0))
    padded = rounds.schedule(replace(stages, needs=more), avoidable_kwh > 0, result.pieces)
    again, still_lost_kwh = shaped(_offers(rounds, shaping, stages, padded.pieces))
    circuit = rounds.conditions.tree.circuits(snapshot.table.node[rows])
    better = np.bincount(circuit, still_lost_kwh - lost_kwh)[circuit] < 0
    new = in_order(new[~better[new.owner]], again[better[again.owner]])
    return new, np.where(better, still_lost_kwh, lost_kwh)


def _offers(rounds: Rounds, shaping: Shaping, stages: Stages, plan: Pieces) -> Pieces:
    snapshot, rows = rounds.snapshot, rounds.rows
    standby = standby_offers(snapshot, rounds.conditions.room, rows, stages.needs, plan)
    plan = in_order(plan, standby) if len(standby) else plan
    return shaved(shaping.circuits, snapshot.table.min_milliwatt[rows], plan)


def _price(rounds: Rounds, result: Scheduled) -> Floats:
    """What one more kWh costs in each slot, where there is room for it."""
    if rounds.conditions.objective is not None and rounds.snapshot.has_plain_aim:
        return rounds.conditions.objective
    levels = result.calls[-1].levels
    known = levels[np.isfinite(levels)]
    return np.nan_to_num(levels).clip(known.min(initial=0), known.max(initial=0))

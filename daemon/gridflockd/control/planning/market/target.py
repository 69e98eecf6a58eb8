"""Follows a profile that was bought or promised, as closely as is possible with no car left short.

The scheduler does the following. Here margins give way to it, and cars yet to come get their share.
"""

from dataclasses import replace

import numpy as np

from gridflockd.control.base.curves import HOUR_MS, Floats
from gridflockd.control.planning.request import Needs
from gridflockd.control.planning.rounds import Rounds, Scheduled, stages_of
from gridflockd.control.planning.stages import Stages
from gridflockd.control.signals.signals import Conditions

_ROUNDING_KW = 0.001
_ROUNDING_SHARE = 1e-4


def follow(rounds: Rounds, stages: Stages) -> tuple[Rounds, Stages, Scheduled]:
    """The plan, and what it was made from. Margins stay unless it comes closer without them."""
    conditions = rounds.conditions
    if conditions.target_kw is None or rounds.method == "fallback":
        return rounds, stages, rounds.schedule(stages)
    target_kw = _for_those_present(
        conditions, conditions.target_kw, rounds.expected_kw, stages.needs
    )
    rounds = replace(rounds, conditions=replace(conditions, target_kw=target_kw))

    def off_kw(result: Scheduled) -> float:
        return distance_kw(rounds.conditions, result.pieces.mean_kw(conditions.edges_ms))

    result, rounding = rounds.schedule(stages), rounding_kw(conditions)
    if stages.has_wishes and off_kw(result) > rounding:
        firm = stages_of(rounds.snapshot, rounds.rows, stages.needs, rounds.old, wishes=False)
        if off_kw(without := rounds.schedule(firm)) < off_kw(result) - rounding:
            return rounds, firm, without
    return rounds, stages, result


def faults_of(notes: tuple[str, ...], conditions: Conditions) -> tuple[str, ...]:
    """A target that is missed is no fault, and one call sees only its own part of it."""
    if conditions.target_kw is None:
        return notes
    return tuple(note for note in notes if "target profile" not in note)


def distance_kw(conditions: Conditions, fleet_kw: Floats) -> float:
    """The root mean square of the deviation, over the time that has a target."""
    if conditions.target_kw is None:
        return 0.0
    aimed = ~np.isnan(conditions.target_kw)
    squares = np.square(fleet_kw - conditions.target_kw)[aimed]
    return float(np.sqrt(np.average(squares, weights=np.diff(conditions.edges_ms)[aimed])))


def rounding_kw(conditions: Conditions) -> float:
    """Distances that differ by less are the same."""
    return _ROUNDING_KW + _ROUNDING_SHARE * distance_kw(conditions, conditions.demand_kw * 0)


def _for_those_present(
    conditions: Conditions, target_kw: Floats, expected_kw: Floats, needs: Needs
) -> Floats:
    """What the present cars cannot fill is left where the forecast has cars to come.

    Otherwise they would spread the lack evenly, and miss the target now for the sake of hours that
    others will fill.
    """
    hours, wanted_kw = np.diff(conditions.edges_ms) / HOUR_MS, np.nan_to_num(target_kw).clip(0)
    lacking_kwh = wanted_kw @ hours - (needs.energy_kwh / needs.stored_share).sum()
    coming_kw = np.minimum(expected_kw, wanted_kw)
    if lacking_kwh <= 0 or not coming_kw.any():
        return target_kw
    left: Floats = target_kw - coming_kw * min(lacking_kwh / (coming_kw @ hours), 1)
    return left

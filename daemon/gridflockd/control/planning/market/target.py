"""Follows a profile that was bought or promised, as closely as is possible with no car left short.

The scheduler does the following. Here margins give way to it, and cars yet to come get their share.
"""

from dataclasses import replace

import numpy as np

from gridflockd.control.base.curves import FOREVER, HOUR_MS, Floats, Pieces
from gridflockd.control.fleet.energy import NEGLIGIBLE_KWH
from gridflockd.control.planning.request import Needs
from gridflockd.control.planning.rounds import Rounds, Scheduled, stages_of
from gridflockd.control.planning.stages import Stages
from gridflockd.control.signals.signals import Conditions

_ROUNDING_KW = 0.001
_ROUNDING_SHARE = 1e-4


def follow(rounds: Rounds, stages: Stages) -> tuple[Rounds, Stages, Scheduled]:
    """The plan, and what it was made from. Margins give way as far as brings it nearer."""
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
    if not stages.has_wishes or off_kw(result) <= rounding:
        return rounds, stages, result
    firm = stages_of(rounds.snapshot, rounds.rows, stages.needs, wishes=False)
    nearest = _from_early_on(rounds, result.pieces).schedule(firm)
    if off_kw(nearest) >= off_kw(result) - rounding:
        return rounds, stages, result
    eased = _eased(rounds, stages.needs, result.pieces, nearest.pieces)
    result = replace(rounds, old=nearest.pieces).schedule(eased)
    if off_kw(result) <= off_kw(nearest) + rounding:
        return rounds, eased, result
    return rounds, firm, rounds.schedule(firm)


def _from_early_on(rounds: Rounds, plan: Pieces) -> Rounds:
    """Starting from this plan, so that nothing but the target makes a car later."""
    later = np.arange(1.0, len(rounds.conditions.edges_ms))
    return replace(
        rounds, old=plan, conditions=replace(rounds.conditions, objective=later, export_price=None)
    )


def _eased(rounds: Rounds, needs: Needs, wished: Pieces, nearest: Pieces) -> Stages:
    """Each car has after its margin just what the nearest plan has there. It does without
    preheating if the wished plan draws too much then."""
    stages, conditions = stages_of(rounds.snapshot, rounds.rows, needs), rounds.conditions
    assert conditions.target_kw is not None
    late_kwh = nearest.clip(stages.deadline_ms).energy_kwh(len(rounds.rows)) * needs.stored_share
    edges = conditions.edges_ms
    above = wished.mean_kw(edges) - nearest.mean_kw(edges) > rounding_kw(conditions)
    above_before = np.append(0, (above & ~np.isnan(conditions.target_kw)).cumsum())
    departure_ms = rounds.snapshot.table.departure_ms[rounds.rows]
    first = (edges.searchsorted(stages.preheat_ms, "right") - 1).clip(0)
    stop = np.minimum(edges.searchsorted(departure_ms), len(above))
    return replace(
        stages,
        late_kwh=np.minimum(late_kwh, needs.energy_kwh) * (late_kwh > NEGLIGIBLE_KWH),
        preheat_ms=np.where(above_before[stop] > above_before[first], FOREVER, stages.preheat_ms),
    )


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

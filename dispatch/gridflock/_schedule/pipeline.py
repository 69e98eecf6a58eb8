"""From a task to segments: items, the fleet problem, Lemma 1, and shaping."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gridflock._kernel import Floats
from gridflock._schedule.fleet_problem import Optimum, solve_fleet
from gridflock._schedule.model.segments import (
    Piece,
    Segments,
    gathered,
    mean_power,
    segments_of,
    slot_energy,
)
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.bound import Bound
from gridflock._schedule.optimum.flow import Flow
from gridflock._schedule.optimum.intervals import with_crowds
from gridflock._schedule.optimum.zones import Zones, find_zones
from gridflock._schedule.repair import realise
from gridflock._schedule.shaping.blips import without_blips
from gridflock._schedule.shaping.emit import emit
from gridflock._schedule.shares import share_out, with_shared
from gridflock._schedule.standing import without_excess
from gridflock._threads import in_parallel


@dataclass(frozen=True, eq=False)
class Outcome:
    """Segments in the caller's rows, and the optimum that they were shaped from."""

    segments: Segments
    load_kwh: Floats
    levels: Floats
    thresholds: Floats
    bound: Bound


def plan(task: Task) -> Outcome:
    task = without_excess(task)
    zones = with_shared(task, with_crowds(find_zones(task)))
    optimum = solve_fleet(task, zones)
    if zones.crowded.any():
        kept, shaped = _shaped_in_groups(task, zones, optimum)
    else:
        kept, shaped = _standing(task, optimum), _shaped(task, optimum)
    segments = gathered([*kept, *(without_blips(task, piece) for piece in shaped)], len(task.site))
    return Outcome(segments, optimum.load_kwh, optimum.levels, optimum.thresholds, optimum.bound)


def _shaped(task: Task, optimum: Optimum) -> list[Piece]:
    def realised(flow: Callable[[], Flow]) -> list[Piece]:
        return realise(task, flow(), optimum.aims.costs)

    return [piece for pieces in in_parallel(realised, optimum.flows) for piece in pieces]


def _standing(task: Task, optimum: Optimum) -> list[Piece]:
    if task.previous is None or not optimum.stands.any():
        return []
    return [Piece(np.where(optimum.stands, np.arange(len(task.site)), -1), task.previous)]


def _shaped_in_groups(
    task: Task, zones: Zones, optimum: Optimum
) -> tuple[list[Piece], list[Piece]]:
    """Plan once more, from the optimum, with the crowded limits shared out among groups."""
    count = len(task.site)
    unshaped = in_parallel(_unshaped, optimum.flows)
    optimal = gathered([*_standing(task, optimum), *unshaped], count)
    groups = share_out(task, zones, optimal, optimum.stands)
    moves = np.zeros(count, np.bool_)
    moves[groups.rows] = True
    standing_kw = mean_power(optimal, task.edges)
    standing_kw -= slot_energy(optimal, task.edges, moves - 1, 1)[0] / task.hours
    rest = replace(
        task,
        previous=optimal,
        expected_kw=task.expected_kw + standing_kw,
        target_kw=None if task.target_kw is None else task.target_kw - standing_kw,
    )
    kept = Piece(np.where(moves, -1, np.arange(count)), optimal)
    within = solve_fleet(rest, groups)
    return [kept], [*_standing(rest, within), *_shaped(rest, within)]


def _unshaped(made: Callable[[], Flow]) -> Piece:
    """Constant power in each interval, as if there were no minimum."""
    flow = made()
    net = flow.net._replace(minimum=np.zeros_like(flow.net.minimum))
    return Piece(flow.rows, segments_of(emit(net, np.empty((0, 4)))))

"""From a task to segments: choose the network, solve it, and weigh the result against calm."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridflock._kernel import Bools, Ints
from gridflock._schedule.calm import saves_too_little
from gridflock._schedule.leftover import merged, remaining_task
from gridflock._schedule.model.segments import Segments
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.bound import Bound
from gridflock._schedule.optimum.zones import Zones, arrange
from gridflock._schedule.repair import LOST_KWH, Flow
from gridflock._schedule.shaping.blips import without_blips

_SAME_KW = 0.05
# Room that repair left unused is offered again if more energy than this is missing.
_MISSED_KWH = 1e-3


@dataclass(frozen=True, eq=False)
class Outcome:
    segments: Segments
    """In the caller's rows."""
    bound: Callable[[], Bound]


def plan(task: Task) -> Outcome:
    outcome = _plan(task, top_up=True)
    return Outcome(without_blips(task, outcome.segments), outcome.bound)


def _plan(task: Task, top_up: bool) -> Outcome:
    zones = arrange(task)
    rows = np.empty_like(zones.order)
    rows[zones.order] = np.arange(len(rows))
    flow, tight = _solved(task, zones, rows)
    bound, lost_nothing = flow.proof(), flow.lost_kwh() <= LOST_KWH
    if lost_nothing and not flow.overloaded():
        return Outcome(flow.segments.take(rows), bound)
    most_kwh = float(task.needed_kwh.sum()) - flow.least_short
    segments, settled = flow.repaired().take(rows), flow.net.settled[rows]
    del flow
    if not lost_nothing and task.previous is not None:
        # What the optimiser gained may have been lost again, leaving only the disturbance.
        changed = np.abs(segments.at(0.0) - task.previous.at(0.0)) > _SAME_KW
        if switched := int((changed & settled).sum()):
            flow = Flow(task, zones, tight, task.previous)
            flow.solve(locked=True)
            calm = flow.repaired().take(rows)
            segments = calm if saves_too_little(task, segments, calm, switched) else segments
    if top_up and segments.energy_kwh().sum() < most_kwh - _MISSED_KWH:
        segments = merged(segments, _plan(remaining_task(task, segments), top_up=False).segments)
    return Outcome(segments, bound)


def _solved(task: Task, zones: Zones, rows: Ints) -> tuple[Flow, Bools]:
    """A solved flow, with crowded zones cut finely in the slots that turn out to be tight."""
    flow = Flow(task, zones, np.zeros(len(task.hours), np.bool_), task.previous)
    tight = flow.tight_slots()
    if tight.any():
        del flow
        flow = Flow(task, zones, tight, task.previous)
    flow.solve()
    for _ in range(0 if flow.is_large else 2):
        if not flow.overloaded() or not (flow.tight_slots() & ~tight).any():
            break
        tight |= flow.tight_slots()
        flow = Flow(task, zones, tight, flow.segments.take(rows))
        flow.solve()
    return flow, tight

"""Judging whether a new schedule gains enough to be worth disturbing the devices."""

import numpy as np

from gridflock._check import PlanError
from gridflock._kernel import Floats
from gridflock._schedule.check.verify import verify
from gridflock._schedule.model.segments import Segments, mean_power
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.bound import objective
from gridflock._schedule.optimum.network import MET_KWH

# A previous schedule stands if it is this near to the new one in the objective and the tie-break.
_AS_GOOD = 1e-7
_AS_GOOD_WITH_MINIMUM = 1e-4


def previous_stands(task: Task, new: Segments) -> bool:
    """Whether the previous schedule can still be followed, and is as good as the new one."""
    previous = task.previous
    if previous is None or not len(previous.start_h):
        return False
    if np.abs(previous.energy_kwh() - new.energy_kwh()).max() > MET_KWH:
        return False
    tolerance = _AS_GOOD_WITH_MINIMUM if task.minimum_kw.any() else _AS_GOOD
    before, after = mean_power(previous, task.edges), mean_power(new, task.edges)
    for (old, _), (best, size) in zip(_aims(task, before), _aims(task, after), strict=True):
        if old > best + tolerance * size:
            return False
    try:
        verify(task, previous)
    except PlanError:
        return False
    return bool(previous.power_kw.min() > 0)


def _aims(task: Task, aggregate_kw: Floats) -> list[tuple[float, float]]:
    """The objective and the tie-break, each with the size of its terms."""
    if task.price is None:
        return [objective(task, aggregate_kw)]
    earliest = task.policy.tie_break == "earliest"
    weight = task.edges[1:] if earliest else task.other_kw + aggregate_kw / 2
    terms = task.hours * aggregate_kw * weight
    return [objective(task, aggregate_kw), (float(terms.sum()), float(np.abs(terms).sum()))]

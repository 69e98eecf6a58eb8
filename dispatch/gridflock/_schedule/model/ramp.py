"""The ramp limit of a task, on slots that need not be equally long."""

import numpy as np

from gridflock._kernel import Floats
from gridflock._schedule.model.task import Task


def usual_hours(task: Task) -> float:
    return float(np.sort(task.hours)[len(task.hours) // 2])


def ramp_limits(task: Task, ramp_kw: float) -> Floats:
    """For each step, the first being from `previous_kw` if that is known. Between long slots the
    load has more time to move."""
    apart = np.append(task.hours[0], task.hours[:-1] + task.hours[1:]) / 2 / usual_hours(task)
    return (ramp_kw * np.maximum(apart, 1.0))[int(task.previous_kw is None) :]

"""Keeping a device that has just switched in its state for the minimum on or off time.

What a held device does until its time is up is fixed first. The planner then sees that as other
demand, and the device as arriving afterwards.
"""

from dataclasses import replace

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.leftover import merged, remaining_task
from gridflock._schedule.model.compiled import entry
from gridflock._schedule.model.segments import Segments, offsets_of, sum_by
from gridflock._schedule.model.steps import Steps
from gridflock._schedule.model.task import SLIVER_H, Task
from gridflock._schedule.optimum.zones import find_zones, rooms
from gridflock._schedule.pipeline import Outcome, plan

_LOST_KWH = 1e-6


def plan_with_holds(task: Task) -> tuple[Segments, Task, Outcome]:
    """The segments, and the task and outcome of the part that was optimised."""
    hours, power = _holds(task)
    if not hours.any():
        outcome = plan(task)
        return outcome.segments, task, outcome
    segments, rest, outcome = _plan_around(task, hours, power)
    drawn = segments.energy_kwh()
    if (np.minimum(task.needed_kwh, task.windows.energy_kwh()) - drawn).max() <= _LOST_KWH:
        return segments, rest, outcome
    free = plan(task)
    circuit = _circuits(task)
    gained = sum_by(circuit, free.segments.energy_kwh() - drawn, 0)[circuit] > _LOST_KWH
    if not gained.any():
        return segments, rest, outcome
    if not hours[~gained].any():
        return free.segments, task, free
    return _plan_around(task, hours * ~gained, power * ~gained)


def _circuits(task: Task) -> Ints:
    """A number that two devices share if some limit lies above both."""
    zones = find_zones(task)
    own = len(zones.parent) + np.arange(len(zones.zone))
    return np.where(zones.zone > 0, zones.top[zones.zone], own)


def _holds(task: Task) -> tuple[Floats, Floats]:
    """For how long each device is held, and at what power. Its own energy always comes first."""
    policy, windows, on = task.policy, task.windows, task.running_kw > 0
    hours = np.maximum(np.where(on, policy.min_on_h, policy.min_off_h) - task.since_h, 0.0)
    if not hours.any():
        return hours, hours
    first = windows.offsets[:-1]
    here = (first < windows.offsets[1:]) & (np.append(windows.start_h, 1.0)[first] == 0)
    hours = np.where(on, np.minimum(hours, np.append(windows.end_h, 0.0)[first]) * here, hours)
    urgent = np.maximum(task.needed_kwh - windows.energy_kwh(start_h=hours), 0.0)
    power = np.maximum(task.running_kw, urgent / np.maximum(hours, SLIVER_H))
    power = np.clip(power, task.minimum_kw, task.rated_kw) * (on & (hours > 0))
    _fit_limits(task, hours, power)
    until_full = task.needed_kwh / np.maximum(power, 1e-300)
    waiting = np.maximum(hours - urgent / np.maximum(task.rated_kw, 1e-300), 0.0)
    hours = np.where(on, np.minimum(hours, until_full) * (power > 0), waiting)
    return hours * (hours > SLIVER_H), power * (hours > SLIVER_H)


def _fit_limits(task: Task, hours: Floats, power: Floats) -> None:
    """Lower held powers until they fit the least room of the time, or end their holds."""
    until = hours.max(where=power > 0, initial=0.0)
    room = [
        left.value[: 1 + left.start_h[1:].searchsorted(until)].min()
        if isinstance(left, Steps)
        else left
        for left in rooms(task.tree)
    ]
    queue = np.lexsort((task.since_h, -task.priority))
    site = task.site % len(room)
    _fit(queue, site, np.array(task.tree.parent), np.array(room), task.minimum_kw, power)


@entry
def _fit(
    queue: Ints, site: Ints, parent: Ints, room: Floats, minimum: Floats, power: Floats
) -> None:
    for device in queue:
        at = site[device]
        while at >= 0:
            power[device], at = min(power[device], room[at]), parent[at]
        if power[device] < max(minimum[device], 1e-6):
            power[device] = 0.0
        at = site[device]
        while at >= 0:
            room[at] -= power[device]
            at = parent[at]


def _plan_around(task: Task, hours: Floats, power: Floats) -> tuple[Segments, Task, Outcome]:
    def from_now(chosen: Bools) -> Segments:
        return Segments(offsets_of(chosen), np.zeros(chosen.sum()), hours[chosen], power[chosen])

    held = from_now(power > 0)
    rest = replace(
        remaining_task(task, held, busy=from_now(hours > 0)),
        previous=task.previous,
        running_kw=np.where(hours > 0, power, task.running_kw),
        free_h=hours,
    )
    outcome = plan(rest)
    return merged(held, outcome.segments), rest, outcome

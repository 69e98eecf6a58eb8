"""`schedule`: validate, plan, check."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from gridflock._fleet import Fleet
from gridflock._schedule.calm import previous_stands
from gridflock._schedule.fallback import earliest_departure_first
from gridflock._schedule.holds import plan_with_holds
from gridflock._schedule.model.request import Devices, Horizon, Policy, Running, Site
from gridflock._schedule.model.segments import Segments
from gridflock._schedule.model.task import Task, parse
from gridflock._schedule.pipeline import Outcome, plan
from gridflock._schedule.result import Schedule, mean_power
from gridflock._schedule.target import Target, find_target


def schedule(
    fleet: Fleet,
    horizon: Horizon,
    *,
    sites: Mapping[str, Site] | None = None,
    devices: Devices | None = None,
    policy: Policy | None = None,
    running: Running | None = None,
) -> Schedule:
    """Plan powers that every device can follow and every circuit can carry, at every instant.

    The schedule delivers the most energy, serves higher priorities first and shares the remaining
    shortfall evenly. Within that it has the lowest cost or the flattest total load. Bad input
    raises ValueError, and a result that fails the independent check raises PlanError.
    """
    options = devices or Devices(), policy or Policy(), running or Running()
    task = parse(fleet, horizon, sites or {}, *options)
    if task.policy.method == "fallback":
        segments = earliest_departure_first(task)
        result = Schedule(task, segments, partial(_fallback_gap, task, segments))
    elif (target := find_target(task)) is None:
        segments, optimised, outcome = plan_with_holds(task)
        if task.previous is not None and optimised is task and previous_stands(task, segments):
            segments = task.previous
            outcome = replace(outcome, segments=segments)
        result = Schedule(task, segments, partial(_gap, optimised, outcome))
    else:
        segments = plan_with_holds(target.as_objective(task))[0]
        result = Schedule(task, segments, partial(_target_gap, task, target, segments))
        result.notes = target.notes(task, result.aggregate_kw)
    result.check()
    return result


def _gap(task: Task, outcome: Outcome) -> float:
    segments = outcome.segments
    return outcome.bound().gap(task, segments.energy_kwh(), mean_power(segments, task.edges))


def _fallback_gap(task: Task, segments: Segments) -> float:
    """Only the optimiser can tell, so asking for this runs it."""
    return _gap(task, replace(plan(task), segments=segments))


def _target_gap(task: Task, target: Target, segments: Segments) -> float:
    return max(target.gap, target.missed_share(task, mean_power(segments, task.edges)))

"""`schedule`: validate, plan, check."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from gridflock._batteries import Batteries, given_batteries
from gridflock._fleet import Fleet
from gridflock._kernel import Floats
from gridflock._schedule.calm import previous_stands
from gridflock._schedule.fallback import earliest_departure_first
from gridflock._schedule.holds import plan_with_holds
from gridflock._schedule.model.request import Devices, Horizon, Policy, Running, Series, Site
from gridflock._schedule.model.segments import Segments, mean_power
from gridflock._schedule.model.task import Task, parse, with_target
from gridflock._schedule.pipeline import Outcome, plan
from gridflock._schedule.result import Schedule
from gridflock._schedule.target import find_profile, missed_share, notes_on, same_in_solve
from gridflock._sites.pipeline import plan_request


def schedule(
    fleet: Fleet,
    horizon: Horizon,
    *,
    sites: Mapping[str, Site] | None = None,
    devices: Devices | None = None,
    policy: Policy | None = None,
    running: Running | None = None,
    target_kw: Series | None = None,
    batteries: Batteries | None = None,
) -> Schedule:
    """Plan powers that every device can follow and every circuit can carry, at every instant.

    The schedule delivers the most energy, serves higher priorities first and shares the remaining
    shortfall evenly. Within that it is nearest to `target_kw`, the fleet's mean power in the slots
    where that is not NaN, and then has the lowest cost or the flattest total load. Bad input raises
    ValueError, and a result that fails the independent check raises PlanError.
    """
    options = devices or Devices(), policy or Policy(), running or Running()
    task = with_target(parse(fleet, horizon, sites or {}, *options), target_kw)
    request = task, horizon, sites or {}, options[0], given_batteries(batteries)
    result = plan_request(*request, solve_task)
    result.check()
    return result


def solve_task(task: Task) -> Schedule:
    """A schedule that has yet to be checked."""
    if task.policy.method == "fallback":
        segments = earliest_departure_first(task)
        return Schedule(task, segments, partial(_fallback_gap, task, segments))
    profile = find_profile(task)
    aimed = task if profile is None else profile.as_target(task)
    segments, optimised, outcome = plan_with_holds(aimed)
    if aimed.target_kw is None and optimised is task and previous_stands(task, segments):
        assert task.previous is not None
        segments = task.previous
        outcome = replace(outcome, segments=segments)
    if profile is None:
        gap = partial(_gap, optimised, outcome)
    else:
        gap = partial(_distance, task, profile.power_kw, segments, profile.gap)
    result = Schedule(aimed, segments, gap, partial(_duals, optimised, outcome))
    if aimed.target_kw is not None or task.policy.ramp_kw is not None:
        asked = aimed.target_kw if task.target_kw is None else task.target_kw
        result.notes = notes_on(task, asked, result.aggregate_kw)
    return result


def _duals(task: Task, outcome: Outcome) -> tuple[Floats, Floats]:
    """Under a full limit many sets of duals can be true; `solve` chooses where it applies."""
    if (same := same_in_solve(task, outcome.load_kwh)) is None:
        return outcome.levels, outcome.thresholds
    draws = outcome.thresholds > -np.inf
    return np.array(same.levels), np.where(draws, same.thresholds, -np.inf)


def _gap(task: Task, outcome: Outcome) -> float:
    segments = outcome.segments
    if task.target_kw is not None:
        return _distance(task, outcome.load_kwh / task.hours, segments, 0.0)
    return outcome.bound.gap(task, segments.energy_kwh(), mean_power(segments, task.edges))


def _fallback_gap(task: Task, segments: Segments) -> float:
    """Only the optimiser can tell, so asking for this runs it."""
    return _gap(task, replace(plan(task), segments=segments))


def _distance(task: Task, optimal_kw: Floats, segments: Segments, at_least: float) -> float:
    return max(at_least, missed_share(task, optimal_kw, mean_power(segments, task.edges)))

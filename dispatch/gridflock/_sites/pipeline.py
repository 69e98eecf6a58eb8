"""From a task and its terms to a schedule: model groups, let the cars flow, fit the batteries."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from gridflock._batteries import Batteries
from gridflock._check import PlanError
from gridflock._kernel import Ints
from gridflock._schedule.model.request import Devices, Horizon, Site
from gridflock._schedule.model.segments import owners
from gridflock._schedule.model.task import Task
from gridflock._schedule.result import Schedule
from gridflock._sites.batteries import plan_loose, settle_group
from gridflock._sites.circuits import has_lost_energy, review
from gridflock._sites.drafts import Draft, draft_all
from gridflock._sites.flows import flow_task, pools, rooms_of
from gridflock._sites.gap import gap
from gridflock._sites.result import Flow, SiteSchedule
from gridflock._sites.terms.bills import FLEET
from gridflock._sites.terms.given import Terms, is_a_flow, read_terms
from gridflock._sites.terms.layout import Layout, lay_out
from gridflock._sites.terms.members import within_ranges
from gridflock._sites.terms.runs import Runs, overlaid, select

Planner = Callable[[Task], Schedule]
"""Plans a task that is a flow, and need not check the result."""


def plan_request(
    task: Task,
    horizon: Horizon,
    sites: Mapping[str, Site],
    devices: Devices,
    batteries: Batteries,
    planner: Planner,
) -> Schedule:
    """A schedule that has yet to be checked. What is a flow goes straight to the planner."""
    terms = partial(read_terms, task, horizon, sites, devices, batteries)
    if not is_a_flow(task, horizon, sites, devices, batteries):
        return _plan_sites(planner, task, terms())
    flowed = planner(task)
    if has_lost_energy(task, flowed.segments):
        return _reviewed(lay_out(task, terms()), flowed)
    return flowed


def _plan_sites(planner: Planner, task: Task, terms: Terms) -> SiteSchedule:
    """A limit that would tie a large fleet into one model is left out, unless it is then broken."""
    layout = lay_out(task, terms)
    if (loosened := layout.loosened()) is not None:
        result = _plan(planner, loosened)
        with suppress(PlanError):
            result.check()
            return result
    return _plan(planner, layout)


def _plan(planner: Planner, layout: Layout) -> SiteSchedule:
    """Each group follows what the others leave of a target, so it matters where they start."""
    result, target_kw = _plan_from(planner, layout, _guess(layout)), layout.task.target_kw
    apart = any(len(group.members) < len(layout.bill) for group in layout.groups)
    if target_kw is None or not apart or layout.task.policy.method != "exact":
        return result
    start = result._questions.shared_target(target_kw)
    return result if start is None else _plan_from(planner, layout, start)


def _plan_from(planner: Planner, layout: Layout, guess: Runs) -> SiteSchedule:
    plan, loose_excess = plan_loose(layout, guess)
    drafts = draft_all(layout, plan)
    plan = overlaid(plan, [(each.group.members, each.runs) for each in drafts if each.shares])
    plan, flows = _flow(layout, drafts, plan, planner)
    plan, drafts = review(layout, plan, drafts)
    if (flows or drafts) and (not layout.bills.linear[FLEET] or layout.task.target_kw is not None):
        plan, loose_excess = plan_loose(layout, plan)
    stores = layout.members.stores
    if stored := [
        group for group in layout.groups if not group.plain and stores[group.members].any()
    ]:
        bills = layout.bills_beside(plan)
        plan = overlaid(plan, [(g.members, settle_group(layout, g, plan, bills)) for g in stored])
    if layout.task.policy.method == "fallback":
        proof = partial(_fallback_gap, layout, plan, flows)
    else:
        proof = partial(gap, layout, plan, flows, drafts, loose_excess)
    return SiteSchedule(layout, plan, flows, proof, partial(_plan_sites, planner))


def _reviewed(layout: Layout, flowed: Schedule) -> Schedule:
    """A flow's schedule, or a better one if its circuits of on/off devices have lost energy."""
    before, rows = Runs.of(flowed.segments), np.arange(len(layout.bill))
    plan, drafts = review(layout, before, [])
    if plan is before:
        return flowed
    proof = partial(gap, layout, plan, [Flow(FLEET, rows, flowed)], drafts, np.zeros(1))
    segments = select(within_ranges(layout.members, plan), rows)
    result = Schedule(flowed._task, segments, proof, flowed._find_duals)
    result.notes = flowed.notes
    return result


def _guess(layout: Layout) -> Runs:
    """Where the load will be: as in the previous schedule or, with none, spread over the stay."""
    members, previous = layout.members, layout.previous
    windows = members.windows
    share = layout.possible_kwh / np.maximum(windows.energy_kwh(), 1e-9)
    spread = windows._replace(power=windows.power * share[owners(windows.offsets)])
    known = np.flatnonzero(np.diff(previous.offsets))
    return overlaid(spread, [(known, previous.take(known))])


def _flow(
    layout: Layout, drafts: list[Draft], plan: Runs, planner: Planner
) -> tuple[Runs, list[Flow]]:
    """Plan the cars, except in the groups whose previous schedule stands."""
    rooms, wanted = rooms_of(layout, drafts), ~layout.members.stores
    parts: list[tuple[Ints, Runs]] = []
    if standing := [each.group.members for each in drafts if each.shares is None]:
        rows = np.concatenate(standing)
        wanted[rows], parts = False, [(rows, layout.previous.take(rows))]
    flows, bills = [], layout.bills_beside(plan)
    convex = bills.convex(bills.other_kw)
    for bill, rows in pools(layout, wanted):
        if bill == FLEET and parts:
            plan, parts = overlaid(plan, parts), []
            bills = layout.bills_beside(plan)
        layout.count(bills, plan, rows, rows, -1.0)
        other = bills.other_kw[np.unique(layout.bill[rows])].sum(axis=0)
        task = flow_task(layout, rooms, rows, convex, bill, other)
        if layout.task.target_kw is not None:
            task = replace(task, target_kw=bills.target_kw.copy())
        flows.append(Flow(bill, rows, planner(task)))
        parts.append((rows, Runs.of(flows[-1].schedule.segments)))
        layout.count(bills, parts[-1][1], np.arange(len(rows)), rows, 1.0)
    return overlaid(plan, parts), flows


def _fallback_gap(layout: Layout, plan: Runs, flows: list[Flow]) -> float:
    """Only the optimisers can tell, so asking for this runs them."""
    policy = replace(layout.task.policy, method="exact")
    exact = lay_out(replace(layout.task, policy=policy), layout.terms)
    better, excess = plan_loose(exact, plan)
    return gap(exact, plan, flows, draft_all(exact, plan), excess, better)

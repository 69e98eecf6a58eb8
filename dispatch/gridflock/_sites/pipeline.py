"""From a task and its terms to a schedule: model groups, let the cars flow, fit the batteries."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from gridflock._batteries import Batteries
from gridflock._kernel import Ints
from gridflock._schedule.model.request import Devices, Horizon, Site
from gridflock._schedule.model.segments import owners
from gridflock._schedule.model.task import Task
from gridflock._schedule.result import Schedule
from gridflock._sites.batteries import plan_loose, settle_group
from gridflock._sites.circuits import has_lost_energy, review
from gridflock._sites.drafts import Draft, draft_all, scope_of
from gridflock._sites.flows import flow_task, pools, rooms_of
from gridflock._sites.gap import gap
from gridflock._sites.models.top_up import LEAST_KWH, top_up
from gridflock._sites.result import Flow, SiteSchedule
from gridflock._sites.terms.bills import FLEET
from gridflock._sites.terms.given import Terms, is_a_flow, read_terms
from gridflock._sites.terms.layout import Layout, lay_out
from gridflock._sites.terms.runs import Runs, mean_power, overlaid, select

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
        return _plan_sites(task, terms(), planner)
    flowed = planner(task)
    return (
        _mend_switches(task, terms(), flowed) if has_lost_energy(task, flowed.segments) else flowed
    )


def _plan_sites(task: Task, terms: Terms, planner: Planner) -> Schedule:
    layout = lay_out(task, terms)
    plan, loose_excess = plan_loose(layout, _guess(layout))
    drafts = draft_all(layout, plan)
    plan = overlaid(plan, [(each.group.members, each.runs) for each in drafts if each.shares])
    plan, flows = _flow(layout, drafts, plan, planner)
    plan, drafts = review(layout, _topped_up(layout, drafts, plan), drafts)
    if not layout.bills.linear[FLEET] and (flows or drafts):
        plan, loose_excess = plan_loose(layout, plan)
    if stored := [
        g for g in layout.groups if not g.plain and layout.members.stores[g.members].any()
    ]:
        load = layout.load_kw(plan)
        plan = overlaid(plan, [(g.members, settle_group(layout, g, plan, load)) for g in stored])
    if task.policy.method == "fallback":
        return SiteSchedule(layout, plan, flows, partial(_fallback_gap, layout, plan, flows))
    return SiteSchedule(
        layout, plan, flows, partial(gap, layout, plan, flows, drafts, loose_excess)
    )


def _mend_switches(task: Task, terms: Terms, flowed: Schedule) -> Schedule:
    """A flow's schedule, or a better one if its circuits of on/off devices have lost energy."""
    layout, before = lay_out(task, terms), Runs.of(flowed.segments)
    plan, drafts = review(layout, before, [])
    if plan is before:
        return flowed
    flows = [Flow(FLEET, np.arange(len(layout.bill)), flowed)]
    return SiteSchedule(layout, plan, flows, partial(gap, layout, plan, flows, drafts, np.zeros(1)))


def _guess(layout: Layout) -> Runs:
    """Where the load will be: as in the previous schedule or, with none, spread over the stay."""
    members, previous = layout.members, layout.previous
    windows = members.windows
    share = members.needed_kwh / np.maximum(
        windows.energy_kwh(), np.maximum(members.needed_kwh, 1e-9)
    )
    spread = windows._replace(power=windows.power * share[owners(windows.offsets)])
    known = np.flatnonzero(np.diff(previous.offsets))
    return overlaid(spread, [(known, Runs.of(select(previous, known)))])


def _flow(
    layout: Layout, drafts: list[Draft], plan: Runs, planner: Planner
) -> tuple[Runs, list[Flow]]:
    """Plan the cars, except in the groups whose previous schedule stands."""
    rooms, wanted = rooms_of(layout, drafts), ~layout.members.stores
    parts: list[tuple[Ints, Runs]] = []
    if standing := [each.group.members for each in drafts if each.shares is None]:
        rows = np.concatenate(standing)
        wanted[rows], parts = False, [(rows, Runs.of(select(layout.previous, rows)))]
    flows, load = [], layout.load_kw(plan)
    bills = layout.bills.convex(load)
    for bill, rows in pools(layout, wanted):
        if bill == FLEET:
            plan, parts = overlaid(plan, parts), []
            load = layout.load_kw(plan)
        own = mean_power(plan, rows, 0 * rows, 1, layout.task.edges)[0]
        other = load[np.unique(layout.bill[rows])].sum(axis=0) - own
        task = flow_task(layout, rooms, rows, bills, bill, other)
        if bill == FLEET and layout.task.target_kw is not None:
            rest = layout.drawn_kw(plan).sum(axis=0) - own
            task = replace(task, target_kw=layout.task.target_kw - rest)
        flows.append(Flow(bill, rows, planner(task)))
        parts.append((rows, Runs.of(flows[-1].schedule.segments)))
    return overlaid(plan, parts), flows


def _topped_up(layout: Layout, drafts: list[Draft], plan: Runs) -> Runs:
    """A branch that has lost energy in its shares may use what the other branches have left."""
    bills, parts = layout.bills, []
    short = (layout.possible_kwh - plan.energy_kwh() > LEAST_KWH) & ~layout.members.stores
    for group in (each.group for each in drafts if each.shares and each.group.closed):
        if short[group.members].any():
            bill = max(group.bill, FLEET)
            price = bills.price[bill] * ~bills.flat[bill]
            runs = top_up(scope_of(layout, group), plan, layout.task.edges, price)
            parts.append((group.members, runs))
    return overlaid(plan, parts)


def _fallback_gap(layout: Layout, plan: Runs, flows: list[Flow]) -> float:
    """Only the optimisers can tell, so asking for this runs them."""
    policy = replace(layout.task.policy, method="exact")
    exact = lay_out(replace(layout.task, policy=policy), layout.terms)
    better, excess = plan_loose(exact, plan)
    return gap(exact, plan, flows, draft_all(exact, plan), excess, better)

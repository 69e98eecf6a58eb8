"""How far a plan can be from the optimum, in energy, in money or in flatness.

A model that ignores minimum powers bounds its group. Its optimum is that bound if the group's bill
is linear, or is the group's alone. Otherwise the bill's tangent at the final load is below it
everywhere, so what the group could save against that tangent is a bound, and such bounds add up.
"""

from dataclasses import replace

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.task import Task
from gridflock._sites.drafts import Draft, draft
from gridflock._sites.money import objective_cost
from gridflock._sites.result import Flow
from gridflock._sites.terms.bills import FLEET
from gridflock._sites.terms.layout import Group, Layout
from gridflock._sites.terms.runs import Runs, idle, overlaid
from gridflock._threads import in_parallel


def gap(
    layout: Layout,
    plan: Runs,
    flows: list[Flow],
    drafts: list[Draft],
    loose_excess: Floats,
    loose_plan: Runs | None = None,
) -> float:
    """`loose_excess` is what the loose batteries could still gain on each bill, in `loose_plan`."""
    cars = ~layout.members.stores
    modelled = overlaid(plan, [(each.group.members, each.runs) for each in drafts])
    most = float(modelled.energy_kwh()[cars].sum())
    missing = (most - float(plan.energy_kwh()[cars].sum())) / max(most, 1.0)

    unbounded = np.ones(len(cars), np.bool_)
    for each in drafts:
        unbounded[each.group.members] = False
    free = [flow.schedule.gap for flow in flows if unbounded[flow.rows].any()]
    if layout.task.target_kw is None:
        objective = _in_objective(layout, plan, drafts, loose_excess, loose_plan or plan)
    else:
        # One model of everything knows how near the target can be met. Several do not.
        target, total = layout.task.target_kw, layout.drawn_kw(plan).sum(axis=0)
        if len(drafts) == 1 and not unbounded.any():
            target = 0 * target + layout.drawn_kw(modelled).sum(axis=0)
        objective = off_target(layout.task, target, total) if drafts or not cars.all() else 0.0
    return float(max(0.0, missing, objective, *free))


def off_target(task: Task, target_kw: Floats, total_kw: Floats) -> float:
    """The share of the energy in the slots with a target that is not where the target has it."""
    size = float(np.nansum(task.hours * (np.abs(total_kw) + np.abs(target_kw))))
    return float(np.nansum(task.hours * np.abs(total_kw - target_kw))) / max(size, 1e-3)


def _in_objective(
    layout: Layout, plan: Runs, drafts: list[Draft], loose_excess: Floats, loose_plan: Runs
) -> float:
    bills = layout.bills
    sizes = np.bincount(layout.bill, minlength=len(bills.site))
    bounds = [_is_a_bound(layout, each, sizes) for each in drafts]
    exact = [each for each, is_bound in zip(drafts, bounds, strict=True) if is_bound]
    best = overlaid(loose_plan, [(each.group.members, each.runs) for each in exact])
    shared = [each.group for each, is_bound in zip(drafts, bounds, strict=True) if not is_bound]
    excess = loose_excess + _gain_on_tangent(layout, plan, shared)

    money = objective_cost(layout, bills, plan) - objective_cost(layout, bills, best)
    dearer = money.sum() + excess[~bills.flat].sum() + sum(each.cost_doubt for each in exact)
    squares, best_squares = (
        bills.hours * layout.load_kw(p)[bills.flat] ** 2 / 2 for p in (plan, best)
    )
    rougher = (squares - best_squares).sum() + excess[bills.flat].sum()
    rougher += sum(each.flatness_doubt for each in exact)

    drawn = layout.drawn_kw(plan)
    spent = np.abs(bills.cost(drawn)).sum() + np.abs(objective_cost(layout, bills, plan)).sum()
    floor = 1e-3 * float((np.abs(drawn) @ bills.hours) @ np.abs(bills.price).max(axis=1))
    own = float((drawn[bills.flat] ** 2 @ bills.hours).sum()) / 2
    dearer += _gain_on_concave(layout, drawn)
    relative = dearer / max(spent / 2, floor, 1e-3), rougher / max(squares.sum(), own, 1e-3)
    return float(max(relative))


def _is_a_bound(layout: Layout, each: Draft, sizes: Ints) -> bool:
    bills, group = layout.bills, each.group
    if group.bill >= 0 and bills.linear[group.bill]:
        return True
    own = np.bincount(layout.bill[group.members], minlength=len(sizes))
    alone = (own == sizes) & (each.is_flattest | ~bills.flat)
    alone[FLEET] &= not bills.flat[FLEET] or own[FLEET] == len(layout.bill)
    return bool((alone | bills.linear)[own > 0].all())


def _gain_on_tangent(layout: Layout, plan: Runs, groups: list[Group]) -> Floats:
    """For each bill, what these groups could save on its tangent while drawing as much."""
    if not groups:
        return np.zeros(len(layout.bills.site))
    members, task = layout.members, layout.task
    tangent = layout.bills.linearised(layout.load_kw(plan))
    same = members._replace(needed_kwh=plan.energy_kwh().clip(0.0), held_h=0 * members.held_h)
    policy = replace(task.policy, tie_break="earliest")
    again = replace(layout, members=same, task=replace(task, policy=policy))
    nothing = idle(len(layout.bill))
    drafts = in_parallel(lambda group: draft(again, group, tangent, plan, nothing), groups)
    best = overlaid(plan, [(each.group.members, each.runs) for each in drafts])
    gain = objective_cost(layout, tangent, plan) - objective_cost(layout, tangent, best)
    for each in drafts:
        gain[max(each.group.bill, FLEET)] += each.cost_doubt
    return gain


def _gain_on_concave(layout: Layout, drawn_kw: Floats) -> float:
    """A fleet too large for binaries keeps its side of zero in each slot. This bounds the loss."""
    bills = layout.bills
    if bills.flat[FLEET] or any(
        group.site == bills.site[FLEET] and not group.plain for group in layout.groups
    ):
        return 0.0
    step = (bills.export_price[FLEET] - bills.price[FLEET]).clip(0.0)
    if not step.any():
        return 0.0
    members, other, rows = layout.members, bills.other_kw[FLEET], layout.bill == FLEET
    beyond = np.where(
        other + drawn_kw[FLEET] < 0,
        members.rated_kw[rows].sum() + other,
        members.discharge_kw[rows].sum() - other,
    )
    return float(bills.hours @ (step * beyond.clip(0.0)))

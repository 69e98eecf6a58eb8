"""Devices and batteries as the rows of one table."""

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.segments import offsets_of, owners, sum_by
from gridflock._schedule.model.task import Task
from gridflock._sites.terms.given import Terms
from gridflock._sites.terms.runs import Runs, stacked
from gridflock._sites.terms.tables import Members
from gridflock._sites.terms.wiring import WIRINGS


def list_members(task: Task, terms: Terms) -> Members:
    batteries, policy = terms.batteries, task.policy
    none = np.zeros(len(batteries))
    start, end = batteries.arrival_h.clip(0.0), np.minimum(batteries.departure_h, task.edges[-1])
    here = end > start
    stays = Runs(offsets_of(here), start[here], end[here], batteries.charge_kw[here])
    goal = batteries.target_kwh.clip(batteries.min_kwh, batteries.max_kwh)
    stores = np.arange(len(terms.site)) >= len(task.rated_kw)
    stores &= policy.method != "fallback"
    branch = np.unique((terms.site * WIRINGS + terms.wiring) * 2 + stores, return_inverse=True)[1]
    least_h = np.where(task.running_kw > 0, policy.min_on_h, policy.min_off_h)
    return Members(
        windows=stacked([Runs.of(task.windows), stays]),
        rated_kw=np.append(task.rated_kw, batteries.charge_kw),
        discharge_kw=np.append(np.zeros(len(task.rated_kw)), batteries.discharge_kw) * stores,
        minimum_kw=np.append(task.minimum_kw, none),
        needed_kwh=np.append(
            task.needed_kwh, (goal - batteries.stored_kwh).clip(0.0) / batteries.efficiency
        ),
        efficiency=np.append(task.efficiency, batteries.efficiency),
        # Just below the devices of the same priority.
        priority=np.append(task.priority, np.nextafter(batteries.priority, -np.inf)),
        stores=stores,
        site=terms.site,
        wiring=terms.wiring,
        branch=branch,
        held_h=np.append((least_h - task.since_h).clip(0.0), none),
        running_kw=np.append(task.running_kw, none),
        since_h=np.append(task.since_h, none + np.inf),
    )


def within_ranges(members: Members, plan: Runs) -> Runs:
    """Powers that were worked out from energies may have passed their range in the last bit."""
    row = owners(plan.offsets)
    lowest = np.where(members.stores[row], -members.discharge_kw[row], members.minimum_kw[row])
    clipped = plan.power.clip(lowest, members.rated_kw[row])
    return plan._replace(power=np.where(np.abs(clipped - plan.power) < 1e-6, clipped, plan.power))


def canonical_order(members: Members) -> Ints:
    """An order that depends on what the members are, and not on the rows they came in."""
    windows = members.windows
    times = sum_by(owners(windows.offsets), windows.start + np.pi * windows.end, len(members.site))
    powers = members.rated_kw, members.minimum_kw, members.discharge_kw, members.running_kw
    traits = (*powers, members.needed_kwh, members.priority, members.branch)
    key: Floats = times + sum(
        trait * prime**0.5 for trait, prime in zip(traits, (2, 3, 5, 7, 11, 13, 17), strict=True)
    )
    return key.argsort()

"""The profile that a schedule follows, where the order of the slots alone does not give it.

That is a target from the caller, the optimum under a ramp limit or a peak charge, or the result of
one of the paper's methods. The schedule is then the nearest one to that profile.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridflock._fleet import Fleet
from gridflock._kernel import Floats
from gridflock._model.coupling import Coupling
from gridflock._plan import Plan
from gridflock._schedule.model.ramp import ramp_limits, usual_hours
from gridflock._schedule.model.steps import Steps, slot_means
from gridflock._schedule.model.task import SLIVER_H, Task
from gridflock._schedule.optimum.costs import aims_of
from gridflock._schedule.optimum.reach import Reach
from gridflock._schedule.optimum.zones import rooms
from gridflock._solve import solve

# A schedule follows its target if no more than this share of the energy is in other slots.
_OFF_TARGET = 0.02
_MOST_SLOTS_ADDED = 2000
_ROUNDING_KW = 1e-7


@dataclass(frozen=True, eq=False)
class Profile:
    power_kw: Floats
    levels: Floats
    gap: float

    def as_target(self, task: Task) -> Task:
        return replace(task, target_kw=self.power_kw, target_levels=self.levels)


def find_profile(task: Task) -> Profile | None:
    """None if the policy asks for nothing that the planner does not do by itself."""
    policy = task.policy
    if policy.method != "exact":
        profile = _by_the_paper(task)
        if task.target_kw is None:
            return profile
    if policy.ramp_kw is None and policy.peak_price is None:
        return None
    coupling, reach = _coupling(task), Reach(task)
    plain = reach.optimum(aims_of(task).costs)
    total_kw, ramp_kw = task.other_kw + plain[0] / task.hours, ramp_limits(task, coupling.ramp_kw)
    too_steep = (np.abs(coupling.steps_kw(total_kw)) > ramp_kw + _ROUNDING_KW).any()
    # The flattest load has the lowest peak already, and no plan gets under the demand's own.
    avoidable = coupling.peak_charge(total_kw - _ROUNDING_KW) > coupling.peak_charge(task.other_kw)
    if not plain[0].any() or not (too_steep or (avoidable and task.price is not None)):
        return None
    from gridflock._schedule.coupled import solve_coupled

    return Profile(*solve_coupled(task, coupling, ramp_kw, reach, plain))


def same_in_solve(task: Task, load_kwh: Floats) -> Plan | None:
    """The plan of `solve` if the fleet-wide limit is full, and slot means say all about it."""
    tree, hours, windows = task.tree, float(task.hours[0]), task.windows
    if tree.limit[-1] == np.inf or task.target_kw is not None or np.ptp(task.hours) > SLIVER_H:
        return None
    *of_sites, room = rooms(tree)
    room_kw = slot_means(room, task.edges)
    steps = room.start_h if isinstance(room, Steps) else np.zeros(1)
    if (
        (load_kwh / hours < room_kw - _ROUNDING_KW).all()
        or any(left != np.inf for left in of_sites)
        or np.any(task.price != task.export_price)
        or not np.isin(np.concatenate((steps, windows.start_h, windows.end_h)), task.edges).all()
        or (task.other_kw + room_kw).min() < 0
    ):
        return None
    return solve(_as_fleet(task), task.other_kw, hours, task.price, task.other_kw + room_kw)


def _as_fleet(task: Task) -> Fleet:
    windows = task.windows
    times = windows.start_h, windows.end_h
    return Fleet.from_windows(windows.device, *times, task.needed_kwh, task.rated_kw)


def missed_share(task: Task, target_kw: Floats, aggregate_kw: Floats) -> float:
    """The share of the energy in the slots with a target that is not where the target has it."""
    moved = float(np.nansum(task.hours * np.abs(aggregate_kw - target_kw)))
    return moved / max(float(np.nansum(task.hours * (aggregate_kw + np.abs(target_kw)))), 1e-9)


def notes_on(task: Task, target_kw: Floats | None, aggregate_kw: Floats) -> tuple[str, ...]:
    notes = []
    if (
        target_kw is not None
        and (missed := missed_share(task, target_kw, aggregate_kw)) > _OFF_TARGET
    ):
        notes.append(f"Sites and devices keep {missed:.0%} of the energy off the target profile.")
    if (ramp := task.policy.ramp_kw) is not None:
        coupling = _coupling(task)
        steps = np.abs(coupling.steps_kw(task.other_kw + aggregate_kw))
        over = steps - ramp_limits(task, coupling.ramp_kw)
        if over.max(initial=0.0) > 0.01 * ramp + 1e-3:
            step = over.argmax()
            notes.append(
                f"The total load changes by {steps[step]:.4g} kW at hour "
                f"{task.edges[step - len(steps) - 1]:.4g}, more than the ramp limit of {ramp:g} kW."
            )
    return tuple(notes)


def _coupling(task: Task) -> Coupling:
    policy = task.policy
    return Coupling.parse(policy.ramp_kw, policy.peak_price, task.previous_kw, task.peak_so_far_kw)


def _by_the_paper(task: Task) -> Profile:
    """`solve` knows equal slots and the fleet-wide limit, but no sites."""
    policy, end, slots = task.policy, task.edges[-1], len(task.hours)
    usual = usual_hours(task)
    count = min(int(np.ceil(end / usual - 1e-9)), slots + _MOST_SLOTS_ADDED)
    hours = max(usual, end / count)
    even = np.arange(count + 1) * hours

    def regridded(values: Floats) -> Floats:
        return Steps(task.edges[:-1], values).means(even)

    other = regridded(task.other_kw)
    limit = other + slot_means(rooms(task.tree)[-1], even)
    # `solve` takes no limit below zero, and lifting every load alike changes nothing.
    lift, previous = max(-float(limit.min()), 0.0), task.previous_kw
    result = solve(
        _as_fleet(task),
        other + lift,
        hours,
        price=None if task.price is None else regridded(task.price),
        limit_kw=None if limit.min() == np.inf else limit + lift,
        method=policy.method,
        ramp_kw=policy.ramp_kw,
        peak_price=policy.peak_price,
        previous_kw=None if policy.ramp_kw is None or previous is None else previous + lift,
        peak_so_far_kw=None if policy.peak_price is None else task.peak_so_far_kw + lift,
    )
    # The last even slot may overhang the horizon; its energy belongs to the part inside.
    profile = np.array(result.aggregate_kw)
    profile[-1] *= hours / (end - even[-2])
    levels = result.levels - (lift if task.price is None else 0.0)
    middles = task.edges[:-1] + task.hours / 2
    power_kw = Steps(even[:-1], profile).means(task.edges)
    return Profile(power_kw, Steps(even[:-1], levels).at(middles), result.gap)

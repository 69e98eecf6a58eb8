"""Following a profile from `solve`, for the paper's methods, ramp limits and a peak price.

`solve` knows equal slots and the fleet-wide limit, but no sites. The nearest schedule to its
profile is the flattest one against the negative of that profile.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridflock._fleet import Fleet
from gridflock._kernel import Floats
from gridflock._schedule.model.steps import Steps, slot_means
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.zones import rooms
from gridflock._solve import solve

# A schedule follows its target if no more than this share of the energy is in other slots.
_OFF_TARGET = 0.02
_MOST_SLOTS_ADDED = 2000


@dataclass(frozen=True, eq=False)
class Target:
    profile_kw: Floats
    slot_hours: float
    gap: float

    def as_objective(self, task: Task) -> Task:
        expected = task.expected_kw - task.other_kw - self.profile_kw
        return replace(task, price=None, export_price=None, expected_kw=expected)

    def missed_share(self, task: Task, aggregate_kw: Floats) -> float:
        """The share of the energy that is not where the target has it."""
        moved = float(task.hours @ np.abs(aggregate_kw - self.profile_kw))
        return moved / max(float(task.hours @ (aggregate_kw + self.profile_kw)), 1e-9)

    def notes(self, task: Task, aggregate_kw: Floats) -> tuple[str, ...]:
        notes = []
        if (missed := self.missed_share(task, aggregate_kw)) > _OFF_TARGET:
            notes.append(
                f"Sites and devices keep {missed:.0%} of the energy off the target profile."
            )
        ramp = task.policy.ramp_kw
        if ramp is not None:
            load = task.other_kw + aggregate_kw
            steps = np.abs(
                np.diff(load, prepend=load[0] if task.previous_kw is None else task.previous_kw)
            )
            # Between long slots the load has more time to move.
            apart = np.append(task.hours[0], task.hours[:-1] + task.hours[1:]) / 2 / self.slot_hours
            over = steps - ramp * np.maximum(apart, 1.0)
            if over.max() > 0.01 * ramp + 1e-3:
                slot = over.argmax()
                notes.append(
                    f"The total load changes by {steps[slot]:.4g} kW at hour "
                    f"{task.edges[slot]:.4g}, more than the ramp limit of {ramp:g} kW."
                )
        return tuple(notes)


def find_target(task: Task) -> Target | None:
    """None if the policy asks for nothing that the planner cannot do itself."""
    policy = task.policy
    if policy.method == "exact" and policy.ramp_kw is None and policy.peak_price is None:
        return None
    end, slots = task.edges[-1], len(task.hours)
    usual = float(np.sort(task.hours)[slots // 2])
    count = min(int(np.ceil(end / usual - 1e-9)), slots + _MOST_SLOTS_ADDED)
    hours = max(usual, end / count)
    even = np.arange(count + 1) * hours

    def regridded(values: Floats) -> Floats:
        return Steps(task.edges[:-1], values).means(even)

    windows, other = task.windows, regridded(task.other_kw)
    limit = other + slot_means(rooms(task.tree)[-1], even)
    # `solve` takes no limit below zero, and lifting every load alike changes nothing.
    lift, previous = max(-float(limit.min()), 0.0), task.previous_kw
    fleet = Fleet.from_windows(
        windows.device, windows.start_h, windows.end_h, task.needed_kwh, task.rated_kw
    )
    result = solve(
        fleet,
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
    return Target(Steps(even[:-1], profile).means(task.edges), hours, result.gap)

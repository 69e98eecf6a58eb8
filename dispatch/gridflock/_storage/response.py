"""One battery's cheapest plan when the cost of storing is convex in every slot.

Start from discharging in every slot. Each slot then offers two steps of stored energy: not
discharging, and charging. Going through the slots, the open steps are kept sorted by cost. When the
level would fall below its minimum the cheapest is taken for good, and when it could pass the
maximum the dearest is dropped for good.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats, Ints, kernel
from gridflock._schedule.model.compiled import inlined, part
from gridflock._storage.units import Reach


class Offer(NamedTuple):
    """By slot, the cost of a stored kWh by not discharging, and by charging, which is no less."""

    keeping: Floats
    charging: Floats


class OpenSteps(NamedTuple):
    """Scratch space. Step 2t is not discharging in slot t, and step 2t + 1 is charging."""

    cost: Floats
    size: Floats
    step: Ints


@kernel
def blank_steps(slots: int) -> OpenSteps:
    return OpenSteps(
        np.zeros(4 * slots + 2), np.zeros(4 * slots + 2), np.zeros(4 * slots + 2, np.int64)
    )


@part
def respond(
    reach: Reach, offer: Offer, level: float, end_value: float, steps: OpenSteps, change: Floats
) -> None:
    """Write each slot's change of stored energy. The open steps are `first` up to `stop`."""
    first = stop = 2 * len(change) + 1
    offered = 0.0
    for slot in range(len(change)):
        fall, rise = reach.fall[slot], reach.rise[slot]
        change[slot], level, offered = -fall, level - fall, offered + fall + rise
        if fall > 0:
            first, stop = _insert(steps, first, stop, offer.keeping[slot], fall, 2 * slot)
        if rise > 0:
            first, stop = _insert(steps, first, stop, offer.charging[slot], rise, 2 * slot + 1)
        while first < stop and level < reach.lowest[slot]:
            whole = steps.size[first] <= reach.lowest[slot] - level
            taken = steps.size[first] if whole else reach.lowest[slot] - level
            change[steps.step[first] >> 1] += taken
            steps.size[first] -= taken
            level = level + taken if whole else reach.lowest[slot]
            offered, first = offered - taken, first + whole
        excess = level + offered - reach.highest[slot]
        while first < stop and excess > 0:
            dropped = min(steps.size[stop - 1], excess)
            steps.size[stop - 1] -= dropped
            offered, excess = offered - dropped, excess - dropped
            stop -= steps.size[stop - 1] <= 0
    for index in range(first, stop):
        idles = steps.cost[index] == end_value and not steps.step[index] & 1
        if steps.cost[index] < end_value or idles:
            change[steps.step[index] >> 1] += steps.size[index]


@inlined
def _insert(
    steps: OpenSteps, first: int, stop: int, cost: float, size: float, step: int
) -> tuple[int, int]:
    """Among equal costs, not discharging comes before charging, so the battery does not cycle."""
    if first < stop and cost < steps.cost[(first + stop) // 2]:
        first, at = first - 1, first - 1
        while _is_before(steps, at + 1, cost, step):
            _copy(steps, at + 1, at)
            at += 1
    else:
        stop, at = stop + 1, stop
        while at > first and not _is_before(steps, at - 1, cost, step):
            _copy(steps, at - 1, at)
            at -= 1
    steps.cost[at], steps.size[at], steps.step[at] = cost, size, step
    return first, stop


@inlined
def _is_before(steps: OpenSteps, index: int, cost: float, step: int) -> bool:
    known = steps.cost[index]
    return bool(known < cost or (known == cost and steps.step[index] & 1 <= step & 1))


@inlined
def _copy(steps: OpenSteps, source: int, to: int) -> None:
    steps.cost[to], steps.size[to] = steps.cost[source], steps.size[source]
    steps.step[to] = steps.step[source]

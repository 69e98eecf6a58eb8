"""What else the fleet could do, with every limit kept and no device worse off.

Each answer is an exact optimum of the same network as the schedule's, under other costs. Like that
optimum it knows no minimum power.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gridflock._certificate import Chain
from gridflock._inputs import vector
from gridflock._kernel import Floats
from gridflock._schedule.model.segments import Segments, mean_power
from gridflock._schedule.model.task import SLIVER_H, Task
from gridflock._schedule.optimum.bound import slot_costs
from gridflock._schedule.optimum.costs import aims_of, in_order, levels_of
from gridflock._schedule.optimum.reach import Reach

_ROUNDING = 1e-7


class Flexibility:
    """Between two times. Each figure is worked out when first used."""

    planned_kwh: float

    def __init__(self, task: Task, segments: Segments, start_h: float, end_h: float) -> None:
        start, end = float(vector("start_h", start_h, 1, 0)[0]), float(vector("end_h", end_h, 1)[0])
        if end <= start:
            raise ValueError(f"end_h is {end:g}, but must be after start_h, which is {start:g}")
        self._task = task = _cut_at(_as_planned(task, segments), np.array([start, end]))
        middle = (task.edges[:-1] + task.edges[1:]) / 2
        self._inside = (start < middle) & (middle < end)
        self._planned_kw = mean_power(segments, task.edges)
        self.planned_kwh = float((self._planned_kw * task.hours)[self._inside].sum())

    def __repr__(self) -> str:
        return f"<Flexibility around {self.planned_kwh:g} kWh>"

    @property
    def min_kwh(self) -> float:
        """The least energy that the fleet must take in this time."""
        return max(self.planned_kwh - self._lowest[0], 0.0)

    @property
    def max_kwh(self) -> float:
        """The most that it can take."""
        return self.planned_kwh + self._highest[0]

    @property
    def down_kw(self) -> float:
        """The largest reduction from the schedule that every slot of this time can hold."""
        return self._lowest[1]

    @property
    def up_kw(self) -> float:
        """The largest such increase."""
        return self._highest[1]

    @cached_property
    def down_cost(self) -> float | None:
        """What holding `down_kw` adds to the cost at the least, or None without a price."""
        return None if self._task.price is None else self._cost_of(-self.down_kw)

    @cached_property
    def up_cost(self) -> float | None:
        """The same for `up_kw`."""
        return None if self._task.price is None else self._cost_of(self.up_kw)

    @cached_property
    def _lowest(self) -> tuple[float, float]:
        return self._furthest(-1)

    @cached_property
    def _highest(self) -> tuple[float, float]:
        return self._furthest(1)

    def _furthest(self, sign: int) -> tuple[float, float]:
        """The most energy, and the most constant power, by which the load can move this way.

        One load has both: the one that moves the most energy, and does so most evenly.
        """
        inside, hours = self._inside, self._task.hours
        if not inside.any():
            return 0.0, 0.0
        level = (inside != (sign > 0)).astype(np.int64)
        load, _ = Reach(self._task).optimum(in_order(level, -self._planned_kw))
        change_kw = sign * (load / hours - self._planned_kw)[inside]
        return max(0.0, float(change_kw @ hours[inside])), max(0.0, float(change_kw.min()))

    def _cost_of(self, change_kw: float) -> float:
        if not change_kw:
            return 0.0
        task, planned = self._task, self._planned_kw
        held = replace(task, target_kw=np.where(self._inside, planned + change_kw, np.nan))
        load, _ = Reach(task).optimum(aims_of(held).costs)
        other = task.other_kw - task.expected_kw
        before, after = (slot_costs(task, other, kw).sum() for kw in (planned, load / task.hours))
        return float(after - before)


def band(task: Task, segments: Segments) -> Floats:
    """(2, T + 1) the energy by each edge if all is drawn as late, and as early, as can be."""
    reach, forward = Reach(_as_planned(task, segments)), np.arange(len(task.hours))
    return np.array([np.append(0.0, reach.greedy(turn).cumsum()) for turn in (-forward, forward)])


def chain(task: Task, levels: Floats) -> Chain:
    """The sets of slots up to each level, which the optimum fills."""
    reach, aims = Reach(_without_minimum(task)), aims_of(task)
    load, by_own_cost = reach.optimum(aims.costs)
    size = float(np.abs(levels).max(where=np.isfinite(levels), initial=0.0))
    infinite = np.sign(levels) * np.isinf(levels)
    level = levels_of(infinite, np.clip(levels, -size, size), _ROUNDING * size)
    if task.price is not None and task.target_kw is None:
        # The tie-break parts slots of one price, unless a limit's shadow price ties them.
        shadowed = np.bincount(level, levels > aims.margins(load, task.hours)[0]) > 0
        level = levels_of(level, np.where(shadowed[level], 0.0, by_own_cost), 0.5)
    # A slot whose level changes within it has no exact place, so a set that ends near it may be
    # no constraint of the optimum's. Such a set joins the next.
    most = reach.greedy(level)
    full = np.bincount(level, most - load).cumsum() <= _ROUNDING * load.sum()
    return Chain((full.cumsum() - full)[level], most)


def _without_minimum(task: Task) -> Task:
    return replace(task, minimum_kw=np.zeros_like(task.minimum_kw))


def _as_planned(task: Task, segments: Segments) -> Task:
    """Each device needs just what the schedule gives it."""
    stored = segments.energy_kwh() * task.efficiency
    return replace(_without_minimum(task), stored_kwh=stored, target_kw=None, target_levels=None)


def _cut_at(task: Task, hours: Floats) -> Task:
    """The same task with more slot edges."""
    new = np.abs(hours[:, None] - task.edges).min(axis=1) > SLIVER_H
    edges = np.union1d(task.edges, hours[new & (hours < task.edges[-1])])
    slot = task.edges.searchsorted(edges[:-1], side="right") - 1
    price, export = (None if p is None else p[slot] for p in (task.price, task.export_price))
    return replace(
        task, edges=edges, price=price, export_price=export, expected_kw=task.expected_kw[slot]
    )

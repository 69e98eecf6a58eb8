"""What else a fleet with lines or batteries could do, with every limit kept and nobody worse off.

Each answer is a schedule of the same fleet, with no minimum powers, under other prices or a target.
So it can be delivered, and it is the utmost wherever that schedule is optimal.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import overload

import numpy as np

from gridflock._certificate import Constraint
from gridflock._kernel import Bools, Floats
from gridflock._schedule.flexibility import Flexibility
from gridflock._schedule.model.request import Policy
from gridflock._schedule.model.segments import Segments
from gridflock._schedule.model.task import Task
from gridflock._schedule.result import Schedule
from gridflock._sites.money import battery_segments, held_kwh, objective_cost
from gridflock._sites.terms.given import Tariff, Terms
from gridflock._sites.terms.layout import Layout
from gridflock._sites.terms.runs import Runs, mean_power, stacked

Replanner = Callable[[Task, Terms], Schedule]

_MOST_CONSTRAINTS = 24
"""Each takes a schedule of its own."""


@dataclass(frozen=True, eq=False)
class Questions:
    layout: Layout
    plan: Runs
    replan: Replanner

    def request(self, edges: Floats) -> tuple[Task, Terms]:
        """On these edges, which include the task's. Each member needs what the plan gives it."""
        task, terms, cars = self.layout.task, self.layout.terms, len(self.layout.task.rated_kw)
        slot = task.edges.searchsorted(edges[:-1], side="right") - 1
        held = held_kwh(terms.batteries, battery_segments(self.layout, self.plan))
        batteries = terms.batteries._with(target_kwh=np.minimum(terms.batteries.target_kwh, held))

        def finer(series: Floats | None) -> Floats | None:
            return None if series is None else series[slot]

        tariffs = {
            site: replace(
                tariff, price=finer(tariff.price), export_price=finer(tariff.export_price)
            )
            for site, tariff in terms.tariff.items()
        }
        expected = {site: kw[slot] for site, kw in terms.expected_kw.items()}
        task = replace(
            task,
            edges=edges,
            price=finer(task.price),
            export_price=finer(task.export_price),
            expected_kw=task.expected_kw[slot],
            stored_kwh=self.plan.energy_kwh()[:cars] * task.efficiency,
            minimum_kw=np.zeros(cars),
            policy=Policy(tie_break="earliest"),
            target_kw=None,
        )
        return task, replace(terms, tariff=tariffs, expected_kw=expected, batteries=batteries)

    def at_prices(self, edges: Floats, price: Floats, end_value: float = 0.0) -> Floats:
        """The energy in each slot if these were everybody's prices, and nothing else counted."""
        task, terms = self.request(edges)
        none = np.zeros(len(terms.batteries))
        batteries = terms.batteries._with(wear_per_kwh=none, end_value_per_kwh=none + end_value)
        tariff = {len(task.tree.names): Tariff(price, price, None, False)}
        return (
            self.replan(task, replace(terms, tariff=tariff, batteries=batteries)).aggregate_kw
            * task.hours
        )

    def following(self, edges: Floats, target_kw: Floats) -> Schedule:
        task, terms = self.request(edges)
        return self.replan(replace(task, target_kw=target_kw), terms)

    def band_kwh(self) -> Floats:
        """Prices that fall or rise by so little that no battery cycles for them."""
        edges = self.layout.task.edges
        tilt = 1e-3 * edges[1:] / edges[-1]
        late, early = (
            self.at_prices(edges, 1 - tilt),
            self.at_prices(edges, 1 + tilt, end_value=1e3),
        )
        planned = self.layout.drawn_kw(self.plan).sum(axis=0) * np.diff(edges)
        totals = np.pad(np.cumsum([late, planned, early], axis=1), ((0, 0), (1, 0)))
        return np.array([totals.min(axis=0), totals.max(axis=0)])

    def chain(self, levels: Floats) -> Sequence[Constraint]:
        """The sets of slots up to each level, or up to an even choice of the levels."""
        edges, size = (
            self.layout.task.edges,
            np.abs(levels).max(where=np.isfinite(levels), initial=1e-9),
        )
        rounded = np.round(levels / size, 5)
        steps = np.unique(rounded)
        kept = np.unique(np.linspace(len(steps) - 1, 0, _MOST_CONSTRAINTS).round().astype(int))

        def most_kwh(inside: Bools) -> float:
            return float(self.at_prices(edges, np.where(inside, -1.0, 0.0))[inside].sum())

        return _Chain([rounded <= step for step in steps[kept]], most_kwh)


class _Chain(Sequence[Constraint]):
    def __init__(self, sets: list[Bools], most_kwh: Callable[[Bools], float]) -> None:
        self._count = len(sets)
        self._built = cache(lambda k: Constraint(np.flatnonzero(sets[k]), most_kwh(sets[k])))

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, index: int) -> Constraint: ...
    @overload
    def __getitem__(self, index: slice) -> list[Constraint]: ...
    def __getitem__(self, index: int | slice) -> Constraint | list[Constraint]:
        chosen = range(self._count)[index]
        return self._built(chosen) if isinstance(chosen, int) else list(map(self._built, chosen))


class SiteFlexibility(Flexibility):
    """Energies are net: a discharge counts against them, so `min_kwh` may be negative."""

    def __init__(self, questions: Questions, cars: Segments, start_h: float, end_h: float) -> None:
        super().__init__(questions.layout.task, cars, start_h, end_h)
        self._questions, rows = questions, np.arange(len(questions.layout.bill))
        self._planned_kw = mean_power(questions.plan, rows, 0 * rows, 1, self._task.edges)[0]
        self.planned_kwh = float((self._planned_kw * self._task.hours)[self._inside].sum())

    @cached_property
    def min_kwh(self) -> float:
        return min(self._utmost_kwh(-1), self.planned_kwh)

    @cached_property
    def max_kwh(self) -> float:
        return max(self._utmost_kwh(1), self.planned_kwh)

    @cached_property
    def down_kw(self) -> float:
        return self._steady_kw(-1)

    @cached_property
    def up_kw(self) -> float:
        return self._steady_kw(1)

    @cached_property
    def down_cost(self) -> float | None:
        return self._cost_of(-self.down_kw) if self._questions.layout.bills.priced.any() else None

    @cached_property
    def up_cost(self) -> float | None:
        return self._cost_of(self.up_kw) if self._questions.layout.bills.priced.any() else None

    def _utmost_kwh(self, sign: int) -> float:
        inside = self._inside
        return float(
            self._questions.at_prices(self._task.edges, np.where(inside, -sign, 0.0))[inside].sum()
        )

    def _steady_kw(self, sign: int) -> float:
        """The least change in a slot when the fleet is asked to spread the utmost energy evenly."""
        if not self._inside.any():
            return 0.0
        change_kwh = (self.max_kwh if sign > 0 else self.min_kwh) - self.planned_kwh
        moved = self._following(change_kwh / self._task.hours[self._inside].sum()).aggregate_kw
        return max(float((sign * (moved - self._planned_kw))[self._inside].min()), 0.0)

    def _cost_of(self, change_kw: float) -> float:
        if not change_kw:
            return 0.0
        layout, moved = self._questions.layout, self._following(change_kw)
        plans = (
            self._questions.plan,
            stacked([Runs.of(moved.segments), Runs.of(moved.battery_segments)]),
        )
        before, after = (objective_cost(layout, layout.bills, plan).sum() for plan in plans)
        return float(after - before)

    def _following(self, change_kw: float) -> Schedule:
        target = np.where(self._inside, self._planned_kw + change_kw, np.nan)
        return self._questions.following(self._task.edges, target)

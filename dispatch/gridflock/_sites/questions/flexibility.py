"""The questions: the utmost energy in a set of slots, a steady change and its cost, a target.

Each is the per-device problem with no minimum powers, in which every member gets what the plan
gives it. A sum over slots is asked of each part alone, and the others of their blend.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, overload

import numpy as np

from gridflock._certificate import Constraint
from gridflock._kernel import Bools, Floats
from gridflock._schedule.flexibility import Flexibility
from gridflock._schedule.model.request import Policy
from gridflock._schedule.model.segments import Segments
from gridflock._schedule.model.task import Task
from gridflock._sites.money import battery_segments, held_kwh
from gridflock._sites.questions.parts import Part, Replanner, parts_of
from gridflock._sites.terms.bills import Bills
from gridflock._sites.terms.given import Terms
from gridflock._sites.terms.layout import Layout, lay_out
from gridflock._sites.terms.runs import Runs, mean_power, overlaid

if TYPE_CHECKING:
    from gridflock._sites.questions.blend import Blend

# A blend ends after so many rounds, of which a large fleet gets fewer.
_MOST_ROUNDS = 600
_FEWEST_ROUNDS = 30
_MEMBER_ROUNDS = 300_000
_MEMBER_ROUNDS_IN_A_PLAN = 10_000
_ROUNDING_KW = 1e-6
# A plan is as good if it is this near in power and in cost, without minimum powers and with them.
_ROUNDING_SHARE = 2e-5
_SHAPING_SHARE = 4e-3


@dataclass(frozen=True, eq=False)
class Questions:
    layout: Layout
    plan: Runs
    replan: Replanner
    edges: Floats
    """Of the slots that are asked about. They include the task's."""

    @cached_property
    def planned_kw(self) -> Floats:
        rows = np.arange(len(self.layout.bill))
        planned: Floats = mean_power(self.plan, rows, 0 * rows, 1, self.edges)[0]
        return planned

    def utmost_kwh(self, inside: Bools, sign: int) -> float:
        """The most energy in these slots or, with a sign of -1, the least."""
        total = sum(part.utmost_kwh(inside, sign) for part in self._parts[0])
        planned = float(self.planned_kw @ (np.diff(self.edges) * inside))
        return sign * max(sign * total, sign * planned)

    def band_kwh(self) -> Floats:
        planned = (self.planned_kw * np.diff(self.edges)).cumsum()
        least, most = sum((part.band_kwh() for part in self._parts[0]), np.zeros((2, len(planned))))
        return np.pad([np.minimum(least, planned), np.maximum(most, planned)], ((0, 0), (1, 0)))

    def chain(self, levels: Floats) -> Sequence[Constraint]:
        """The sets of slots up to each level."""
        size = np.abs(levels).max(where=np.isfinite(levels), initial=1e-9)
        rounded = np.round(levels / size, 5)
        sets = [rounded <= step for step in np.unique(rounded)]
        return _Chain(sets, lambda inside: self.utmost_kwh(inside, 1))

    def blend(self, chosen: Bools, rounds: int | None = None) -> "Blend":
        # Imported here, since loading the solvers takes longer than most plans.
        from gridflock._sites.questions.blend import Blend

        if rounds is None:
            rounds = max(_MEMBER_ROUNDS // max(len(self.layout.bill), 1), _FEWEST_ROUNDS)
        return Blend(*self._parts, chosen, min(rounds, _MOST_ROUNDS))

    def shared_target(self, target_kw: Floats) -> Runs | None:
        """Where each part's load is when together they follow the target best, at the least cost.

        None if the plan is as good, or the fleet is too large to wait for that.
        """
        rounds = _MEMBER_ROUNDS_IN_A_PLAN // len(self.layout.bill)
        if not rounds or len(self._parts[0]) < 2:
            return None
        aimed = ~np.isnan(target_kw)
        blend = self.blend(aimed, rounds)
        moved_kw = blend.go_nearest((target_kw - self.planned_kw)[aimed])
        saved = 0.0 if self.layout.bills.flat.all() else -blend.least_cost()
        spent = float(np.abs(self.layout.bills.cost(self.layout.drawn_kw(self.plan))).sum())
        noise = _SHAPING_SHARE if self.layout.members.minimum_kw.any() else _ROUNDING_SHARE
        if (
            np.abs(moved_kw).max() <= noise * np.abs(self.planned_kw).max()
            and saved <= noise * spent
        ):
            return None
        return overlaid(self.plan, blend.plans())

    @cached_property
    def _parts(self) -> tuple[list[Part], Bills, Bools]:
        return parts_of(lay_out(*self._request()), self.plan, self.replan)

    def _request(self) -> tuple[Task, Terms]:
        """Each member needs what the plan gives it."""
        task, terms, cars = self.layout.task, self.layout.terms, len(self.layout.task.rated_kw)
        slot = task.edges.searchsorted(self.edges[:-1], side="right") - 1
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
            edges=self.edges,
            price=finer(task.price),
            export_price=finer(task.export_price),
            expected_kw=task.expected_kw[slot],
            stored_kwh=self.plan.energy_kwh()[:cars] * task.efficiency,
            minimum_kw=np.zeros(cars),
            policy=Policy(tie_break="earliest"),
            previous=None,
            target_kw=None,
        )
        return task, replace(terms, tariff=tariffs, expected_kw=expected, batteries=batteries)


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
        self._questions = replace(questions, edges=self._task.edges)
        self._hours, self._priced = self._task.hours[self._inside], questions.layout.bills.priced
        self.planned_kwh = float(self._questions.planned_kw[self._inside] @ self._hours)
        self._steadiest = cache(self._find_steadiest)

    @cached_property
    def min_kwh(self) -> float:
        return self._questions.utmost_kwh(self._inside, -1)

    @cached_property
    def max_kwh(self) -> float:
        return self._questions.utmost_kwh(self._inside, 1)

    @property
    def down_kw(self) -> float:
        return self._steady_kw(-1)

    @property
    def up_kw(self) -> float:
        return self._steady_kw(1)

    @cached_property
    def down_cost(self) -> float | None:
        return self._steady_cost(-1)

    @cached_property
    def up_cost(self) -> float | None:
        return self._steady_cost(1)

    def _steady_kw(self, sign: int) -> float:
        mean_kw = self._mean_kw(sign)
        if len(self._hours) == 1 or mean_kw <= _ROUNDING_KW:
            return mean_kw
        return max(0.0, self._steadiest(sign)[0])

    def _mean_kw(self, sign: int) -> float:
        """The utmost change of energy, spread evenly. No steady change is larger."""
        if not len(self._hours):
            return 0.0
        change_kwh = (self.max_kwh if sign > 0 else self.min_kwh) - self.planned_kwh
        return max(0.0, sign * change_kwh / float(self._hours.sum()))

    def _steady_cost(self, sign: int) -> float | None:
        if not self._priced.any():
            return None
        if self._steady_kw(sign) <= _ROUNDING_KW:
            return 0.0
        return self._steadiest(sign)[1].least_cost()

    def _find_steadiest(self, sign: int) -> tuple[float, "Blend"]:
        blend = self._questions.blend(self._inside)
        return blend.go_steadiest(sign, self._mean_kw(sign)), blend

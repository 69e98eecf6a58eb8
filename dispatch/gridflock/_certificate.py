"""Proof of optimality: the chain of tight constraints, and the duality gap that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np

from gridflock._core.levels import Levels
from gridflock._kernel import Floats, Ints
from gridflock._problem import Problem

_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Constraint:
    """The fleet can take at most `energy_kwh` in these `slots` together."""

    slots: Ints
    energy_kwh: float


class Chain(Sequence[Constraint]):
    """Nested constraints, smallest first. Each is built on request: together they are T² large."""

    def __init__(self, level: Ints, greedy_kwh: Floats) -> None:
        self._level = level
        self._energy_kwh = np.cumsum(np.bincount(level, greedy_kwh))

    def __len__(self) -> int:
        return len(self._energy_kwh)

    @overload
    def __getitem__(self, index: int) -> Constraint: ...
    @overload
    def __getitem__(self, index: slice) -> list[Constraint]: ...
    def __getitem__(self, index: int | slice) -> Constraint | list[Constraint]:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        index = range(len(self))[index]
        return Constraint(np.flatnonzero(self._level <= index), float(self._energy_kwh[index]))

    def __repr__(self) -> str:
        return f"<chain of {len(self)} constraints>"


def marginal_levels(problem: Problem, levels: Levels) -> Floats:
    """(T,) each slot's marginal price, or without prices its level in kW; inf where scarce."""
    own = problem.price
    if own is None:
        own = problem.demand_kw + levels.load / problem.slot_hours
    return np.where(levels.setter < 0, np.inf, own[levels.setter])[levels.level]


def duality_gap(problem: Problem, load_kwh: Floats, marginal: Floats, greedy_kwh: Floats) -> float:
    """A bound on how far a deliverable load is from the optimum, relative to its objective.

    `greedy_kwh` fills the slots in order of `marginal`, so no deliverable load is cheaper at those
    multipliers. Slots where the limit denies energy are full in every optimum; they are left out
    of the cost, and the energy that could still go elsewhere counts as a gap of its own.
    """
    served = np.isfinite(marginal)
    missing = (greedy_kwh - load_kwh)[served].sum() + (problem.room_kwh - load_kwh)[~served].sum()
    energy_gap = abs(float(missing)) / max(float(greedy_kwh.sum()), _TINY)
    if not served.any():
        return energy_gap
    load, room, multiplier = load_kwh[served], problem.room_kwh[served], marginal[served]
    if problem.price is None:
        demand = problem.demand_kw * problem.slot_hours
        multiplier = multiplier * problem.slot_hours
        size = max(np.square(demand + load_kwh).sum(), np.square(load_kwh).sum()) / 2
        best = np.minimum(multiplier - demand[served], room)
        slot_gap = (load - best) * (demand[served] + (load + best) / 2 - multiplier)
    else:
        size = np.abs(problem.price).max() * load_kwh.sum()
        premium = multiplier - problem.price[served]
        slot_gap = premium * (np.where(premium > 0, room, 0.0) - load)
    fleet_gap = (multiplier - multiplier.max()) @ (load - greedy_kwh[served])
    return max(float(fleet_gap + slot_gap.sum()) / max(float(size), _TINY), energy_gap)


def excess_cost(problem: Problem, load_kwh: Floats, optimal_kwh: Floats) -> float:
    """How much worse a load is than the optimum, relatively: in its objective or its energy."""
    if problem.price is None:
        demand = problem.demand_kw * problem.slot_hours
        extra = (load_kwh - optimal_kwh) @ (2 * demand + load_kwh + optimal_kwh)
        size = max(np.square(demand + load_kwh).sum(), np.square(load_kwh).sum())
    else:
        extra = problem.price @ (load_kwh - optimal_kwh)
        size = np.abs(problem.price).max() * load_kwh.sum()
    missing = (optimal_kwh.sum() - load_kwh.sum()) / max(optimal_kwh.sum(), _TINY)
    return float(max(extra / max(size, _TINY), missing, 0.0))
